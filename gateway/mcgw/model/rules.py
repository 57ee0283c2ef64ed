"""The rule language that the gateway and the LMS share.

A matching deny rule wins, wherever it stands. Otherwise the matching allow rules apply, in the
order of the file. With none, the answer is no.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, Generic, Literal, Self, TypeVar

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

    @model_validator(mode="after")
    def _window_is_open(self) -> Self:
        start, end = self.not_before, self.not_after
        if start is not None and end is not None and start >= end:
            raise ValueError("not_after must be later than not_before")
        return self

    @cached_property
    def target_kinds(self) -> frozenset[int]:
        return frozenset(KINDS[kind] for kind in self.kinds)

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

    @property
    def allowed(self) -> bool:
        return bool(self.grants)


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
        self._covering: Callable[[str, str, str, str], frozenset[int]]
        self._covering = lru_cache(maxsize=4096)(self._find_covering)
        self._decision: Callable[[frozenset[int]], Decision[R]]
        self._decision = lru_cache(maxsize=65_536)(self._make_decision)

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
        applying = [
            index
            for index in found
            if kind in self.rules[index].target_kinds and self.rules[index].in_force(now)
        ]
        return self._decision(frozenset(applying))

    def _make_decision(self, applying: frozenset[int]) -> Decision[R]:
        rules = [self.rules[index] for index in sorted(applying)]
        if denial := next((rule for rule in rules if rule.effect == "deny"), None):
            return Decision(denial.name)
        return Decision(rules[0].name, tuple(rules)) if rules else Decision(DEFAULT_DENY)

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
