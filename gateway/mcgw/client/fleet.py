"""The radios' side of DeviceService.Attach, for one radio or very many. No I/O and no clock.

Hand it each AttachResponse, send each `next_request`, and call `tick` at `due`.
"""

import heapq
import itertools
import math
import weakref
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeAlias

from mcgw import v1
from mcgw.client.archive import Archive, radio_key
from mcgw.client.criteria import Criteria
from mcgw.client.engine import Engine
from mcgw.client.outbox import WINDOW, Outbox, Receipt
from mcgw.client.state import State
from mcgw.model.errors import FieldError, printable
from mcgw.model.reporting import check_configuration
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

    @property
    def key(self) -> str:
        return radio_key(self.engine.user, self.engine.ue_label)


class Fleet:
    def __init__(
        self, state: State, capacity: int, tell: Callable[[Receipt], None], first_number: int
    ) -> None:
        self.outbox = Outbox(state, capacity, tell)
        self.archive = Archive(state, capacity, tell, first_number)
        self.units: dict[str, Unit] = {}
        self._state, self._tell = state, tell
        self._criteria = weakref.WeakValueDictionary[bytes, Criteria]()
        self._saved = {k: self._compile(data) for k, data in state.read("configurations").items()}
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
        if key in self._saved:
            unit.engine.configure(self._saved.pop(key), now)
            self._cover(unit)
            self.step(unit, now)

    def remove(self, unit: Unit) -> None:
        if not unit.removed:
            unit.removed, unit.registered = True, False
            self._announce[unit.key] = self.units.pop(unit.key)
            self.archive.stop_uploads(unit.key)
            self.outbox.release(unit.engine.user, unit.engine.ue_label)
            if self._state.path and unit.engine.criteria.configuration is not None:
                self._saved[unit.key] = unit.engine.criteria

    def set_away(self, unit: Unit, case: v1.StorageCase.ValueType | None, now: float) -> None:
        if (case is None) != (unit.away is None):
            self._announce[unit.key], unit.registered = unit, False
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
        self._sense(unit)
        if (report := unit.engine.poll(now)) is not None:
            if unit.away is not None or unit.engine.storing:
                report.off_network = True
            if report.off_network and not report.emergency:
                self.archive.store(report)
            elif unit.away is None:  # an emergency must not wait until someone asks for history
                self.outbox.add(report)
            else:
                self.outbox.park(report)
        self._schedule(unit, now)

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
        request = v1.AttachRequest(batch=self.outbox.next_batch())
        for key in list(itertools.islice(self._announce, _ITEMS_A_MESSAGE)):
            unit = self._announce.pop(key)
            radio = v1.RadioId(user=unit.engine.user, ue_label=unit.engine.ue_label)
            if unit.removed or unit.away is not None:
                request.departures.append(radio)
            else:
                request.registrations.add(radio=radio, service_ids=unit.engine.service_ids)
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

    def _compile(self, data: bytes) -> Criteria:
        criteria = self._criteria.get(data)
        if criteria is None:
            configuration = v1.ReportingConfiguration.FromString(data)
            check_configuration(configuration, "configuration")
            criteria = self._criteria[data] = Criteria(configuration)
        return criteria

    def _configure(self, given: v1.RadioConfiguration, now: float) -> None:
        data = given.configuration.SerializeToString()
        try:
            criteria = self._compile(data)
        except FieldError as error:  # the radios keep the one that they have
            logs.recurring("configuration ignored", error.field, why=str(error))
            return
        for unit in filter(None, map(self._present, given.radios)):
            engine = unit.engine
            if criteria is not engine.criteria:
                self._state.put("configurations", unit.key, data)
            engine.configure(criteria, now)
            if not unit.registered:
                unit.registered, unit.rejection = True, ""
                engine.happen(v1.TRIGGER_EVENT_REGISTRATION)
            engine.happen(v1.TRIGGER_EVENT_CONFIGURATION_RECEIVED)
            self._schedule(unit, now)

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
        except Exception as error:  # one radio's fault must not stop the others
            logs.recurring("sensor failed", "", **logs.describe(error))
            location = None
        if location is None:
            unit.engine.lose_fix()
        else:
            unit.engine.move(location)

    def _schedule(self, unit: Unit, now: float) -> None:
        due = unit.engine.due
        if unit.sensor and unit.engine.needs_positions:
            due = min(due, now + unit.sensor_period)
        if due < unit.wake_time:  # a timer that proves too early just sets the next
            unit.wake_time = due
            heapq.heappush(self._timers, (due, next(self._order), unit))
