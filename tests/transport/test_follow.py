import asyncio
import itertools
import random
from contextlib import aclosing

import pytest

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.flows import SUBSCRIBE, USER, answer
from mcgw.transport import forward
from mcgw.transport.forward import follow
from tests.support.peers import ANN, BOB, Feed, failure_of, results, subscription
from tests.support.processes import eventually

DOWN = CallError("UNAVAILABLE", "UNAVAILABLE", "down")


def says(result, *users):
    return answer(SUBSCRIBE, [(USER, user) for user in users], result)


class Scripted:
    """A link whose calls each play one list of messages and errors."""

    name = "scripted"

    def __init__(self, *calls):
        self._calls, self.requests = iter(calls), []

    async def call(self, flow, request, timeout, request_id):
        self.requests.append(flow.request.FromString(request))
        for step in next(self._calls):
            if isinstance(step, Exception):
                raise step
            yield step


@pytest.fixture
def pauses(monkeypatch):
    taken = []

    async def sleep(length):
        taken.append(length)

    monkeypatch.setattr(forward, "asyncio", type("Clock", (), {"sleep": sleep}))
    return taken


async def test_cuts_lose_nothing_and_repeat_nothing(net):
    feed, dice, got, states = Feed(), random.Random(1), [], []
    relay = await net.relay(await net.listen(feed))
    for _ in range(600):
        feed.publish()
    cuts = set(dice.sample(range(500), 4))
    async with aclosing(follow(net.link(relay), subscription())) as stream:
        async for message in stream:
            states += results(message).values()
            for report in message.reports:
                got.append(int(report.ue_label))
                if got[-1] in cuts:
                    relay.cut()
                    asyncio.get_running_loop().call_later(0.05, relay.restore)
            if len(got) == 600:
                break
    assert got == list(range(600))
    assert states[:3] == [v1.RESULT_OK, v1.RESULT_INTERRUPTED, v1.RESULT_OK]


async def test_a_drain_moves_the_stream_without_an_interruption(net):
    feed = Feed()
    first, second = await net.listen(feed), await net.listen(feed)
    stream = await net.hold(follow(net.link(first, second), subscription()))
    feed.publish()
    await anext(stream)
    await first.stop()
    feed.publish()
    assert results(await anext(stream)) == {ANN: v1.RESULT_OK}
    assert [report.ue_label for report in (await anext(stream)).reports] == ["1"]
    assert second.open_calls == 1


async def test_a_broken_promise_of_heartbeats_is_an_interruption(net):
    feed = Feed(heartbeat=0.1)
    relay = await net.relay(await net.listen(feed))
    stream = await net.hold(follow(net.link(relay), subscription()))
    relay.stall()
    while not (message := await anext(stream)).outcomes:
        pass
    assert results(message) == {ANN: v1.RESULT_INTERRUPTED}
    relay.restore()
    assert results(await anext(stream)) == {ANN: v1.RESULT_OK}
    await eventually(lambda: feed.open == 1)


async def test_a_slow_reader_is_not_taken_for_a_silent_server(net):
    feed = Feed(heartbeat=0.2)
    stream = await net.hold(follow(net.link(await net.listen(feed)), subscription()))
    await asyncio.sleep(1)
    assert not (await anext(stream)).outcomes
    assert len(feed.requests) == 1


async def test_resuming_never_asks_for_an_ended_target_again(pauses):
    link = Scripted(
        [says(v1.RESULT_OK, ANN, BOB), v1.SubscribeResponse(resume_token=b"7"), DOWN],
        [says(v1.RESULT_OK, ANN, BOB), says(v1.RESULT_CANCELLED, ANN), DOWN],
        [says(v1.RESULT_CANCELLED, BOB)],
    )
    heard = [results(message) async for message in follow(link, subscription(ANN, BOB))]
    assert heard[-2:] == [{BOB: v1.RESULT_INTERRUPTED}, {BOB: v1.RESULT_CANCELLED}]
    last = link.requests[-1]
    assert (last.targets.users, last.resume_token, last.subscription_id) == ([BOB], b"7", "s")


async def test_a_member_that_leaves_does_not_end_the_same_user_named_directly(pauses):
    left = says(v1.RESULT_LEFT, ANN)
    left.outcomes[0].via = "sip:crew@fire.example"
    link = Scripted([left, DOWN], [says(v1.RESULT_EXPIRED, ANN)])
    assert len([message async for message in follow(link, subscription())]) == 3


async def test_back_off_grows_to_a_cap_with_jitter_and_starts_over(pauses):
    healthy = [says(v1.RESULT_OK, ANN), v1.SubscribeResponse(), DOWN]
    link = Scripted(*[[DOWN]] * 20, healthy, [says(v1.RESULT_EXPIRED, ANN)])
    heard = [result async for m in follow(link, subscription()) for result in results(m).values()]
    assert heard.count(v1.RESULT_INTERRUPTED) == 2
    assert pauses[0] <= 0.1 and pauses[-1] <= 0.1
    assert all(0.75 <= pause <= 1.5 for pause in pauses[4:20])
    assert len(set(pauses[4:20])) > 1


async def test_a_server_that_drains_or_ends_for_ever_is_not_hammered(pauses):
    draining = [CallError("UNAVAILABLE", "DRAINING", "")]
    calls = itertools.islice(itertools.cycle([draining, [says(v1.RESULT_OK, ANN)]]), 10)
    link = Scripted(*calls, [says(v1.RESULT_EXPIRED, ANN)])
    assert [message async for message in follow(link, subscription())]
    assert len(pauses) == 9
    assert pauses[-1] >= 0.75


async def test_a_final_refusal_ends_the_targets_or_raises(pauses):
    refusal = [CallError("PERMISSION_DENIED", "NO", "no")]
    heard = [results(message) async for message in follow(Scripted(refusal), subscription())]
    assert heard == [{ANN: v1.RESULT_DENIED}]
    for script in (refusal, [DOWN]):
        assert await failure_of(follow(Scripted(script), subscription(), strict=True)) is script[0]
