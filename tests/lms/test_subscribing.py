import asyncio
import time

import pytest

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.times import duration, seconds
from tests.lms.system import (
    ANN,
    BOB,
    CAT,
    CHIEF,
    CREW,
    DISPATCH,
    NOBODY,
    OPEN,
    numbers,
    report,
    rule,
)
from tests.support.processes import eventually


async def test_first_message_has_each_status_and_the_last_known_positions(system):
    server = await system.start()
    radio = await server.attach()
    await radio.send(report(ANN, 1))
    stream = await server.subscribe(ANN, BOB, NOBODY, by=DISPATCH)
    (first,) = stream.messages
    assert stream.results == {ANN: "OK", BOB: "OK", NOBODY: "UNKNOWN_TARGET"}
    assert [(each.user, each.last_known) for each in first.reports] == [(ANN, True)]
    assert first.requester.user == DISPATCH
    assert first.subscription_id and first.resume_token
    assert seconds(first.expire_time) > time.time()
    assert not (await server.subscribe(ANN, updates_only=True)).reports


async def test_interval_zero_brings_every_report_in_order(system):
    server = await system.start()
    stream, radio = await server.subscribe(ANN, BOB), await server.attach()
    for start in range(0, 30, 3):
        await radio.send(report(ANN, start), report(CAT, start + 1), report(BOB, start + 2))
    await stream.has(29)
    assert stream.numbers == [each for each in range(30) if each % 3 != 1]


async def test_an_interval_sends_the_newest_and_emergencies_ignore_it(system):
    server = await system.start()
    slow = await server.subscribe(ANN, interval=duration(3600))
    quick = await server.subscribe(ANN, interval=duration(0.2))
    radio = await server.attach()
    await radio.send(report(ANN, 1), report(ANN, 2), report(ANN, 3))
    assert (await quick.has(3)).numbers == [1, 3]
    await radio.send(report(ANN, 4, emergency=True), report(ANN, 5, emergency=True))
    assert (await slow.has(5)).numbers == [1, 4, 5]


async def test_what_an_interval_held_back_comes_after_resuming(system):
    server = await system.start()
    stream = await server.subscribe(ANN, BOB, interval=duration(3600))
    await (await server.attach()).send(report(ANN, 1), report(ANN, 2), report(BOB, 3))
    await stream.has(3)
    again = await server.subscribe(ANN, BOB, interval=duration(3600), **stream.resumption)
    await (await server.attach()).send(report(BOB, 4, emergency=True))
    assert sorted((await again.has(4)).numbers) == [2, 4]


async def test_resuming_after_a_restart_neither_loses_nor_repeats(system):
    server = await system.start()
    stream, radio = await server.subscribe(ANN, BOB), await server.attach()
    await radio.send(report(ANN, 1), report(BOB, 2))
    resumption = (await stream.has(2)).resumption
    await radio.send(report(ANN, 3), report(CAT, 4), report(BOB, 5))
    server = await system.restart()
    again = await server.subscribe(ANN, BOB, **resumption)
    await (await server.attach()).send(report(ANN, 6))
    assert (await again.has(6)).numbers == [3, 5, 6]
    assert not again.all("gaps")


async def test_attaching_without_a_token_replays_from_the_start_of_the_lease(system):
    server = await system.start()
    radio = await server.attach()
    await radio.send(report(ANN, 1))
    (await server.subscribe(ANN, subscription_id="mine", updates_only=True)).call.cancel()
    await radio.send(report(ANN, 2))
    again = await server.subscribe(ANN, BOB, subscription_id="mine", updates_only=True)
    assert (await again.has(2)).numbers == [2]
    assert again.results == {ANN: "OK", BOB: "NOT_SUBSCRIBED"}


async def test_an_emergency_overtakes_a_backlog_and_every_token_is_exact(system):
    server = await system.start()
    resumption = (await server.subscribe(ANN, BOB, CAT)).resumption
    sent = [report(BOB if each % 50 == 0 else ANN, each) for each in range(3500)]
    sent += [report(BOB, 3500, emergency=True), report(BOB, 3501), report(CAT, 3502)]
    await (await server.attach()).send(*sent)
    batches = []
    while sum(map(len, batches)) < len(sent):  # a new stream for each message
        stream = await server.subscribe(ANN, BOB, CAT, **resumption)
        await stream.until(lambda stream=stream: stream.reports)
        batches.append(stream.reports)
        resumption = stream.resumption
    assert 3500 in numbers(batches[0]) and len(batches) > 2
    for user in (ANN, BOB, CAT):
        got = [each for batch in batches for each in batch if each.user == user]
        assert numbers(got) == numbers(each for each in sent if each.user == user)


