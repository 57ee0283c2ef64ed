import time

import pytest

from mcgw import v1
from mcgw.model.times import duration, seconds, timestamp
from tests.lms.system import ANN, BOB, DISPATCH, numbers, report, word
from tests.support.processes import eventually

START = int(time.time()) - 1000
PERIODIC, DISTANCE = v1.TRIGGER_EVENT_PERIODIC, v1.TRIGGER_EVENT_DISTANCE


def at(number, user=ANN, **fields):
    return report(user, number, START + number, **fields)


def result(stream):
    assert not any(each.HasField("outcome") for each in stream.messages[:-1])
    return word(stream.messages[-1].outcome.result)


async def upload(radio, query, *stored, last=True):
    reports = [{"number": each, "report": at(each)} for each in stored]
    answer = {"query_id": query.query_id, "radio": query.radio, "reports": reports, "last": last}
    await radio.write(history_answers=[answer])


async def test_every_filter_selects_newest_first_from_memory_and_from_the_index(system):
    server = await system.start()
    radio = await server.attach()
    await radio.send(at(2, trigger=PERIODIC), at(1, trigger=DISTANCE), at(9, BOB))
    await system.save_buckets()
    await radio.send(at(4, trigger=DISTANCE, off_network=True), at(3, trigger=PERIODIC))
    for _ in range(2):
        for wanted, expected in (
            ({}, [4, 3, 2, 1]),
            ({"max_reports": 3}, [4, 3, 2]),
            ({"start_time": timestamp(START + 2), "end_time": timestamp(START + 3)}, [3, 2]),
            ({"triggers": [DISTANCE]}, [4, 1]),
            ({"triggers": [PERIODIC], "max_reports": 1}, [3]),
            ({"off_network_only": True}, [4]),
            ({"end_time": timestamp(START)}, []),
        ):
            found = await server.history(ANN, **wanted)
            assert (found.numbers, result(found)) == (expected, "OK")
        server = await system.restart()
    assert (await server.last_known(ANN, BOB)).numbers == [4, 9]


async def test_times_at_the_edge_of_the_contract_are_kept(system):
    server, old = await system.start(), [report(ANN, 1, -62_135_596_800), report(ANN, 2, -2.15e9)]
    await (await server.attach()).send(*old)
    await system.save_buckets()
    assert (await (await system.restart()).history(ANN)).reports == old[::-1]


async def test_the_radio_is_asked_only_for_what_is_lacking(system):
    server = await system.start()
    radio = await server.attach(ANN)
    await radio.send(at(3))
    watching, asking = (
        await server.subscribe(ANN, updates_only=True),
        server.start("RequestHistory", ANN),
    )
    query = await radio.next("history_queries")
    assert (query.action, list(query.held)) == (v1.HISTORY_ACTION_UPLOAD, [])
    await upload(radio, query, 5, 4, last=False)
    await upload(radio, query, 4, 1)
    await asking.to_end()
    assert (asking.numbers, result(asking)) == ([5, 4, 3, 1], "OK")
    assert [each.off_network for each in asking.reports] == [True, True, False, True]
    # 10.9.3.9.2.1 step 4: an upload updates the position. It is still no live notification.
    assert (await server.last_known(ANN)).numbers == [5]
    await radio.send(at(6))
    await watching.has(6)
    assert numbers(each for each in watching.reports if not each.last_known) == [6]
    assert watching.numbers[0] == 5
    assert {gap.reason for gap in watching.all("gaps")} == {v1.GAP_REASON_OFF_NETWORK}

    server = await system.restart()
    assert result(await server.history(ANN)) == "UNREACHABLE"
    radio = await server.attach(ANN)
    asking = server.start("RequestHistory", ANN, filter={"max_reports": 2})
    query = await radio.next("history_queries")
    assert [(each.first, each.last) for each in query.held] == [(1, 1), (4, 5)]
    assert query.filter.max_reports == 2
    await upload(radio, query)
    assert (await asking.to_end()).numbers == [6, 5]


