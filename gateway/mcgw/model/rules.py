"""The rule language that the gateway and the LMS share.

A matching deny rule wins, wherever it stands. Otherwise the matching allow rules apply, in the
order of the file. With none, the answer is no.
"""

import bisect
import hashlib
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, Generic, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from mcgw.model.flows import KINDS, Target
from mcgw.model.ids import canonical_pattern
from mcgw.model.settings import OneOrMany, Section, Time

Direction = Literal["inbound", "outbound", "local"]
Action = Literal[
    "request", "subscribe", "cancel_other", "configure", "history", "trigger", "restrict", "*"
]

#: In `requesters`: an MC service server that asks for no user.
SERVER = "server"
DEFAULT_DENY = "(default deny)"

#: Spans of Unix time, each from its start up to but not its end.
Windows = tuple[tuple[float, float], ...]


def within(windows: Windows, time: float) -> bool:
    return any(start <= time < end for start, end in windows)


def matches(pattern: str, text: str) -> bool:
    """Glob matching with `*` alone, in linear time."""
    first, *rest = pattern.split("*")
    if not rest:
        return text == pattern
    *middle, last = rest
    start, end = len(first), len(text) - len(last)
    if start > end or not text.startswith(first) or not text.endswith(last):
        return False
    for part in middle:
        start = text.find(part, start, end)
        if start < 0:
            return False
        start += len(part)
    return True


def _requester_pattern(text: str) -> str:
    return text if text == SERVER else canonical_pattern(text)


def _rule_name(text: str) -> str:
    if not re.fullmatch(r"[^\W_][\w .-]{0,99}", text):
        raise ValueError("needs a letter or digit, then up to 99 more of those, spaces, . _ or -")
    return text


_Many = Field(min_length=1)
_IdPattern = Annotated[str, AfterValidator(canonical_pattern)]
_RequesterPattern = Annotated[str, AfterValidator(_requester_pattern)]


class Rule(Section):
    name: Annotated[str, AfterValidator(_rule_name)]
    effect: Literal["allow", "deny"]
    direction: Direction
    partners: Annotated[tuple[str, ...], OneOrMany, _Many] = ("*",)
    requesters: Annotated[tuple[_RequesterPattern, ...], OneOrMany, _Many] = ("*",)
    actions: Annotated[tuple[Action, ...], OneOrMany, _Many]
    targets: Annotated[tuple[_IdPattern, ...], OneOrMany, _Many]
    kinds: Annotated[tuple[Literal["user", "functional_alias", "group"], ...], OneOrMany, _Many] = (
        "user",
        "functional_alias",
        "group",
    )
    not_before: Time | None = None
    not_after: Time | None = None
    #: It also allows whoever its aliases and groups yield, by that way alone.
    members: bool = False

    @model_validator(mode="after")
    def _members_can_hold(self) -> Self:
        if self.members and self.effect == "deny":
            raise ValueError("members belongs on allow rules: to deny people, name them in targets")
        if self.members and set(self.kinds) == {"user"}:
            raise ValueError("members needs an alias or group: add its kind to kinds")
        return self

    @model_validator(mode="after")
    def _window_is_open(self) -> Self:
        start, end = self.not_before, self.not_after
        if start is not None and end is not None and start >= end:
            raise ValueError("not_after must be later than not_before")
        return self

    @cached_property
    def target_kinds(self) -> frozenset[int]:
        return frozenset(KINDS[kind] for kind in self.kinds)

    @cached_property
    def text(self) -> str:
        """All that it says, the same in every process."""
        return self.model_dump_json()

    def in_force(self, now: float) -> bool:
        return (self.not_before is None or self.not_before <= now) and (
            self.not_after is None or now < self.not_after
        )

    def covers_caller(self, direction: str, partner: str, requester: str, action: str) -> bool:
        return (
            direction == self.direction
            and (action in self.actions or "*" in self.actions)
            and any(matches(pattern, partner) for pattern in self.partners)
            and any(matches(pattern, requester or SERVER) for pattern in self.requesters)
        )


R = TypeVar("R", bound=Rule)


@dataclass(frozen=True, eq=False)
class Decision(Generic[R]):
    """A policy gives the same object whenever the same rules match."""

    #: The deny rule, the first allow rule, or a cause in round brackets.
    rule: str
    #: The allow rules that match, in order. Empty means no.
    grants: tuple[R, ...] = ()
    #: The windows of matching deny rules that have ended. What was measured in them stays hidden.
    blackouts: Windows = ()

    @property
    def denied_by_rule(self) -> bool:
        """Whether a deny rule matches, as opposed to no rule at all."""
        return not self.grants and self.rule != DEFAULT_DENY

    @property
    def allowed(self) -> bool:
        return bool(self.grants)


class Summary(NamedTuple):
    """Of all the rules that concern one caller and action, at one time."""

    #: Changes when they do, so that a resumed stream can tell that it may now see more.
    fingerprint: bytes
    #: Whether any is a deny rule, in force or ended.
    has_denials: bool
    names: tuple[str, ...]
    #: As `fingerprint`, of the allow rules alone.
    of_allowing: bytes


