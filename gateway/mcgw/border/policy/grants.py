"""An allow rule's terms made ready, and the one function that chooses among them."""

from dataclasses import dataclass
from functools import cached_property

from mcgw import v1
from mcgw.border.policy.redaction import Redactor, shared_redactor
from mcgw.border.policy.rules import BorderRule, ConfigureTerms, Terms
from mcgw.model.geometry import Region
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.rules import Windows, within
from mcgw.model.settings import enum_word
from mcgw.model.times import iso, seconds, spell


@dataclass(frozen=True, eq=False)
class Grant:
    """The terms of one allow rule, or of a member's rule and its alias's or group's together."""

    rule: BorderRule
    #: The rule's place in the file.
    order: int
    #: A position must lie in each.
    regions: tuple[Region, ...]
    emergency_only: bool
    #: Nothing from before this Unix time crosses.
    start: float | None
    min_interval: float
    redactor: Redactor
    #: The alias's or group's rule, if its terms are in this too.
    set_rule: BorderRule | None = None

    @classmethod
    def of(cls, rule: BorderRule, order: int = 0, region: Region | None = None) -> "Grant":
        terms = rule.terms
        elements = frozenset(ELEMENT_FIELDS if terms.elements is None else terms.elements)
        return cls(
            rule=rule,
            order=order,
            regions=(region,) if region else (),
            emergency_only=terms.emergency_only,
            start=rule.not_before,
            min_interval=terms.min_interval,
            redactor=shared_redactor(elements, terms.ue_label, terms.precision),
        )

    def within(self, of_set: "Grant") -> "Grant":
        """These terms, for a member who is reached through an alias or group on those."""
        if of_set is self:
            return self
        ours = self.redactor
        theirs = of_set.redactor
        return Grant(
            rule=self.rule,
            order=self.order,
            regions=self.regions + of_set.regions,
            emergency_only=self.emergency_only or of_set.emergency_only,
            start=max((e for e in (self.start, of_set.start) if e is not None), default=None),
            min_interval=max(self.min_interval, of_set.min_interval),
            redactor=shared_redactor(
                ours.elements & theirs.elements,
                ours.shows_label and theirs.shows_label,
                max(ours.precision or 0, theirs.precision or 0) or None,
            ),
            set_rule=of_set.rule,
        )

    @property
    def region(self) -> Region | None:
        """Its own rule's area."""
        return self.regions[0] if self.rule.terms.area else None

    @property
    def terms(self) -> Terms:
        """Its own rule's."""
        return self.rule.terms

    @property
    def conditional(self) -> bool:
        """Whether it holds only in some states of the user, which are then secret too."""
        return self.emergency_only or bool(self.regions)

    @property
    def always_covers(self) -> bool:
        return not self.conditional and self.start is None

    @property
    def steady(self) -> bool:
        """Whether every live report crosses on it, whatever it holds and whenever it comes."""
        return self.always_covers and not self.min_interval

    def covers(self, location: v1.Location | None, emergency: bool, time: float) -> bool:
        """Whether its conditions hold."""
        if (self.emergency_only and not emergency) or (self.start and time < self.start):
            return False
        if not self.regions:
            return True
        if location is None or not location.HasField("point"):
            return False
        point = location.point
        return all(region.contains(point.latitude, point.longitude) for region in self.regions)

    def allows_all_of(self, other: "Grant") -> bool:
        """Whether what it covers may cross on the other's terms."""
        reach = self.terms.history_reach
        return (
            self.redactor.shows_all_of(other.redactor)
            and self.min_interval <= other.min_interval
            and (reach is None or reach >= (other.terms.history_reach or float("inf")))
        )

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
        if rule.members:
            words.append("with the members of its aliases and groups")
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


@dataclass(frozen=True, eq=False)
class Entitlement:
    """What a caller may have of one target by one way. Equal ones are mostly the same object."""

    #: In the order of the file. Empty means nothing.
    grants: tuple[Grant, ...] = ()
    #: The windows of deny rules that have ended.
    blackouts: Windows = ()

    def choose(
        self, location: v1.Location | None, emergency: bool, time: float | None = None
    ) -> Grant | None:
        """The first grant whose conditions hold. All that crosses is decided here.

        `time` is that of a radio state, by the LMS's clock. For a location it is its own.
        """
        if time is None:
            time = seconds(location.measure_time) if location else 0.0
        if self.blackouts and within(self.blackouts, time):
            return None
        for grant in self.grants:
            if grant.covers(location, emergency, time):
                return grant
        return None

    def is_open_at(self, time: float) -> bool:
        """Whether anything of that time could cross."""
        started = any(grant.start is None or grant.start <= time for grant in self.grants)
        return started and not within(self.blackouts, time)

    # What follows is derived from the grants, so that most reports need not be put to `choose`.

    @cached_property
    def steady(self) -> Grant | None:
        """The grant that `choose` gives for everything, if it has no interval either."""
        first = self.grants[0] if self.grants and not self.blackouts else None
        return first if first and first.steady else None

    @cached_property
    def fenced(self) -> Grant | None:
        """The grant that `choose` gives for everything in its one area, if it has no interval."""
        first = self.grants[0] if self.grants and not self.blackouts else None
        if first and len(first.regions) == 1 and not first.emergency_only:
            return first if first.start is None and not self.has_interval else None
        return None

    @cached_property
    def fallback(self) -> Grant | None:
        """The grant that covers a radio of which nothing is known."""
        covering = (grant for grant in self.grants if grant.always_covers)
        return None if self.blackouts else next(covering, None)

    @cached_property
    def conditional(self) -> bool:
        """Whether the user's state is secret unless some condition holds."""
        return bool(self.grants) and all(grant.conditional for grant in self.grants)

    @cached_property
    def emergency_only(self) -> bool:
        return all(grant.emergency_only for grant in self.grants)

    @cached_property
    def has_interval(self) -> bool:
        return any(grant.min_interval for grant in self.grants)

    @cached_property
    def whole_history(self) -> bool:
        """Whether a partner's history is just what the LMS holds."""
        grant = self.steady
        if grant is None or grant.terms.history_reach is not None:
            return False
        return len(grant.redactor.elements) == len(ELEMENT_FIELDS)


NOTHING = Entitlement()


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
