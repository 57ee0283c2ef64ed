"""Which routine reports belong to the caller of TriggerReporting, and which of their elements."""

import math

from mcgw import v1
from mcgw.lms.storage.entries import Fix
from mcgw.model.geometry import distance_metres
from mcgw.model.locations import has_element, keep_elements, newest_location
from mcgw.model.reporting import TAG_PREFIX
from mcgw.model.times import nanoseconds


class Selection:
    """Which reports are the caller's. The radio also reports for others, by their criteria.

    Any report restarts a radio's period and distance, so others' criteria may keep the caller's
    from ever firing. Those two are therefore reckoned here too, from the caller's last report.
    """

    def __init__(self, criteria: v1.ReportingConfiguration, *, immediate: bool) -> None:
        self._criteria = criteria
        triggers = criteria.routine_triggers.triggers
        self._events = {each.event for each in triggers}
        if immediate:
            self._events.add(v1.TRIGGER_EVENT_ON_DEMAND)
        self._ids = {each.id for each in triggers if each.id}
        periods = [nanoseconds(each.period) for each in triggers if each.HasField("period")]
        distances = [each.distance_metres for each in triggers if each.distance_metres]
        self._period = min(periods, default=math.inf)
        self._distance = min(distances, default=math.inf)
        #: For each radio, the time and place from which they are reckoned.
        self._times: dict[tuple[str, str], int] = {}
        self._points: dict[tuple[str, str], v1.Point] = {}

    def wants(self, fix: Fix) -> bool:
        report = v1.Report.FromString(fix.data)
        radio = (fix.user, fix.label)
        point = self._point(report)
        wanted = (
            report.trigger in self._events
            or not self._ids.isdisjoint(report.trigger_ids)
            or fix.time - self._times.setdefault(radio, fix.time) >= self._period
            or (
                point is not None
                and distance_metres(self._points.setdefault(radio, point), point) >= self._distance
            )
        )
        if wanted:
            self._times[radio] = fix.time
            if point is not None:
                self._points[radio] = point
        return wanted

    def _point(self, report: v1.Report) -> v1.Point | None:
        """The newest, if distance matters."""
        if self._distance == math.inf:
            return None
        location = newest_location(report)
        return location.point if location.HasField("point") else None

    def trim(self, report: v1.Report) -> bool:
        """Leave just the elements that were asked for. Returns whether any is left."""
        wanted = self._criteria
        report.trigger_ids[:] = [e for e in report.trigger_ids if not e.startswith(TAG_PREFIX)]
        chosen = wanted.emergency_elements if report.emergency else wanted.routine_elements
        if not chosen.elements:
            return True
        for index in reversed(range(len(report.locations))):
            trimmed = v1.Location()
            trimmed.CopyFrom(report.locations[index])
            keep_elements(trimmed, chosen.elements)
            if has_element(trimmed):
                report.locations[index].CopyFrom(trimmed)
            elif not report.emergency:
                del report.locations[index]
        return bool(report.locations)
