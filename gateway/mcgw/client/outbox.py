"""Reports on their way to the LMS: waiting, then in numbered batches until acknowledged."""

import itertools
import secrets
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from mcgw import v1
from mcgw.client.state import State
from mcgw.model.errors import printable

#: The batches in flight. Small, since an emergency overtakes only what is not yet sent.
WINDOW = 4
BATCH_REPORTS = 500
BATCH_BYTES = 256 << 10
MAX_REPORT_BYTES = 512 << 10

#: A report's key in the state file, and its bytes.
_Entry: TypeAlias = tuple[int, bytes]
_Lane: TypeAlias = OrderedDict[str, list[_Entry]]


@dataclass(frozen=True)
class Receipt:
    """What became of some reports.

    "acknowledged": on the LMS's disk. "rejected": never acceptable; with no reports, a radio's
    registration or answer was refused. "dropped": given up here, for want of room or at closing.
    """

    fate: Literal["acknowledged", "rejected", "dropped"]
    reports: Sequence[v1.Report]
    description: str = ""


@dataclass
class _Flight:
    batch: v1.ReportBatch
    rejected: dict[int, str] = field(default_factory=dict)


class Outbox:
    def __init__(self, state: State, capacity: int, tell: Callable[[Receipt], None]) -> None:
        self.capacity = capacity
        #: How many reports are in no batch yet, those of radios off the network aside.
        self.waiting = 0
        self._state, self._tell = state, tell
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
        unsent = state.read("unsent")
        self._keys = itertools.count(max(map(int, unsent), default=0) + 1)
        for key, data in unsent.items():
            report = v1.Report.FromString(data)
            self._queue(report.user, (int(key), data), report.emergency)

    @property
    def unacknowledged(self) -> int:
        return self.waiting + sum(len(flight.batch.reports) for flight in self._flights)

    @property
    def in_flight(self) -> int:
        return len(self._flights)

    def add(self, report: v1.Report, *, may_drop: bool = True) -> None:
        data = report.SerializeToString()
        if len(data) > MAX_REPORT_BYTES:  # it would break every stream that carried it
            self._tell(Receipt("rejected", [report], f"is over {MAX_REPORT_BYTES >> 10} KiB"))
            return
        user = report.user
        self._queue(user, self._keep(data), report.emergency)
        if may_drop and self.waiting > self.capacity and self._routine:
            self._drop_one(user if len(self._routine.get(user, ())) > 1 else None)

    def park(self, report: v1.Report) -> None:
        """Keep an emergency report until its radio is back on the network."""
        entry = self._keep(report.SerializeToString())
        self._parked.setdefault((report.user, report.ue_label), []).append(entry)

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
            self._flights.append(_Flight(self._fill()))
        self._written += 1
        return self._flights[self._written - 1].batch

    def reject(self, rejection: v1.Rejection) -> None:
        for flight in self._flights:
            batch = flight.batch
            if batch.sequence == rejection.sequence and rejection.index < len(batch.reports):
                flight.rejected[rejection.index] = printable(rejection.description)

    def acknowledge(self, sequence: int) -> None:
        """Afterwards `sender_id` may be new, which needs a new stream."""
        while self._flights and self._flights[0].batch.sequence <= sequence:
            flight = self._flights.popleft()
            self._written = max(0, self._written - 1)
            self._state.delete("batches", flight.batch.sequence)
            reports: Sequence[v1.Report] = flight.batch.reports
            for index, reason in flight.rejected.items():
                self._tell(Receipt("rejected", [reports[index]], reason))
            if flight.rejected:
                reports = [each for i, each in enumerate(reports) if i not in flight.rejected]
            if reports:
                self._tell(Receipt("acknowledged", reports))
        if self._inherited and not self._flights:
            self._inherited = False
            self._renew()

    def abandon(self) -> None:
        """Say what will never be sent."""
        if unsure := [report for flight in self._flights for report in flight.batch.reports]:
            self._tell(Receipt("dropped", unsure, "closed before the acknowledgement came"))
        lanes: Iterable[list[_Entry]] = itertools.chain(
            self._urgent.values(), self._routine.values(), self._parked.values()
        )
        if unsent := [v1.Report.FromString(data) for entries in lanes for _, data in entries]:
            self._tell(Receipt("dropped", unsent, "closed before they were sent"))

    def _renew(self) -> None:
        self.sender_id = secrets.token_hex(16)
        self._state.put("sender", "id", self.sender_id.encode())

    def _keep(self, data: bytes) -> _Entry:
        key = next(self._keys)
        self._state.put("unsent", key, data)
        return key, data

    def _queue(self, user: str, entry: _Entry, emergency: bool) -> None:
        self.waiting += 1
        if emergency:
            self._urgent.setdefault(user, []).extend([*self._routine.pop(user, ()), entry])
        else:
            self._routine.setdefault(user, []).append(entry)

    def _drop_one(self, user: str | None) -> None:
        """The oldest routine report of this user, or else of the one who has waited longest."""
        user = next(iter(self._routine)) if user is None else user
        key, data = self._routine[user].pop(0)
        if not self._routine[user]:
            del self._routine[user]
        self.waiting -= 1
        self._state.delete("unsent", key)
        self._tell(Receipt("dropped", [v1.Report.FromString(data)], "too many reports are waiting"))

    def _fill(self) -> v1.ReportBatch:
        """Users take turns, so that one's backlog does not hold up another's emergency."""
        self._sequence += 1
        batch = v1.ReportBatch(sequence=self._sequence)
        lane, add, forget = self._urgent or self._routine, batch.reports.add, self._state.delete
        count = size = 0
        while lane and count < BATCH_REPORTS and size < BATCH_BYTES:
            user, entries = lane.popitem(last=False)
            before = count
            for key, data in entries:
                add().MergeFromString(data)
                forget("unsent", key)
                count, size = count + 1, size + len(data)
                if count == BATCH_REPORTS or size >= BATCH_BYTES:
                    break
            if count - before < len(entries):
                lane[user] = entries[count - before :]
        self.waiting -= count
        if self._state.path:
            self._state.put("batches", batch.sequence, batch.SerializeToString())
        return batch
