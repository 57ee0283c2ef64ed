"""The background tasks of a running LMS: leases, links, expiries, the index and retention."""

import asyncio
import time
from collections import deque

from mcgw.lms.radios.links import LinkMonitor
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.radios.strays import moves_after_linking
from mcgw.lms.rpc.subscribe import Subscriptions
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import Change, StoreError, Write, radio_events_part
from mcgw.lms.storage.store import Store
from mcgw.transport import logs

_CLOCK_SECONDS = 0.1
_ROUND_SECONDS = 0.5
#: So all 4,096 buckets are saved in about half a minute, which is what a start reads again.
_BUCKETS_A_ROUND = 64
#: A bucket collects entries for at least this many rounds, so that a quiet LMS writes few rows.
_ROUNDS_TO_RIPEN = 40
_USERS_A_ROUND = 500
#: After an outage every process gets this long to renew what it holds, before any is cleared away.
_CALM_SECONDS = 3.0


class Maintenance:
    def __init__(
        self,
        runtime: LmsRuntime,
        radios: RadioRegistry,
        links: LinkMonitor,
        subscriptions: Subscriptions,
    ) -> None:
        self._runtime = runtime
        self._state = runtime.state
        self._radios = radios
        self._links = links
        self._subscriptions = subscriptions
        self._heads: deque[int] = deque([0], _ROUNDS_TO_RIPEN)
        self._unvisited_users: list[str] = []
        self._unvisited_buckets: list[int] = []
        self._retention_due = 0.0
        self._lead_from = 0.0
        #: The buckets whose saved positions include some that are past retention.
        self._expired: set[int] = set()

    async def follow_clock(self) -> None:
        while True:
            await asyncio.sleep(_CLOCK_SECONDS)
            self.tick(time.time())

    def tick(self, now: float) -> None:
        """What needs no store."""
        self._runtime.committer.watch()
        self._radios.follow_clock(now)
        self._runtime.follow_windows(now)

    async def keep_store(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            now = time.time()
            if self._runtime.committer.failing:
                self._lead_from = now + _CALM_SECONDS
                continue
            try:
                await self.round(now)
            except StoreError as error:
                logs.recurring("upkeep failed", error.why, why=error.why)

    async def round(self, now: float) -> None:
        runtime = self._runtime
        leading = now >= self._lead_from and runtime.sessions.leads(now)
        changes = runtime.sessions.upkeep(now) + self._subscriptions.upkeep(now, leading=leading)
        if leading:
            changes += self._radios.upkeep(now)
        await runtime.committer.change(changes)
        await self._tell_links(now, leading=leading)
        self._heads.append(self._state.position)
        self._expire_some()
        if not leading:
            self._state.index.saved(runtime.records.position("indexed"))
            return
        if parts := moves_after_linking(self._state):
            await runtime.committer.commit(Write(parts=parts))
        await self.save_buckets(self._heads[0], _BUCKETS_A_ROUND)
        if now >= self._retention_due:
            await self._enforce_retention(now)

    async def save_buckets(self, ripe: int, most: int) -> None:
        """Those that have waited longest, among those with news up to the position `ripe`."""
        index = self._state.index
        head = self._state.position
        if numbers := index.due(ripe, most) | self._expired:
            indexed = Change("log", "", "indexed", index.complete_without(numbers, head))
            segments = [self._state.segment(number) for number in numbers]
            await self._runtime.committer.commit(Write([indexed], segments=segments))
            index.saved(head, numbers)
            self._expired.clear()

    async def _tell_links(self, now: float, *, leading: bool) -> None:
        """In slices, so that losing a server with many radios holds up no emergency."""
        for changes, events in self._links.differences(now, leading=leading):
            await self._runtime.committer.commit(Write(changes, parts=[radio_events_part(events)]))

    def _expire_some(self) -> None:
        if not self._state.radios.floor:
            return
        self._unvisited_buckets = self._unvisited_buckets or self._state.index.numbers
        self._expired.update(
            filter(self._state.expire, self._unvisited_buckets[-_BUCKETS_A_ROUND:])
        )
        del self._unvisited_buckets[-_BUCKETS_A_ROUND:]

    async def _enforce_retention(self, now: float) -> None:
        committer = self._runtime.committer
        config = self._runtime.config
        state = self._state
        before = now - config.store.retention
        changes = []
        floor = await committer.read(Store.position_at, before)
        if state.index.complete_without(set(), floor) < floor:
            # An emergency must be in a saved bucket before the log forgets its start.
            await self.save_buckets(floor, _BUCKETS_A_ROUND)
            floor = min(floor, state.index.complete_without(set(), floor))
        if floor > state.radios.floor:
            changes.append(Change("log", "", "floor", floor))
        if oldest := state.oldest_for_replay():
            horizon = now - config.subscriptions.replay_window
            if (replay_floor := await committer.read(Store.position_at, horizon)) >= oldest:
                changes.append(Change("log", "", "replay_floor", replay_floor))
        self._unvisited_users = self._unvisited_users or list(state.records.all("radio"))
        changes += self._links.forgotten(self._unvisited_users[-_USERS_A_ROUND:], before)
        del self._unvisited_users[-_USERS_A_ROUND:]
        await committer.change(changes)
        if not await committer.writer(Store.purge, state.radios.floor, before, state.replay_floor):
            self._retention_due = now + min(config.store.retention / 10, 5)
