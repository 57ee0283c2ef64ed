"""Mapping and deciding for one caller. Serving, explaining and checking all ask this."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

from mcgw.border.identity.id_map import IdMap
from mcgw.border.policy.grants import NOTHING, Entitlement, Grant
from mcgw.border.policy.rulebook import Rulebook
from mcgw.border.policy.rules import BorderRule
from mcgw.model.flows import ALIAS, Kind, Target
from mcgw.model.ids import domain_of
from mcgw.model.rules import DEFAULT_DENY, Decision, Summary, Windows

NOT_MAPPED = "(not mapped)"
NOT_THEIRS = "(not the partner's)"
FOREIGN_REQUESTER = "(foreign requester)"
UNMAPPED_REQUESTER = "(requester not mapped)"
FOREIGN_SUBSCRIBER = "(foreign subscriber)"
SUSPENDED = "(suspended)"
MAPPING_CHANGED = "(mapping changed)"
CLEAR_ALIAS = "(alias in the clear)"


@dataclass(frozen=True)
class PartnerView:
    """What the rules need to know of a partner."""

    name: str
    domains: tuple[str, ...]
    suspended: bool
    ids: IdMap
    #: Our domains that it must never see.
    secret_domains: frozenset[str]
    #: Changes when `ids` does.
    mapping_digest: bytes


@dataclass(frozen=True)
class BorderPolicy:
    #: Our internal domains.
    domains: tuple[str, ...]
    rules: Rulebook
    shadow: Rulebook | None


class Fingerprint(NamedTuple):
    """Changes whenever one caller may come to see otherwise."""

    #: Of all the rules that concern the caller.
    rules: bytes
    #: Of the allow rules, their areas and the mapping: how a user is shown, if at all.
    terms: bytes


class Verdict(NamedTuple):
    kind: Kind
    #: The ID as our system knows it, and as the partner does. Empty where there is none.
    internal: str
    external: str
    rule: str
    entitlement: Entitlement = NOTHING
    #: What the shadow policy would say, if that differs: whether it allows, and by which rule.
    shadow: tuple[bool, str] | None = None
    #: All internal IDs of a person who has several, the main one first.
    ids: tuple[str, ...] = ()

    @property
    def grants(self) -> tuple[Grant, ...]:
        return self.entitlement.grants

    def refused(self, cause: str) -> "Verdict":
        return self._replace(rule=cause, entitlement=NOTHING)


class Authorizer:
    def __init__(
        self,
        state: BorderPolicy,
        inbound: bool,
        partner: PartnerView,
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
        self.bar = SUSPENDED if partner.suspended else bar

    @property
    def callers_domains(self) -> tuple[str, ...]:
        return self.partner.domains if self.inbound else self.state.domains

    @cached_property
    def has_denials(self) -> bool:
        """Whether any deny rule concerns this caller, so that a person's other IDs matter."""
        return self._summary().has_denials

    @cached_property
    def _denied_pseudonyms(self) -> dict[str, list[str]]:
        """By internal ID, the pseudonyms that deny rules name, under any key that is kept."""
        found: dict[str, list[str]] = {}
        ids = self.partner.ids
        books = filter(None, (self.state.rules, self.state.shadow)) if ids.has_pseudonyms else ()
        for name in {name for book in books for name in book.policy.denied_names if ":p-" in name}:
            if internal := ids.to_internal(name):
                found.setdefault(internal, []).append(name)
        return found

    def fingerprint(self) -> Fingerprint:
        """It is the same on every replica."""
        summary = self._summary()
        digests = self.state.rules.area_digests
        areas = [digests[name] for name in summary.names if name in digests] if digests else []
        parts = b"".join([summary.of_allowing, self.partner.mapping_digest, *areas])
        return Fingerprint(summary.fingerprint, hashlib.blake2b(parts, digest_size=8).digest())

    def for_action(self, action: str) -> "Authorizer":
        arguments = (self.state, self.inbound, self.partner, self.requester)
        return Authorizer(*arguments, action, self.now, self.bar)

    def named(self, target: Target, ids: tuple[str, ...] = ()) -> Verdict:
        """For an ID as the caller knows it. `ids` are the person's, if the LMS has told them."""
        kind, name = target
        if not self.inbound:
            return self._theirs(kind, name)
        internal = self.partner.ids.to_internal(name) or ""
        # The table's own copy of the name, where it has one, takes no more memory.
        return self._decide(kind, internal, self.partner.ids.outward.get(internal, name), ids)

    def yielded(self, target: Target, ids: tuple[str, ...] = ()) -> Verdict:
        """For an ID as its owner knows it."""
        kind, name = target
        if not self.inbound:
            return self._theirs(kind, name)
        return self._decide(kind, name, self.partner.ids.to_external(name) or "", ids)

    def through(self, member: Verdict, of_set: Verdict) -> Verdict:
        """For a user by way of an alias or group: on its terms and their own together."""
        if not member.grants and member.rule != DEFAULT_DENY:
            return member
        if not self.keeps_pseudonym(member.internal, of_set):
            return member.refused(CLEAR_ALIAS)
        entitlement = self.state.rules.through(member.entitlement, of_set.entitlement)
        if not entitlement.grants:
            return member.refused(DEFAULT_DENY)
        return member._replace(rule=entitlement.grants[0].rule.name, entitlement=entitlement)

    def grants_for_members(self) -> list[Grant]:
        """Those of this caller's rules that allow the members of an alias or group."""
        grants = self.state.rules.grants
        named = (grants.get(name) for name in self._summary().names)
        return [grant for grant in named if grant and grant.rule.members]

    def keeps_pseudonym(self, user: str, of_set: Verdict) -> bool:
        """An alias in the clear would name whoever is behind a pseudonym."""
        hidden = self.partner.ids.is_pseudonymous
        is_ours = self.inbound and of_set.kind == ALIAS
        return not (is_ours and hidden(user) and not hidden(of_set.internal))

    def decides_as(self, earlier: "Authorizer") -> bool:
        """Whether every verdict of an earlier authorizer stands."""
        ours = self.state
        theirs = earlier.state
        books = [book for book in (ours.rules, ours.shadow) if book]
        return (
            (ours.rules, ours.shadow, self.bar) == (theirs.rules, theirs.shadow, earlier.bar)
            and self.onward_requester == earlier.onward_requester
            and self.partner.domains == earlier.partner.domains
            and earlier.now <= self.now
            and all((book.policy.next_change(earlier.now) or inf) > self.now for book in books)
        )

    def maps_alike(self, verdict: Verdict) -> bool:
        """Whether it names a target as an earlier verdict did, with no other ID to consider."""
        if not self.inbound:
            return True
        external = self.partner.ids.to_external(verdict.internal) or ""
        return external == verdict.external and not verdict.ids

    def _summary(self) -> Summary:
        caller = (self.direction, self.partner.name, self.requester, self._action)
        return self.state.rules.policy.summary(*caller, self.now)

    def _theirs(self, kind: Kind, name: str) -> Verdict:
        if domain_of(name) not in self.partner.domains:
            return Verdict(kind, name, name, NOT_THEIRS)
        return self._decide(kind, name, name, ())

    def _decide(self, kind: Kind, internal: str, external: str, ids: tuple[str, ...]) -> Verdict:
        if self.bar or not (internal and external):
            return Verdict(kind, internal, external, self.bar or NOT_MAPPED, ids=ids)
        rules = self.state.rules
        decision, blackouts = self._decide_by(rules, kind, internal, external, ids)
        shadow = None
        if self.state.shadow:
            other, _ = self._decide_by(self.state.shadow, kind, internal, external, ids)
            if [rule.terms for rule in other.grants] != [rule.terms for rule in decision.grants]:
                shadow = (other.allowed, other.rule)
        entitlement = rules.entitlement(decision, blackouts)
        return Verdict(kind, internal, external, decision.rule, entitlement, shadow, ids)

    def _decide_by(
        self, book: Rulebook, kind: Kind, internal: str, external: str, ids: tuple[str, ...]
    ) -> tuple[Decision[BorderRule], Windows]:
        """Allow rules go by the internal ID alone. A deny rule holds under any name."""
        decide = book.policy.decide
        caller = (self.direction, self.partner.name, self.requester, self._action)
        decision = decide(*caller, (kind, internal), self.now)
        if decision.denied_by_rule or not book.policy.has_denials:
            return decision, ()
        others = [decide(*caller, (kind, name), self.now) for name in ids if name != internal]
        if self.inbound:
            to_external = self.partner.ids.to_external
            names = {name: to_external(name) for name in ids} | {internal: external}
            spellings = list(names.items())
            spellings += [(e, old) for e in names for old in self._denied_pseudonyms.get(e, ())]
            for name, outside in spellings:
                if outside and outside != name and self._is_spelt(book, name, outside):
                    others.append(decide(*caller, (kind, outside), self.now))
        elif self.onward_requester != self.requester and self._is_spelt(
            book, self.requester, self.onward_requester
        ):
            as_known = (self.direction, self.partner.name, self.onward_requester, self._action)
            others.append(decide(*as_known, (kind, internal), self.now))
        blackouts: Windows = ()
        for other in others:
            if other.denied_by_rule:
                return other, ()
            blackouts += other.blackouts
        return decision, blackouts

    def _is_spelt(self, book: Rulebook, internal: str, external: str) -> bool:
        """Whether a deny rule could mean this external name. A pattern cannot mean a pseudonym."""
        if self.partner.ids.is_pseudonymous(internal):
            return external in book.policy.denied_names
        return book.policy.may_deny_in(domain_of(external))
