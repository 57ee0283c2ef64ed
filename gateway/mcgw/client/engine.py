"""When a radio reports, and what (TS 23.280 10.9.3.1). No I/O and no clock.

Tell the engine what happens; that only notes which criteria fired. Then call `poll(now)`, which
makes at most one report for all of them, and call it again at `due`. What cannot be reported
yet, for the minimum interval, for want of a fix or of a network, is held back and not lost.

A report is an emergency's only if it is made between `start_emergency` and `end_emergency`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from mcgw import v1
from mcgw.client.criteria import EMERGENCY_EVENTS, UNCONFIGURED, Criteria
from mcgw.model.geometry import distance_metres
from mcgw.model.locations import ELEMENT_FIELDS, MAX_LIST, has_element, keep_elements
from mcgw.model.times import nanoseconds

Event: TypeAlias = v1.TriggerEvent.ValueType
#: A criterion's event and ID.
_Cause: TypeAlias = tuple[Event, str]

_PERIODIC = v1.TRIGGER_EVENT_PERIODIC
_ARRIVALS = (v1.TRIGGER_EVENT_REGISTRATION, v1.TRIGGER_EVENT_CONFIGURATION_RECEIVED)
_LONGEST_DEGREE_METRES = 111_700
_NEVER = -math.inf


class Engine:
    __slots__ = (
        "_anchor",
        "_fired",
        "_fresh",
        "_inside",
        "_last_report",
        "_located",
        "_location",
        "_muted",
        "_network",
        "_period_start",
        "_serving",
        "_stagger",
        "_stale_sent",
        "_starved",
        "_triggers",
        "criteria",
        "emergency",
        "service_ids",
        "storing",
        "ue_label",
        "user",
    )

    def __init__(
        self,
        user: str,
        ue_label: str = "",
        service_ids: Sequence[v1.ServiceId] = (),
        stagger: float = 0,
    ) -> None:
        """`stagger`, from 0 up to 1, shifts periodic reports by that part of their period."""
        self.user = user
        self.ue_label = ue_label
        self.service_ids = service_ids
        self.criteria = UNCONFIGURED
        self.emergency = self.storing = False
        self._stagger = stagger
        self._triggers = UNCONFIGURED.triggers[False, False]
        #: The criteria that fired and are not yet reported, oldest first.
        self._fired: dict[_Cause, None] = {}
        self._location: v1.Location | None = None
        #: The last one that had a point.
        self._located: v1.Location | None = None
        self._fresh = self._starved = self._stale_sent = self._muted = False
        self._anchor: v1.Point | None = None
        self._inside: dict[bytes, bool] = {}
        self._serving: tuple[object, ...] = ()
        self._network: dict[Event, tuple[str, ...]] = {}
        self._last_report = self._period_start = _NEVER

    @property
    def due(self) -> float:
        """When `poll` next has a report, if nothing else happens. Infinite if never."""
        if self._starved:
            return math.inf
        period = self._triggers.period
        wanted = _NEVER if self._fired else math.inf
        if period < math.inf:
            wanted = min(wanted, self._period_start + period)
        if self.emergency:  # table 10.9.2.1-1: the minimum time is then 0
            return wanted
        if self._muted:
            return math.inf
        return max(wanted, self._last_report + self.criteria.min_interval)

    @property
    def needs_positions(self) -> bool:
        """Whether a new position could cause a report before `due`."""
        return self._starved or self._triggers.watch_movement

    @property
    def measure_time(self) -> int:
        """That of the last location, in nanoseconds. 0 if there has been none."""
        if self._location is None:
            return 0
        return nanoseconds(self._location.measure_time)

    def configure(self, criteria: Criteria, now: float) -> None:
        period = self._triggers.period
        changed = criteria is not self.criteria
        self.criteria = criteria
        self._choose_triggers()
        if changed:
            self._starved = False
            self._fired = {k: None for k in self._fired if k[0] in self._triggers.by_event}
            self._inside = {}
            if self._located is not None:
                self._check_areas(self._located.point)
        if self._stagger and period != self._triggers.period < math.inf:
            self._period_start = now - self._stagger * self._triggers.period

    def set_coverage(self, lacking: v1.StorageCase.ValueType | None) -> None:
        """`lacking` says why the radio cannot report. It then stores, or holds back (10.9.3.9)."""
        self.storing = lacking in self.criteria.storage_cases
        self._muted = lacking is not None and not self.storing
        self._choose_triggers()

    def happen(self, event: Event) -> None:
        """A registration, a configuration or a call."""
        for trigger in self._triggers.by_event.get(event, ()):
            self._fire(trigger)

    def start_emergency(self, event: Event) -> None:
        self.emergency = True
        self._starved = self._stale_sent = False
        self._choose_triggers()
        self.happen(event)

    def end_emergency(self) -> None:
        self.emergency = False
        self._choose_triggers()
        # What waits for a fix stays only if it is a cause for a routine report too.
        routine = {
            (event, trigger.id)
            for event, triggers in self._triggers.by_event.items()
            if event not in EMERGENCY_EVENTS
            for trigger in triggers
        }
        self._fired = {cause: None for cause in self._fired if cause in routine}

    def move(self, location: v1.Location) -> None:
        """The engine keeps the message, and does not change it."""
        self._location = location
        self._fresh = True
        self._starved = False
        serving = (location.ecgi, location.ncgi, *location.mbms_sais)
        if serving != self._serving and serving != ("", ""):
            self._serving = serving
            if cells := [cell for cell in (location.ecgi, location.ncgi) if cell]:
                self.see_network(v1.TRIGGER_EVENT_CELL_CHANGE, cells)
                self.see_network(v1.TRIGGER_EVENT_PLMN_CHANGE, (cell[:6] for cell in cells))
            self.see_network(v1.TRIGGER_EVENT_MBMS_SAI_CHANGE, map(str, location.mbms_sais))
        if location.HasField("point"):
            self._located = location
            if self._anchor is None:
                self._anchor = location.point
            elif self._triggers.distances:
                self._check_distance(self._anchor, location.point)
            if self.criteria.fences:
                self._check_areas(location.point)

    def lose_fix(self) -> None:
        self._fresh = False

    def see_network(self, event: Event, values: Iterable[str]) -> None:
        """The cells, tracking area, PLMN, SAIs, sessions or bearer areas that serve it now."""
        present = set(values)
        before = self._network.get(event)
        self._network[event] = tuple(present)
        if before is None:  # the first sight is no change
            return
        entered = present.difference(before)
        left = set(before) - present
        for trigger in self._triggers.by_event.get(event, ()):
            if trigger.entering or trigger.leaving:
                fires = entered.intersection(trigger.entering) | left.intersection(trigger.leaving)
            else:
                fires = left if event == v1.TRIGGER_EVENT_MBMS_BEARER_AREA_EXIT else left | entered
            if fires:
                self._fire(trigger)

    def answer(self) -> v1.Report | None:
        """For an on-demand request (10.9.3.2), which leaves the timers alone. None: no fix."""
        if not self._fresh:
            return None
        return self._report(self._location, v1.TRIGGER_EVENT_ON_DEMAND)

    def poll(self, now: float) -> v1.Report | None:
        if now < self.due:
            return None
        causes = self._causes(now)
        event = next((each for each, _ in causes if each in EMERGENCY_EVENTS), causes[0][0])
        if report := self._fresh_report(event, causes, now):
            return report
        self._starved = True
        # In an emergency the last fix, under its own time, is better than nothing. It is sent
        # once, and the criteria stay fired until there is a new one.
        if self.emergency and not self._stale_sent and (report := self._stale_report(event)):
            self._stale_sent = True
            report.trigger_ids.extend(_names(causes)[:MAX_LIST])
        return report

    def closing_report(self, now: float) -> v1.Report | None:
        """A routine report after `end_emergency`, whatever the criteria and the minimum interval.

        An LMS of the first release learns of the end in no other way.
        """
        if self.criteria.cancelled:
            return None
        event = v1.TRIGGER_EVENT_UNSPECIFIED
        causes = self._causes(now)
        if causes:
            event = causes[0][0]
        report = self._fresh_report(event, causes, now)
        return report or self._stale_report(v1.TRIGGER_EVENT_UNSPECIFIED)

    def _causes(self, now: float) -> list[_Cause]:
        start = self._period_start
        periods = self._triggers.periods
        elapsed = [(_PERIODIC, name) for period, name in periods if now >= start + period]
        return [*self._fired, *elapsed]

    def _fresh_report(self, event: Event, causes: list[_Cause], now: float) -> v1.Report | None:
        """With a fix, makes the report, from which periods and distances then count."""
        location = self._location
        if location is None or not self._fresh:
            return None
        report = self._report(location, event)
        if report is None:
            return None
        self._fired.clear()
        if names := _names(causes):
            report.trigger_ids.extend(names[:MAX_LIST])
            # A report has room for no more IDs, so the other criteria cause the next one.
            self._fired = {cause: None for cause in causes if cause[1] in names[MAX_LIST:]}
        self._stale_sent = False
        start = self._period_start
        period = self._triggers.period
        self._last_report = self._period_start = now
        if event == _PERIODIC and now < start + 1.5 * period:
            self._period_start = start + period  # a late timer must not stretch the period
        elif self._stagger and period < math.inf and (event == _PERIODIC or event in _ARRIVALS):
            self._period_start = now - self._stagger * period
        if location.HasField("point"):
            self._anchor = location.point
        return report

    def _stale_report(self, event: Event) -> v1.Report | None:
        report = self._report(self._location, event) or self._report(self._located, event)
        if report is not None:
            report.last_known = True
        return report

    def _report(self, location: v1.Location | None, event: Event) -> v1.Report | None:
        """None if the location has no element that is asked for."""
        if location is None:
            return None
        report = v1.Report(
            user=self.user,
            ue_label=self.ue_label,
            trigger=event,
            emergency=self.emergency,
            locations=(location,),
        )
        elements = self.criteria.elements[self.emergency]
        if len(elements) < len(ELEMENT_FIELDS):
            keep_elements(report.locations[0], elements)
            if not has_element(report.locations[0]):
                return None
        if self.service_ids:
            report.service_ids.extend(self.service_ids)
        return report

    def _choose_triggers(self) -> None:
        self._triggers = self.criteria.triggers[self.emergency, self.storing]

    def _fire(self, trigger: v1.Trigger) -> None:
        self._fired[trigger.event, trigger.id] = None

    def _check_distance(self, anchor: v1.Point, point: v1.Point) -> None:
        degrees = abs(point.latitude - anchor.latitude) + abs(point.longitude - anchor.longitude)
        if degrees * _LONGEST_DEGREE_METRES >= self._triggers.distance:  # spares most geodesics
            travelled = distance_metres(anchor, point)
            for trigger in self._triggers.distances:
                if travelled >= trigger.distance_metres:
                    self._fire(trigger)

    def _check_areas(self, point: v1.Point) -> None:
        """Being inside when the area is first known is no entry."""
        before = self._inside
        self._inside = {key: fence.contains(point) for key, fence in self.criteria.fences.items()}
        for trigger, key in self._triggers.areas:
            wanted = trigger.event == v1.TRIGGER_EVENT_AREA_ENTRY
            if key in before and before[key] != self._inside[key] == wanted:
                self._fire(trigger)


def _names(causes: list[_Cause]) -> list[str]:
    """Each ID once."""
    return list(dict.fromkeys(name for _, name in causes if name))
