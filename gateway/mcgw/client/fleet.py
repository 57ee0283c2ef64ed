"""The radios' side of DeviceService.Attach, for one radio or very many. No I/O.

Hand it each AttachResponse, send each `next_request`, and call `tick` at `due`. `now` is monotonic.

An emergency is a state of a radio, from `start_emergency` to `end_emergency`, through any restart.
The LMS hears of it at its start and at each registration, unless reporting is cancelled, and always
hears of its end. All of that goes through the outbox's urgent lane, and so keeps its order.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeAlias

from mcgw import v1
from mcgw.client.archive import Archive, radio_key
from mcgw.client.configurations import Configurations, Stages
from mcgw.client.engine import Engine, Event
from mcgw.client.outbox import WINDOW, Item, Outbox, Receipt
from mcgw.client.readings import measured
from mcgw.client.state import State
from mcgw.model.errors import FieldError, printable
from mcgw.transport import logs

Sensor: TypeAlias = Callable[[], v1.Location | None]
Permit: TypeAlias = Callable[[v1.LocationQuery], bool | Awaitable[bool]]

_ITEMS_A_MESSAGE = 1000
#: Well under a batch, since writing one takes several turns of the event loop.
_RADIOS_A_TICK = 100


@dataclass(slots=True, eq=False)
class Unit:
    """One radio."""

    engine: Engine
    sensor: Sensor | None = None
    sensor_period: float = 1.0
    permit: Permit | None = None
    #: Why it is off the network, if it is.
    away: v1.StorageCase.ValueType | None = None
    #: The LMS has answered its registration on the present stream.
    registered: bool = False
    #: Why the LMS refused its registration.
    rejection: str = ""
    removed: bool = False
    wake_time: float = math.inf
    #: The configurations that have yet to take over.
    stages: Stages = ()
    #: Which bad values its last reading has lost.
    warning: str = ""
    #: The archive's mark that its last registration told of.
    stored_mark: int = 0
    #: Whether it has ended an emergency in this run, and raised none since.
    has_ended: bool = False

    @property
    def key(self) -> str:
        return radio_key(self.engine.user, self.engine.ue_label)

    @property
    def id(self) -> v1.RadioId:
        return v1.RadioId(user=self.engine.user, ue_label=self.engine.ue_label)


class Fleet:
    def __init__(
        self,
        state: State,
        capacity: int,
        tell: Callable[[Receipt], None],
        warn: Callable[[v1.Rejection], None],
        clock: Callable[[], float],
    ) -> None:
        """`clock` gives the Unix time, for what the LMS or a later run will read."""
        self.outbox = Outbox(state, capacity, tell)
        self.archive = Archive(state, capacity, tell, first_number=round(clock() * 1e6))
        self.units: dict[str, Unit] = {}
        self._state = state
        self._tell = tell
        self._warn = warn
        self._clock = clock
        self._configurations = Configurations(state, clock)
        #: What raised the emergency of each radio that is in one, switched on or not.
        self._emergencies = {
            str(radio): Event(int(text)) for radio, text in state.read("emergencies").items()
        }
        self._stranded = False
        self._timers: list[tuple[float, int, Unit]] = []
        self._order = itertools.count()
        #: The radios whose coming or going the LMS has yet to hear of.
        self._announce: dict[str, Unit] = {}
        self._location_answers: deque[v1.LocationAnswer] = deque()
        self._history_answers: deque[v1.HistoryAnswer] = deque()

    @property
    def due(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def add(self, unit: Unit, now: float) -> None:
        key = unit.key
        if key in self.units:
            raise FieldError("ue_label", "this user already has a radio with this label")
        self.units[key] = self._announce[key] = unit
        unit.stages = self._configurations.restore(key, now)
        if unit.stages:
            self._follow_stages(unit, now)
        if key in self._emergencies:  # only its user ends it, not a flat battery
            self._raise(unit, now)
        elif unit.engine.criteria.configuration is not None:
            self.step(unit, now)

    def remove(self, unit: Unit) -> None:
        if not unit.removed:
            unit.removed = True
            unit.registered = False
            self._announce[unit.key] = self.units.pop(unit.key)
            self.archive.stop_uploads(unit.key)
            self.outbox.release(unit.engine.user, unit.engine.ue_label)

    def move(self, unit: Unit, location: v1.Location) -> None:
        """Raises FieldError, unless only side values are bad."""
        own, unit.warning = measured(location, self._clock())
        unit.engine.move(own)
        if unit.warning:
            self._warn(v1.Rejection(radio=unit.id, description=unit.warning))

    def start_emergency(self, unit: Unit, event: Event, now: float) -> None:
        self._follow_stages(unit, now)
        self._emergencies[unit.key] = event
        unit.has_ended = False
        self._state.put("emergencies", unit.key, b"%d" % event)
        self._raise(unit, now)

    def end_emergency(self, unit: Unit, now: float) -> None:
        """Even with no start here: the LMS may know of one from a run that kept no state."""
        engine = unit.engine
        self._emergencies.pop(unit.key, None)
        self._state.delete("emergencies", unit.key)
        engine.end_emergency()
        unit.has_ended = True
        radio = unit.id
        for answer in self._location_answers:  # sent after the end, it would raise it again
            if answer.radio == radio and answer.HasField("report"):
                answer.report.emergency = False
        self._follow_stages(unit, now)
        self._sense(unit)
        if (report := engine.closing_report(now)) is not None:
            report.off_network = unit.away is not None or engine.storing
            self._send_urgent(unit, report)
        self._send_urgent(unit, self._emergency_change(unit))
        self._schedule(unit, now)

    def set_away(self, unit: Unit, case: v1.StorageCase.ValueType | None, now: float) -> None:
        if (case is None) != (unit.away is None):
            self._announce[unit.key] = unit
            unit.registered = False
            self.archive.stop_uploads(unit.key)
        if case is None:
            self.outbox.release(unit.engine.user, unit.engine.ue_label)
        unit.away = case
        self._cover(unit)
        self.step(unit, now)

    def strand(self, stranded: bool, now: float) -> None:
        """The link has been down so long that radios which store should do so; or it is back."""
        if stranded != self._stranded:
            self._stranded = stranded
            for unit in self.units.values():
                self._cover(unit)
                self._schedule(unit, now)

    def attach(self, now: float) -> None:
        """A new stream begins."""
        self.outbox.rewind()
        self.archive.stop_uploads()
        self._location_answers.clear()
        self._history_answers.clear()
        self._announce = {key: unit for key, unit in self.units.items() if unit.away is None}
        self.strand(False, now)

    def detach(self) -> None:
        for unit in self.units.values():
            unit.registered = False

    def step(self, unit: Unit, now: float) -> None:
        """Call after anything has happened to a radio."""
        if unit.stages:
            self._follow_stages(unit, now)
        self._sense(unit)
        self._report(unit, now)

    def tick(self, now: float) -> None:
        """Does a bounded amount of work; `due` says whether more is left."""
        for _ in range(_RADIOS_A_TICK):
            if not self._timers or self._timers[0][0] > now:
                return
            when, _, unit = heapq.heappop(self._timers)
            if when == unit.wake_time and not unit.removed:
                unit.wake_time = math.inf
                self.step(unit, now)

    def receive(
        self, response: v1.AttachResponse, now: float
    ) -> list[tuple[Unit, v1.LocationQuery]]:
        """Returns the on-demand requests, for `answer` once the user has decided."""
        for rejection in response.rejections:
            if rejection.sequence:
                self.outbox.reject(rejection)
                continue
            reason = printable(rejection.description)
            if (unit := self._present(rejection.radio)) and not unit.registered:
                unit.rejection = reason
            self._tell(Receipt("rejected", (), f"{printable(rejection.radio.user)}: {reason}"))
        for warning in response.warnings:
            self.outbox.warn(warning)
            self._warn(
                v1.Rejection(radio=warning.radio, description=printable(warning.description))
            )
        if response.acknowledged_sequence:
            self.outbox.acknowledge(response.acknowledged_sequence)
        for given in response.configurations:
            self._configure(given, now)
        for asked in response.history_queries:
            if self._present(asked.radio) and (answer := self.archive.ask(asked)):
                self._history_answers.append(answer)
        queries = response.location_queries
        return [(unit, query) for query in queries if (unit := self._present(query.radio))]

    def answer(self, unit: Unit, query: v1.LocationQuery, permitted: bool, now: float) -> None:
        """10.9.3.2 steps 3 and 4."""
        if unit.removed or unit.away is not None:
            return
        answer = v1.LocationAnswer(
            query_id=query.query_id,
            radio=query.radio,
            requester=query.requester,
            result=v1.RESULT_NO_FIX if permitted else v1.RESULT_REFUSED,
        )
        if permitted:
            self.step(unit, now)
            if (report := unit.engine.answer()) is not None:
                answer.result = v1.RESULT_OK
                answer.report.CopyFrom(report)
        self._location_answers.append(answer)

    def next_request(self, now: float) -> v1.AttachRequest | None:
        request = v1.AttachRequest()
        for key in list(itertools.islice(self._announce, _ITEMS_A_MESSAGE)):
            unit = self._announce.pop(key)
            if unit.removed or unit.away is not None:
                request.departures.append(unit.id)
            else:
                request.registrations.append(self._register(unit))
        if (batch := self.outbox.next_batch()) is not None:
            request.batch.CopyFrom(batch)
        for _ in range(min(len(self._location_answers), _ITEMS_A_MESSAGE)):
            request.location_answers.append(self._location_answers.popleft())
        for _ in range(min(len(self._history_answers), _ITEMS_A_MESSAGE)):
            request.history_answers.append(self._history_answers.popleft())
        if self.upload_due <= now:
            request.history_answers.extend(self.archive.next_answers(now))
        return request if request.ListFields() else None

    @property
    def upload_due(self) -> float:
        """History waits while live reports fill the window."""
        return self.archive.due if self.outbox.in_flight < WINDOW else math.inf

    def _present(self, radio: v1.RadioId) -> Unit | None:
        unit = self.units.get(radio_key(radio.user, radio.ue_label))
        return unit if unit and unit.away is None else None

    def _register(self, unit: Unit) -> v1.Registration:
        engine = unit.engine
        radio = unit.id
        # The LMS's store may have been put back from a backup that lacks a start or an end.
        stands = engine.emergency and not engine.criteria.cancelled
        if (stands or unit.has_ended) and not self.outbox.will_tell(radio, emergency=stands):
            self._send_urgent(unit, self._emergency_change(unit))
        unit.stored_mark = self.archive.unannounced(unit.key)
        return v1.Registration(
            radio=radio, service_ids=engine.service_ids, stored_reports=bool(unit.stored_mark)
        )

    def _report(self, unit: Unit, now: float) -> v1.Report | None:
        """Makes the report that is due, if any, and sends or stores it."""
        report = unit.engine.poll(now)
        if report is not None:
            if unit.away is not None or unit.engine.storing:
                report.off_network = True
            if report.off_network and report.emergency:  # it must not wait for a history request
                self._send_urgent(unit, report)
            elif report.off_network:
                self.archive.store(report)
            else:
                self.outbox.add(report, warning=unit.warning)
        self._schedule(unit, now)
        return report

    def _raise(self, unit: Unit, now: float) -> None:
        engine = unit.engine
        engine.start_emergency(self._emergencies[unit.key])
        self._sense(unit)
        report = self._report(unit, now)
        # The last fix bears its own time, which does not say when the emergency began.
        if not engine.criteria.cancelled and (report is None or report.last_known):
            self._send_urgent(unit, self._emergency_change(unit))

    def _emergency_change(self, unit: Unit) -> v1.EmergencyChange:
        """The radio's present state."""
        change = v1.EmergencyChange(radio=unit.id)
        if unit.key in self._emergencies:
            change.emergency = True
            change.trigger = self._emergencies[unit.key]
        # Fixes may be dated by a clock that is ahead of ours, and none must seem to come later.
        time = max(round(self._clock() * 1e6) * 1000, unit.engine.measure_time)
        change.change_time.FromNanoseconds(time)
        return change

    def _send_urgent(self, unit: Unit, item: Item) -> None:
        self.outbox.add_urgent(item, parked=unit.away is not None, warning=unit.warning)

    def _configure(self, given: v1.RadioConfiguration, now: float) -> None:
        try:
            received = self._configurations.read(given)
        except FieldError as error:  # the radios keep the one that they have
            logs.recurring("configuration ignored", error.field, why=str(error))
            return
        stages = received.counted_from(now)
        for unit in filter(None, map(self._present, given.radios)):
            self._configurations.save(unit.key, received)
            unit.stages = stages
            self._follow_stages(unit, now)
            if not unit.registered:
                unit.registered = True
                unit.rejection = ""
                if unit.stored_mark:
                    self.archive.announce(unit.key, unit.stored_mark)
                unit.engine.happen(v1.TRIGGER_EVENT_REGISTRATION)
            unit.engine.happen(v1.TRIGGER_EVENT_CONFIGURATION_RECEIVED)
            self._schedule(unit, now)

    def _follow_stages(self, unit: Unit, now: float) -> None:
        """Change to the latest configuration whose time has come."""
        begun = [stage for stage in unit.stages if stage.start <= now]
        if not begun:
            return
        unit.stages = unit.stages[len(begun) :]
        engine = unit.engine
        criteria = begun[-1].criteria
        if criteria.fences:  # so that a new area is not judged by an old reading
            self._sense(unit)
        was_cancelled = engine.criteria.cancelled
        engine.configure(criteria, now)
        self._cover(unit)
        if engine.emergency and was_cancelled and not criteria.cancelled:
            self._raise(unit, now)

    def _cover(self, unit: Unit) -> None:
        """With no link, a radio that does not store goes on queueing its reports."""
        stores = v1.STORAGE_CASE_OFF_NETWORK in unit.engine.criteria.storage_cases
        lost = v1.STORAGE_CASE_OFF_NETWORK if self._stranded and stores else None
        unit.engine.set_coverage(unit.away or lost)

    def _sense(self, unit: Unit) -> None:
        if unit.sensor is None:
            return
        try:
            location = unit.sensor()
            if location is None:
                unit.engine.lose_fix()
            else:
                self.move(unit, location)
        except Exception as error:  # one radio's fault must not stop the others
            logs.recurring("sensor failed", "", **logs.describe(error))
            unit.engine.lose_fix()

    def _schedule(self, unit: Unit, now: float) -> None:
        due = unit.engine.due
        if unit.sensor and unit.engine.needs_positions:
            due = min(due, now + unit.sensor_period)
        if unit.stages:
            due = min(due, unit.stages[0].start)
        if due < unit.wake_time:  # a timer that proves too early just sets the next
            unit.wake_time = due
            heapq.heappush(self._timers, (due, next(self._order), unit))
