"""One stream of notifications of local users: what it says next, and the token that covers it."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from mcgw import v1
from mcgw.lms.delivery.cursor import Cursor
from mcgw.lms.delivery.queue import DeliveryQueue, IntervalThrottle, Item, Skipped
from mcgw.lms.delivery.targets import TargetSet, Way
from mcgw.lms.storage.entries import Fix
from mcgw.model.flows import MAX_BATCH_BYTES, Target

#: The first message gives each target's status, for as many as gRPC lets one message hold.
_MOST_STATUS_BYTES = 3_800_000
_OPENING_BYTES = 512 << 10
_MOST_OWED = 128
_LAST_KNOWN = v1.Report(last_known=True).SerializeToString()


def as_last_known(fix: Fix, position: int) -> Fix:
    return fix._replace(position=position, emergency=False, data=fix.data + _LAST_KNOWN)


class SubscriberStream:
    def __init__(
        self, audience: TargetSet, cursor: Cursor, interval: float, *, updates_only: bool
    ) -> None:
        runtime = self._runtime = audience.access.runtime
        self.audience = audience
        self._cursor = cursor
        #: Whether reports come to it as they are stored. If not, it has had those up to `seen`.
        self.live = False
        self.seen = cursor.through
        #: Whether a replay has been asked for, and has not ended.
        self.replaying = False
        #: Ends the stream.
        self.failure: Exception | None = None
        #: Whether it ends when a shared store fails, so that the caller tries another process.
        self.movable = False
        #: If set, says which reports the caller wants.
        self.wants: Callable[[Fix], bool] | None = None
        self._updates_only = updates_only
        self._backlog = DeliveryQueue(runtime.config.subscriptions.max_backlog, cursor.urgent)
        self._pacer = IntervalThrottle(interval) if interval else None
        self._opening: deque[str] = deque()
        self._lost: dict[Way, None] = {}
        self._wakeup = asyncio.Event()
        if cursor.opening is not None:
            self._opening.extend(sorted(u for u in audience.shown if u > cursor.opening))
        if cursor.owed_from:
            self._recall_owed()

    @property
    def finished(self) -> bool:
        return not (self.audience.active or self.audience.news)

    @property
    def needs_replay(self) -> bool:
        return not (self.live or self.replaying or self._backlog.items)

    def wake(self) -> None:
        self._wakeup.set()

    def offer(self, fix: Fix) -> None:
        """Called in the log's order."""
        if fix.user not in self.audience.shown or (self.wants and not self.wants(fix)):
            return
        if self._pacer and not self._pacer.admit(fix, time.monotonic(), hold=not self.live):
            if self._pacer.held:
                self._wakeup.set()
            return
        self._backlog.add(fix)
        self._wakeup.set()
        if fix.emergency and self._backlog.full:
            self.end_replay(fix.position, live=False)

    def greet(self, user: str, position: int, *, replayed: bool = True) -> None:
        """The change at this position has made a user visible: say where they last were.

        Without `replayed`, leave out a position that the running replay brings anyway.
        """
        if not self._updates_only and user in self.audience.shown:
            for fix in self._runtime.positions.latest(user):
                if fix.position < position and (replayed or fix.position <= self._cursor.through):
                    self._backlog.add(as_last_known(fix, position))
                    if self._pacer:
                        self._pacer.held.pop((user, fix.label), None)

    def lose(self, user: str, left: Target | None = None) -> None:
        """The running replay leaves out reports that the caller may have been owed."""
        self._lost[user, left] = None

    def skip_to(self, position: int) -> None:
        """What lies before cannot be replayed: each user gets a gap, and the latest position."""
        cursor = self._cursor
        self.seen = position
        if not self._backlog.items:
            cursor.through = position
        cursor.opening = ""
        cursor.with_gaps = True
        self._opening = deque(sorted(self.audience.shown))
        self.wake()

    def end_replay(self, position: int, *, live: bool) -> None:
        self.live = live
        self.seen = position
        self.replaying = False
        self._backlog.drop_covered()
        self.wake()

    async def wait(self, until: float) -> None:
        """For something to say, or a monotonic time."""
        if self._pacer and not self.replaying:
            until = min(until, self._pacer.due)
        if not self._wakeup.is_set():
            delay = max(until - time.monotonic(), 0.001)
            timer = asyncio.get_running_loop().call_later(delay, self._wakeup.set)
            try:
                await self._wakeup.wait()
            finally:
                timer.cancel()

    def next_message(self) -> v1.SubscribeResponse:
        """Whatever is waiting, which may be nothing."""
        if self.failure:
            raise self.failure
        self._wakeup.clear()
        message = v1.SubscribeResponse()
        news = self.audience.news
        backlog = self._backlog
        size = 0
        while news and size < (MAX_BATCH_BYTES if news[0].via else _MOST_STATUS_BYTES):
            size += news[0].ByteSize() + 3
            message.outcomes.append(news.popleft())
        while self._lost and not news and size < _OPENING_BYTES:
            (user, left), _ = self._lost.popitem()
            size += self.audience.add_gap(
                message.gaps, user, v1.GAP_REASON_REPLAY_WINDOW, left=left
            )
        if not (news or self._lost) and size < MAX_BATCH_BYTES:
            self._open(message)
            if not self.replaying:
                items = backlog.take(routine=not self._opening)
                if self._pacer and not (backlog.items or self._opening):
                    items += self._pacer.release(time.monotonic())
                self._put(message, items)
        if news or self._lost or self._opening or (backlog.items and not self.replaying):
            self._wakeup.set()
        message.resume_token = self._token()
        return message

    def _open(self, message: v1.SubscribeResponse) -> None:
        """Last known positions. One that is newer than the cursor comes in its own turn."""
        cursor = self._cursor
        audience = self.audience
        size = 0
        while self._opening and size < _OPENING_BYTES:
            user = cursor.opening = self._opening.popleft()
            if cursor.with_gaps:
                size += audience.add_gap(message.gaps, user, v1.GAP_REASON_REPLAY_WINDOW)
            for fix in self._runtime.positions.latest(user):
                if fix.position <= cursor.through:
                    size += audience.show(message.reports, user, fix.data, last_known=True)
        if not self._opening:
            cursor.opening = None
            cursor.with_gaps = False

    def _put(self, message: v1.SubscribeResponse, items: list[Item]) -> None:
        audience = self.audience
        reports = message.reports
        views_of = audience.shown.get
        add = reports.add
        for item in items:
            if isinstance(item, Skipped):
                audience.add_gap(message.gaps, item.user, v1.GAP_REASON_SLOW_READER, item.reports)
                self._runtime.counts["skipped"] += item.reports
            elif views_of(item.user) == ():
                add().MergeFromString(item.data)
            else:
                audience.show(reports, item.user, item.data)

    def _token(self) -> bytes:
        cursor = self._cursor
        backlog = self._backlog
        if not (self.replaying or self._opening or self._lost):
            offered = self._runtime.committer.position if self.live else self.seen
            cursor.through = backlog.items[0].position - 1 if backlog.items else offered
        cursor.urgent = backlog.urgent
        if self._pacer:
            held = self._pacer.held.values()
            cursor.owed_from = next(iter(held)).position if held else 0
            cursor.owed = tuple(fix.position for fix in held) if len(held) <= _MOST_OWED else ()
        return cursor.pack()

    def _recall_owed(self) -> None:
        """What an interval held back. If the token could not list them, some were sent already."""
        cursor = self._cursor
        latest = self._runtime.positions.latest
        self._pacer = self._pacer or IntervalThrottle(0)
        for fix in sorted(fix for user in self.audience.shown for fix in latest(user)):
            if cursor.owed_from <= fix.position <= cursor.through and not fix.emergency:
                if not cursor.owed:
                    self._pacer.admit(as_last_known(fix, fix.position), 0, hold=True)
                elif fix.position in cursor.owed:
                    self._pacer.admit(fix, 0, hold=True)
