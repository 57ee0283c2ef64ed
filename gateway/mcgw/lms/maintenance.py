"""The chores of a running LMS: leases, expiries, the index and retention."""

import asyncio
import time
from collections import deque

from mcgw.lms.delivery.leases import Leases
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import Change, StoreError, Write
from mcgw.lms.storage.store import Store
from mcgw.transport import logs

_CLOCK_SECONDS = 0.1
_ROUND_SECONDS = 0.5
#: So all 4,096 buckets are shelved in about half a minute, which is what a start reads again.
_BUCKETS_A_ROUND = 64
#: A bucket collects marks for at least this many rounds, so that a quiet LMS writes few rows.
_ROUNDS_TO_RIPEN = 40
_USERS_A_ROUND = 500
#: After an outage every process gets this long to renew what it holds, before any is cleared away.
_CALM_SECONDS = 3.0


class Maintenance:
    def __init__(self, runtime: LmsRuntime, radios: RadioRegistry, leases: Leases) -> None:
        self._runtime = runtime
        self._radios = radios
        self._leases = leases
        self._heads: deque[int] = deque([0], _ROUNDS_TO_RIPEN)
        self._unvisited: list[str] = []
        self._retention_due = self._lead_from = 0.0
        #: The buckets whose stored latest positions include some that are past retention.
        self._expired: set[int] = set()

    async def follow_clock(self) -> None:
        """What needs no store."""
        runtime = self._runtime
        last = time.time()
        while True:
            await asyncio.sleep(_CLOCK_SECONDS)
            now = time.time()
            runtime.committer.watch()
            self._radios.follow_clock(now)
            change = runtime.policy.next_change(last)
            if change is not None and change <= now:
                runtime.policy_changed()
            last = now

    async def keep_store(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            committer = self._runtime.committer
            now = time.time()
            if committer.failing:
                self._lead_from = now + _CALM_SECONDS
                continue
            try:
                await self.round(now)
            except StoreError as error:
                logs.recurring("upkeep failed", error.why, why=error.why)

    async def round(self, now: float) -> None:
        runtime = self._runtime
        leading = now >= self._lead_from and self._runtime.sessions.leads(now)
        changes = runtime.sessions.upkeep(now) + self._leases.upkeep(now, leading=leading)
        await runtime.committer.change(changes + (self._radios.upkeep(now) if leading else []))
        self._heads.append(runtime.committer.position)
        self._expired |= runtime.positions.expire(_BUCKETS_A_ROUND)
        if not leading:
            runtime.positions.shelved(runtime.records.value("log", "", "indexed") or 0)
            return
        await self.shelve(self._heads[0], _BUCKETS_A_ROUND)
        if now >= self._retention_due:
            await self._enforce_retention(now)

    async def shelve(self, ripe: int, most: int) -> None:
        runtime = self._runtime
        positions = self._runtime.positions
        head = self._runtime.committer.position
        if numbers := positions.due(ripe, most) | self._expired:
            indexed = Change("log", "", "indexed", positions.complete_without(numbers, head))
            shelves = [positions.shelf(number, head) for number in numbers]
            await runtime.committer.commit(Write([indexed], shelves=shelves))
            positions.shelved(head, numbers)
            self._expired.clear()

    async def _enforce_retention(self, now: float) -> None:
        runtime = self._runtime
        committer = self._runtime.committer
        retention = self._runtime.config.store.retention
        before = now - retention
        floor = await committer.read(Store.position_at, before)
        changes = [Change("log", "", "floor", floor)] if floor > runtime.positions.floor else []
        self._unvisited = self._unvisited or list(runtime.records.all("radio"))
        changes += self._radios.forgotten(self._unvisited[-_USERS_A_ROUND:], before)
        del self._unvisited[-_USERS_A_ROUND:]
        await committer.change(changes)
        if not await committer.writer(Store.purge, runtime.positions.floor, before):
            self._retention_due = now + min(retention / 10, 5)
