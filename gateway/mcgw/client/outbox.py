"""Reports and emergency changes on their way to the LMS.

They wait in one of two lanes, and then in numbered batches until acknowledged. Each user's keep
their order. Only the routine lane ever gives anything up for want of room.
"""

import itertools
import secrets
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from mcgw import v1
from mcgw.client.state import State, Table
from mcgw.model.errors import printable

#: The batches in flight. Small, since an emergency overtakes only what is not yet sent.
WINDOW = 4
BATCH_REPORTS = 500
BATCH_BYTES = 256 << 10
MAX_REPORT_BYTES = 512 << 10

Item: TypeAlias = v1.Report | v1.EmergencyChange


@dataclass(frozen=True)
class Receipt:
    """What became of some reports.

    "acknowledged": on the LMS's disk; a description then says which bad values were left out.
    "rejected": never acceptable; with no reports, a radio's registration, answer or emergency
    change was refused. "dropped": given up here, for want of room or at closing.
    """

    fate: Literal["acknowledged", "rejected", "dropped"]
    reports: Sequence[v1.Report]
    description: str = ""
    #: Those that were rejected or dropped. None is called acknowledged, because an LMS of the
    #: first release acknowledges a batch without reading them.
    emergency_changes: Sequence[v1.EmergencyChange] = ()


class _Entry(NamedTuple):
    #: Its place in the state file: "unsent" for a Report, "changes" for an EmergencyChange.
    table: Table
    key: int
    data: bytes
    #: Which bad values the report has lost.
    warning: str = ""


_Lane: TypeAlias = OrderedDict[str, list[_Entry]]


@dataclass
class _Flight:
    batch: v1.ReportBatch
    #: Descriptions, by Rejection.index.
    rejected: dict[int, str] = field(default_factory=dict)
    warned: dict[int, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.batch.reports) + len(self.batch.emergency_changes)

    def receipts(self) -> Iterator[Receipt]:
        """Once it is acknowledged."""
        reports: Sequence[v1.Report] = self.batch.reports
        for index, reason in self.rejected.items():
            if index < len(reports):
                yield Receipt("rejected", [reports[index]], reason)
            else:
                change = self.batch.emergency_changes[index - len(reports)]
                yield Receipt("rejected", (), reason, [change])
        for index, warning in self.warned.items():
            if index < len(reports) and index not in self.rejected:
                yield Receipt("acknowledged", [reports[index]], warning)
        if told := self.rejected.keys() | self.warned.keys():
            reports = [each for index, each in enumerate(reports) if index not in told]
        if reports:
            yield Receipt("acknowledged", reports)


