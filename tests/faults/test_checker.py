import pytest

from mcgw import v1
from tools.faults.checker import Checker, Ledger

ANN, SEEN_AS = "sip:ann@fire.internal", "sip:ann@fire.example"
EMERGENCY, UNACKNOWLEDGED = 4, 7


def report(time, user=SEEN_AS, latitude=45.5, **fields):
    made = v1.Report(user=user, **{"emergency": time == EMERGENCY, **fields})
    made.locations.add(point={"latitude": latitude, "longitude": 13}).measure_time.nanos = (
        time * 1000
    )
    return made


def gap(count=None, reason=v1.GAP_REASON_SLOW_READER, user=SEEN_AS):
    return v1.Gap(user=user, reason=reason, skipped_reports=count)


def outcome(result, target=SEEN_AS):
    return v1.Outcome(target=target, result=result)


def checker(right="all"):
    """Ann's radio sent reports 1 to 7."""
    ledger = Ledger()
    for time in range(1, 8):
        ledger.sent(report(time, ANN))
        if time != UNACKNOWLEDGED:
            ledger.acknowledged(report(time, ANN))
    return Checker("dispatch", ledger, {ANN: right} if right else {}, {SEEN_AS: ANN})


def state(emergency, user=SEEN_AS, **fields):
    return v1.RadioState(
        user=user, emergency=emergency, **{"emergency_ended": not emergency} | fields
    )


def play(items, of):
    """Each item is a message of its own, unless it is a list. A number stands for that report."""
    fields = {v1.Report: "reports", v1.Gap: "gaps", v1.Outcome: "outcomes", v1.RadioState: "radios"}
    for item in items:
        message = v1.SubscribeResponse()
        for part in item if isinstance(item, list) else [item]:
            part = report(part) if isinstance(part, int) else part
            getattr(message, fields[type(part)]).append(part)
        of.receive(message)
    return [(finding.kind, finding.time) for finding in of.findings()]


def verdict(*items, of=None):
    """Of the reports alone: these streams tell no radio states."""
    return [each for each in play(items, of or checker()) if not each[0].endswith("not told")]


@pytest.mark.parametrize(
    "items",
    [
        (1, 2, 3, 4, 5, 6),
        (1, 2, 3, 4, 5, 6, 7),
        (1, 2, outcome(v1.RESULT_INTERRUPTED), outcome(v1.RESULT_OK), 3, 4, 5, 6),
        (1, gap(3), 4, 6),
        (1, 4, gap(), 6),
        (1, 2, 3, 4, gap(2)),
        (1, 2, 3, gap(), report(3, last_known=True), 4, 5, 6),
    ],
)
def test_a_kept_promise_has_no_findings(items):
    assert verdict(*items) == []


@pytest.mark.parametrize(
    ("items", "kind", "time"),
    [
        ((1, 3, 4, 5, 6), "lost without a gap", 2),
        ((2, 3, 4, 5, 6), "lost without a gap", 1),
        ((1, 2, 3, 4, 5), "lost without a gap", 6),
        ((1, gap(1), 4, 5, 6), "lost without a gap", 3),
        ((gap(), 1, 2, 3, 4, 6), "lost without a gap", 5),
        ((1, 3, 4, 5, gap(), 6), "lost without a gap", 2),
        ((1, 2, 3, gap(), 5, 6), "emergency lost", 4),
        ((1, gap(None, v1.GAP_REASON_REPLAY_WINDOW), 4, 6), "gap within the replay window", 0),
        ((1, 2, 4, 3, 5, 6), "out of order", 3),
        ((1, 2, 2, 3, 4, 5, 6), "duplicate", 2),
        ((1, 2, report(2, last_known=True), 3, 4, 5, 6), "duplicate", 2),
        ((1, report(2, latitude=1), 3, 4, 5, 6), "altered", 2),
        ((1, 2, 3, report(4, emergency=False), 5, 6), "altered", 4),
        ((1, 2, 3, 4, 5, 6, 9), "altered", 9),
        ((1, 2, 3, 4, 5, 6, report(7, ANN)), "against policy", 7),
        ((1, 2, 3, 4, 5, 6, outcome(v1.RESULT_OK, ANN)), "against policy", 0),
        ((1, 2, 3, 4, 5, 6, outcome(v1.RESULT_EXPIRED)), "ended without cause", 0),
    ],
)
def test_a_broken_promise_is_found(items, kind, time):
    assert verdict(*items) == [(kind, time)]


def test_one_with_no_right_gets_neither_reports_nor_gaps():
    assert verdict(outcome(v1.RESULT_DENIED), of=checker(None)) == []
    assert verdict(1, gap(), of=checker(None)) == [("against policy", 1), ("against policy", 0)]


def test_a_right_to_emergencies_covers_them_alone():
    assert verdict(4, of=checker("emergencies")) == []
    assert verdict(3, of=checker("emergencies")) == [("against policy", 3), ("emergency lost", 4)]