async def test_a_slow_reader_gets_the_latest_a_count_and_every_emergency(system):
    server = await system.start(subscriptions={"max_backlog": 200})
    slow, other = await server.subscribe(ANN, BOB), await server.subscribe(CAT)
    radio, padding, total = await server.attach(), ["x" * 128] * 4, 8000
    for start in range(0, total, 100):
        await radio.send(
            *(
                report(ANN, each, trigger_ids=padding, emergency=each % 1000 == 500)
                for each in range(start, start + 100)
            )
        )
    await radio.send(report(CAT, 1))
    await other.has(1)
    await slow.has(total - 1)
    gaps = slow.all("gaps")
    assert {(gap.user, gap.reason) for gap in gaps} == {(ANN, v1.GAP_REASON_SLOW_READER)}
    assert len(slow.reports) + sum(gap.skipped_reports for gap in gaps) == total
    assert slow.numbers == sorted(slow.numbers)
    assert set(range(500, total, 1000)) <= set(slow.numbers)


async def test_more_emergencies_than_memory_holds_wait_in_the_log(system):
    server = await system.start(subscriptions={"max_backlog": 10})
    stream, radio = await server.subscribe(ANN), await server.attach()
    await radio.send(*(report(ANN, each, emergency=True) for each in range(3500)))
    assert (await stream.has(3499)).numbers == list(range(3500))


@pytest.mark.parametrize("window", ["0s", "50ms"])
async def test_beyond_the_replay_window_come_a_gap_and_the_latest_position(system, window):
    server = await system.start(subscriptions={"replay_window": window})
    resumption = (await server.subscribe(ANN)).resumption
    await (await server.attach()).send(report(ANN, 1), report(ANN, 2))
    await asyncio.sleep(0.1)
    again = await (await server.subscribe(ANN, **resumption)).has(2)
    assert [(gap.user, gap.reason) for gap in again.all("gaps")] == [
        (ANN, v1.GAP_REASON_REPLAY_WINDOW)
    ]
    assert again.numbers == [2] and again.reports[0].last_known


async def test_a_replay_obeys_the_rules_and_restrictions_of_today(system):
    server = await system.start()
    resumption = (await server.subscribe(ANN, BOB, CAT)).resumption
    await (await server.attach()).send(report(ANN, 1), report(BOB, 2), report(CAT, 3))
    await server.restrict(ANN)
    system.reload(rules=[*OPEN, rule("not bob", "deny", targets=BOB)])
    again = await (await server.subscribe(ANN, BOB, CAT, **resumption)).has(3)
    assert again.numbers == [3]
    assert again.results == {ANN: "RESTRICTED", BOB: "DENIED", CAT: "OK"}


async def test_a_token_works_only_for_its_owner(system):
    server = await system.start()
    resumption = (await server.subscribe(ANN, by=DISPATCH)).resumption
    damaged = {**resumption, "resume_token": resumption["resume_token"][:-1] + b"\x07"}
    partner = {"requester": {"user": DISPATCH, "system": "police"}}
    for caller, fields in (
        (server, {**resumption, "by": BOB}),
        (server, {**resumption, "by": DISPATCH, "subscription_id": "another"}),
        (server, {**damaged, "by": DISPATCH}),
        (system.caller("gateway"), {**resumption, **partner}),
    ):
        with pytest.raises(CallError) as refused:
            await caller.subscribe(ANN, **fields)
        assert refused.value.violations[0][0] == "resume_token"


async def test_cancel_ends_one_target_at_a_time(system):
    server = await system.start()
    stream, radio = await server.subscribe(ANN, BOB), await server.attach()
    expected = {ANN: "OK", CAT: "NOT_SUBSCRIBED", NOBODY: "UNKNOWN_TARGET"}
    assert await server.cancel(ANN, CAT, NOBODY) == expected
    await radio.send(report(ANN, 1), report(BOB, 2))
    assert (await stream.has(2)).numbers == [2]
    assert await server.cancel(ANN, BOB) == {ANN: "NOT_SUBSCRIBED", BOB: "OK"}
    assert (await stream.to_end()).results == {ANN: "CANCELLED", BOB: "CANCELLED"}


async def test_resuming_never_undoes_a_cancel(system):
    server = await system.start()
    resumption = (await server.subscribe(ANN, BOB)).resumption
    assert await server.cancel(ANN) == {ANN: "OK"}
    server = await system.restart()
    await (await server.attach()).send(report(ANN, 1), report(BOB, 2))
    for fields in (resumption, {"subscription_id": resumption["subscription_id"]}):
        again = await (await server.subscribe(ANN, BOB, **fields)).has(2)
        assert (again.results, again.numbers) == ({ANN: "CANCELLED", BOB: "OK"}, [2])


