"""Mapping and deciding for one caller. Serving, explaining and checking all ask this."""

from math import inf
from typing import NamedTuple

from mcgw.border.config.snapshot import Partner, Snapshot
from mcgw.border.policy.grants import Grant
from mcgw.model.flows import Kind, Target
from mcgw.model.ids import domain_of

NOT_MAPPED = "(not mapped)"
NOT_THEIRS = "(not the partner's)"
FOREIGN_REQUESTER = "(foreign requester)"
UNMAPPED_REQUESTER = "(requester not mapped)"
FOREIGN_SUBSCRIBER = "(foreign subscriber)"
SUSPENDED = "(suspended)"


class Verdict(NamedTuple):
    kind: Kind
    #: The ID as our system knows it, and as the partner does. Empty where there is none.
    internal: str
    external: str
    rule: str
    grants: tuple[Grant, ...] = ()
    #: What the shadow policy would say, if that differs: whether it allows, and by which rule.
    shadow: tuple[bool, str] | None = None


class Authorizer:
    def __init__(
        self,
        state: Snapshot,
        inbound: bool,
        partner: Partner,
        requester: str,
        action: str,
        now: float,
        bar: str = "",
    ) -> None:
        """`requester` is as the caller wrote it. `bar` is a cause for refusing every target."""
        self.state = state
        self.inbound = inbound
        self.partner = partner
        self.now = now
        self.direction = "inbound" if inbound else "outbound"
        self.requester = requester
        self._action = action
        #: The requester as the other side of the gateway knows it.
        self.onward_requester = requester
        if requester and domain_of(requester) not in self.callers_domains:
            bar = bar or FOREIGN_REQUESTER
        elif requester and not inbound:
            self.onward_requester = partner.ids.to_external(requester) or ""
            bar = bar or ("" if self.onward_requester else UNMAPPED_REQUESTER)
        self.bar = SUSPENDED if partner.settings.suspended else bar

    @property
    def callers_domains(self) -> tuple[str, ...]:
        return self.partner.settings.domains if self.inbound else self.state.config.domains

    def named(self, target: Target) -> Verdict:
        """For an ID as the caller knows it."""
        kind, name = target
        if not self.inbound:
            return self._theirs(kind, name)
        internal = self.partner.ids.to_internal(name) or ""
        # The table's own copy of the name, where it has one, takes no more memory.
        return self._decide(kind, internal, self.partner.ids.outward.get(internal, name))

    def yielded(self, target: Target) -> Verdict:
        """For an ID as its owner knows it."""
        kind, name = target
        if not self.inbound:
            return self._theirs(kind, name)
        return self._decide(kind, name, self.partner.ids.to_external(name) or "")

    def decides_as(self, earlier: "Authorizer") -> bool:
        """Whether an earlier verdict stands for any target that `maps_alike`."""
        ours = self.state
        theirs = earlier.state
        books = [book for book in (ours.rules, ours.shadow) if book]
        return (
            (ours.rules, ours.shadow, self.bar) == (theirs.rules, theirs.shadow, earlier.bar)
            and self.onward_requester == earlier.onward_requester
            and self.partner.settings.domains == earlier.partner.settings.domains
            and earlier.now <= self.now
            and all((book.policy.next_change(earlier.now) or inf) > self.now for book in books)
        )

    def maps_alike(self, verdict: Verdict) -> bool:
        ids = self.partner.ids
        return not self.inbound or (ids.to_external(verdict.internal) or "") == verdict.external

    def _theirs(self, kind: Kind, name: str) -> Verdict:
        if domain_of(name) not in self.partner.settings.domains:
            return Verdict(kind, name, name, NOT_THEIRS)
        return self._decide(kind, name, name)

    def _decide(self, kind: Kind, internal: str, external: str) -> Verdict:
        if self.bar or not (internal and external):
            return Verdict(kind, internal, external, self.bar or NOT_MAPPED)
        question = (self.direction, self.partner.name, self.requester, self._action)
        rules = self.state.rules
        decision = rules.policy.decide(*question, (kind, internal), self.now)
        grants = rules.grants_of(decision)
        shadow = None
        if self.state.shadow:
            other = self.state.shadow.policy.decide(*question, (kind, internal), self.now)
            if [rule.terms for rule in other.grants] != [rule.terms for rule in decision.grants]:
                shadow = (other.allowed, other.rule)
        return Verdict(kind, internal, external, decision.rule, grants, shadow)
