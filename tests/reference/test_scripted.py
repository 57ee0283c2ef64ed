"""Scenarios that are too rare for a short random run. `play` raises if the model differs."""

import pytest

from tests.reference.cast import ANN, CHIEF, CREW, SPY
from tests.reference.model import OPEN, Rule
from tests.reference.run import failure_of

HAND = (ANN, "hand")
CAR = (ANN, "car")
CHANGES = {
    "a new key": ("rotate_keys", ()),
    "labels withheld": ("change_rules", ([Rule(allow=True, label=False)],)),
    "an area": ("change_rules", ([Rule(allow=True, area=True)],)),
}


def assert_agrees(*script, rules=(OPEN,), pseudonyms=True):
    failure = failure_of((pseudonyms, 1000, rules), script)
    assert failure is None, failure


@pytest.mark.parametrize("during_a_break", [False, True])
@pytest.mark.parametrize("hop", ["border", "chain"])
@pytest.mark.parametrize("change", CHANGES)
def test_no_emergency_stands_for_ever_when_the_terms_change(change, hop, during_a_break):
    assert_agrees(
        ("subscribe", (hop, 0, [ANN], 0, False)),
        ("report", (CAR, "inside", "routine")),
        ("report", (HAND, "outside", "emergency")),
        ("blip", ("border", *CHANGES[change])) if during_a_break else CHANGES[change],
        ("report", (HAND, "outside", "routine")),
    )


def test_an_old_label_does_not_come_under_a_new_pseudonym():
    assert_agrees(
        ("belong", (CREW, ANN, True)),
        ("subscribe", ("border", 0, [CREW], 0, False)),
        ("change_emergency", (HAND, True)),
        ("rotate_keys", ()),
    )


def test_a_denied_user_and_an_unknown_one_are_refused_in_the_same_message():
    assert_agrees(("locate", ("border", 0, [SPY, CHIEF], False)))


@pytest.mark.parametrize("seconds", range(20, 32))
def test_a_gap_does_not_show_when_a_hidden_member_last_reported(seconds):
    assert_agrees(
        ("belong", (CREW, ANN, True)),
        ("belong", (CREW, SPY, True)),
        ("subscribe", ("border", 0, [CREW], 0, False)),
        ("wait", (1,)),
        ("report", ((SPY, "hand"), "inside", "routine")),
        ("damage", ("border", "cut")),
        ("report", ((SPY, "hand"), "inside", "routine")),
        ("wait", (seconds,)),
    )
