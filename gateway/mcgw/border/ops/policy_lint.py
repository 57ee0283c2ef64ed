"""Rules, and parts of rules, that can never match or that do not mean what they seem to."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from mcgw.border.config.snapshot import Partner, Snapshot
from mcgw.border.policy.rulebook import Rulebook
from mcgw.border.policy.rules import BorderRule, Terms
from mcgw.model.ids import domain_of
from mcgw.model.rules import matches
from mcgw.model.times import iso

#: The calls whose targets may be aliases and groups that yield members.
_ACTIONS_WITH_MEMBERS = ("request", "subscribe")
_PSEUDONYM = re.compile(r"[^:]+:p-[a-z2-7]{64,}@.+")
_MOST_NAMES = 5


def dead_rules(state: Snapshot, book: Rulebook, now: float) -> Iterator[tuple[str, str]]:
    """Each rule's name, with what is wrong."""
    rules = book.policy.rules
    denials = [rule for rule in rules if rule.effect == "deny"]
    for index, rule in enumerate(rules):
        for text in _unmatched(state, rule, now):
            yield rule.name, text
        if rule.effect == "deny":
            yield from ((rule.name, text) for text in _outdated_pseudonyms(state, rule))
            continue
        if rule.members and (cause := _why_no_members(state, rule)):
            yield rule.name, f"members yields nobody: {cause}"
        earlier = [e for e in rules[:index] if e.effect == "allow" and book.grants[e.name].steady]
        if other := next((each for each in denials if covers(each, rule)), None):
            yield rule.name, f"the deny rule {other.name} covers all that it allows"
        elif other := next((each for each in earlier if covers(each, rule)), None):
            yield rule.name, f"{other.name} comes first and covers all of it: move this one up"


def misleading_rules(state: Snapshot, book: Rulebook, now: float) -> Iterator[tuple[str, str]]:
    """Each rule that works, though not as it reads: its name, with what it really does."""
    for rule in book.policy.rules:
        if rule.effect == "allow":
            texts = list(_idle_terms(rule))
        else:
            texts = list(_external_names(state, rule))
            if rule.not_after is not None and rule.not_after <= now:
                texts.append(
                    f"it ended at {iso(rule.not_after)}, and still withholds what was measured "
                    "until then: keep it for as long as the LMS keeps that history"
                )
        yield from ((rule.name, text) for text in texts)


def rules_before(book: Rulebook, rule: BorderRule) -> list[BorderRule]:
    """The allow rules whose terms take the place of this one's, in some calls or in all."""
    rules = book.policy.rules
    earlier = rules[: [each.name for each in rules].index(rule.name)]
    return [
        each
        for each in earlier
        if each.effect == "allow"
        and book.grants[each.name].steady
        and _overlaps(each, rule)
        and not _leaves_members_to(each, rule)
    ]


def _leaves_members_to(earlier: BorderRule, rule: BorderRule) -> bool:
    """Whether the earlier rule allows only the set, so that the members come on the later's terms.

    One that may also allow a member by name does put its own terms in their place.
    """
    if earlier.members or not rule.members:
        return False
    (first, *others) = {*earlier.targets, *rule.targets}
    return "user" not in earlier.kinds or not (others or "*" in first)


def _overlaps(one: BorderRule, other: BorderRule) -> bool:
    def meet(ours: Sequence[str], theirs: Sequence[str]) -> bool:
        return any(matches(a, b) or matches(b, a) for a in ours for b in theirs)

    keys = ("partners", "requesters", "actions", "targets")
    return one.direction == other.direction and all(
        meet(getattr(one, key), getattr(other, key)) for key in keys
    )


