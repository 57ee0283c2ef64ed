"""An allow rule's terms, ready to be applied to reports."""

from functools import lru_cache

from mcgw import v1
from mcgw.border import crossing
from mcgw.border.config import BorderRule, ConfigureTerms
from mcgw.model.geometry import Grid, Region
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.reporting import AREA_EVENTS, NETWORK_EVENTS
from mcgw.model.settings import enum_word
from mcgw.model.times import iso, spell

_COARSE_ELEMENTS = frozenset[int]({v1.ELEMENT_POINT, v1.ELEMENT_ACCURACY})
_NETWORK_ELEMENTS = {v1.ELEMENT_ECGI, v1.ELEMENT_NCGI, v1.ELEMENT_MBMS_SAIS}
_MOST_CELLS = 50_000


class Cut:
    """What terms take out of a report. Rules that take out the same share one."""

    def __init__(self, elements: frozenset[int], ue_label: bool, precision: float | None) -> None:
        # Beside a coarse position, any other element would give the true one away.
        self.elements = _COARSE_ELEMENTS if precision else elements
        self.precision = precision
        self._grid = Grid(precision or 1)
        self._cells: dict[tuple[int, int], tuple[bytes, float]] = {}
        withheld = {
            field
            for element, fields in ELEMENT_FIELDS.items()
            for field in fields
            if element not in self.elements
        }
        if v1.ELEMENT_ALTITUDE not in self.elements:
            withheld.add("vertical_accuracy_metres")
        self.location_fields = crossing.LOCATION_FIELDS - withheld
        self.report_fields = crossing.REPORT_FIELDS - (set() if ue_label else {"ue_label"})

        #: Events that say something of a withheld element.
        self.hidden_events: set[int] = set()
        if precision or v1.ELEMENT_POINT not in self.elements:
            self.hidden_events |= AREA_EVENTS | {v1.TRIGGER_EVENT_DISTANCE}
        if not self.elements >= _NETWORK_ELEMENTS:
            self.hidden_events |= NETWORK_EVENTS
        self.shown_events = set(v1.TriggerEvent.values()) - self.hidden_events

    def coarsen(self, location: v1.Location) -> None:
        """Snap a location that has a point to the centre of its cell."""
        point = location.point
        latitude, longitude = point.latitude, point.longitude
        index = self._grid.index(latitude, longitude)
        if (known := self._cells.get(index)) is None:
            if len(self._cells) >= _MOST_CELLS:
                self._cells.clear()
            cell = self._grid.cell(latitude, longitude)
            coarse = v1.Location(
                point=v1.Point(latitude=cell.centre[0], longitude=cell.centre[1]),
                horizontal_accuracy_metres=2 * cell.radius_metres,
                precision_metres=self.precision,
            )
            known = self._cells[index] = coarse.SerializeToString(), cell.radius_metres
        # The accuracy is a whole number of cell radii, since its digits could be a fingerprint.
        data, radius = known
        own = location.horizontal_accuracy_metres
        location.MergeFromString(data)
        if own > radius:
            location.horizontal_accuracy_metres = (min(own, 1e8) // radius + 2) * radius


_shared_cut = lru_cache(maxsize=64)(Cut)


class Grant:
    def __init__(self, rule: BorderRule, region: Region | None = None) -> None:
        terms = self.terms = rule.terms
        self.rule = rule
        self.region = region
        self.min_interval = terms.min_interval
        self._emergency_only, self._start = terms.emergency_only, rule.not_before
        #: Whether it holds only in some states of the user, which are then secret too.
        self.conditional = terms.emergency_only or region is not None
        #: Whether it covers every live report, so that no report need be looked at to choose it.
        self.steady = not (self.conditional or rule.not_before is not None or terms.min_interval)
        elements = frozenset(ELEMENT_FIELDS if terms.elements is None else terms.elements)
        self.cut = _shared_cut(elements, terms.ue_label, terms.precision)
        #: Whether a partner's history is just what the LMS holds.
        self.whole_history = (
            self.steady and len(self.cut.elements) == len(ELEMENT_FIELDS)
        ) and terms.history_reach is None

    def covers(self, report: v1.Report, location: v1.Location, oldest: float | None) -> bool:
        """Whether the conditions hold for one location. `oldest` is the reach of history."""
        if self._emergency_only and not report.emergency:
            return False
        start = self._start
        if start is not None or oldest is not None:
            time = location.measure_time.seconds + location.measure_time.nanos / 1e9
            if (start is not None and time < start) or (oldest is not None and time < oldest):
                return False
        if self.region is None:
            return True
        point = location.point
        return location.HasField("point") and self.region.contains(point.latitude, point.longitude)

    def oldest_history(self, now: float) -> float | None:
        if self.terms.history_reach is None:
            return None
        oldest = now - self.terms.history_reach
        # On a slot's edge, or polling would show each report as it became its slot's oldest.
        return oldest + -oldest % self.min_interval if self.min_interval else oldest

    def describe(self) -> list[str]:
        """Each term in words."""
        terms, rule, words = self.terms, self.rule, []
        if rule.not_before is not None:
            words.append(f"from {iso(rule.not_before)}")
        if rule.not_after is not None:
            words.append(f"until {iso(rule.not_after)}")
        if terms.area:
            words.append(f"only within {terms.area.name}")
        if terms.emergency_only:
            words.append("only in an emergency")
        if terms.precision:
            words.append(f"coarsened to {terms.precision:g} m")
        elif terms.elements is not None:
            words.append(f"only {', '.join(enum_word(v1.Element, e) for e in terms.elements)}")
        if not terms.ue_label:
            words.append("no UE label")
        if terms.min_interval:
            words.append(f"one position in {spell(terms.min_interval)}")
        if terms.history_reach is not None:
            words.append(f"history of the last {spell(terms.history_reach)}")
        if terms.configure != ConfigureTerms():
            words.append(_describe_configuring(terms.configure))
        return words


def _describe_configuring(terms: ConfigureTerms) -> str:
    names = ", ".join(enum_word(v1.Parameter, each) for each in terms.parameters) or "nothing"
    words = f"may configure {names} for up to {spell(terms.max_duration)}"
    if terms.min_period:
        words += f", periods from {spell(terms.min_period)}"
    if terms.max_period is not None:
        words += f", periods up to {spell(terms.max_period)}"
    if terms.min_distance:
        words += f", distances from {terms.min_distance:g} m"
    return words