def test_a_coarse_right_covers_neither_the_true_point_nor_speed():
    coarse = [report(time, latitude=45.51) for time in range(1, 7)]
    assert verdict(*coarse, of=checker("coarse")) == []
    coarse[0], coarse[1].locations[0].speed_metres_per_second = 1, 3
    assert verdict(*coarse, of=checker("coarse")) == [("against policy", 1), ("against policy", 2)]


CANCELLED = outcome(v1.RESULT_CANCELLED)


@pytest.mark.parametrize(
    ("items", "found"),
    [
        ((1, 2, CANCELLED), []),
        ((1, 2, 3, 4, 5, 6, CANCELLED), [("against policy", 6)]),
        ((1, CANCELLED, 2), [("against policy", 2)]),
        ((2, CANCELLED), [("lost without a gap", 1)]),
        ((1, 2, 3, 4, 5), [("end not announced", 0), ("lost without a gap", 6)]),
    ],
)
def test_a_confirmed_cancel_must_hold(items, found):
    cancelled = checker()
    cancelled.must_end(ANN, 5)
    assert verdict(*items, of=cancelled) == found


@pytest.mark.parametrize(
    ("items", "found"),
    [
        ((1, CANCELLED), []),
        ((1, 2, 3, 4, 5, 6), []),
        ((1, 2, 3, 4, 5), [("lost without a gap", 6)]),
    ],
)
def test_a_failed_cancel_may_hold_but_excuses_no_silence(items, found):
    unsure = checker()
    unsure.may_end(ANN)
    assert verdict(*items, of=unsure) == found


START = state(True)
END = state(False)
START_UNTOLD = ("start of an emergency not told", 4)
END_UNTOLD = ("end of an emergency not told", 5)
NO_CAUSE = ("radio state without cause", 0)
END_REPORT = report(4, emergency=False, last_known=True)


@pytest.mark.parametrize(
    ("states", "found"),
    [
        ((START, END), []),
        ((START, START, END, END), []),
        ((), [START_UNTOLD, END_UNTOLD]),
        ((gap(), END), [START_UNTOLD, END_UNTOLD]),
        ((START,), [END_UNTOLD]),
        ((START, state(False, emergency_ended=False)), [NO_CAUSE, END_UNTOLD]),
        ((START, END, START), [NO_CAUSE]),
        ((START, END, state(False, connected=False)), [NO_CAUSE]),
        ((START, state(True, withheld=True), END), [NO_CAUSE]),
        ((START, END, state(True, ANN)), [("against policy", 0)]),
        ((START, state(True, last_location={}), END), [("against policy", 0)]),
    ],
)
def test_each_start_and_end_must_be_told_and_none_besides(states, found):
    assert play((1, 2, 3, 4, 5, 6, *states), checker()) == found


def test_a_radio_state_goes_to_nobody_without_a_right_to_it():
    assert play([START], checker(None)) == [("against policy", 0)]
    cancelled = checker()
    cancelled.must_end(ANN, 3)
    found = play([1, 2, 3, START, CANCELLED, END], cancelled)
    assert found == [("against policy", 4), ("against policy", 0)]


@pytest.mark.parametrize(
    ("items", "found"),
    [
        (([START, 4], [END, END_REPORT]), []),
        (([START, 4], END_REPORT, END), [("altered", 4), ("duplicate", 4)]),
        (([gap(), END, END_REPORT],), [("emergency lost", 4), START_UNTOLD, END_UNTOLD]),
        (([END, END_REPORT],), [("altered", 4), START_UNTOLD, END_UNTOLD]),
        (([START, 4], [END, 5]), [("against policy", 5)]),
    ],
)
def test_a_last_position_may_tell_the_end_only_along_with_it(items, found):
    assert play(items, checker("emergencies")) == found


def test_under_changed_rules_only_the_newest_position_may_come_again():
    changed = checker()
    changed.change_rules()
    again = [report(time, last_known=True) for time in (2, 1)]
    assert verdict(1, 2, *again, 2, 3, 4, 5, 6, of=changed) == [("duplicate", 1), ("duplicate", 2)]


def test_a_break_before_the_first_answer_allows_a_gap_that_excuses_nothing():
    broken = outcome(v1.RESULT_INTERRUPTED)
    answer = [outcome(v1.RESULT_OK), gap(None, v1.GAP_REASON_REPLAY_WINDOW)]
    unowed = [("gap within the replay window", 0)]
    assert verdict(broken, answer, 1, 2, 3, 4, 5, 6) == []
    assert verdict(broken, answer, 2, 3, 4, 5, 6) == [("lost without a gap", 1)]
    assert verdict(answer, 1, 2, 3, 4, 5, 6) == unowed
    assert verdict(answer[0], broken, answer, 1, 2, 3, 4, 5, 6) == unowed
