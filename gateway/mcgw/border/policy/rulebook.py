"""A policy with each allow rule's terms made ready."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from mcgw.border.policy.grants import Entitlement, Grant
from mcgw.border.policy.rules import BorderRule
from mcgw.model.geometry import Region
from mcgw.model.rules import Decision, Policy, Windows


class Rulebook:
    def __init__(self, rules: Sequence[BorderRule], areas: Mapping[Path, Region]) -> None:
        self.policy = Policy(rules)
        self.grants = {
            rule.name: Grant.of(rule, order, areas[rule.terms.area] if rule.terms.area else None)
            for order, rule in enumerate(rules)
            if rule.effect == "allow"
        }
        #: What it was made from, to tell whether a reload has changed it.
        self.source = tuple(rules), {path: region.polygons for path, region in areas.items()}
        shapes = {path: repr(region.polygons).encode() for path, region in areas.items()}
        #: By the name of each rule that has an area, a digest of its shape.
        self.area_digests = {
            rule.name: hashlib.blake2b(shapes[rule.terms.area], digest_size=8).digest()
            for rule in rules
            if rule.terms.area
        }
        # Many users have the same decision, and then share what is derived from it.
        self.entitlement: Callable[[Decision[BorderRule], Windows], Entitlement]
        self.entitlement = lru_cache(maxsize=65_536)(self._entitlement)
        self.through: Callable[[Entitlement, Entitlement], Entitlement]
        self.through = lru_cache(maxsize=65_536)(self._through)

    def terms_of(self, entitlement: Entitlement) -> object:
        """Equal for two entitlements, of this rulebook or another, that let the same cross."""
        rules = [rule for e in entitlement.grants for rule in (e.rule, e.set_rule) if rule]
        terms = [(r.terms, r.not_before, self.area_digests.get(r.name)) for r in rules]
        return terms, entitlement.blackouts

    def _entitlement(self, decision: Decision[BorderRule], blackouts: Windows) -> Entitlement:
        grants = tuple(self.grants[rule.name] for rule in decision.grants)
        return Entitlement(grants, decision.blackouts + blackouts)

    def _through(self, of_member: Entitlement, of_set: Entitlement) -> Entitlement:
        """The first of these that holds joins the set's first that holds and the member's."""
        own = {*of_member.grants, *(grant for grant in of_set.grants if grant.rule.members)}
        in_order = sorted(own, key=lambda grant: grant.order)
        grants = tuple(grant.within(outer) for outer in of_set.grants for grant in in_order)
        return Entitlement(grants, of_member.blackouts + of_set.blackouts)
