"""Scenarios that are too rare for a short random run. `play` raises if the model differs."""

import pytest

from tests.reference.cast import ANN, BOB, CAMERA, CAT, CHIEF, CREW, RESERVE, SPY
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


@pytest.mark.parametrize("hop", ["border", "chain"])
@pytest.mark.parametrize("during_a_break", [False, True])
def test_a_radio_that_leaves_the_area_goes_out_of_sight_while_another_stays(hop, during_a_break):
    leaving = ("report", (HAND, "outside", "emergency"))
    assert_agrees(
        ("subscribe", (hop, 0, [ANN], 0, False)),
        ("report", (CAR, "inside", "routine")),
        ("report", (HAND, "inside", "emergency")),
        ("blip", ("border", *leaving)) if during_a_break else leaving,
        rules=[Rule(allow=True, area=True)],
    )


def test_a_group_that_was_left_covers_no_radio():
    crew = Rule(allow=True, targets=(CREW,), members=True)
    assert_agrees(
        ("belong", (CREW, ANN, True)),
        ("belong", (RESERVE, ANN, True)),
        ("report", (CAR, "inside", "routine")),
        ("report", (HAND, "outside", "emergency")),
        ("subscribe", ("border", 0, [CREW, RESERVE], 0, False)),
        ("belong", (CREW, ANN, False)),
        rules=[crew, Rule(allow=True, targets=(RESERVE,), members=True, area=True)],
    )


@pytest.mark.parametrize(("before", "earlier"), [("inside", "outside"), ("outside", "inside")])
def test_an_emergency_is_judged_on_the_last_point_of_several_locations(before, earlier):
    assert_agrees(
        ("subscribe", ("border", 0, [ANN], 0, False)),
        ("report", (HAND, before, "routine")),
        ("report", (HAND, "cell", "emergency", "right", earlier)),
        rules=[Rule(allow=True, area=True)],
    )


def test_a_backlog_does_not_end_an_emergency():
    assert_agrees(
        ("subscribe", ("local", 0, [ANN], 0, False)),
        ("report", (HAND, "inside", "emergency")),
        ("send_backlog", (HAND, "outside")),
        ("step_clock_back", (HAND, "outside")),
    )


def test_a_restored_store_does_not_revive_an_emergency():
    assert_agrees(
        ("subscribe", ("local", 0, [CAT], 0, False)),
        ("use_client", ("start",)),
        ("back_up", ()),
        ("use_client", ("end",)),
        ("restore", ()),
    )


def test_a_member_who_loses_a_denied_id_during_a_break_is_shown():
    assert_agrees(
        ("enrol", (BOB, [CAMERA])),
        ("belong", (CREW, BOB, True)),
        ("subscribe", ("border", 0, [CREW], 0, False)),
        ("blip", ("lms", "enrol", (ANN, [CAMERA]))),
        rules=[Rule(allow=False, targets=(CAMERA,)), OPEN],
    )


def test_a_report_of_which_nothing_crossed_does_not_count_as_sent():
    points_only = Rule(allow=True, emergency_only=True, speed=False)
    assert_agrees(
        ("subscribe", ("border", 0, [ANN], 0, False)),
        ("report", (HAND, "cell", "emergency")),
        ("change_emergency", (HAND, False)),
        rules=[points_only, Rule(allow=True, interval=2)],
    )


def test_a_gateway_that_starts_before_its_lms_is_back_gives_no_gap():
    assert_agrees(
        ("subscribe", ("border", 0, [ANN], 0, False)),
        ("change_emergency", (HAND, True)),
        ("wait", (20,)),
        ("damage", ("lms", "cut")),
        ("restart", ("fire gateway", False)),
    )
