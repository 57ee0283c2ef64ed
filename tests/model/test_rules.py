import random
from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcgw.model.flows import GROUP, USER
from mcgw.model.rules import DEFAULT_DENY, Policy, Rule, matches

TARGETS = ["sip:a@x", "sip:ab@x", "sip:b@x", "sip:a@y"]
PATTERNS = [*TARGETS, "*", "sip:a*@x", "sip:*@x", "*@y", "sip:*b@*"]


@given(st.text("ab*", max_size=6), st.text("ab", max_size=6))
def test_patterns_match_as_globs_do(pattern, text):
    assert matches(pattern, text) == fnmatchcase(text, pattern)


def random_rule(chance, name):
    window = chance.choice([{}, {"not_before": 10}, {"not_after": 10}])
    return Rule(
        name=name,
        effect=chance.choice(["allow", "allow", "deny"]),
        direction="inbound",
        partners=chance.choice(["*", "police", "rail"]),
        requesters=chance.choice(["*", "server", "sip:*@p"]),
        actions=chance.choice(["*", "request", "history"]),
        targets=chance.sample(PATTERNS, 2),
        kinds=chance.choice(["user", ["user", "group"]]),
        **{key: f"1970-01-01T00:00:{second}Z" for key, second in window.items()},
    )


def test_a_rule_is_named_in_any_language_but_never_like_a_cause():
    assert random_rule(random.Random(0), "Löschzug 1").name == "Löschzug 1"
    for name in ("", DEFAULT_DENY, "a\n", "a" * 101):
        with pytest.raises(ValueError, match="needs a letter or digit"):
            random_rule(random.Random(0), name)


def test_the_index_decides_as_reading_every_rule_would():
    chance, verdicts = random.Random(1), set()
    for _ in range(500):
        rules = [random_rule(chance, f"r{index}") for index in range(6)]
        requester, target = chance.choice(["", "sip:d@p"]), chance.choice(TARGETS)
        kind, word = chance.choice([(USER, "user"), (GROUP, "group")])
        now = chance.choice([9, 10])
        matching = [
            rule
            for rule in rules
            if rule.partners[0] in ("*", "police")
            and rule.actions[0] in ("*", "request")
            and fnmatchcase(requester or "server", rule.requesters[0])
            and any(fnmatchcase(target, pattern) for pattern in rule.targets)
            and word in rule.kinds
            and (rule.not_before or 0) <= now < (rule.not_after or 99)
        ]
        denying = [rule for rule in matching if rule.effect == "deny"]
        got = Policy(rules).decide("inbound", "police", requester, "request", (kind, target), now)
        assert list(got.grants) == ([] if denying else matching)
        assert got.rule == ((denying or matching)[0].name if matching else DEFAULT_DENY)
        verdicts.add((got.allowed, bool(denying)))
    assert len(verdicts) == 3