class Outbox:
    def __init__(self, state: State, capacity: int, tell: Callable[[Receipt], None]) -> None:
        self.capacity = capacity
        #: How many items are in no batch yet, those of radios off the network aside.
        self.waiting = 0
        self._state = state
        self._tell = tell
        # By user, so that an emergency can take its own user's earlier reports along.
        self._urgent: _Lane = OrderedDict()
        self._routine: _Lane = OrderedDict()
        self._parked: dict[tuple[str, str], list[_Entry]] = {}
        self._flights = deque(
            _Flight(v1.ReportBatch.FromString(data)) for data in state.read("batches").values()
        )
        self._written = self._sequence = 0
        # An earlier run's batches go again under its ID, and new ones never do: were the file
        # behind what that run sent, the LMS would take them for repeats.
        self._inherited = bool(self._flights)
        self.sender_id = state.read("sender").get("id", b"").decode()
        if not self._inherited:
            self._renew()
        tables: tuple[Table, ...] = ("unsent", "changes")
        unsent = [
            _Entry(table, int(key), data)
            for table in tables
            for key, data in state.read(table).items()
        ]
        unsent.sort(key=lambda entry: entry.key)
        self._keys = itertools.count(max((entry.key for entry in unsent), default=0) + 1)
        for entry in unsent:
            item = _parse(entry)
            urgent = isinstance(item, v1.EmergencyChange) or item.emergency
            self._queue(_radio_of(item)[0], entry, urgent)

    @property
    def unacknowledged(self) -> int:
        return self.waiting + sum(flight.size for flight in self._flights)

    @property
    def in_flight(self) -> int:
        return len(self._flights)

    def add(self, report: v1.Report, *, may_drop: bool = True, warning: str = "") -> None:
        data = report.SerializeToString()
        if len(data) > MAX_REPORT_BYTES:  # it would break every stream that carried it
            self._tell(Receipt("rejected", [report], f"is over {MAX_REPORT_BYTES >> 10} KiB"))
            return
        user = report.user
        self._queue(user, self._keep("unsent", data, warning), report.emergency)
        if may_drop and self.waiting > self.capacity and self._routine:
            self._drop_one(user)

    def add_urgent(self, item: Item, *, parked: bool = False, warning: str = "") -> None:
        """What a radio says of its emergency. If `parked`, it waits for `release`."""
        table: Table = "unsent"
        if isinstance(item, v1.EmergencyChange):
            table = "changes"
        entry = self._keep(table, item.SerializeToString(), warning)
        user, ue_label = _radio_of(item)
        if parked:
            self._parked.setdefault((user, ue_label), []).append(entry)
        else:
            self._queue(user, entry, True)

    def will_tell(self, radio: v1.RadioId, *, emergency: bool) -> bool:
        """Whether the last of what waits for its user is this change of this radio's."""
        entries = self._urgent.get(radio.user)
        if not entries:
            return False
        last = _parse(entries[-1])
        is_change = isinstance(last, v1.EmergencyChange) and last.radio == radio
        return is_change and last.emergency == emergency

    def release(self, user: str, ue_label: str) -> None:
        for entry in self._parked.pop((user, ue_label), ()):
            self._queue(user, entry, True)

    def rewind(self) -> None:
        """A new stream begins: whatever is in flight goes again."""
        self._written = 0

    def next_batch(self) -> v1.ReportBatch | None:
        """Commit the state before sending it."""
        if self._written == len(self._flights):
            room = 2 * WINDOW if self._urgent else WINDOW
            if self._inherited or not self.waiting or len(self._flights) >= room:
                return None
            self._flights.append(self._fill())
        self._written += 1
        return self._flights[self._written - 1].batch

    def reject(self, rejection: v1.Rejection) -> None:
        if flight := self._flight_of(rejection):
            flight.rejected[rejection.index] = printable(rejection.description)

    def warn(self, warning: v1.Rejection) -> None:
        if flight := self._flight_of(warning):
            text = printable(warning.description)
            earlier = flight.warned.get(warning.index)
            if earlier is None:
                flight.warned[warning.index] = text
            elif text not in earlier:  # a batch that is sent again may be warned of again
                flight.warned[warning.index] = f"{earlier}; {text}"

    def acknowledge(self, sequence: int) -> None:
        """Afterwards `sender_id` may be new, which needs a new stream."""
        while self._flights and self._flights[0].batch.sequence <= sequence:
            flight = self._flights.popleft()
            self._written = max(0, self._written - 1)
            self._state.delete("batches", flight.batch.sequence)
            for receipt in flight.receipts():
                self._tell(receipt)
        if self._inherited and not self._flights:
            self._inherited = False
            self._renew()

    def abandon(self) -> None:
        """Say what will never be sent."""
        unsure: list[Item] = []
        for flight in self._flights:
            unsure += [*flight.batch.reports, *flight.batch.emergency_changes]
        self._give_up(unsure, "closed before the acknowledgement came")
        lanes: Iterable[list[_Entry]] = itertools.chain(
            self._urgent.values(), self._routine.values(), self._parked.values()
        )
        unsent = [_parse(entry) for entries in lanes for entry in entries]
        self._give_up(unsent, "closed before they were sent")

    def _give_up(self, items: Sequence[Item], reason: str) -> None:
        if items:
            reports = [each for each in items if isinstance(each, v1.Report)]
            changes = [each for each in items if isinstance(each, v1.EmergencyChange)]
            self._tell(Receipt("dropped", reports, reason, changes))

    def _flight_of(self, named: v1.Rejection) -> _Flight | None:
        for flight in self._flights:
            if flight.batch.sequence == named.sequence and named.index < flight.size:
                return flight
        return None

    def _renew(self) -> None:
        self.sender_id = secrets.token_hex(16)
        self._state.put("sender", "id", self.sender_id.encode())

    def _keep(self, table: Table, data: bytes, warning: str) -> _Entry:
        key = next(self._keys)
        self._state.put(table, key, data)
        return _Entry(table, key, data, warning)

    def _queue(self, user: str, entry: _Entry, urgent: bool) -> None:
        self.waiting += 1
        if urgent:
            self._urgent.setdefault(user, []).extend([*self._routine.pop(user, ()), entry])
        else:
            self._routine.setdefault(user, []).append(entry)

    def _drop_one(self, newest_user: str) -> None:
        """The oldest routine report of a user who has more than their share of the room."""
        user = over_share(self._routine, newest_user, self.capacity)
        entry = self._routine[user].pop(0)
        if not self._routine[user]:
            del self._routine[user]
        self.waiting -= 1
        self._state.delete(entry.table, entry.key)
        self._give_up([_parse(entry)], "too many reports are waiting")

    def _fill(self) -> _Flight:
        """Users take turns, so that one's backlog does not hold up another's emergency."""
        self._sequence += 1
        batch = v1.ReportBatch(sequence=self._sequence)
        flight = _Flight(batch)
        reports = batch.reports
        lane = self._urgent or self._routine
        count = size = 0
        while lane and count < BATCH_REPORTS and size < BATCH_BYTES:
            user, entries = lane.popitem(last=False)
            before = count
            for table, key, data, warning in entries:
                if table == "changes":
                    batch.emergency_changes.add(after_reports=len(reports)).MergeFromString(data)
                else:
                    if warning:
                        flight.warned[len(reports)] = warning
                    reports.add().MergeFromString(data)
                self._state.delete(table, key)
                count += 1
                size += len(data)
                if count == BATCH_REPORTS or size >= BATCH_BYTES:
                    break
            if count - before < len(entries):
                lane[user] = entries[count - before :]
        self.waiting -= count
        if self._state.path:
            self._state.put("batches", batch.sequence, batch.SerializeToString())
        return flight


def over_share(queues: Mapping[str, Sized], newest: str, capacity: int) -> str:
    """Which of these queues, none of them empty, must give way when `newest` has grown.

    One that has filled the room must not starve the others. Of equals, the first gives way.
    """
    own = len(queues.get(newest, ()))
    if own > 1 and own * len(queues) > capacity:  # the usual case, which spares the search
        return newest
    if len(queues) > capacity:  # there is not even room for one each
        return next(iter(queues))
    return max(queues, key=lambda name: len(queues[name]))


def _parse(entry: _Entry) -> Item:
    if entry.table == "changes":
        return v1.EmergencyChange.FromString(entry.data)
    return v1.Report.FromString(entry.data)


def _radio_of(item: Item) -> tuple[str, str]:
    if isinstance(item, v1.EmergencyChange):
        return item.radio.user, item.radio.ue_label
    return item.user, item.ue_label
