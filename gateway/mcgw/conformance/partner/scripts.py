"""Bad and awkward behaviour. A call gets a script by naming the user of that name.

A script is handed the responses that a well-behaved partner would give.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mcgw import v1
from mcgw.conformance.partner.service import Responses
from mcgw.model import flows
from mcgw.model.errors import CallError
from mcgw.model.flows import SUBSCRIBE, Flow

#: Field 1000, a varint, as a later version of the contract might have.
_LATER_FIELD = b"\xc0\x3e\x01"
_LATER_EVENT = 1000


@dataclass
class Visit:
    """One call of the client's, and what became of it. Times are monotonic."""

    flow: Flow
    request: Any
    script: str
    #: How many earlier calls of this RPC had the same script.
    earlier: int
    began: float = field(default_factory=time.monotonic)
    #: When the script did what it is about.
    struck: float | None = None
    ended: float | None = None
    #: The client gave the call up, by closing it or by its deadline.
    abandoned: bool = False
    #: Messages sent since the script struck.
    sent_since: int = 0
    subscription_id: str = ""
    last_token: bytes = b""

    def strike(self) -> None:
        self.struck = self.struck or time.monotonic()


Script = Callable[[Visit, Responses], Responses]


async def _opening(visit: Visit, responses: Responses) -> Responses:
    """All of a call that is not the first subscription; of that, as far as two reports."""
    count = 0
    async for response in responses:
        yield response
        count += len(getattr(response, "reports", ()))
        if visit.flow is SUBSCRIBE and not visit.earlier and count >= 2:
            visit.strike()
            return


async def drop(visit: Visit, responses: Responses) -> Responses:
    async for response in _opening(visit, responses):
        yield response
    if visit.struck:
        await asyncio.sleep(0.5)  # so that the last token has surely arrived
        raise CallError("UNAVAILABLE", "SCRIPTED", "the script drops this stream")


async def stall(visit: Visit, responses: Responses) -> Responses:
    async for response in _opening(visit, responses):
        yield response
    if visit.struck:
        await asyncio.Event().wait()


async def expire(visit: Visit, responses: Responses) -> Responses:
    if visit.flow is SUBSCRIBE and visit.request.resume_token:
        yield flows.answer(SUBSCRIBE, flows.targets_of(visit.request), v1.RESULT_EXPIRED)
        return
    async for response in _opening(visit, responses):
        yield response
    if visit.struck:
        yield flows.answer(SUBSCRIBE, flows.targets_of(visit.request), v1.RESULT_EXPIRED)


def _failing(code: str) -> Script:
    async def fail(visit: Visit, responses: Responses) -> Responses:
        visit.strike()
        raise CallError(code, "SCRIPTED", "the script fails every call for this user")
        yield

    return fail


async def hang(visit: Visit, responses: Responses) -> Responses:
    visit.strike()
    await asyncio.Event().wait()
    yield


async def future(visit: Visit, responses: Responses) -> Responses:
    async for response in responses:
        visit.strike()
        response.MergeFromString(_LATER_FIELD)
        for report in getattr(response, "reports", ()):
            report.MergeFromString(_LATER_FIELD)
            report.trigger = _LATER_EVENT
        yield response


async def large(visit: Visit, responses: Responses) -> Responses:
    async for response in responses:
        if not visit.struck and (reports := getattr(response, "reports", None)):
            visit.strike()
            reports.extend([reports[-1]] * (flows.MAX_BATCH_BYTES // (reports[-1].ByteSize() + 3)))
        yield response


async def invalid(visit: Visit, responses: Responses) -> Responses:
    async for response in responses:
        reports = getattr(response, "reports", None)
        if reports:
            visit.strike()
            good = reports[-1].SerializeToString()
            off_the_earth, timeless, stranger = (v1.Report.FromString(good) for _ in range(3))
            off_the_earth.locations[0].point.latitude = 91
            timeless.locations[0].ClearField("measure_time")
            stranger.user = "sip:stranger@conformance.invalid"
            reports.extend([off_the_earth, timeless, stranger])
        yield response


SCRIPTS: dict[str, Script] = {
    "drop": drop,
    "stall": stall,
    "expire": expire,
    "unavailable": _failing("UNAVAILABLE"),
    "refuse": _failing("PERMISSION_DENIED"),
    "hang": hang,
    "future": future,
    "large": large,
    "invalid": invalid,
}
