"""When a radio reports, and what (TS 23.280 10.9.3.1). No I/O and no clock.

Tell the engine what happens; that only notes which criteria fired. Then call `poll(now)`, which
makes at most one report for all of them, and call it again at `due`. What cannot be reported
yet, for the minimum interval, for want of a fix or of a network, is held back and not lost.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from mcgw import v1
from mcgw.client.criteria import EMERGENCY_EVENTS, UNCONFIGURED, Criteria
from mcgw.model.geometry import distance_metres
from mcgw.model.locations import MAX_LIST, has_element, keep_elements

Event: TypeAlias = v1.TriggerEvent.ValueType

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
        "_urgent",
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
        self.user, self.ue_label, self.service_ids = user, ue_label, service_ids
        self.criteria = UNCONFIGURED
        self.emergency = self.storing = False
        self._stagger = stagger
        self._triggers = UNCONFIGURED.triggers[False, False]
        #: The criteria that fired and are not yet reported, as (event, ID), oldest first.
        self._fired: dict[tuple[Event, str], None] = {}
        #: Some of them fired in an emergency, which may be over by now.
        self._urgent = False
        self._location: v1.Location | None = None
        #: The last one that had a point.
        self._located: v1.Location | None = None
        self._fresh = self._starved = self._stale_sent = self._muted = False
        self._anchor: v1.Point | None = None
        self._inside: dict[bytes, bool] | None = None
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
        if self.emergency or self._urgent:  # table 10.9.2.1-1: the minimum time is then 0
            return wanted
        if self._muted:
            return math.inf
        return max(wanted, self._last_report + self.criteria.min_interval)

    @property
    def needs_positions(self) -> bool:
        """Whether a new position could cause a report before `due`."""
        return self._starved or self._triggers.watch_movement

    def configure(self, criteria: Criteria, now: float) -> None:
        period = self._triggers.period
        changed, self.criteria = criteria is not self.criteria, criteria
        self._choose_triggers()
        if changed:
            self._starved, self._inside = False, None
            if not self._urgent:
                self._fired = {k: None for k in self._fired if k[0] in self._triggers.by_event}
            if self._location is not None and self._location.HasField("point"):
                self._check_areas(self._location.point)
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

    def move(self, location: v1.Location) -> None:
        """The engine keeps the message, and does not change it."""
        self._location, self._fresh, self._starved = location, True, False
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
        before, self._network[event] = self._network.get(event), tuple(present)
        if before is None:  # the first sight is no change
            return
        entered, left = present.difference(before), set(before) - present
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
        return self._report(self._location, v1.TRIGGER_EVENT_ON_DEMAND, self.emergency)

    def poll(self, now: float) -> v1.Report | None:
        if now < self.due:
            return None
        start, period = self._period_start, self._triggers.period
        elapsed = [
            (_PERIODIC, name) for each, name in self._triggers.periods if now >= start + each
        ]
        fired = [*self._fired, *elapsed]
        event = next((each for each, _ in fired if each in EMERGENCY_EVENTS), fired[0][0])
        urgent = self.emergency or self._urgent
        report = self._report(self._location, event, urgent) if self._fresh else None
        stale = report is None
        # In an emergency the last fix, under its own time, is better than nothing. It is sent
        # once, and the criteria stay fired until there is a new one.
        if stale and urgent and not self._stale_sent:
            report = self._report(self._location, event, urgent)
            if report is None:
                report = self._report(self._located, event, urgent)
        if report is None:
            self._starved = True
            return None
        if names := [name for _, name in fired if name]:
            report.trigger_ids.extend(list(dict.fromkeys(names))[:MAX_LIST])
        if stale:
            report.last_known = self._stale_sent = self._starved = True
            return report
        self._fired.clear()
        self._urgent = self._stale_sent = False
        self._last_report = self._period_start = now
        if event == _PERIODIC and now < start + 1.5 * period:
            self._period_start = start + period  # a late timer must not stretch the period
        elif self._stagger and period < math.inf and (event == _PERIODIC or event in _ARRIVALS):
            self._period_start = now - self._stagger * period
        if self._location is not None and self._location.HasField("point"):
            self._anchor = self._location.point
        return report

    def _report(
        self, location: v1.Location | None, event: Event, emergency: bool
    ) -> v1.Report | None:
        """None if the location has no element that is asked for."""
        if location is None:
            return None
        report = v1.Report(
            user=self.user,
            ue_label=self.ue_label,
            trigger=event,
            emergency=emergency,
            locations=(location,),
        )
        if elements := self.criteria.elements[emergency]:
            keep_elements(report.locations[0], elements)
            if not has_element(report.locations[0]):
                # An emergency must not silence a radio that would otherwise report.
                if not emergency or (routine := self._report(location, event, False)) is None:
                    return None
                report.locations[0].CopyFrom(routine.locations[0])
        if self.service_ids:
            report.service_ids.extend(self.service_ids)
        return report

    def _choose_triggers(self) -> None:
        self._triggers = self.criteria.triggers[self.emergency, self.storing]

    def _fire(self, trigger: v1.Trigger) -> None:
        self._fired[trigger.event, trigger.id] = None
        self._urgent |= self.emergency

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
        for trigger, key in self._triggers.areas if before else ():
            wanted = trigger.event == v1.TRIGGER_EVENT_AREA_ENTRY
            if before and before[key] != self._inside[key] == wanted:
                self._fire(trigger)
