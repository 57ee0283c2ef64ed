"""Rules, and parts of rules, that can never match."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from mcgw.border.config.snapshot import Partner, Snapshot
from mcgw.border.policy.rulebook import Rulebook
from mcgw.border.policy.rules import BorderRule
from mcgw.model.ids import domain_of
from mcgw.model.rules import matches
from mcgw.model.times import iso


def dead_rules(state: Snapshot, book: Rulebook, now: float) -> Iterator[tuple[str, str]]:
    """Each rule's name, with what is wrong."""
    rules = book.policy.rules
    denials = [rule for rule in rules if rule.effect == "deny"]
    for index, rule in enumerate(rules):
        for text in _unmatched(state, rule, now):
            yield rule.name, text
        if rule.effect == "deny":
            continue
        earlier = [e for e in rules[:index] if e.effect == "allow" and book.grants[e.name].steady]
        if other := next((each for each in denials if covers(each, rule)), None):
            yield rule.name, f"the deny rule {other.name} covers all that it allows"
        elif other := next((each for each in earlier if covers(each, rule)), None):
            yield rule.name, f"{other.name} comes first and covers all of it: move this one up"


def rules_before(book: Rulebook, rule: BorderRule) -> list[BorderRule]:
    """The allow rules whose terms take the place of this one's, in some calls or in all."""
    rules = book.policy.rules
    earlier = rules[: [each.name for each in rules].index(rule.name)]
    return [
        each
        for each in earlier
        if each.effect == "allow" and book.grants[each.name].steady and _overlaps(each, rule)
    ]


def _overlaps(one: BorderRule, other: BorderRule) -> bool:
    def meet(ours: Sequence[str], theirs: Sequence[str]) -> bool:
        return any(matches(a, b) or matches(b, a) for a in ours for b in theirs)

    keys = ("partners", "requesters", "actions", "targets")
    return one.direction == other.direction and all(
        meet(getattr(one, key), getattr(other, key)) for key in keys
    )


def _unmatched(state: Snapshot, rule: BorderRule, now: float) -> Iterator[str]:
    if rule.not_after is not None and rule.not_after <= now:
        yield f"it ended at {iso(rule.not_after)}: remove it"
    for pattern in rule.partners:
        if pattern != "*" and not any(matches(pattern, name) for name in state.partners):
            yield f"partners: there is no {pattern} among {', '.join(state.partners) or 'them'}"
    partners = [p for name, p in state.partners.items() if _any_match(rule.partners, name)]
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
    """Whether `wide` matches every call that `narrow` matches."""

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
        and (start is None or (narrow.not_before is not None and start <= narrow.not_before))
        and (end is None or (narrow.not_after is not None and end >= narrow.not_after))
    )