def _unmatched(state: Snapshot, rule: BorderRule, now: float) -> Iterator[str]:
    if rule.effect == "allow" and rule.not_after is not None and rule.not_after <= now:
        yield f"it ended at {iso(rule.not_after)}: remove it"
    for pattern in rule.partners:
        if pattern != "*" and not any(matches(pattern, name) for name in state.partners):
            yield f"partners: there is no {pattern} among {', '.join(state.partners) or 'them'}"
    partners = _partners_of(state, rule)
    if not partners:
        return
    theirs = [domain for partner in partners for domain in partner.settings.domains]
    sides = [("targets", rule.targets), ("requesters", rule.requesters)]
    (our_key, ours), (their_key, foreign) = sides if rule.direction == "inbound" else sides[::-1]
    for pattern in foreign:
        if not _within(pattern, theirs):
            yield f"{their_key}: {pattern} is in none of their domains ({', '.join(theirs)})"
    for pattern in ours:
        if not _within(pattern, state.config.domains):
            domains = ", ".join(state.config.domains)
            yield f"{our_key}: {pattern} is in none of our domains ({domains}): use the internal ID"
        elif rule.effect == "allow" and not any(_mapped(pattern, each) for each in partners):
            yield f"{our_key}: the partner's mapping gives {pattern} no external ID"


def _partners_of(state: Snapshot, rule: BorderRule) -> list[Partner]:
    return [each for name, each in state.partners.items() if _any_match(rule.partners, name)]


def _our_side(rule: BorderRule) -> tuple[str, tuple[str, ...]]:
    """The key that names users of ours, and its patterns."""
    if rule.direction == "inbound":
        return "targets", rule.targets
    return "requesters", rule.requesters


def _external_names(state: Snapshot, denial: BorderRule) -> Iterator[str]:
    key, patterns = _our_side(denial)
    for partner in _partners_of(state, denial):
        ids = partner.ids
        for pattern in patterns:
            meant = [e for e in _behind(pattern, partner) if not _any_match(patterns, e)]
            if not meant:
                continue
            names = ", ".join(meant[:_MOST_NAMES])
            if len(meant) > _MOST_NAMES:
                names += f" and {len(meant) - _MOST_NAMES:,} more"
            if ids.is_pseudonymous(meant[0]):
                what = f"{partner.name}'s pseudonym for {names}"
                limit = "until the next `mcgw keys rotate` undoes it"
            else:
                what = f"what {partner.name} calls {names}"
                limit = "for as long as the mapping says so"
            yield f"{key}: {pattern} is {what}, whom it denies {limit}: use the internal ID"


def _behind(pattern: str, partner: Partner) -> list[str]:
    """The internal IDs, or patterns of them, whose names for this partner match."""
    ids = partner.ids
    if "*" not in pattern:
        internal = ids.to_internal(pattern)
        return [internal] if internal and ids.to_external(internal) == pattern else []
    if pattern == "*":
        return []
    found = sorted(inner for inner, outer in ids.outward.items() if matches(pattern, outer))
    for domain in sorted(ids.whole_domains):
        # Where only the domain is rewritten, a pattern maps as an ID does.
        inner = f"{pattern.rpartition('@')[0]}@{domain}"
        if not ids.is_pseudonymous(inner) and matches(pattern, ids.to_external(inner) or ""):
            found.append(inner)
    return found


def _outdated_pseudonyms(state: Snapshot, denial: BorderRule) -> Iterator[str]:
    """Once the key is rotated, the user is shown under a name that the rule does not have."""
    key, patterns = _our_side(denial)
    partners = [each for each in _partners_of(state, denial) if each.ids.has_pseudonyms]
    for pattern in filter(_PSEUDONYM.fullmatch, patterns if partners else ()):
        if any(_behind(pattern, each) for each in partners):
            continue
        internal = next(filter(None, (each.ids.to_internal(pattern) for each in partners)), None)
        if internal is None:
            yield f"{key}: {pattern} is nobody's pseudonym under our keys: use the internal ID"
        elif not _any_match(patterns, internal):
            yield (
                f"{key}: {pattern} is a pseudonym from before `mcgw keys rotate`, so {internal} "
                "is no longer denied: use the internal ID"
            )


