"""The asyncio layer over the delivery state machines: it gives them the time, the log and turns."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mcgw import v1
from mcgw.lms.delivery.router import Router
from mcgw.lms.delivery.stream import LIVE, SubscriberStream
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import Fix, LogEntry, StoreError
from mcgw.lms.storage.store import Store
from mcgw.model.errors import CallError
from mcgw.model.flows import has_news
from mcgw.model.times import Instant


def now() -> Instant:
    return Instant(time.time(), time.monotonic())


@dataclass(slots=True)
class _Driver:
    #: Whether it ends when a shared store fails, so that the caller tries another process.
    movable: bool
    wakeup: asyncio.Event = field(default_factory=asyncio.Event)
    failure: CallError | None = None

    def fail(self, error: CallError) -> None:
        self.failure = error
        self.wakeup.set()


@dataclass(eq=False)
class _Replay:
    """One pass over the log, as the source of the streams that it serves."""

    #: The entries that have come since it began.
    tail: deque[tuple[LogEntry, list[Fix]]] = field(default_factory=deque)


class Streams:
    def __init__(self, runtime: LmsRuntime) -> None:
        self._runtime = runtime
        self._state = runtime.state
        self.router = Router(runtime.state)
        self._drivers: dict[SubscriberStream, _Driver] = {}
        self._next_replay = _Replay()
        self._behind: list[SubscriberStream] = []
        self._running: set[_Replay] = set()
        self._wanted = asyncio.Event()
        runtime.entry_applied.add(self._route)
        runtime.policy_changed.add(self._reauthorize_all)
        runtime.committer.health_changed.add(self._reauthorize_all)
        runtime.directory.ids_changed.add(self._ids_changed)
        runtime.records.listen("restriction", self._restriction_changed)
        runtime.records.listen("services", self._services_changed)
        runtime.records.listen("alias", self._alias_changed)

    async def replayable_from(self, position: int) -> int:
        """This position, or the first later one from which the log can be replayed."""
        state = self._state
        window = self._runtime.config.subscriptions.replay_window
        if position >= state.position or not window:
            return state.position
        horizon = await self._runtime.committer.read(Store.position_at, time.time() - window)
        return min(max(position, horizon, state.replay_floor), state.position)

    @contextmanager
    def serving(self, stream: SubscriberStream, *, movable: bool = False) -> Iterator[None]:
        driver = self._drivers[stream] = _Driver(movable)
        stream.wake = driver.wakeup.set
        self.router.add(stream)
        if self._runtime.committer.failing:
            self._reauthorize(stream)
        try:
            yield
        finally:
            self.router.remove(stream)
            del self._drivers[stream]

    async def messages(
        self, stream: SubscriberStream
    ) -> AsyncGenerator[v1.SubscribeResponse, None]:
        """Until every target has ended. An empty message now and then moves the token on."""
        driver = self._drivers[stream]
        beat = 0.0
        while not stream.finished:
            if driver.failure:
                raise driver.failure
            moment = now()
            self._runtime.follow_windows(moment.wall)
            driver.wakeup.clear()
            if stream.needs_replay:
                stream.source = self._next_replay
                self._behind.append(stream)
                self._wanted.set()
            if stream.replaying:
                await driver.wakeup.wait()
                continue
            message = stream.next_message(moment)
            self._note_sent(stream)
            is_due = stream.owes_token or moment.monotonic >= beat
            stream.owes_token = False
            if is_due and stream.targets.for_gateway:
                message.gateway_context.SetInParent()  # else it would wait for the next heartbeat
            if is_due or has_news(message) or message.HasField("gateway_context"):
                yield message
                del message
                pause = stream.seconds_to_next_token(time.time())
                beat = time.monotonic() + min(pause, self._runtime.config.heartbeat)
            elif stream.has_more:
                await asyncio.sleep(0)  # all of it was hidden, and there is more
            if not (stream.has_more or stream.needs_replay or stream.finished):
                await _wait(driver.wakeup, min(beat, stream.due))

    async def replay(self) -> None:
        """A background task. One pass over the log serves all the streams that wait for one."""
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            streams = self._behind
            replay = self._next_replay
            self._behind = []
            self._next_replay = _Replay()
            self._running.add(replay)
            try:
                await self._pass(replay, streams)
            except StoreError as error:
                self._fail([each for each in streams if each.source is replay], error)
            finally:
                self._running.remove(replay)

    async def _pass(self, replay: _Replay, streams: list[SubscriberStream]) -> None:
        head = self._state.position
        position = min((stream.seen for stream in streams), default=head)
        while position < head:
            found = await self._runtime.committer.read(Store.read, max(position, self._floor()))
            if not found:
                found = [LogEntry(head + 1, head, 0, b"", 0)]  # retention has taken it all
            for entry in found:
                self._drop_overtaken(replay, streams, max(entry.first - 1, self._floor()), position)
                if not any(stream.source is replay for stream in streams):
                    return
                if entry.last <= head:
                    self.router.route(entry, self.router.followed_reports(entry), replay, now())
                    await asyncio.sleep(0)
                position = min(entry.last, head)
                if position == head:
                    break  # the rest is in the tail
        while replay.tail:
            for _ in range(min(len(replay.tail), len(replay.tail) // 2 + 20)):
                self.router.route(*replay.tail.popleft(), replay, now())
            if replay.tail:
                await asyncio.sleep(0)
        for stream in streams:
            if stream.source is replay:
                stream.catch_up(self._state.position, live=True)

    def _floor(self) -> int:
        return self._state.replay_floor

    def _drop_overtaken(
        self, replay: _Replay, streams: list[SubscriberStream], available: int, position: int
    ) -> None:
        """What these need has gone meanwhile. They attach again, and then get a gap."""
        if available > position:
            lost = [each for each in streams if each.source is replay and each.seen < available]
            text = "the stream fell behind what can be replayed: attach again"
            self._fail(lost, CallError("UNAVAILABLE", "REPLAY_OVERTAKEN", text))

    def _fail(self, streams: list[SubscriberStream], error: CallError) -> None:
        for stream in streams:
            stream.source = None
            self._drivers[stream].fail(error)

    def _note_sent(self, stream: SubscriberStream) -> None:
        self.router.release(stream)
        if stream.skipped:
            self._runtime.counts["skipped"] += stream.skipped
            stream.skipped = 0

    def _route(self, entry: LogEntry, fixes: list[Fix]) -> None:
        for replay in self._running:
            replay.tail.append((entry, fixes))
        self.router.route(entry, fixes, LIVE, now())

    def _reauthorize(self, stream: SubscriberStream, position: int | None = None) -> None:
        committer = self._runtime.committer
        driver = self._drivers[stream]
        if committer.failing and committer.shared and driver.movable:
            driver.fail(StoreError(""))
        else:
            stream.reauthorize(time.time(), interrupted=committer.failing, position=position)

    def _reauthorize_all(self) -> None:
        for stream in self._drivers:
            self._reauthorize(stream)

    def _ids_changed(self, names: set[str], position: int) -> None:
        self.router.people_changed(sorted(names), position, time.time())
        for stream in self.router.asked_by(names):
            self._reauthorize(stream, position)

    def _restriction_changed(self, user: str, _name: str, position: int) -> None:
        self.router.people_changed(self._state.directory.ids_of(user), position, time.time())

    def _services_changed(self, user: str, _name: str, position: int) -> None:
        """A trigger needs a service that requester and target share."""
        self._ids_changed({user}, position)

    def _alias_changed(self, _alias: str, user: str, position: int) -> None:
        self.router.aliases_changed(user, position, time.time())


async def _wait(event: asyncio.Event, until: float) -> None:
    """For the event, or a monotonic time."""
    if not event.is_set():
        delay = max(until - time.monotonic(), 0.001)
        timer = asyncio.get_running_loop().call_later(delay, event.set)
        try:
            await event.wait()
        finally:
            timer.cancel()
