"""The trigger engine, on a clock that the tests turn."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcgw import v1
from mcgw.client.criteria import EMERGENCY_EVENTS, Criteria
from mcgw.client.engine import Engine
from tests.client.devices import ANN, configuration, fix, on

ALERT = v1.TRIGGER_EVENT_EMERGENCY_ALERT
CIRCLE = v1.Area(arc=v1.Arc(centre=v1.Point(latitude=46, longitude=13), radius_metres=1000))


def engine(*routine, at=None, **more):
    made = Engine(ANN, "car")
    made.move(at or fix())
    made.configure(Criteria(configuration(*routine, **more)), 0)
    return made


def cell(plmn, number):
    return f"{plmn}{number:028b}"


def test_elapsed_time_keeps_its_period_when_timers_are_late():
    radio = engine(on("periodic", period=10, id="tick"))
    first = radio.poll(0)
    assert (first.user, first.ue_label, first.trigger_ids) == (ANN, "car", ["tick"])
    assert first.trigger == v1.TRIGGER_EVENT_PERIODIC
    assert radio.poll(9.9) is None
    assert radio.poll(10.4)
    assert radio.due == 20


def test_distance_counts_from_the_last_report():
    radio = engine(on("distance", distance_metres=100))
    fired = []
    for step in range(1, 7):  # 44 m each
        radio.move(fix(45 + step * 0.0004))
        fired.append(radio.poll(step) is not None)
    assert fired == [False, False, True, False, False, True]


def test_distance_across_the_antimeridian_is_the_short_way():
    radio = engine(on("distance", distance_metres=100), at=fix(0, 179.9999))
    radio.move(fix(0, -179.9999))
    assert radio.poll(1) is None


@pytest.mark.parametrize("event", ["registration", "configuration_received", "call_initiation"])
def test_an_event_reports_only_if_it_is_a_criterion(event):
    wanted, other = engine(on(event)), engine(on("cell_change"))
    for radio in (wanted, other):
        radio.happen(on(event).event)
    assert wanted.poll(0).trigger == on(event).event
    assert wanted.poll(1) is None
    assert other.poll(0) is None


@pytest.mark.parametrize(
    ("event", "same", "changed"),
    [
        ("cell_change", {}, {"ecgi": cell("001001", 2)}),
        ("cell_change", {}, {"ncgi": "001001" + "0" * 36}),
        ("plmn_change", {"ecgi": cell("001001", 2)}, {"ecgi": cell("001002", 2)}),
        ("mbms_sai_change", {"mbms_sais": [2, 1]}, {"mbms_sais": [1]}),
    ],
)
def test_changes_that_a_location_shows(event, same, changed):
    first = {"ecgi": cell("001001", 1), "mbms_sais": [1, 2]}
    radio = engine(on(event), at=fix(**first))
    radio.move(fix(**first | same))
    assert radio.poll(0) is None
    radio.move(fix(**first | changed))
    assert radio.poll(1).trigger == on(event).event


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        (on("tracking_area_change"), [False, True, True, True]),
        (on("mbms_session_change"), [False, True, True, True]),
        (on("mbms_bearer_area_exit"), [False, False, True, True]),
        (on("tracking_area_change", entering=["c"]), [False, False, False, True]),
        (on("tracking_area_change", leaving=["a"]), [False, False, True, False]),
    ],
)
def test_changes_of_the_network(trigger, expected):
    radio, fired = engine(trigger), []
    for now, values in enumerate(["a", "ab", "b", "c"]):
        radio.see_network(trigger.event, values)
        fired.append(radio.poll(now) is not None)
    assert fired == expected


def test_entering_and_leaving_an_area():
    radio = engine(on("area_entry", area=CIRCLE), on("area_exit", area=CIRCLE), at=fix(46))
    events = []
    for now, latitude in enumerate([46, 45, 45.5, 46, 46.001]):
        radio.move(fix(latitude))
        events.append((made := radio.poll(now)) and made.trigger)
    assert events == [None, v1.TRIGGER_EVENT_AREA_EXIT, None, v1.TRIGGER_EVENT_AREA_ENTRY, None]


def test_the_minimum_interval_delays_a_report_and_merges_its_causes():
    radio = engine(
        on("call_initiation", id="a"), on("distance", distance_metres=1, id="b"), min_interval=30
    )
    radio.happen(v1.TRIGGER_EVENT_CALL_INITIATION)
    assert radio.poll(0)
    radio.happen(v1.TRIGGER_EVENT_CALL_INITIATION)
    radio.move(fix(46))
    assert radio.poll(29) is None
    late = radio.poll(30)
    assert (late.trigger_ids, late.locations[0].point.latitude) == (["a", "b"], 46)


@pytest.mark.parametrize("event", EMERGENCY_EVENTS)
def test_an_emergency_has_its_own_criteria_and_elements_and_no_minimum_interval(event):
    radio = engine(
        on("periodic", period=60),
        emergency=[v1.Trigger(event=event), on("periodic", period=2)],
        min_interval=50,
        routine_elements=v1.ElementSet(elements=[v1.ELEMENT_ALTITUDE]),
        emergency_elements=v1.ElementSet(elements=[v1.ELEMENT_POINT]),
        at=fix(altitude_metres=7),
    )

    def fields(report):
        return [field.name for field, _ in report.locations[0].ListFields()]

    assert fields(radio.poll(0)) == ["measure_time", "altitude_metres"]
    radio.start_emergency(event)
    alarm = radio.poll(1)
    assert (alarm.emergency, alarm.trigger) == (True, event)
    assert fields(alarm) == ["measure_time", "point", "altitude_metres"]
    assert radio.poll(3).emergency
    radio.end_emergency()
    assert radio.poll(5) is None
    assert not radio.poll(63).emergency


def test_an_emergency_is_reported_before_any_configuration():
    radio = Engine(ANN)
    radio.move(fix())
    assert radio.poll(0) is None
    radio.start_emergency(ALERT)
    assert radio.poll(0).emergency


def test_an_emergency_never_reports_less_often_than_the_routine():
    radio = engine(on("periodic", period=1), emergency=[on("periodic", period=10)])
    radio.start_emergency(ALERT)
    assert [radio.poll(now).emergency for now in range(3)] == [True] * 3


def test_a_routine_cause_that_waits_for_a_fix_outlasts_the_emergency():
    radio = engine(on("call_initiation", id="call"), on("emergency_alert", id="alert"))
    radio.lose_fix()
    radio.start_emergency(ALERT)
    radio.happen(v1.TRIGGER_EVENT_CALL_INITIATION)
    radio.end_emergency()
    radio.move(fix())
    made = radio.poll(1)
    assert (made.emergency, made.trigger_ids) == (False, ["call"])


def test_ids_that_do_not_fit_in_one_report_come_in_the_next():
    names = [f"c{number}" for number in range(100)]
    calls = [on("call_initiation", id=name) for name in names]
    radio = engine(*calls[50:], emergency=calls[:50])
    radio.start_emergency(ALERT)
    radio.happen(v1.TRIGGER_EVENT_CALL_INITIATION)
    assert [*radio.poll(0).trigger_ids, *radio.poll(0).trigger_ids] == names
    assert radio.poll(0) is None


def test_a_new_configuration_indoors_does_not_hide_the_entry_that_follows():
    radio = engine(on("call_initiation"))
    radio.move(indoors())
    radio.configure(Criteria(configuration(on("area_entry", area=CIRCLE))), 0)
    radio.move(fix(46))
    assert radio.poll(1).trigger == v1.TRIGGER_EVENT_AREA_ENTRY


def test_an_emergency_with_no_fix_sends_the_last_one_once_under_its_own_time():
    radio = engine(on("call_initiation"), at=fix(at=100))
    radio.lose_fix()
    radio.start_emergency(ALERT)
    stale = radio.poll(0)
    assert (stale.last_known, stale.locations[0].measure_time.seconds) == (True, 100)
    assert radio.poll(1) is None
    radio.move(fix(at=200))
    fresh = radio.poll(2)
    assert (fresh.last_known, fresh.trigger) == (False, ALERT)


def test_with_no_fix_nothing_routine_is_passed_off_as_fresh():
    radio = engine(on("periodic", period=1))
    radio.lose_fix()
    assert (radio.poll(5), radio.answer(), radio.due) == (None, None, math.inf)
    radio.move(fix(0, 0))
    assert radio.poll(6).locations[0].point == v1.Point(latitude=0, longitude=0)


def test_an_empty_configuration_cancels_reporting_but_not_answers():
    radio = engine(on("periodic", period=1))
    radio.configure(Criteria(v1.ReportingConfiguration()), 0)
    radio.start_emergency(ALERT)
    assert radio.due == math.inf
    answer = radio.answer()
    assert (answer.trigger, answer.emergency) == (v1.TRIGGER_EVENT_ON_DEMAND, True)


def test_storing_has_its_own_criteria_and_only_in_the_configured_case():
    storage = v1.StorageSet(cases=[v1.STORAGE_CASE_OFF_NETWORK])
    radio = engine(on("periodic", period=1), stored=[on("periodic", period=9)], storage=storage)
    radio.poll(0)
    radio.set_coverage(v1.STORAGE_CASE_OFF_NETWORK)
    assert (radio.storing, radio.due) == (True, 9)
    radio.set_coverage(v1.STORAGE_CASE_IOPS)
    assert (radio.storing, radio.due) == (False, math.inf)
    radio.set_coverage(None)
    assert radio.due == 1


STEPS = st.sampled_from(["move", "lose", "call", "start", "end"])


@settings(max_examples=60)
@given(st.lists(st.tuples(STEPS, st.integers(0, 9))))
def test_whatever_happens_emergencies_are_reported_and_routine_reports_keep_apart(steps):
    radio = engine(on("call_initiation"), on("periodic", period=7), min_interval=5)
    now, last = 0, -math.inf
    for step, pause in steps:
        now += pause
        {
            "move": lambda: radio.move(fix()),
            "lose": radio.lose_fix,
            "call": lambda: radio.happen(v1.TRIGGER_EVENT_CALL_INITIATION),
            "start": lambda: radio.start_emergency(ALERT),
            "end": radio.end_emergency,
        }[step]()
        made = radio.poll(now)
        assert step != "start" or made.emergency
        if made and not made.emergency:
            assert now - last >= 5
            last = now
        assert radio.due > now


POINT_ONLY = v1.ElementSet(elements=[v1.ELEMENT_POINT])


def indoors():
    return v1.Location(measure_time={"seconds": 200}, ecgi=cell("001001", 1))


def test_an_emergency_with_only_a_cell_sends_the_last_point_if_only_points_are_wanted():
    wanted = {"routine_elements": POINT_ONLY, "emergency_elements": POINT_ONLY}
    radio = engine(on("call_initiation"), at=fix(at=100), **wanted)
    radio.move(indoors())
    radio.start_emergency(ALERT)
    stale = radio.poll(0)
    assert (stale.emergency, stale.last_known, stale.locations) == (True, True, [fix(at=100)])
    radio.move(indoors())
    assert radio.poll(1) is None
    radio.move(fix(at=300))
    assert (radio.poll(2).locations, radio.due) == ([fix(at=300)], math.inf)


def test_a_radio_with_none_of_the_emergency_elements_does_not_fall_silent():
    radio = engine(on("periodic", period=10), at=indoors(), emergency_elements=POINT_ONLY)
    assert not radio.poll(0).emergency
    radio.start_emergency(ALERT)
    alarm = radio.poll(1)
    assert (alarm.emergency, alarm.locations) == (True, [indoors()])
    radio.end_emergency()
    assert not radio.poll(11).emergency
