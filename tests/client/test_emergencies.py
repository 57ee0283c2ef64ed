"""An emergency is a state of the radio: what the LMS is sent of its start and its end."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcgw import v1
from mcgw.client.engine import Engine
from mcgw.client.fleet import Unit
from mcgw.client.state import State
from mcgw.model.times import seconds
from tests.client.bench import EPOCH, OFF, RADIO, STORING, Bench, words
from tests.client.devices import ANN, BOB, configuration, fix, on, report

CALL = v1.TRIGGER_EVENT_EMERGENCY_CALL
QUIET = configuration(on("call_initiation"))
CANCELLED = v1.ReportingConfiguration()


@pytest.mark.parametrize(
    "criteria",
    [
        configuration(on("call_initiation"), emergency=[]),
        configuration(emergency=[on("distance", distance_metres=500)]),
        configuration(emergency_elements=v1.ElementSet(elements=[v1.ELEMENT_ALTITUDE])),
        configuration(min_interval=60),
        configuration(storage=v1.StorageSet(cases=[OFF])),
    ],
)
@pytest.mark.parametrize(("has_fix", "expected"), [(True, "emergency"), (False, "raise")])
def test_the_start_goes_at_once_whatever_the_criteria(criteria, has_fix, expected):
    bench = Bench(criteria, has_fix=has_fix)
    bench.start(CALL)
    (item,) = bench.sent()
    assert (words([item]), item.trigger) == ([expected], CALL)


def test_with_an_old_fix_both_the_fix_and_the_time_of_the_alert_are_sent():
    bench = Bench(QUIET)
    bench.fleet.step(bench.unit, 0)
    bench.has_fix = False
    bench.run(5)
    bench.start()
    sent = bench.sent()
    assert words(sent) == ["old emergency", "raise"]
    assert seconds(sent[1].change_time) == EPOCH + 5


def test_no_fix_seems_to_come_after_a_change_that_followed_it():
    bench = Bench(QUIET, has_fix=False)
    bench.fleet.move(bench.unit, fix(at=EPOCH + 3600))
    bench.start()
    assert seconds(bench.sent()[-1].change_time) == EPOCH + 3600


def test_an_empty_configuration_holds_the_start_back_until_another_comes():
    bench = Bench(CANCELLED, has_fix=False)
    bench.start()
    bench.fleet.attach(0)
    assert bench.sent() == []
    bench.configure(QUIET)
    assert words(bench.sent()) == ["raise"]


def test_the_end_is_told_even_if_reporting_is_cancelled_but_with_no_position():
    bench = Bench(QUIET)
    bench.start()
    bench.configure(CANCELLED)
    bench.end()
    assert words(bench.sent()) == ["emergency", "end"]


def test_the_end_comes_with_a_routine_report_within_the_minimum_interval():
    bench = Bench(configuration(on("call_initiation"), min_interval=60))
    bench.start()
    bench.end()
    assert words(bench.sent()) == ["emergency", "routine", "end"]


def test_an_end_with_no_start_is_sent():
    bench = Bench(QUIET, has_fix=False)
    bench.end()
    assert words(bench.sent()) == ["end"]


def test_a_fix_that_returns_after_the_end_does_not_raise_it_again():
    bench = Bench(QUIET)
    bench.fleet.step(bench.unit, 0)
    bench.has_fix = False
    bench.start()
    bench.end()
    bench.has_fix = True
    bench.fleet.step(bench.unit, 0)
    bench.run(3)
    assert words(bench.sent()) == ["old emergency", "raise", "old routine", "end"]


def test_an_answer_that_still_waits_at_the_end_does_not_raise_it_again():
    bench = Bench(QUIET)
    bench.start()
    bench.fleet.answer(bench.unit, v1.LocationQuery(query_id="q", radio=RADIO), True, 0)
    bench.end()
    (answer,) = bench.next().location_answers
    assert (answer.result, answer.report.emergency) == (v1.RESULT_OK, False)


def test_the_end_goes_ahead_of_others_and_is_never_dropped_for_room():
    bench = Bench(QUIET, capacity=1, has_fix=False)
    bench.fleet.outbox.add(report(1, BOB))
    bench.end()
    bench.fleet.outbox.add(report(2, BOB), may_drop=False)
    bench.fleet.outbox.add(report(3, BOB))
    assert words(bench.sent()) == ["end", "routine", "routine"]


@pytest.mark.parametrize("criteria", [STORING, QUIET])
def test_off_network_all_of_it_waits_in_order_and_is_sent_unasked_on_return(criteria):
    bench = Bench(criteria, has_fix=False)
    bench.leave()
    bench.start()
    bench.end()
    bench.has_fix = True
    bench.start()
    bench.end()
    assert bench.sent() == []
    bench.join()
    sent = bench.sent()
    assert words(sent) == ["raise", "end", "emergency", "routine", "end"]
    assert sent[2].off_network


def test_each_registration_tells_of_a_standing_emergency():
    bench = Bench(QUIET)
    bench.start(CALL)
    bench.sent()
    bench.fleet.attach(0)
    (again,) = bench.sent()
    assert (words([again]), again.trigger) == (["raise"], CALL)
    bench.leave()
    bench.join()
    assert words(bench.sent()) == ["raise"]
    bench.end()
    bench.sent()
    bench.fleet.attach(0)
    assert words(bench.sent()) == ["end"]  # a store that was put back may lack it


def test_a_radio_that_has_had_no_emergency_ends_none_when_it_registers():
    bench = Bench(QUIET)
    bench.sent()
    bench.fleet.attach(0)
    assert bench.sent() == []


def test_a_radio_that_is_switched_off_and_on_is_still_in_its_emergency():
    bench = Bench(QUIET)
    bench.start()
    bench.sent()
    bench.fleet.remove(bench.unit)
    bench.fleet.add(Unit(Engine(ANN)), 0)
    assert words(bench.sent()) == ["raise"]


async def test_an_emergency_lasts_through_a_restart_and_so_does_its_end(tmp_path):
    async def restart(bench):
        await bench.switch_off()
        return Bench(None, state=State(tmp_path / "radio.db"), has_fix=False)

    bench = Bench(QUIET, state=State(tmp_path / "radio.db"))
    bench.start(CALL)
    bench.sent()
    bench = await restart(bench)
    (again,) = bench.sent()
    assert (bench.unit.engine.emergency, words([again]), again.trigger) == (True, ["raise"], CALL)
    bench.leave()
    bench.has_fix = True
    bench.start()
    bench.end()
    bench = await restart(bench)
    assert not bench.unit.engine.emergency
    assert words(bench.sent()) == ["emergency", "routine", "end"]
    bench = await restart(bench)
    assert bench.sent() == []
    await bench.switch_off()


def test_a_refused_change_is_told_and_costs_no_report():
    bench = Bench(QUIET)
    bench.end()
    batch = bench.next().batch
    refusal = v1.Rejection(sequence=batch.sequence, index=1, description="not yours")
    bench.receive(rejections=[refusal], acknowledged_sequence=batch.sequence)
    assert [(r.fate, words(r.reports), words(r.emergency_changes)) for r in bench.receipts] == [
        ("rejected", [], ["end"]),
        ("acknowledged", ["routine"], []),
    ]


def test_an_alert_that_was_never_delivered_is_told_at_closing():
    bench = Bench(QUIET, has_fix=False)
    bench.start()
    assert bench.fleet.outbox.unacknowledged == 1
    bench.fleet.outbox.abandon()
    assert [(r.fate, words(r.emergency_changes)) for r in bench.receipts] == [
        ("dropped", ["raise"])
    ]


STEPS = ["start", "end", "leave", "join", "fix", "wait", "send", "attach", "configure"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(STEPS)))
def test_whatever_happens_the_lms_is_told_each_start_and_end_in_order(steps):
    bench = Bench(capacity=2)
    states = [False]
    sent = []
    for step in [*steps, "join", "send"]:
        if step == "fix":
            bench.has_fix = not bench.has_fix
        elif step == "wait":
            bench.run(2)
        elif step == "send":
            sent += bench.sent()
        elif step == "attach":
            bench.fleet.attach(bench.now)
        elif step == "configure":
            bench.configure(configuration(emergency=[]), (1, STORING))
        else:
            getattr(bench, step)()
        if step in ("start", "end") and states[-1] != (step == "start"):
            states.append(step == "start")
    told = [False]
    for item in sent:
        if item.emergency != told[-1]:
            told.append(item.emergency)
    assert told == states
    assert words(sent).count("end") >= steps.count("end")