def _has_action(rule: BorderRule, *actions: str) -> bool:
    return not {"*", *actions}.isdisjoint(rule.actions)


def _idle_terms(rule: BorderRule) -> Iterator[str]:
    usual = Terms()
    for term in Terms.model_fields:
        is_set = getattr(rule.terms, term) != getattr(usual, term)
        if is_set and (cause := _why_idle(rule, term)):
            yield f"terms.{term} binds nothing: {cause}"


def _why_idle(rule: BorderRule, term: str) -> str:
    # History and configuration are asked for a user by name, so no set's terms come into them.
    by_name = "user" in rule.kinds
    if action := {"history_reach": "history", "configure": "configure"}.get(term):
        if not _has_action(rule, action):
            return f"actions lacks {action}"
        return "" if by_name else f"{action} is only for a user by name, and kinds lacks user"
    configures = by_name and _has_action(rule, "configure")
    reads = _has_action(rule, *_ACTIONS_WITH_MEMBERS) or (by_name and _has_action(rule, "history"))
    if not (reads or configures):
        return "no position crosses by the rule's actions and kinds"
    if term == "min_interval" and rule.terms.emergency_only and not configures:
        return "only emergencies cross, and they ignore intervals"
    return ""


def _why_no_members(state: Snapshot, rule: BorderRule) -> str:
    if not _has_action(rule, *_ACTIONS_WITH_MEMBERS):
        return "actions has neither request nor subscribe"
    partners = _partners_of(state, rule)
    if rule.direction == "outbound" or not partners:
        return ""
    hidden_only = []
    for partner in partners:
        ids = partner.ids
        plain = (not ids.is_pseudonymous(f"sip:*@{domain}") for domain in ids.whole_domains)
        if any(plain) or any(internal not in rule.targets for internal in ids.outward):
            return ""
        if ids.has_pseudonyms:
            hidden_only.append(ids)
    if not hidden_only:
        return "the partner's mapping gives nobody else an external ID"
    in_clear = all(target in ids.outward for ids in hidden_only for target in rule.targets)
    if in_clear and "group" not in rule.kinds:
        return "an alias in the clear never yields a user who has a pseudonym"
    return ""


def _any_match(patterns: Iterable[str], text: str) -> bool:
    return any(matches(pattern, text) for pattern in patterns)


def _within(pattern: str, domains: Collection[str]) -> bool:
    return "@" not in pattern or any(matches(domain_of(pattern), each) for each in domains)


def _mapped(pattern: str, partner: Partner) -> bool:
    if "@" not in pattern:
        return True
    if "*" not in pattern:
        return partner.ids.to_external(pattern) is not None
    paired = (matches(pattern, internal) for internal in partner.ids.outward)
    return _within(pattern, partner.ids.whole_domains) or any(paired)


def covers(wide: BorderRule, narrow: BorderRule) -> bool:
    """Whether `wide` matches every call that `narrow` matches, members included."""

    def holds(outer: Sequence[str], inner: Sequence[str]) -> bool:
        # Taken as text, a `*` of the inner pattern is matched only by a `*` of the outer.
        return all(_any_match(outer, pattern) for pattern in inner)

    start = wide.not_before
    end = wide.not_after
    return (
        wide.direction == narrow.direction
        and holds(wide.targets, narrow.targets)
        and holds(wide.partners, narrow.partners)
        and holds(wide.requesters, narrow.requesters)
        and holds(wide.actions, narrow.actions)
        and wide.target_kinds >= narrow.target_kinds
        # An alias or group that is denied yields nobody.
        and (wide.members or wide.effect == "deny" or not narrow.members)
        and (start is None or (narrow.not_before is not None and start <= narrow.not_before))
        and (end is None or (narrow.not_after is not None and end >= narrow.not_after))
    )
