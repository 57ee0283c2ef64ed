"""What waits, what goes first, and what is given up."""

from hypothesis import given, settings
from hypothesis import strategies as st

from mcgw import v1
from mcgw.client.outbox import BATCH_REPORTS, WINDOW, Outbox
from mcgw.client.state import State
from tests.client.devices import ANN, BOB, numbers, report


def outbox(*reports, capacity=10_000):
    receipts = []
    made = Outbox(State(), capacity, receipts.append)
    for each in reports:
        made.add(each)
    return made, receipts


def fates(receipts):
    return [(each.fate, numbers(each.reports)) for each in receipts]


def test_an_emergency_goes_ahead_and_takes_its_users_earlier_reports_along():
    box, _ = outbox(report(1, BOB), report(2), report(3, BOB), report(4, emergency=True), report(5))
    assert numbers(box.next_batch().reports) == [2, 4]
    assert numbers(box.next_batch().reports) == [1, 3, 5]


def test_an_emergency_does_not_wait_for_a_full_window():
    box, _ = outbox(*(report(n) for n in range((WINDOW + 1) * BATCH_REPORTS)))
    assert len(list(iter(box.next_batch, None))) == WINDOW
    box.add(report(7, BOB, emergency=True))
    assert numbers(box.next_batch().reports) == [7]


def test_past_its_capacity_it_drops_old_routine_reports_and_says_so():
    alarms = [report(n, BOB, emergency=True) for n in (4, 5, 6)]
    box, receipts = outbox(report(1), report(2), report(3), *alarms, capacity=2)
    assert fates(receipts) == [("dropped", [1]), ("dropped", [2]), ("dropped", [3])]
    assert numbers(box.next_batch().reports) == [4, 5, 6]


def test_the_user_who_filled_the_room_gives_way():
    backlog = [report(n, BOB) for n in range(6)]
    box, receipts = outbox(*backlog, report(10), report(11), report(12), capacity=6)
    assert fates(receipts) == [("dropped", [0]), ("dropped", [1]), ("dropped", [2])]
    assert numbers(box.next_batch().reports) == [3, 4, 5, 10, 11, 12]


def test_a_rejected_report_is_not_called_acknowledged():
    box, receipts = outbox(report(1), report(2), report(3))
    box.next_batch()
    box.reject(v1.Rejection(sequence=1, index=1, description="bad\x1b"))
    box.acknowledge(1)
    assert fates(receipts) == [("rejected", [2]), ("acknowledged", [1, 3])]
    assert receipts[0].description == "bad\\x1b"


def test_a_report_too_large_for_any_stream_is_rejected_here():
    box, receipts = outbox(report(1, ue_label="x" * (1 << 20)))
    assert (fates(receipts), box.next_batch()) == ([("rejected", [1])], None)


@settings(max_examples=60)
@given(st.lists(st.sampled_from([ANN, BOB, "alarm", "send", "acknowledge", "break"])))
def test_through_any_breaks_each_report_is_stored_once_and_in_its_users_order(steps):
    (box, receipts), stored, given_in = outbox(), {}, []
    for step in [*steps, *["send", "acknowledge"] * (2 * WINDOW + 2)]:
        if step == "send":
            if batch := box.next_batch():
                assert stored.setdefault(batch.sequence, batch) == batch
        elif step == "acknowledge":
            box.acknowledge(max(stored, default=0))
        elif step == "break":
            box.rewind()
        else:
            alarm = step == "alarm"
            given_in.append(report(len(given_in), ANN if alarm else step, emergency=alarm))
            box.add(given_in[-1])
    arrived = [each for batch in stored.values() for each in batch.reports]
    assert sorted(arrived, key=lambda r: r.user) == sorted(given_in, key=lambda r: r.user)
    assert [each for receipt in receipts for each in receipt.reports] == arrived
