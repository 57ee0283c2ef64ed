"""The radios' side of the Attach stream, message by message."""

from contextlib import closing

import pytest

from mcgw import v1
from mcgw.client.engine import Engine
from mcgw.client.fleet import Fleet, Unit
from mcgw.client.state import State
from mcgw.model.times import duration, timestamp
from tests.client.devices import ANN, configuration, fix, numbers, on

RADIO = v1.RadioId(user=ANN)
OFF = v1.STORAGE_CASE_OFF_NETWORK
STORING = configuration(on("periodic", period=1), storage=v1.StorageSet(cases=[OFF]))


class Bench:
    """One radio, registered at 0, whose fixes bear the time."""

    def __init__(self, given=STORING, capacity=100, state=None):
        self.now, self.receipts = 0, []
        self.fleet = Fleet(state or State(), capacity, self.receipts.append, 100)
        self.unit = Unit(Engine(ANN), lambda: fix(at=self.now))
        self.fleet.add(self.unit, 0)
        self.fleet.attach(0)
        assert self.next().registrations[0].radio == RADIO
        self.configure(given)
        self.fleet.tick(0)
        self.next()

    def next(self):
        return self.fleet.next_request(self.now)

    def configure(self, given):
        message = v1.RadioConfiguration(radios=[RADIO], configuration=given)
        self.fleet.receive(v1.AttachResponse(configurations=[message]), self.now)

    def run(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.fleet.tick(self.now)

    def away(self, seconds):
        self.fleet.set_away(self.unit, OFF, self.now)
        assert self.next().departures == [RADIO]
        self.run(seconds)
        assert self.next() is None
        self.fleet.set_away(self.unit, None, self.now)
        assert self.next().registrations

    def ask(self, action, **more):
        query = v1.HistoryQuery(query_id="q", radio=RADIO, action=action, **more)
        self.fleet.receive(v1.AttachResponse(history_queries=[query]), self.now)
        (answer,) = self.next().history_answers
        return answer


def uploaded(answer):
    return numbers(each.report for each in answer.reports)


def test_reports_stored_off_network_are_uploaded_newest_first():
    bench = Bench()
    bench.away(5)
    status = bench.ask(v1.HISTORY_ACTION_STATUS).status
    assert (status.report_count, status.start_time.seconds, status.end_time.seconds) == (5, 1, 5)
    answer = bench.ask(v1.HISTORY_ACTION_UPLOAD)
    assert (uploaded(answer), answer.last) == ([5, 4, 3, 2, 1], True)
    assert [each.number for each in answer.reports] == [104, 103, 102, 101, 100]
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
    held = [v1.NumberRange(first=101, last=103)]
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


@pytest.mark.parametrize("given", [STORING, configuration(on("periodic", period=1))])
def test_an_emergency_off_network_is_sent_unasked_on_return(given):
    bench = Bench(given)
    bench.fleet.set_away(bench.unit, OFF, 0)
    bench.unit.engine.start_emergency(v1.TRIGGER_EVENT_EMERGENCY_CALL)
    bench.fleet.step(bench.unit, 0)
    bench.unit.engine.end_emergency()
    assert not bench.next().HasField("batch")
    bench.fleet.set_away(bench.unit, None, 0)
    (alarm,) = bench.next().batch.reports
    assert (alarm.emergency, alarm.off_network) == (True, True)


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