class Policy(Generic[R]):
    """Rules, indexed by the literal start of their targets so that size costs little."""

    def __init__(self, rules: Iterable[R]) -> None:
        self.rules: Sequence[R] = tuple(rules)
        self._exact: dict[str, list[int]] = {}
        self._by_prefix: dict[str, list[tuple[int, str]]] = {}
        for index, rule in enumerate(self.rules):
            for pattern in rule.targets:
                prefix, star, _ = pattern.partition("*")
                if star:
                    self._by_prefix.setdefault(prefix, []).append((index, pattern))
                else:
                    self._exact.setdefault(pattern, []).append(index)
        self._prefix_lengths = sorted({len(prefix) for prefix in self._by_prefix})
        bounds = (time for rule in self.rules for time in (rule.not_before, rule.not_after))
        self._changes = sorted({time for time in bounds if time is not None})
        denials = [rule for rule in self.rules if rule.effect == "deny"]
        self.has_denials = bool(denials)
        #: The targets and requesters that deny rules have, patterns included.
        self.denied_names = {name for rule in denials for name in (*rule.targets, *rule.requesters)}
        domains = {name.rpartition("@")[2] for name in self.denied_names if "@" in name}
        #: Whether a deny rule names anybody in a domain.
        self.may_deny_in: Callable[[str], bool] = lru_cache(maxsize=256)(
            lambda domain: any(matches(pattern, domain) for pattern in domains)
        )
        self._covering: Callable[[str, str, str, str], frozenset[int]]
        self._covering = lru_cache(maxsize=4096)(self._find_covering)
        self._decision: Callable[[frozenset[int], frozenset[int]], Decision[R]]
        self._decision = lru_cache(maxsize=65_536)(self._make_decision)
        self._summary: Callable[[frozenset[int], int], Summary]
        self._summary = lru_cache(maxsize=4096)(self._summarize)

    def decide(
        self, direction: str, partner: str, requester: str, action: str, target: Target, now: float
    ) -> Decision[R]:
        kind, name = target
        covering = self._covering(direction, partner, requester, action)
        found = [index for index in self._exact.get(name, ()) if index in covering]
        for length in self._prefix_lengths:
            for index, pattern in self._by_prefix.get(name[:length], ()):
                if index in covering and matches(pattern, name):
                    found.append(index)
        applying = []
        ended = []
        for index in found:
            rule = self.rules[index]
            if kind not in rule.target_kinds:
                continue
            if rule.in_force(now):
                applying.append(index)
            elif rule.effect == "deny" and rule.not_after is not None and rule.not_after <= now:
                ended.append(index)
        return self._decision(frozenset(applying), frozenset(ended))

    def summary(
        self, direction: str, partner: str, requester: str, action: str, now: float
    ) -> Summary:
        covering = self._covering(direction, partner, requester, action)
        return self._summary(covering, bisect.bisect_right(self._changes, now))

    def _make_decision(self, applying: frozenset[int], ended: frozenset[int]) -> Decision[R]:
        rules = [self.rules[index] for index in sorted(applying)]
        if denial := next((rule for rule in rules if rule.effect == "deny"), None):
            return Decision(denial.name)
        blackouts = tuple(
            (self.rules[index].not_before or -math.inf, self.rules[index].not_after or math.inf)
            for index in sorted(ended)
        )
        return Decision(rules[0].name if rules else DEFAULT_DENY, tuple(rules), blackouts)

    def _summarize(self, covering: frozenset[int], changes_past: int) -> Summary:
        """No window opens or closes between two changes, so any time there stands for all."""
        now = self._changes[changes_past - 1] if changes_past else -math.inf
        rules = [self.rules[index] for index in sorted(covering)]
        digest = hashlib.blake2b(digest_size=8)
        allowing = hashlib.blake2b(digest_size=8)
        for rule in rules:
            text = f"{rule.in_force(now)} {rule.text}".encode()
            digest.update(text)
            allowing.update(text if rule.effect == "allow" else b"")
        has_denials = any(rule.effect == "deny" for rule in rules)
        names = tuple(rule.name for rule in rules)
        return Summary(digest.digest(), has_denials, names, allowing.digest())

    def next_change(self, now: float) -> float | None:
        """When a window next opens or closes."""
        return next((time for time in self._changes if time > now), None)

    def _find_covering(
        self, direction: str, partner: str, requester: str, action: str
    ) -> frozenset[int]:
        return frozenset(
            index
            for index, rule in enumerate(self.rules)
            if rule.covers_caller(direction, partner, requester, action)
        )


def unique_names(rules: tuple[R, ...]) -> tuple[R, ...]:
    """A validator for a list of rules."""
    seen: set[str] = set()
    for rule in rules:
        if rule.name in seen:
            raise ValueError(f"two rules are named {rule.name!r}: rename one")
        seen.add(rule.name)
    return rules
