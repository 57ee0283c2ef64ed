"""Several upstream streams as one, with no queue: each waits until its message is taken.

Every generator on a subscription's way lets go of a message once it has passed it on. Else each
of thousands of idle streams would hold its last one.
"""

import asyncio
import secrets
import struct
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any, Generic, TypeVar

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.flows import (
    MAX_BATCH_BYTES,
    SUBSCRIBE,
    Target,
    echo,
    has_news,
    outcome,
    with_targets,
)
from mcgw.model.times import duration, seconds
from mcgw.transport import process
from mcgw.transport.options import HEARTBEAT

T = TypeVar("T")

#: Once one system has answered, the first message waits this long for the others.
_STRAGGLER_SECONDS = 0.5


class Merge(Generic[T]):
    """One reader task for each source, and a timeout on our own wait rather than on a read."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._readers: dict[str, asyncio.Task[None]] = {}
        self._ready: list[tuple[str, T, asyncio.Future[None]]] = []  # at most two a source
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0
        self._failure: BaseException | None = None

    @property
    def finished(self) -> bool:
        return not (self._readers or self._ready or self._failure)

    def add(self, name: str, source: AsyncGenerator[T, None]) -> None:
        reader = self._readers[name] = self._loop.create_task(self._read(name, source))
        reader.add_done_callback(partial(self._ended, name))

    def drop(self, name: str) -> None:
        if reader := self._readers.get(name):
            reader.cancel()
        self._ready = [entry for entry in self._ready if entry[0] != name]

    def restart(self, name: str, source: AsyncGenerator[T, None]) -> None:
        """Read another source under this name. What the old one has given is kept."""
        if reader := self._readers.get(name):
            reader.cancel()
        self.add(name, source)

    def put_back(self, name: str, message: T) -> None:
        """Undo `next`."""
        self._ready.insert(0, (name, message, self._loop.create_future()))

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def next(self, until: float | None = None) -> tuple[str, T] | None:
        """A source's name and message. None when woken, or by `until` (monotonic) at the latest."""
        if not self._ready and self._readers and not self._failure:
            # An earlier timer is left to fire: a spare wake-up is cheaper than a timer a message.
            if until is not None and (self._timer is None or until < self._timer_due):
                if self._timer:
                    self._timer.cancel()
                self._timer_due = until
                self._timer = self._loop.call_later(
                    max(until - time.monotonic(), 0.001), self._ring
                )
            self._waiter = self._loop.create_future()
            await self._waiter
        if self._failure:
            raise self._failure
        if not self._ready:
            return None
        name, message, taken = self._ready.pop(0)
        if not taken.done():
            taken.set_result(None)
        return name, message

    async def aclose(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._readers:
            await process.cancel(*self._readers.values())

    async def _read(self, name: str, source: AsyncGenerator[T, None]) -> None:
        async with aclosing(source):
            async for message in source:
                taken = self._loop.create_future()
                self._ready.append((name, message, taken))
                self.wake()
                del message
                await taken

    def _ended(self, name: str, reader: asyncio.Task[None]) -> None:
        if self._readers.get(name) is reader:  # the name may have been dropped and added again
            del self._readers[name]
        if not reader.cancelled():
            self._failure = reader.exception() or self._failure
        self.wake()

    def _ring(self) -> None:
        self._timer = None
        self.wake()


async def merged(
    sources: Mapping[str, AsyncGenerator[T, None]],
) -> AsyncGenerator[tuple[str, T], None]:
    """Each message with its source's name, as it comes."""
    if len(sources) == 1:
        ((name, source),) = sources.items()
        async with aclosing(source):
            async for message in source:
                yield name, message
        return
    async with aclosing(Merge[T]()) as merge:
        for name, source in sources.items():
            merge.add(name, source)
        while not merge.finished:
            if entry := await merge.next():
                yield entry


def pack_tokens(tokens: Mapping[str, bytes]) -> bytes:
    """The branches' resume tokens as one."""
    return b"".join(
        struct.pack(">BI", len(name), len(token)) + name.encode("ascii") + token
        for name, token in tokens.items()
    )


def unpack_tokens(data: bytes) -> dict[str, bytes]:
    tokens, at = {}, 0
    try:
        while at < len(data):
            name_size, size = struct.unpack_from(">BI", data, at)
            name, token = struct.unpack_from(f"{name_size}s{size}s", data, at + 5)
            tokens[name.decode("ascii")] = token
            at += 5 + name_size + size
    except (struct.error, UnicodeDecodeError):
        raise FieldError("resume_token", "was not given to this requester") from None
    return tokens


def _too_large(first: v1.SubscribeResponse, second: v1.SubscribeResponse) -> bool:
    return first.ByteSize() + second.ByteSize() > MAX_BATCH_BYTES


class Subscription:
    """One Subscribe stream out of several branches, each of which owns some of its targets.

    It composes the first message, joins the branches' tokens and keeps the heartbeat. A subclass
    may screen what passes, and add messages of its own.
    """

    def __init__(self, request: v1.SubscribeRequest, heartbeat: float = HEARTBEAT) -> None:
        request.subscription_id = request.subscription_id or secrets.token_urlsafe(12)
        self.request = request
        self.merge: Merge[v1.SubscribeResponse] = Merge()
        self.tokens = unpack_tokens(request.resume_token)
        self._heartbeat = heartbeat
        self._sources: dict[str, AsyncGenerator[v1.SubscribeResponse, None]] = {}
        self._unanswered: dict[str, Sequence[Target]] = {}
        self._settled: list[v1.Outcome] = []

    def branch(
        self,
        name: str,
        targets: Sequence[Target],
        attach: Callable[[v1.SubscribeRequest, bool], AsyncGenerator[v1.SubscribeResponse, None]],
    ) -> None:
        """`attach` is given the request for these targets, with this branch's own token.

        It is also told whether the subscription has been under way without this branch's answer.
        """
        request = with_targets(self.request, targets)
        request.resume_token = self.tokens.get(name, b"")
        self._sources[name] = attach(request, bool(self.tokens) and name not in self.tokens)
        self._unanswered[name] = targets

    def settle(self, outcomes: Iterable[v1.Outcome]) -> None:
        """Outcomes that need no branch, for the first message."""
        self._settled.extend(outcomes)

    def screen(self, name: str, message: v1.SubscribeResponse) -> v1.SubscribeResponse:
        """Called as a branch's message is taken, which is just before it is sent."""
        return message

    def own_message(self) -> v1.SubscribeResponse | None:
        """Called before each wait. `merge.wake()` ends a wait."""
        return None

    def must_wait(self, name: str) -> bool:
        """Whether a branch's message has to wait for `own_message`."""
        return False

    def token(self) -> bytes:
        return pack_tokens(self.tokens)

    def next_due(self) -> float:
        """The monotonic time by which `own_message` must be called again."""
        return float("inf")

    async def stream(self) -> AsyncGenerator[v1.SubscribeResponse, None]:
        async with aclosing(self.merge):
            for name, source in self._sources.items():
                self.merge.add(name, source)
            message: Any = await self._first_message()
            del self._sources, self._unanswered, self._settled
            while True:
                message.resume_token = self.token()
                yield message
                entry = None
                beat_due = time.monotonic() + self._heartbeat
                while (message := self.own_message()) is None:
                    if self.merge.finished:
                        return
                    if entry := await self.merge.next(min(beat_due, self.next_due())):
                        if self.must_wait(entry[0]):
                            self.merge.put_back(*entry)
                            continue
                        message = self._take(*entry)
                        if has_news(message) or message.HasField("gateway_context"):
                            break
                    if time.monotonic() >= beat_due:
                        message = v1.SubscribeResponse()
                        break

    def _take(self, name: str, message: v1.SubscribeResponse) -> v1.SubscribeResponse:
        if token := message.resume_token:
            self.tokens[name] = token
        if message.outcomes:
            for field in ("requester", "subscription_id", "heartbeat_interval"):
                message.ClearField(field)
        return self.screen(name, message)

    async def _first_message(self) -> v1.SubscribeResponse:
        first = v1.SubscribeResponse(outcomes=self._settled)
        expiries = []
        # Until it has seen our heartbeat interval, a caller assumes the default.
        until = time.monotonic() + min(self._heartbeat, HEARTBEAT)
        while self._unanswered and not self.merge.finished and time.monotonic() < until:
            if entry := await self.merge.next(until):
                name, message = entry
                news = has_news(message) or message.HasField("gateway_context")
                # News from one system does not wait for another's first word. Nor can it join
                # this message, whose outcomes are applied before its reports.
                repeat = news and name not in self._unanswered
                if repeat or (first.reports and _too_large(first, message)):
                    self.merge.put_back(name, message)
                    break
                self._unanswered.pop(name, None)
                message = self._take(name, message)
                if message.HasField("expire_time"):
                    expiries.append(message.expire_time)
                first.MergeFrom(message)
                until = min(until, time.monotonic() + _STRAGGLER_SECONDS)
        for name, targets in self._unanswered.items():
            pending = [outcome(target, v1.RESULT_PENDING) for target in targets]
            first.MergeFrom(self.screen(name, v1.SubscribeResponse(outcomes=pending)))
        if expiries:
            first.expire_time.CopyFrom(min(expiries, key=seconds))
        first.subscription_id = self.request.subscription_id
        first.heartbeat_interval.CopyFrom(duration(self._heartbeat))
        echo(SUBSCRIBE, self.request, first)
        return first
