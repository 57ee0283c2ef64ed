"""An allow rule's terms, ready to be applied to reports."""

from mcgw import v1
from mcgw.border.config.schema import BorderRule, ConfigureTerms
from mcgw.border.policy.redaction import shared_redactor
from mcgw.model.geometry import Region
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.settings import enum_word
from mcgw.model.times import iso, spell


class Grant:
    def __init__(self, rule: BorderRule, region: Region | None = None) -> None:
        terms = self.terms = rule.terms
        self.rule = rule
        self.region = region
        self.min_interval = terms.min_interval
        self._emergency_only = terms.emergency_only
        self._start = rule.not_before
        #: Whether it holds only in some states of the user, which are then secret too.
        self.conditional = terms.emergency_only or region is not None
        #: Whether it covers every live report, so that no report need be looked at to choose it.
        self.steady = not (self.conditional or rule.not_before is not None or terms.min_interval)
        #: Its area, if being inside is all that it asks of a live report.
        self.fence = None if terms.emergency_only or self._start is not None else region
        elements = frozenset(ELEMENT_FIELDS if terms.elements is None else terms.elements)
        self.redactor = shared_redactor(elements, terms.ue_label, terms.precision)
        #: Whether a partner's history is just what the LMS holds.
        self.whole_history = (
            self.steady and len(self.redactor.elements) == len(ELEMENT_FIELDS)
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
        terms = self.terms
        rule = self.rule
        words = []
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
