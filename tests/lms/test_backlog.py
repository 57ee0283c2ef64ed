"""Whatever is sent, read, overtaken, thinned and resumed, nothing is repeated or silently lost."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcgw.lms.delivery import queue
from mcgw.lms.delivery.queue import DeliveryQueue, Skipped
from mcgw.lms.delivery.throttle import IntervalThrottle
from mcgw.lms.storage.entries import Fix

USERS = "abc"
REPORT = st.tuples(st.sampled_from(USERS), st.sampled_from([False] * 4 + [True]))
STEPS = st.lists(
    st.one_of(REPORT, REPORT, st.sampled_from(["read", "resume"])), min_size=10, max_size=80
)


def fix(position, user="a", emergency=False, time=None):
    return Fix(position, user, "", position if time is None else time, emergency, b"x" * 60)


@pytest.fixture
def small_messages(monkeypatch):
    monkeypatch.setattr(queue, "_REPORTS_A_MESSAGE", 2)
    monkeypatch.setattr(queue, "_BYTES_A_MESSAGE", 200)


def add(waiting, item):
    (waiting.add_urgent if item.emergency else waiting.add)(item)


def take(waiting):
    """One message's items, taken as a stream takes them."""
    if not waiting.waiting_urgent:
        return waiting.take_routine()
    groups = waiting.take_urgent()
    waiting.urgent = groups[-1][-1].position
    return [item for group in groups for item in group]


def play(steps, limit):
    """Returns the log, and all that the subscriber got."""
    log, got, waiting, token = [], [], DeliveryQueue(limit), (0, 0)
    for step in [*steps, *["read"] * len(steps)]:
        if step == "read":
            first = next((each for each in waiting.items if getattr(each, "emergency", 0)), None)
            message = take(waiting)
            assert first is None or first in message
            got += message
            token = waiting.items[0].position - 1 if waiting.items else len(log), waiting.urgent
        elif step == "resume":
            waiting = DeliveryQueue(limit, token[1])
            for each in log[token[0] :]:
                add(waiting, each)
            waiting.drop_covered()
        else:
            log.append(fix(len(log) + 1, *step))
            add(waiting, log[-1])
    return log, got


@settings(max_examples=150)
@given(steps=STEPS)
def test_with_room_each_report_arrives_once_and_in_order(small_messages, steps):
    log, got = play(steps, 1000)
    for user in USERS:
        assert [e for e in got if e.user == user] == [e for e in log if e.user == user]


@settings(max_examples=200)
@given(steps=STEPS, limit=st.integers(1, 8))
def test_without_room_what_is_missing_is_counted(small_messages, steps, limit):
    log, got = play(steps, limit)
    fixes, skipped = [each for each in got if isinstance(each, Fix)], Counter()
    for each in got:
        skipped[each.user] += each.reports if isinstance(each, Skipped) else 0
    for user in USERS:
        sent, came = ([e for e in items if e.user == user] for items in (log, fixes))
        assert came == sorted(set(came)) and came[-1:] == sent[-1:]
        assert all(each in came for each in sent if each.emergency)
        missing = len(sent) - len(came)
        assert skipped[user] >= missing if "resume" in steps else skipped[user] == missing


def test_a_reader_that_never_reads_costs_bounded_memory():
    waiting, most = DeliveryQueue(100), 0
    for position in range(1, 20_000):
        waiting.add(fix(position, USERS[position % 3]))
        most = max(most, len(waiting.items))
    assert most == 100


def test_thinning_keeps_the_latest_by_time_of_measurement():
    waiting = DeliveryQueue(2)
    for position, time in ((1, 10), (2, 30), (3, 20)):
        waiting.add(fix(position, time=time))
    assert take(waiting) == [Skipped(1, "a", 2), fix(2, time=30)]


def test_what_does_not_fit_beside_an_emergency_is_counted():
    waiting = DeliveryQueue(100_000)
    for position in range(1, 20_001):
        add(waiting, fix(position, emergency=position == 20_000))
    *fixes, gap, alarm = take(waiting)
    fixes.append(alarm)
    assert fixes[-1].emergency and gap.reports + len(fixes) == 20_000 and not waiting.items


def test_an_interval_holds_the_newest_of_each_radio_until_it_is_due():
    pacer = IntervalThrottle(10)
    offers = [(fix(1), 0), (fix(2), 1), (fix(3, "b"), 2), (fix(4), 3), (fix(5, time=0), 4)]
    assert [pacer.admit(*each) for each in offers] == [True, False, True, False, False]
    assert (pacer.due, pacer.release(9.9), pacer.release(10)) == (10, [], [fix(4)])
    assert not pacer.admit(fix(6), 11)
    pacer.bypass(fix(7, emergency=True))
    assert pacer.release(99) == []
