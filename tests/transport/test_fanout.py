import asyncio
from contextlib import aclosing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.flows import MAX_BATCH_BYTES, SUBSCRIBE, USER, answer, outcome
from mcgw.transport.fanout import Merge, Subscription, merged, pack_tokens, unpack_tokens
from tests.support.peers import ANN, BOB, results, subscription

OK = v1.RESULT_OK


def said(user, result=OK, **fields):
    message = answer(SUBSCRIBE, [(USER, user)], result)
    message.MergeFrom(v1.SubscribeResponse(**fields))
    return message


def branch(whole, user, *messages):
    """A branch that says these, and then whatever is put in the queue that is returned."""
    queue = asyncio.Queue()
    for message in messages:
        queue.put_nowait(message)

    async def source():
        while message := await queue.get():
            yield message

    def attach(request, late):
        queue.request = request
        queue.late = late
        return source()

    whole.branch(user, [(USER, user)], attach)
    return queue


@given(st.dictionaries(st.from_regex("[a-z]{0,63}", fullmatch=True), st.binary(), max_size=4))
def test_tokens_survive_packing(tokens):
    assert unpack_tokens(pack_tokens(tokens)) == tokens


@pytest.mark.parametrize("token", [b"x", b"\1\xff\xff\xff\xffa", b"\1\0\0\0\0\xff"])
def test_a_made_up_token_is_a_field_error(token):
    with pytest.raises(FieldError, match="resume_token"):
        unpack_tokens(token)


async def test_the_first_message_speaks_for_every_target():
    requester = v1.Requester(user="sip:dispatch@police.example", system="police")
    whole = Subscription(subscription(ANN, BOB, subscription_id="", requester=requester))
    whole.settle([outcome((USER, "sip:x@y.example"), v1.RESULT_DENIED)])
    branch(whole, ANN, said(ANN, expire_time={"seconds": 9}, requester={"user": "sip:in@side"}))
    branch(whole, BOB, said(BOB, expire_time={"seconds": 5}, heartbeat_interval={"nanos": 1}))
    async with aclosing(whole.stream()) as stream:
        first = await anext(stream)
    assert results(first) == {"sip:x@y.example": v1.RESULT_DENIED, ANN: OK, BOB: OK}
    assert first.requester == v1.Requester(user=requester.user)
    assert first.subscription_id
    assert (first.expire_time.seconds, first.heartbeat_interval.ToNanoseconds()) == (5, 4e9)


async def test_a_straggler_is_pending_and_holds_nobody_up():
    whole = Subscription(subscription(ANN, BOB))
    branch(whole, ANN, said(ANN))
    late = branch(whole, BOB)
    async with aclosing(whole.stream()) as stream:
        assert results(await anext(stream)) == {ANN: OK, BOB: v1.RESULT_PENDING}
        late.put_nowait(said(BOB, subscription_id="theirs"))
        assert await anext(stream) == said(BOB)


async def test_the_end_of_a_target_never_shares_a_message_with_its_reports():
    whole = Subscription(subscription(ANN, BOB))
    opening = said(ANN, reports=[v1.Report(user=ANN)], resume_token=b"1")
    branch(whole, ANN, opening, said(ANN, v1.RESULT_CANCELLED, resume_token=b"2"))
    branch(whole, BOB)
    async with aclosing(whole.stream()) as stream:
        first, second = await anext(stream), await anext(stream)
    assert (results(first)[ANN], unpack_tokens(first.resume_token)) == (OK, {ANN: b"1"})
    assert (results(second), len(second.reports)) == ({ANN: v1.RESULT_CANCELLED}, 0)


async def test_large_openings_are_not_joined_past_the_message_limit():
    users = [f"sip:u{number}@fire.example" for number in range(6)]
    whole = Subscription(subscription(*users))
    for user in users:
        branch(whole, user, said(user, reports=[v1.Report(ue_label="x" * 900_000)]), None)
    messages = [message async for message in whole.stream()]
    assert max(message.ByteSize() for message in messages) < MAX_BATCH_BYTES
    assert sum(len(message.reports) for message in messages) == 6


async def test_a_token_covers_only_what_was_sent_and_comes_back_to_its_branch():
    whole = Subscription(subscription(ANN, BOB))
    for user in (ANN, BOB):
        news = v1.SubscribeResponse(reports=[v1.Report(user=user)], resume_token=b"1")
        branch(whole, user, said(user, resume_token=b"0"), news)
    async with aclosing(whole.stream()) as stream:
        await anext(stream)
        await asyncio.sleep(0.01)  # both have news now
        message = await anext(stream)
    again = Subscription(subscription(ANN, BOB, resume_token=message.resume_token))
    tokens = {user: branch(again, user).request.resume_token for user in (ANN, BOB)}
    assert tokens == {ANN: b"0", BOB: b"0", message.reports[0].user: b"1"}


async def test_only_a_branch_that_the_token_lacks_is_late():
    assert not branch(Subscription(subscription(ANN)), ANN).late
    again = Subscription(subscription(ANN, BOB, resume_token=pack_tokens({ANN: b"0"})))
    assert [branch(again, user).late for user in (ANN, BOB)] == [False, True]


async def test_an_idle_stream_carries_heartbeats_and_ends_with_its_branches():
    whole = Subscription(subscription(), heartbeat=0.05)
    queue = branch(whole, ANN, said(ANN), v1.SubscribeResponse(resume_token=b"9"))
    stream = whole.stream()
    await anext(stream)
    beats = [await anext(stream) for _ in range(3)]
    assert beats[-1] == v1.SubscribeResponse(resume_token=pack_tokens({ANN: b"9"}))
    queue.put_nowait(None)
    assert len([message async for message in stream]) <= 1


async def test_a_source_is_read_only_as_fast_as_it_is_taken_and_closed_at_the_end():
    read, closed = [], []

    async def count(name):
        try:
            while True:
                read.append(name)
                yield name
        finally:
            closed.append(name)

    async with aclosing(merged({name: count(name) for name in "ab"})) as stream:
        assert sorted([(await anext(stream))[0] for _ in range(4)]) == list("aabb")
        await asyncio.sleep(0.01)
    assert (len(read), sorted(closed)) == (6, ["a", "b"])


async def test_a_dropped_name_can_be_added_again_and_a_failure_is_raised():
    async def source(value):
        yield value
        raise LookupError

    async with aclosing(Merge()) as merge:
        merge.add("a", source("old"))
        await asyncio.sleep(0)
        merge.drop("a")
        merge.add("a", source("new"))
        assert await merge.next() == ("a", "new")
        with pytest.raises(LookupError):
            while not merge.finished:
                await merge.next()
