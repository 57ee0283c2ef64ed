"""What `mcgw check` says of a rule that loads, and does not mean what it seems to."""

import time
from dataclasses import replace

import pytest

from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.ops.check import check_state
from mcgw.border.ops.policy_lint import covers, rules_before
from tests.border.rig import SECRET, U1, rule

CREW, COVER_NAME = "sip:crew@fire.internal", "sip:investigator@fire.example"
PSEUDONYMS = {"pseudonyms": {"fire.internal": "fire.example"}}


@pytest.fixture
def rig(unstarted):
    """The domain that the partner sees is one of ours, as it must be for such a denial to load."""
    unstarted.config["domains"] = ["fire.internal", "fire.example"]
    del unstarted.partners["rail"]
    unstarted.partners["police"]["mapping"] = {"domains": {"fire.internal": "fire.example"}}
    return unstarted


def loaded(rig, *rules):
    rig.save(*rules)
    return load_snapshot(rig.path, time.time())


def findings(rig, *rules):
    found = check_state(loaded(rig, *rules), time.time(), 0)
    return [f"{level} {where}: {text}" for level, where, text in found if "rules[" in where]


@pytest.mark.parametrize("pattern", [COVER_NAME, "sip:invest*@fire.example"])
@pytest.mark.parametrize(("way", "key"), [("inbound", "targets"), ("outbound", "requesters")])
async def test_a_denial_by_the_partners_name_says_whom_it_denies(rig, pattern, way, key):
    rig.partners["police"]["mapping"] = {"pairs": {SECRET: COVER_NAME}}
    (found,) = findings(rig, rule(), rule("hide", "deny", way, **{key: pattern}))
    assert found.startswith(f"note rules[hide]: {key}: {pattern} is what police calls {SECRET},")
    assert findings(rig, rule(), rule("hide", "deny", way, **{key: [pattern, SECRET]})) == []


@pytest.mark.parametrize("name", ["u1099", "u10*"])
async def test_a_denial_in_a_rewritten_domain_says_whom_it_denies(rig, name):
    (found,) = findings(rig, rule("hide", "deny", targets=f"sip:{name}@fire.example"))
    assert f"calls sip:{name}@fire.internal," in found
    assert findings(rig, rule("hide", "deny", targets=f"sip:{name}@fire.*")) == []


async def test_a_denial_by_pseudonym_is_a_note_until_rotation_makes_it_a_problem(rig):
    rig.partners["police"]["mapping"] = PSEUDONYMS
    pseudonym = loaded(rig).partners["police"].ids.to_external(SECRET)
    hide = rule("hide", "deny", targets=pseudonym)
    (found,) = findings(rig, hide)
    assert found.startswith("note") and f"pseudonym for {SECRET}" in found and "rotate" in found

    newer = type(rig.keys).generate().pseudonyms
    for keys, words in (
        ((*newer, *rig.keys.pseudonyms), f"{SECRET} is no longer denied"),
        (newer, "nobody's pseudonym"),
    ):
        (rig.folder / "keys.json").unlink()
        replace(rig.keys, pseudonyms=keys).save(rig.folder / "keys.json")
        (found,) = findings(rig, hide)
        assert found.startswith("problem") and words in found


async def test_nobody_is_told_to_remove_a_denial_that_still_hides_its_window(rig):
    (found,) = findings(rig, rule("over", "deny", targets=SECRET, not_after="2020-01-01T00:00Z"))
    assert found.startswith("note") and "keep it" in found


@pytest.mark.parametrize(
    ("terms", "idle", "binding"),
    [
        ({"history_reach": "1h"}, {"actions": "subscribe"}, {"actions": "history"}),
        ({"history_reach": "1h"}, {"kinds": "group"}, {"kinds": ["group", "user"]}),
        ({"configure": {"min_period": "5s"}}, {"actions": "request"}, {"actions": "configure"}),
        ({"configure": {"min_period": "5s"}}, {"kinds": "functional_alias"}, {}),
        ({"precision": "1km"}, {"actions": "cancel_other"}, {"actions": "configure"}),
        ({"ue_label": False}, {"actions": "history", "kinds": "group"}, {"kinds": "group"}),
        ({"min_interval": "1m", "emergency_only": True}, {"actions": "subscribe"}, {}),
    ],
)
async def test_a_term_that_binds_nothing_is_a_note(rig, terms, idle, binding):
    (found,) = findings(rig, rule(terms=terms, **idle))
    assert found.startswith(f"note rules[share]: terms.{next(iter(terms))} binds nothing: ")
    assert findings(rig, rule(terms=terms, **binding)) == []


ONLY_CREW = {"pairs": {CREW: "sip:crew@fire.example"}}


@pytest.mark.parametrize(
    ("mapping", "more", "words"),
    [
        (PSEUDONYMS, {"actions": ["history", "configure"]}, "neither request nor subscribe"),
        (ONLY_CREW, {}, "nobody else an external ID"),
        (ONLY_CREW | PSEUDONYMS, {"kinds": "functional_alias"}, "an alias in the clear"),
        (ONLY_CREW | PSEUDONYMS, {"kinds": "group"}, None),
        (PSEUDONYMS, {"kinds": "functional_alias"}, None),
        ({"pairs": {**ONLY_CREW["pairs"], U1: "sip:engine-1@fire.example"}}, {}, None),
    ],
)
async def test_members_that_can_yield_nobody_is_a_problem(rig, mapping, more, words):
    rig.partners["police"]["mapping"] = mapping
    found = findings(rig, rule(targets=CREW, members=True, **more))
    assert len(found) == bool(words)
    assert all(each.startswith("problem") and words in each for each in found)


@pytest.mark.parametrize(
    ("first", "is_covered", "comes_before"),
    [
        ({"targets": CREW}, False, False),
        ({"kinds": "group"}, False, False),
        ({"targets": CREW, "members": True}, True, True),
        ({}, False, True),  # it allows each member by name too, on terms of its own
    ],
)
async def test_only_a_rule_with_members_hides_another(rig, first, is_covered, comes_before):
    rules = (rule("first", **first), rule("crew", targets=CREW, members=True))
    book = loaded(rig, *rules).rules
    earlier, later = book.policy.rules
    assert covers(earlier, later) == is_covered
    assert bool(findings(rig, *rules)) == is_covered
    assert rules_before(book, later) == ([earlier] if comes_before else [])


async def test_a_denied_group_hides_a_rule_with_members(rig):
    (found,) = findings(rig, rule(targets=CREW, members=True), rule("no", "deny", targets=CREW))
    assert "the deny rule no covers all" in found
