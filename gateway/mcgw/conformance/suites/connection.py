"""Pings, deadlines and calls that are given up."""

import asyncio
import time
from contextlib import suppress

import grpc

from mcgw.conformance.cases import EXTENSION, Suite, expect, preparing
from mcgw.conformance.suites.checks import OK
from mcgw.conformance.trial import Trial
from mcgw.model.flows import REQUEST_LOCATION, SUBSCRIBE

case = Suite("connection")

#: gRPC's servers hang up at the fourth ping that they do not allow.
_PINGING_SECONDS = 9.5


@case("pings-are-allowed", EXTENSION)
async def pings_are_allowed(t: Trial) -> None:
    """A connection with no call may be pinged every 2 s."""
    pinging = (
        ("grpc.keepalive_time_ms", 2000),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    )
    async with t.endpoint.dial(t.endpoint.credentials, *pinging) as channel:
        with preparing():
            await t.send(t.request(REQUEST_LOCATION, t.cast.unknown), channel=channel).ended("OK")
        ready, began = grpc.ChannelConnectivity.READY, time.monotonic()
        with suppress(TimeoutError):
            await asyncio.wait_for(channel.wait_for_state_change(ready), _PINGING_SECONDS)
        got = f"it closed after {time.monotonic() - began:.1f} s"
        expect(channel.get_state() == ready, "the connection to stay open", got)


@case("deadline-is-not-cut-short", EXTENSION)
async def deadline_is_not_cut_short(t: Trial) -> None:
    """A subscription with a deadline lasts until about then, and ends in no other way."""
    stream = await t.send(t.request(SUBSCRIBE, t.one), deadline=3).ended(extra=3)
    took = time.monotonic() - stream.began
    # A hop may keep a little of the time back, to report a failure in. A server that gives up
    # at the same moment as we do may be seen to reset the stream.
    fits = took >= 2.5 and stream.code in ("DEADLINE_EXCEEDED", "CANCELLED")
    expect(fits, "status DEADLINE_EXCEEDED after 3 s", f"after {took:.1f} s, {stream}")


@case("answer-within-deadline", EXTENSION)
async def answer_within_deadline(t: Trial) -> None:
    """A request with a deadline is answered like any other."""
    request = t.request(REQUEST_LOCATION, t.one, t.cast.unknown)
    answer = await t.send(request, deadline=t.config.patience).ended("OK")
    answer.expect_outcomes((t.one, OK), (t.cast.unknown, t.no_such_user))


@case("after-missed-deadlines", EXTENSION)
async def after_missed_deadlines(t: Trial) -> None:
    """Requests that run out of time do no harm to the next one."""
    for deadline in (0.001, 0.003, 0.01):
        await t.send(t.request(REQUEST_LOCATION, t.two), deadline=deadline).ended()
    (await t.locate(t.two)).expect_outcomes((t.two, OK))


@case("closing-spares-other-calls", EXTENSION)
async def closing_spares_other_calls(t: Trial) -> None:
    """A call that is given up takes no other call with it."""
    kept, closed = await t.following(t.two), await t.following(t.two)
    await closed.close()
    await kept.more(t.two, 2)
    await kept.settled(t.two, OK)


@case("streams-starve-no-request", EXTENSION)
async def streams_starve_no_request(t: Trial) -> None:
    """A request is answered while ten subscriptions are open."""
    for stream in [t.subscribe(t.two) for _ in range(10)]:
        await stream.settled(t.two, OK)
    (await t.locate(t.two)).expect_outcomes((t.two, OK))
