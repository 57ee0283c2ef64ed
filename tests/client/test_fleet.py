"""The radios' side of the Attach stream, message by message."""

from contextlib import closing

import pytest

from mcgw import v1
from mcgw.client.engine import Engine
from mcgw.client.fleet import Unit
from mcgw.client.state import State
from mcgw.model.times import duration, timestamp
from tests.client.bench import EPOCH, RADIO, STORING, Bench, uploaded
from tests.client.devices import ANN, BOB, configuration, fix, numbers, on, report

FIRST = EPOCH * 1_000_000
UPLOAD = v1.HISTORY_ACTION_UPLOAD


def test_reports_stored_off_network_are_uploaded_newest_first():
    bench = Bench()
    bench.away(5)
    status = bench.ask(v1.HISTORY_ACTION_STATUS).status
    assert (status.report_count, status.start_time.seconds, status.end_time.seconds) == (5, 1, 5)
    answer = bench.ask(v1.HISTORY_ACTION_UPLOAD)
    assert (uploaded(answer), answer.last) == ([5, 4, 3, 2, 1], True)
    assert [each.number - FIRST for each in answer.reports] == [4, 3, 2, 1, 0]
    assert all(each.report.off_network for each in answer.reports)


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        ({"max_reports": 2}, [5, 4]),
        ({"start_time": timestamp(2), "end_time": timestamp(4)}, [4, 3, 2]),
        ({"end_time": timestamp(3), "max_reports": 1}, [3]),
        ({"triggers": [v1.TRIGGER_EVENT_DISTANCE]}, []),
    ],
)
def test_an_upload_follows_its_filter(wanted, expected):
    bench = Bench()
    bench.away(5)
    answer = bench.ask(v1.HISTORY_ACTION_UPLOAD, filter=v1.HistoryFilter(**wanted))
    assert uploaded(answer) == expected


def test_only_what_the_lms_holds_is_left_out_and_forgotten():
    bench = Bench()
    bench.away(5)
    bench.ask(UPLOAD)
    held = [v1.NumberRange(first=FIRST + 1, last=FIRST + 3)]
    assert uploaded(bench.ask(v1.HISTORY_ACTION_UPLOAD, held=held)) == [5, 1]
    assert uploaded(bench.ask(v1.HISTORY_ACTION_UPLOAD)) == [5, 1]
    assert [(r.fate, numbers(r.reports)) for r in bench.receipts] == [("acknowledged", [2, 3, 4])]


def test_a_paced_upload_lets_live_reports_by_and_can_be_cancelled():
    bench = Bench()
    bench.away(5)
    assert uploaded(bench.ask(v1.HISTORY_ACTION_UPLOAD, pace=duration(2))) == [5]
    bench.run(1)
    live = bench.next()
    assert (numbers(live.batch.reports), list(live.history_answers)) == ([6], [])
    bench.run(1)
    assert uploaded(bench.next().history_answers[0]) == [4]
    assert bench.ask(v1.HISTORY_ACTION_CANCEL).last
    bench.run(2)
    assert not bench.next().history_answers


def test_a_full_store_gives_up_its_oldest_and_says_so():
    bench = Bench(capacity=3)
    bench.away(4)
    assert uploaded(bench.ask(v1.HISTORY_ACTION_UPLOAD)) == [4, 3, 2]
    assert [(r.fate, numbers(r.reports)) for r in bench.receipts] == [("dropped", [1])]


def test_a_radio_that_is_not_told_to_store_stores_nothing():
    bench = Bench(configuration(on("periodic", period=1)))
    bench.away(5)
    assert bench.ask(v1.HISTORY_ACTION_STATUS).status.report_count == 0


def test_a_long_dead_link_counts_as_off_network():
    bench = Bench()
    bench.fleet.strand(True, 0)
    bench.run(3)
    assert (bench.fleet.archive.count, bench.fleet.outbox.waiting) == (3, 0)
    bench.fleet.attach(3)
    bench.run(1)
    assert (bench.fleet.archive.count, bench.fleet.outbox.waiting) == (3, 1)


def test_a_configuration_that_breaks_the_contract_leaves_the_old_one():
    bench = Bench()
    bench.configure(configuration(on("periodic", period=0)))
    bench.run(2)
    assert numbers(bench.next().batch.reports) == [1, 2]


def test_a_radio_that_is_switched_on_again_with_no_link_has_its_saved_configuration(tmp_path):
    with closing(State(tmp_path / "radio.db")) as state:
        bench = Bench(state=state)
        bench.fleet.remove(bench.unit)
        bench.fleet.strand(True, 0)
        bench.fleet.add(Unit(Engine(ANN), lambda: fix(at=bench.now)), 0)
        bench.run(2)
        assert bench.fleet.archive.count == 3


def test_a_full_store_gives_way_at_the_radio_that_filled_it():
    bench = Bench(capacity=10)
    for number in range(10):
        bench.fleet.archive.store(report(number, BOB))
    bench.away(7)
    assert uploaded(bench.ask(UPLOAD)) == [7, 6, 5, 4, 3]
    dropped = [each for receipt in bench.receipts for each in receipt.reports]
    assert numbers(each for each in dropped if each.user == BOB) == [0, 1, 2, 3, 4]


