"""The scripted partner passes our client, and catches careless ones."""

import asyncio
from contextlib import asynccontextmanager, suppress

import grpc
import pytest

from mcgw import v1
from mcgw.client import Client
from mcgw.conformance.cases import select
from mcgw.conformance.config import PartnerConfig
from mcgw.conformance.partner.judging import CLIENT_CASES, Record
from mcgw.conformance.partner.playing import play
from mcgw.conformance.partner.scripts import Visit
from mcgw.conformance.results import Run
from mcgw.model.errors import CallError
from mcgw.model.flows import REQUEST_LOCATION, SUBSCRIBE
from tests.conformance.reference import DOMAIN, faults_in, user


@asynccontextmanager
async def playing(keys, run):
    files = {"cert": keys.server.cert, "key": keys.server.key, "ca": keys.police.ca}
    config = PartnerConfig(listen="127.0.0.1:0", domain=DOMAIN, duration="3m", **files)
    stop, address = asyncio.Event(), asyncio.Future()
    partner = asyncio.create_task(play(config, CLIENT_CASES, run, stop, address.set_result))
    try:
        yield await address
    finally:
        stop.set()
        await partner


async def test_our_client_passes(keys):
    async def follow(name):
        """Until reports come after the script's trouble, or for eight messages."""
        seen, troubled = 0, name not in ("drop", "stall")
        async with client.subscribe([user(name)]) as stream:
            async for message in stream:
                troubled |= any(o.result == v1.RESULT_INTERRUPTED for o in message.outcomes)
                seen += troubled and bool(message.reports)
                if seen == (1 if name in ("drop", "stall") else 8):
                    return
        assert name == "expire"
        await asyncio.sleep(2.1)

    async def fail(name, caller):
        with pytest.raises(CallError):
            await caller.locate([user(name)])
        await asyncio.sleep(0 if name == "hang" else 5.1)

    run, files = Run(""), {"cert": keys.caller.cert, "key": keys.caller.key, "ca": keys.own.ca}
    async with (
        playing(keys, run) as address,
        Client(address, **files, timeout=60) as client,
        Client(address, **files, timeout=5) as hasty,
    ):
        await asyncio.gather(
            *map(follow, ("drop", "stall", "expire", "future", "large", "invalid")),
            fail("unavailable", client),
            fail("refuse", client),
            fail("hang", hasty),
        )
    assert faults_in(run) == []
    assert run.counts["passed"] == len(CLIENT_CASES)


async def test_a_careless_client_is_caught(keys):
    async def call(flow, name, most=1000, **fields):
        request, messages = flow.request(targets={"users": [name]}, **fields), []
        stream = channel.unary_stream(flow.path)(request.SerializeToString())
        with suppress(grpc.aio.AioRpcError):
            async for data in stream:
                messages.append(flow.response.FromString(data))
                if len(messages) == most:
                    stream.cancel()
                    break
        return messages

    async def resume_from_the_first_token(name):
        first = (await call(SUBSCRIBE, user(name)))[0]
        again = {"subscription_id": first.subscription_id, "resume_token": first.resume_token}
        await call(SUBSCRIBE, user(name), most=1, **again)

    run = Run("")
    async with playing(keys, run) as address:
        async with keys.own.route(keys.caller, address).open(address) as channel:
            await asyncio.gather(
                *(call(SUBSCRIBE, user(name), most=1) for name in ("future", "large", "invalid")),
                *(call(REQUEST_LOCATION, user("unavailable")) for _ in range(21)),
                *(call(REQUEST_LOCATION, user("refuse")) for _ in range(2)),
                *map(resume_from_the_first_token, ("drop", "expire")),
                call(REQUEST_LOCATION, "engine-1"),
            )
        await asyncio.sleep(0.1)
    verdicts = {each.case.name.removeprefix("client/"): each for each in run.verdicts}
    never_called = {"gives-up", "resumes-after-silence"}
    for name, verdict in verdicts.items():
        assert verdict.status == ("could_not_run" if name in never_called else "failed"), verdict
    assert "RequestLocation: targets.users[0]" in verdicts["requests-are-valid"].got
    assert verdicts["resumes-after-drop"].wanted == "the last resume token"


@pytest.mark.parametrize(
    ("name", "script", "waited", "status"),
    [
        ("resumes-after-drop", "drop", 9, "could_not_run"),
        ("resumes-after-drop", "drop", 11, "failed"),
        ("resumes-after-silence", "stall", 9, "could_not_run"),
        ("resumes-after-silence", "stall", 11, "failed"),
        ("gives-up", "hang", 39, "could_not_run"),
        ("gives-up", "hang", 41, "failed"),
    ],
)
def test_a_client_that_does_nothing_fails_once_it_has_had_time(name, script, waited, status):
    visit = Visit(SUBSCRIBE, v1.SubscribeRequest(), script, 0, began=100, struck=100)
    (case,), run = select(CLIENT_CASES, [f"client/{name}"]), Run("")
    with run.judging(case):
        case.check(Record([visit], closed=100 + waited))
    assert run.verdicts[0].status == status
