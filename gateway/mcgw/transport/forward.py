"""Passing a call to the next hop, so that its failure costs only its own targets."""

import asyncio
import random
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.flows import (
    SUBSCRIBE,
    Flow,
    ResultCode,
    answer,
    outcomes_of,
    target_of,
    targets_of,
)
from mcgw.transport import logs
from mcgw.transport.follower import Follower
from mcgw.transport.link import Link
from mcgw.transport.listener import Call

#: Allowed to a call that should end by itself, where the caller set no deadline.
DEFAULT_TIMEOUT = 15.0
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 1.5

_RESULTS = {
    "PERMISSION_DENIED": v1.RESULT_DENIED,
    "UNIMPLEMENTED": v1.RESULT_UNSUPPORTED,
    "RESOURCE_EXHAUSTED": v1.RESULT_OVER_LIMIT,
    "UNAVAILABLE": v1.RESULT_UNAVAILABLE,
    "UNAUTHENTICATED": v1.RESULT_UNAVAILABLE,
    "DEADLINE_EXCEEDED": v1.RESULT_UNAVAILABLE,
    "CANCELLED": v1.RESULT_UNAVAILABLE,
}
# Asking again will not change these.
_FINAL = {"PERMISSION_DENIED", "UNIMPLEMENTED", "INVALID_ARGUMENT", "FAILED_PRECONDITION"}


def _result_of(link: Link, error: CallError) -> ResultCode:
    """What the caller is told. The upstream's own words go to our log, and no further."""
    key = f"{link.name} {error.reason}"
    logs.recurring("upstream failed", key, link=link.name, code=error.code, reason=error.reason)
    return _RESULTS.get(error.code, v1.RESULT_FAILED)


async def forward(link: Link, flow: Flow, request: Any, call: Call) -> AsyncGenerator[Any, None]:
    """The upstream's responses; then, if it left any target without an outcome, those."""
    waiting = dict.fromkeys(targets_of(request))
    result = v1.RESULT_FAILED
    timeout = call.budget(None if flow.lasting else DEFAULT_TIMEOUT)
    try:
        async with aclosing(link.call(flow, request, timeout, call.request_id)) as responses:
            async for response in responses:
                for outcome in outcomes_of(response):
                    if not outcome.via:
                        waiting.pop(target_of(outcome), None)
                yield response
                if not waiting and not flow.streams:
                    break
    except CallError as error:
        result = _result_of(link, error)
    if waiting:
        yield answer(flow, waiting, result)


async def follow(
    link: Link,
    request: v1.SubscribeRequest | Follower,
    request_id: str = "",
    *,
    strict: bool = False,
) -> AsyncGenerator[v1.SubscribeResponse, None]:
    """A subscription that outlives its connections. The request needs a subscription ID.

    When the stream breaks, this says RESULT_INTERRUPTED for each active target and attaches again
    with the last token. It reads only as fast as it is read, so a backlog stays at the owner.
    With `strict`, a call that fails for good, or before any answer, raises CallError instead of
    giving each target an outcome.
    """
    follower = request if isinstance(request, Follower) else Follower(request)
    del request
    delay = _FIRST_DELAY
    while not follower.finished:
        planned = False
        try:
            async with aclosing(link.call(SUBSCRIBE, follower.attach(), None, request_id)) as calls:
                async for response in calls:
                    if follower.answered and not response.outcomes:
                        delay = _FIRST_DELAY  # it has held for more than its first message
                    follower.receive(response)
                    yield response
                    del response
                    if follower.finished:
                        return
        except CallError as error:
            hopeless = error.code in _FINAL or error.reason == "CLOSED"
            if strict and (hopeless or not follower.answered or error.code == "UNAUTHENTICATED"):
                raise
            planned = error.reason in ("MOVED", "DRAINING") and delay == _FIRST_DELAY
            result = v1.RESULT_UNAVAILABLE if planned else _result_of(link, error)
            is_new = not (follower.answered or follower.token)
            if hopeless or (result == v1.RESULT_OVER_LIMIT and is_new):
                yield follower.give_up(result)
                return
        if not planned:
            if notice := follower.interrupt():
                yield notice
            await asyncio.sleep(delay * random.uniform(0.5, 1))
        delay = min(delay * 2, _LONGEST_DELAY)
