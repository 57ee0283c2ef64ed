"""The fold of radio states, from messages alone."""

import pytest

from mcgw import v1
from mcgw.client import RadioStates
from mcgw.client.radio_states import keep_last_states
from mcgw.model.flows import GROUP, USER, outcome
from mcgw.model.times import timestamp
from tests.client.devices import ANN, BOB, report

CREW = (GROUP, "sip:crew@fire.example")
GAP = v1.Gap(user=ANN, reason=v1.GAP_REASON_REPLAY_WINDOW)


def state(user=ANN, **fields):
    return v1.RadioState(user=user, **fields)


def ann(result, via=None):
    return outcome((USER, ANN), result, via)


def tell(states, *radios, kind=v1.SubscribeResponse, **fields):
    return [event.kind for event in states.apply(kind(radios=radios, **fields))]


@pytest.fixture
def states():
    made = RadioStates()
    tell(made, outcomes=[ann(v1.RESULT_OK)])
    return made


@pytest.fixture
def alarmed(states):
    assert tell(states, state(emergency=True, change_time=timestamp(10))) == ["emergency"]
    return states


def test_a_radio_is_normal_until_told_otherwise_but_only_if_its_user_is_shown(states):
    assert (states.get(ANN).emergency, states.get(ANN).unknown) == (False, None)
    assert states.get(BOB).unknown == "not_shared"
    assert list(states) == []


def test_a_repeated_state_is_no_news_and_an_end_is_told_once(alarmed):
    assert tell(alarmed, state(emergency=True, change_time=timestamp(10))) == []
    assert tell(alarmed, state(emergency_ended=True)) == ["emergency_ended"]
    assert tell(alarmed, state(connected=False)) == ["link_lost"]
    assert tell(alarmed, state(connected=True)) == ["link_restored"]
    assert (alarmed.get(ANN).emergency, alarmed.get(ANN).ended) == (False, True)


def test_a_second_emergency_whose_start_was_missed_is_news(states):
    for time in (10, 20):
        end = state(emergency_ended=True, change_time=timestamp(time))
        assert tell(states, end) == ["emergency_ended"]


def test_one_radio_never_changes_another(alarmed):
    tell(alarmed, state(ue_label="cab", emergency_ended=True), reports=[report(99, ue_label="cab")])
    assert [(each.ue_label, each.emergency) for each in alarmed] == [("", True), ("cab", False)]


def test_once_a_state_has_come_flags_count_for_nothing(alarmed):
    assert tell(alarmed, reports=[report(99)]) == []
    tell(alarmed, state(emergency_ended=True))
    assert tell(alarmed, reports=[report(5, emergency=True)]) == []


def test_with_no_states_only_a_later_routine_report_ends_an_emergency(states):
    assert tell(states, reports=[report(50), report(10, emergency=True)]) == ["emergency"]
    assert tell(states, reports=[report(9), report(10), report(11, emergency_unstated=True)]) == []
    assert tell(states, reports=[report(11)]) == ["emergency_ended"]


def test_with_no_states_an_end_may_repeat_the_last_position(states):
    reports = [report(10, emergency=True), report(10, last_known=True)]
    assert tell(states, reports=reports) == ["emergency", "emergency_ended"]


@pytest.mark.parametrize(
    "result", [v1.RESULT_WITHHELD, v1.RESULT_RESTRICTED, v1.RESULT_DENIED, v1.RESULT_EXPIRED, 999]
)
def test_a_share_that_ends_is_no_end_of_the_emergency(alarmed, result):
    assert tell(alarmed, outcomes=[ann(result)]) == ["not_shared"]
    status = alarmed.get(ANN)
    assert (status.unknown, status.emergency, status.ended) == ("not_shared", True, False)


@pytest.mark.parametrize("result", [v1.RESULT_INTERRUPTED, v1.RESULT_PENDING])
def test_a_state_stands_through_an_interruption(alarmed, result):
    assert tell(alarmed, outcomes=[ann(result)]) == []
    assert alarmed.get(ANN).unknown is None


def test_a_user_is_shown_while_any_way_shows_them(alarmed):
    tell(alarmed, outcomes=[ann(v1.RESULT_OK, CREW), outcome(CREW, v1.RESULT_OK)])
    assert tell(alarmed, outcomes=[ann(v1.RESULT_CANCELLED)]) == []
    assert tell(alarmed, outcomes=[outcome(CREW, v1.RESULT_DENIED)]) == ["not_shared"]


def test_silence_does_not_settle_an_unknown_state_and_a_report_does_not_call_it_ended(alarmed):
    tell(alarmed, outcomes=[ann(v1.RESULT_WITHHELD)])
    assert tell(alarmed, outcomes=[ann(v1.RESULT_OK)], reports=[report(9, last_known=True)]) == []
    assert alarmed.get(ANN).unknown
    assert tell(alarmed, reports=[report(11)]) == ["no_emergency"]
    assert not alarmed.get(ANN).ended


def test_a_gap_voids_only_what_is_not_told_afresh(alarmed):
    standing = state(emergency=True, change_time=timestamp(10))
    assert tell(alarmed, standing, gaps=[GAP]) == []
    assert tell(alarmed, gaps=[v1.Gap(user=ANN, reason=v1.GAP_REASON_SLOW_READER)]) == []
    assert tell(alarmed, gaps=[GAP]) == ["gap"]
    assert tell(alarmed, standing) == ["emergency"]


def test_a_gap_of_a_whole_group_voids_its_members(alarmed):
    tell(alarmed, outcomes=[ann(v1.RESULT_OK, CREW)])
    gap = v1.Gap(via_kind=GROUP, via=CREW[1], reason=v1.GAP_REASON_REPLAY_WINDOW)
    assert tell(alarmed, gaps=[gap]) == ["gap"]


def test_a_withheld_radio_is_unknown_whatever_its_reports_say(alarmed):
    assert tell(alarmed, state(emergency=True, withheld=True)) == ["not_shared"]
    assert tell(alarmed, reports=[report(99)]) == []
    assert tell(alarmed, state(connected=True)) == ["no_emergency"]


def test_an_emergency_that_comes_with_the_end_of_its_share_is_told_and_then_unknown(states):
    message = {"outcomes": [ann(v1.RESULT_WITHHELD)], "reports": [report(1, emergency=True)]}
    assert tell(states, **message) == ["emergency", "not_shared"]


@pytest.mark.parametrize("kind", [v1.RequestLocationResponse, v1.TriggerReportingResponse])
def test_no_fix_does_not_hide_the_emergency_of_a_radio_that_was_asked(kind):
    states = RadioStates()
    assert tell(states, state(emergency=True), kind=kind) == ["emergency"]
    assert tell(states, kind=kind, outcomes=[ann(v1.RESULT_NO_FIX)]) == []


def test_invented_labels_are_bounded_and_do_not_push_out_an_emergency(alarmed):
    tell(alarmed, *(state(ue_label=str(number), connected=False) for number in range(999)))
    assert len(list(alarmed)) == 256
    assert alarmed.get(ANN).emergency


def test_merged_answers_keep_the_last_state_of_each_radio():
    radios = [state(emergency=True), state(BOB, emergency=True), state(emergency_ended=True)]
    merged = v1.RequestLocationResponse(radios=radios)
    keep_last_states(merged)
    assert list(merged.radios) == radios[1:]