async def test_status_adds_what_the_radio_still_has(system):
    server = await system.start()
    radio = await server.attach(ANN)
    await radio.send(at(5, trigger=PERIODIC), at(6, trigger=PERIODIC))
    asking = server.start("GetHistoryStatus", ANN)
    query = await radio.next("history_queries")
    summary = {
        "trigger": DISTANCE,
        "report_count": 3,
        "start_time": timestamp(START),
        "end_time": timestamp(START + 2),
    }
    answer = {
        "query_id": query.query_id,
        "radio": query.radio,
        "status": {"triggers": [summary]},
        "last": True,
    }
    await radio.write(history_answers=[answer])
    status = (await asking).status
    assert (status.report_count, seconds(status.start_time), seconds(status.end_time)) == (
        5,
        START,
        START + 6,
    )
    assert [(each.trigger, each.report_count) for each in status.triggers] == [
        (PERIODIC, 2),
        (DISTANCE, 3),
    ]
    radio.call.cancel()
    alone = await server.ask("GetHistoryStatus", ANN)
    assert (word(alone.outcome.result), alone.status.report_count) == ("UNREACHABLE", 2)


async def test_a_pace_sends_one_report_a_message_and_a_cancel_ends_it(system):
    server = await system.start()
    await (await server.attach()).send(at(1), at(2), at(3))
    paced = await server.ask("RequestHistory", ANN, pace=duration(0.01))
    assert [numbers(each.reports) for each in paced.messages] == [[3], [2], [1], []]
    slow = await server.start("RequestHistory", ANN, by=DISPATCH, pace=duration(3600)).has(3)
    others = await server.start("RequestHistory", ANN, by=BOB, pace=duration(3600)).has(3)
    answer = await server.ask("CancelHistory", ANN, by=DISPATCH)
    assert (word(answer.outcome.result), answer.type) == ("OK", v1.CANCELLATION_TYPE_BOTH)
    assert (result(await slow.to_end()), slow.numbers) == ("CANCELLED", [3])
    await server.restrict(ANN)
    assert (result(await others.to_end()), others.numbers) == ("RESTRICTED", [3])


@pytest.mark.parametrize(
    ("leg", "sent", "radio_stops"), [("RADIO", [2], True), ("LMS", [], False), ("BOTH", [], True)]
)
async def test_each_type_of_cancel_stops_its_own_leg(system, leg, sent, radio_stops):
    server = await system.start()
    radio, asking = await server.attach(ANN), server.start("RequestHistory", ANN)
    query = await radio.next("history_queries")
    await upload(radio, query, 2, last=False)
    await radio.send()
    await server.ask("CancelHistory", ANN, type=f"CANCELLATION_TYPE_{leg}")
    assert (result(await asking.to_end()), asking.numbers) == ("CANCELLED", sent)
    await upload(radio, query, 1)
    await radio.send()
    told = [(each.query_id, each.action) for each in radio.all("history_queries")]
    assert told == [(query.query_id, v1.HISTORY_ACTION_CANCEL)] * radio_stops
    radio.call.cancel()
    assert (await server.history(ANN)).numbers == [2, 1]


async def test_retention_is_enforced(system):
    server = await system.start()
    radio, asking = await server.attach(ANN), server.start("RequestHistory", ANN)
    await upload(radio, await radio.next("history_queries"), 1)
    await asking.to_end()
    await radio.send(at(2), at(3, BOB))
    resumption = (await server.subscribe(ANN, BOB)).resumption
    await radio.send(at(4))
    await system.save_buckets()
    server = await system.restart(store={"retention": "1s"})

    def leftovers(store):
        tables = (
            "lms_log WHERE kind = 1",
            "lms_index",
            "lms_uploads",
            "lms_latest WHERE length(data) > 0",
        )
        return [row for table in tables for row in store.db.run(f"SELECT 1 FROM {table}")]

    async def all_gone():
        return not await system.lms.runtime.committer.read(leftovers)

    await eventually(all_gone)
    assert not (await server.history(ANN)).reports
    assert (await server.last_known(ANN, BOB)).results == {ANN: "NO_FIX", BOB: "NO_FIX"}
    again = await server.subscribe(ANN, BOB, **resumption)
    await again.until(lambda: len(again.all("gaps")) == 2)
    assert not again.reports


async def test_the_pace_goes_to_the_radio(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach(ANN)
    asking = server.start("RequestHistory", ANN, pace=duration(2))
    assert seconds((await radio.next("history_queries")).pace) == 2
    asking.call.cancel()


async def test_the_radio_can_still_be_stopped_after_the_lms_has_been(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach(ANN)
    asking = server.start("RequestHistory", ANN)
    await radio.next("history_queries")
    await server.ask("CancelHistory", ANN, type="CANCELLATION_TYPE_LMS")
    await asking.to_end()
    answer = await server.ask("CancelHistory", ANN, type="CANCELLATION_TYPE_RADIO")
    assert word(answer.outcome.result) == "OK"
    assert (await radio.next("history_queries")).action == v1.HISTORY_ACTION_CANCEL