async def test_cancelling_for_another_is_a_right_of_its_own(system):
    rules = [
        rule("all subscribe", actions="subscribe"),
        rule("partners", direction="inbound"),
        rule("cat supervises", actions="cancel_other", requesters=CAT),
    ]
    server, foreign = await system.start(rules=rules), "sip:desk@police.example"
    gateway = system.caller("gateway")
    ours = await server.subscribe(ANN, by=DISPATCH)
    theirs = await gateway.subscribe(ANN, requester={"user": foreign, "system": "police"})
    assert await server.cancel(ANN, by=BOB, subscriber=DISPATCH) == {ANN: "DENIED"}
    assert await server.cancel(ANN, by=BOB) == {ANN: "NOT_SUBSCRIBED"}
    rail = {"requester": {"user": foreign, "system": "rail"}}
    assert await gateway.cancel(ANN, **rail) == {ANN: "NOT_SUBSCRIBED"}
    whose = {"subscriber": foreign, "subscriber_system": "police"}
    assert await gateway.cancel(ANN, **rail, **whose) == {ANN: "DENIED"}
    assert await server.cancel(ANN, by=CAT, subscriber=DISPATCH) == {ANN: "OK"}
    assert await server.cancel(ANN, by=CAT, **whose) == {ANN: "OK"}
    for stream in (ours, theirs):
        assert (await stream.to_end()).results == {ANN: "CANCELLED"}


async def test_an_abandoned_lease_expires_and_an_attached_one_does_not(system):
    server = await system.start(subscriptions={"max_lease": "100ms"})
    kept = await server.subscribe(BOB, lease_duration=duration(3600))
    resumption = (await server.subscribe(ANN)).resumption
    await eventually(lambda: len(system.lms.runtime.records.all("lease")) == 1)
    again = await server.ask("Subscribe", ANN, **resumption)
    assert again.results == {ANN: "EXPIRED"}
    await server.subscribe(ANN, subscription_id=resumption["subscription_id"])
    assert (await server.ask("Subscribe", ANN, **resumption)).results == {ANN: "EXPIRED"}
    await (await server.attach()).send(report(BOB, 1))
    await kept.has(1)


async def test_a_subscription_follows_an_alias_and_a_group(system):
    server = await system.start()
    radio = await server.attach()
    await radio.send(report(BOB, 1))
    await server.update("ACTIVATE_ALIAS", ANN, functional_alias=CHIEF)
    await server.update("AFFILIATE", ANN, group=CREW)
    stream = await server.subscribe(aliases=[CHIEF], groups=[CREW])
    assert stream.results == {CHIEF: "OK", CREW: "OK", (ANN, CHIEF): "OK", (ANN, CREW): "OK"}
    await radio.send(report(ANN, 2))
    await stream.has(2)
    await server.update("TAKE_OVER_ALIAS", BOB, functional_alias=CHIEF)
    await radio.send(report(ANN, 3), report(BOB, 4))
    await stream.has(4)
    await server.update("DEAFFILIATE", ANN, group=CREW)
    await radio.send(report(ANN, 5), report(BOB, 6))
    await stream.has(6)
    assert [
        (n, r.functional_aliases, r.groups)
        for n, r in zip(stream.numbers, stream.reports, strict=True)
    ] == [
        (2, [CHIEF], [CREW]),
        (1, [CHIEF], []),
        (3, [], [CREW]),
        (4, [CHIEF], []),
        (6, [CHIEF], []),
    ]
    assert stream.results[ANN, CHIEF] == stream.results[ANN, CREW] == "LEFT"
    assert await server.cancel(aliases=[CHIEF], groups=[CREW]) == {CHIEF: "OK", CREW: "OK"}
    await stream.to_end()


async def test_a_replay_says_who_left_and_holds_no_track_from_before_joining(system):
    server = await system.start()
    await server.update("ACTIVATE_ALIAS", ANN, functional_alias=CHIEF)
    resumption, radio = (await server.subscribe(aliases=[CHIEF])).resumption, await server.attach()
    await radio.send(report(BOB, 1), report(BOB, 2), report(ANN, 5))
    await server.update("TAKE_OVER_ALIAS", BOB, functional_alias=CHIEF)
    await radio.send(report(BOB, 3), report(ANN, 4))
    again = await (await server.subscribe(aliases=[CHIEF], **resumption)).has(3)
    # The leaver's report is replayed. The newcomer's position on joining has been overtaken.
    assert again.numbers == [5, 3]
    assert again.results == {CHIEF: "OK", (BOB, CHIEF): "OK", (ANN, CHIEF): "LEFT"}
    assert not again.all("gaps")


async def test_heartbeats_come_on_an_idle_stream(on_sqlite):
    server = await on_sqlite.start(heartbeat="100ms")
    stream, radio = await server.subscribe(ANN), await server.attach()
    for each in (stream, radio):
        assert seconds(each.messages[0].heartbeat_interval) == pytest.approx(0.1)
        assert not (await each.read()).ListFields() or each.messages[-1].resume_token
        assert not each.ended


async def test_a_large_opening_spans_messages_and_can_be_resumed(on_sqlite):
    server = await on_sqlite.start()
    users = [f"sip:u{each}@fire.example" for each in range(3000)]
    padding = ["x" * 128] * 4
    await (await server.attach()).send(
        *(report(user, each, trigger_ids=padding) for each, user in enumerate(users))
    )
    stream = await server.subscribe(*users)
    assert len(stream.results) == len(users) > len(stream.reports) > 0
    again = await server.subscribe(*users, **stream.resumption)
    await again.until(lambda: len(again.reports) + len(stream.reports) >= len(users))
    assert sorted(stream.numbers + again.numbers) == list(range(len(users)))