async def test_a_state_file_that_was_put_back_uses_no_number_again(tmp_path):
    path = tmp_path / "radio.db"

    async def shift(epoch):
        bench = Bench(state=State(path), epoch=epoch)
        bench.away(2)
        answer = bench.ask(UPLOAD)
        await bench.switch_off()
        return {each.number for each in answer.reports}

    first = await shift(100)
    copy = path.read_bytes()
    second = await shift(200)
    path.write_bytes(copy)
    third = await shift(300)
    assert (len(third), third & second) == (4, first)


def test_what_was_never_sent_is_not_taken_for_held():
    """The radio's clock starts from the same time at each boot, and it has no state file."""
    bench = Bench()
    bench.away(3)
    answer = bench.ask(UPLOAD, held=[v1.NumberRange(first=FIRST, last=FIRST + 9)])
    assert (uploaded(answer), bench.receipts) == ([3, 2, 1], [])
    assert min(each.number for each in answer.reports) == FIRST + 10


def test_a_registration_tells_of_stored_reports_until_it_is_answered():
    bench = Bench()
    assert not bench.away(0).stored_reports
    assert bench.away(2).stored_reports
    bench.fleet.attach(bench.now)
    assert bench.next().registrations[0].stored_reports
    bench.configure(STORING)
    assert not bench.away(0).stored_reports


async def test_stored_reports_are_told_of_after_a_restart_but_only_once(tmp_path):
    bench = Bench(state=State(tmp_path / "radio.db"))
    bench.away(2)
    told = []
    for _ in range(2):
        await bench.switch_off()
        bench = Bench(None, state=State(tmp_path / "radio.db"))
        told.append(bench.next().registrations[0].stored_reports)
        bench.configure(STORING)
    await bench.switch_off()
    assert told == [True, False]


QUIET = configuration(on("call_initiation"))
SLOW = configuration(on("periodic", period=60))


def test_a_temporary_configuration_expires_off_network():
    bench = Bench()
    bench.configure(QUIET, (2, SLOW), (4, STORING))
    bench.leave()
    bench.run(3)
    assert (bench.configuration, bench.fleet.archive.count) == (SLOW, 0)
    bench.run(3)
    assert (bench.configuration, bench.fleet.archive.count) == (STORING, 3)


def test_a_new_configuration_cancels_what_was_to_follow():
    bench = Bench()
    bench.configure(QUIET, (2, STORING))
    bench.configure(QUIET)
    bench.run(3)
    assert bench.configuration == QUIET


@pytest.mark.parametrize(
    ("epoch", "at_once", "later"),
    [(EPOCH + 7, QUIET, SLOW), (EPOCH + 30, STORING, STORING), (EPOCH - 50, STORING, STORING)],
    ids=["still in force", "expired meanwhile", "the clock was set back"],
)
async def test_an_expiry_survives_a_restart(tmp_path, epoch, at_once, later):
    bench = Bench(state=State(tmp_path / "radio.db"))
    bench.configure(QUIET, (10, SLOW), (20, STORING))
    await bench.switch_off()
    bench = Bench(None, state=State(tmp_path / "radio.db"), epoch=epoch)
    await bench.switch_off()
    bench.run(2)
    assert bench.configuration == at_once
    bench.run(1)
    assert bench.configuration == later


async def test_an_expiry_that_was_cancelled_does_not_come_back_with_a_restart(tmp_path):
    bench = Bench(state=State(tmp_path / "radio.db"))
    bench.configure(QUIET, (10, SLOW))
    await bench.state.commit()
    bench.configure(QUIET, (20, SLOW))
    bench.configure(QUIET)
    await bench.switch_off()
    bench = Bench(None, state=State(tmp_path / "radio.db"), epoch=EPOCH + 30)
    await bench.switch_off()
    assert bench.configuration == QUIET


def test_a_new_area_is_judged_from_where_the_radio_is_now():
    bench = Bench(QUIET)
    bench.unit.sensor = lambda: fix(46)
    circle = v1.Area(arc=v1.Arc(centre=fix(46).point, radius_metres=1000))
    bench.configure(configuration(on("area_entry", area=circle)))
    bench.run(3)
    assert bench.sent() == []


def test_the_lms_warns_of_a_report_that_it_keeps():
    bench = Bench()
    bench.run(2)
    sequence = bench.next().batch.sequence
    warning = v1.Rejection(radio=RADIO, sequence=sequence, index=1, description="no bearing")
    elsewhere = v1.Rejection(radio=RADIO, description="no speed")
    bench.receive(warnings=[warning, elsewhere], acknowledged_sequence=sequence)
    assert [(r.fate, numbers(r.reports), r.description) for r in bench.receipts] == [
        ("acknowledged", [2], "no bearing"),
        ("acknowledged", [1], ""),
    ]
    assert [each.description for each in bench.warnings] == ["no bearing", "no speed"]
