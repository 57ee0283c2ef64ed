"""One process's hold on the log: it commits in groups, off the loop, and follows the log's end.

Everything in memory is changed by `apply` alone, in the log's order, whichever process wrote it.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from mcgw.lms.config import StoreSettings
from mcgw.lms.storage.backends import connection_to
from mcgw.lms.storage.entries import Change, LogEntry, StoreError, Write
from mcgw.lms.storage.store import Store
from mcgw.model.errors import McgwError
from mcgw.model.signal import Signal
from mcgw.transport import logs

T = TypeVar("T")

#: How often a shared store is asked what the other processes have written.
_POLL_SECONDS = 0.02
#: How often a store that failed is tried again.
_PROBE_SECONDS = 0.25
#: A statement that takes this long has hung. Silence must not pass for no movement.
_STALL_SECONDS = 6.0


class Worker:
    """A connection, and the thread that uses it."""

    def __init__(self, settings: StoreSettings) -> None:
        self.store = Store(connection_to(settings))
        self._thread = ThreadPoolExecutor(1, "store")

    def __call__(self, work: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
        """Runs `work(store, *arguments)`."""
        loop = asyncio.get_running_loop()
        return loop.run_in_executor(self._thread, work, self.store, *arguments)

    def cut_if_stalled(self) -> bool:
        since = self.store.db.busy_since
        if stalled := since is not None and time.monotonic() - since > _STALL_SECONDS:
            self.store.db.cut()
        return stalled

    async def close(self) -> None:
        if self.store.db.busy_since is not None:
            self.store.db.cut()
        await self(lambda store: store.db.close())
        self._thread.shutdown()


class Committer:
    def __init__(self, settings: StoreSettings) -> None:
        self.writer = Worker(settings)
        self._reader = Worker(settings)
        self.shared = self.writer.store.db.shared
        #: The last position that has been applied.
        self.position = 0
        #: Whether the store failed when it was last used.
        self.failing = False
        #: Emitted when `failing` changes.
        self.health_changed = Signal[[]]()
        self._waiting: list[tuple[Write | None, asyncio.Future[bool]]] = []
        self._wanted = asyncio.Event()

    async def read(self, work: Callable[..., T], *arguments: Any) -> T:
        """Runs `work(store, *arguments)` where it holds up no commit."""
        try:
            return await self._reader(work, *arguments)
        except StoreError:  # the connection may have died long ago, unnoticed
            return await self._reader(work, *arguments)

    def submit(self, write: Write | None) -> "asyncio.Future[bool]":
        """True once it is on disk and applied. If one fails, so do all that wait behind it."""
        done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append((write, done))
        self._wanted.set()
        return done

    async def commit(self, write: Write | None) -> None:
        if not await self.submit(write):
            raise StoreError("the log has the cause")

    async def change(self, changes: list[Change]) -> None:
        if changes:
            await self.commit(Write(changes))

    async def catch_up(self) -> None:
        """Afterwards, all that any process had acknowledged before the call is applied."""
        if self.shared:
            await self.commit(None)

    async def run(self, apply: Callable[[LogEntry], None]) -> None:
        loop = asyncio.get_running_loop()
        while True:
            if not self._waiting:
                self._wanted.clear()
                pause = _PROBE_SECONDS if self.failing else _POLL_SECONDS
                polls = self.failing or self.shared
                timer = loop.call_later(pause, self._wanted.set) if polls else None
                await self._wanted.wait()
                if timer:
                    timer.cancel()
            group = self._waiting
            self._waiting = []
            try:
                await self._exchange([write for write, _ in group if write], apply)
            except StoreError as error:
                logs.recurring("the store cannot be used", error.why, why=error.why)
                group = group + self._waiting
                self._waiting = []
                stored = False
            else:
                stored = True
                if self.failing:
                    logs.info("the store works again")
            for _, done in group:
                if not done.done():
                    done.set_result(stored)
            if self.failing == stored:
                self.failing = not stored
                self.health_changed.emit()

    def watch(self) -> None:
        """Call often: a store that hangs raises no error."""
        self._reader.cut_if_stalled()
        if self.writer.cut_if_stalled() and not self.failing:
            logs.warning("the store does not answer")
            self.failing = True
            self.health_changed.emit()

    async def flush(self) -> None:
        """Gives what has been submitted a moment to be stored."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self.submit(None), 2)

    async def close(self) -> None:
        await self.writer.close()
        await self._reader.close()

    async def _exchange(self, writes: list[Write], apply: Callable[[LogEntry], None]) -> None:
        own: list[LogEntry] = []
        if writes or self.failing:
            head, own = await self.writer(Store.append, writes, time.time())
        else:
            head = await self.writer(Store.head)
        if head < self.position:
            raise McgwError("the store has lost entries that this LMS had read: start it again")
        while self.position < head:
            follows = own and own[0].first == self.position + 1
            entries = own if follows else await self.writer(Store.read, self.position)
            if not entries or entries[0].first != self.position + 1:
                raise McgwError("this LMS was away for longer than the retention: start it again")
            for entry in entries:
                apply(entry)
                self.position = entry.last
