"""One call to the endpoint, with all that came back."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from mcgw import v1
from mcgw.conformance.cases import Mismatch, expect, expect_equal
from mcgw.model.flows import Flow, outcomes_of
from mcgw.transport import process

#: A peer that floods a stream cannot make the harness grow without end.
_MOST_BYTES = 64 << 20
_UNSETTLED = ("", "RESULT_PENDING", "RESULT_INTERRUPTED")


def name_of(enum: Any, number: int) -> str:
    return str(enum.Name(number)) if number in enum.values() else str(number)


def spell(outcomes: Iterable[v1.Outcome]) -> str:
    words = [
        f"{each.target}{each.via and f' via {each.via}'} {name_of(v1.Result, each.result)}"
        for each in outcomes
    ]
    return ", ".join(words) or "no outcome"


class Exchange:
    def __init__(
        self,
        channel: grpc.aio.Channel,
        flow: Flow,
        request: Any,
        patience: float,
        deadline: float | None = None,
    ) -> None:
        """`request` is a message, or the bytes to send in its place."""
        self.flow, self.request, self._patience = flow, request, patience
        self.messages: list[Any] = []
        #: For each message, the seconds from just before the call to its arrival.
        self.arrivals: list[float] = []
        #: All that the peer sent, statuses too.
        self.received = bytearray()
        #: The gRPC status's name, once the call has ended.
        self.code = self.details = ""
        self.error_info = error_details_pb2.ErrorInfo()
        self.bad_request = error_details_pb2.BadRequest()
        self.began = time.monotonic()
        self._changed = asyncio.Event()
        data = request if isinstance(request, bytes) else request.SerializeToString()
        method: Any = (channel.unary_stream if flow.streams else channel.unary_unary)(flow.path)
        self._call = method(data, timeout=deadline)
        self._reader = asyncio.create_task(self._read())

    @property
    def outcomes(self) -> list[v1.Outcome]:
        return [each for message in self.messages for each in outcomes_of(message)]

    def reports(self, user: str = "", since: int = 0) -> list[v1.Report]:
        """Of one user or all, from the message with the index `since` on."""
        found = (each for m in self.messages[since:] for each in getattr(m, "reports", ()))
        return [each for each in found if user in ("", each.user)]

    def live(self, user: str = "", since: int = 0) -> list[v1.Report]:
        return [each for each in self.reports(user, since) if not each.last_known]

    def states(self, user: str = "") -> list[v1.RadioState]:
        """Of one user or all."""
        found = (each for message in self.messages for each in getattr(message, "radios", ()))
        return [each for each in found if user in ("", each.user)]

    def result(self, target: str, via: str = "") -> str:
        """The name of the target's latest result; empty with none."""
        found = [each.result for each in self.outcomes if (each.target, each.via) == (target, via)]
        return name_of(v1.Result, found[-1]) if found else ""

    def index_of(self, target: str, result: str) -> int:
        """The first message that gives this result."""
        for index, message in enumerate(self.messages):
            for each in outcomes_of(message):
                if (each.target, name_of(v1.Result, each.result)) == (target, result):
                    return index
        raise Mismatch(f"{result} for {target}", self)

    def __str__(self) -> str:
        """Without positions, since reports are passed around."""
        state = f"status {self.code}" if self.code else "the call still open"
        state += f" ({self.details})" if self.details else ""
        if not self.messages:
            return f"no message, and {state}"
        return f"{spell(self.outcomes[-8:])}; {len(self.reports())} report(s); {state}"

    async def until(self, wanted: str, holds: Callable[[], object], extra: float = 0) -> None:
        """Wait for a condition. `extra` is the time that it takes by the contract."""
        limit = self._patience + extra
        try:
            async with asyncio.timeout(limit):
                while not holds():
                    expect(not self.code, wanted, self)
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise Mismatch(wanted, f"after {limit:g} s, {self}") from None

    async def first(self) -> Any:
        await self.until("a first message", lambda: self.messages)
        return self.messages[0]

    async def answered(self) -> None:
        """Wait for a first message or the end."""
        await self.until("an answer", lambda: self.messages or self.code)

    async def ended(self, *codes: str, extra: float = 0) -> "Exchange":
        """Wait for the end, with one of these statuses if any are given."""
        wanted = f"the call to end with status {' or '.join(codes)}" if codes else "the call to end"
        await self.until(wanted, lambda: self.code, extra)
        expect(not codes or self.code in codes, wanted, self)
        return self

    async def settled(self, target: str, *results: str, via: str = "") -> None:
        """Wait for a target's first real status, which must be one of these."""
        wanted = f"{' or '.join(results)} for {target}{via and f' via {via}'}"
        await self.until(wanted, lambda: self.result(target, via) not in _UNSETTLED)
        expect(self.result(target, via) in results, wanted, self)

    async def becomes(self, target: str, result: str, extra: float = 0) -> int:
        """Wait for a change of status. Returns the index of the message that brought it."""
        await self.until(f"{result} for {target}", lambda: self.result(target) == result, extra)
        return self.index_of(target, result)

    async def more(self, user: str, count: int = 1, extra: float = 0) -> list[v1.Report]:
        """Wait for so many new reports of a user."""
        since = len(self.messages)
        wanted = f"{count} more report(s) of {user}"
        await self.until(wanted, lambda: len(self.live(user, since)) >= count, extra)
        return self.live(user, since)

    def expect_outcomes(self, *wanted: tuple[str, str]) -> None:
        """Just these (target, result) pairs among the outcomes with no `via`, in any order."""
        got = [(o.target, name_of(v1.Result, o.result)) for o in self.outcomes if not o.via]
        expect_equal("outcomes", sorted(wanted), sorted(got))

    def expect_no_reports(self, user: str = "", since: int = 0, when: str = "") -> None:
        found = self.reports(user, since)
        wanted = f"no report{user and f' of {user}'} {when}".strip()
        expect(not found, wanted, f"{len(found)} of {', '.join(sorted({r.user for r in found}))}")

    async def close(self) -> None:
        self._call.cancel()
        await process.cancel(self._reader)

    async def _only_response(self) -> AsyncIterator[bytes]:
        yield await self._call

    async def _read(self) -> None:
        try:
            async for data in self._call if self.flow.streams else self._only_response():
                self.received += data
                if len(self.received) > _MOST_BYTES:
                    self.code, self.details = "RESOURCE_EXHAUSTED", "the harness read enough"
                    return
                self.messages.append(self.flow.response.FromString(data))
                self.arrivals.append(time.monotonic() - self.began)
                self._changed.set()
            self.code = "OK"
        except DecodeError:
            self.code, self.details = "INTERNAL", f"a message is no {self.flow.response.__name__}"
        except grpc.aio.AioRpcError as error:
            self._take_status(error)
        finally:
            self._call.cancel()
            self._changed.set()

    def _take_status(self, error: grpc.aio.AioRpcError) -> None:
        self.code, self.details = error.code().name, (error.details() or "")[:300]
        trailers: Any = error.trailing_metadata() or grpc.aio.Metadata()
        packed: bytes = trailers.get("grpc-status-details-bin") or b""
        if self.messages or packed:  # else the text is likely gRPC's own, made on this side
            self.received += (error.details() or "").encode(errors="replace") + packed
        try:
            for detail in status_pb2.Status.FromString(packed).details:
                _ = detail.Unpack(self.error_info) or detail.Unpack(self.bad_request)
        except DecodeError:
            self.details += " (with details that are no google.rpc.Status)"
