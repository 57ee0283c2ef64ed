"""The radios and subscribers of a fault run, all through `mcgw.client`."""

import asyncio
import random
import time
from collections.abc import Callable, Coroutine
from typing import Any

from mcgw import v1
from mcgw.client import Client, Receipt, Subscription, Uplink
from mcgw.transport import process
from tools.faults import cast
from tools.faults.checker import Checker, Ledger, time_of
from tools.faults.federation import Federation, Stuck, until

_TICK_SECONDS = 0.1
_EMERGENCY_SHARE = 0.05
_SLOW_READERS_PAUSE = 60


def now() -> int:
    return time.time_ns() // 1000


class Subscriber:
    def __init__(self, name: str, client: Client, ledger: Ledger, *, pause: float = 0) -> None:
        self.client, self.pause = client, pause
        self.remote = bool(client.requester)
        self.names = {(cast.external(u) if self.remote else u): u for u in cast.USERS}
        self.checker = Checker(name, ledger, cast.RIGHTS[client.requester], self.names)
        self.beacon = cast.external(cast.BEACON) if self.remote else cast.BEACON
        #: When the newest report of the beacon was made.
        self.flowed_to = 0
        self.interruptions = 0
        self.subscription: Subscription = client.subscribe(
            self.names, updates_only=True, subscription_id=name, keep=True
        )
        self.status: int = v1.RESULT_PENDING

    async def read(self) -> None:
        """With a `pause` it stops reading for that long, catches up, and stops again."""
        resumed = 0
        async with self.subscription:
            async for message in self.subscription:
                self._take(message)
                if self.pause and self.flowed_to > resumed:
                    paused = time.monotonic()
                    while time.monotonic() < paused + self.pause:
                        await asyncio.sleep(0.2)
                    resumed = now()

    def _take(self, message: v1.SubscribeResponse) -> None:
        self.checker.receive(message)
        for outcome in message.outcomes:
            if outcome.target == self.beacon:
                self.status = outcome.result
                self.interruptions += outcome.result == v1.RESULT_INTERRUPTED
        for report in message.reports:
            if report.user == self.beacon:
                self.flowed_to = time_of(report)


class Load:
    def __init__(self, federation: Federation, seed: int, rate: int) -> None:
        self.ledger = Ledger()
        self.acknowledged = self.emergencies = 0
        self._federation, self._random, self._rate = federation, random.Random(seed), rate
        self._refused: list[str] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._last_time = 0

        def subscriber(name: str, requester: str = "", pause: float = 0) -> Subscriber:
            system, hop = ("police", "dispatchers") if requester else ("fire", "fire's gateway")
            client = federation.client(system, federation.through(hop), requester)
            return Subscriber(name, client, self.ledger, pause=pause)

        self.dispatch = subscriber("dispatch", cast.DISPATCH)
        self.prompt = [self.dispatch, subscriber("coarse", cast.CONTROL), subscriber("local")]
        self.slow = subscriber("slow", pause=_SLOW_READERS_PAUSE)
        self.subscribers = [*self.prompt, self.slow, subscriber("trainee", cast.TRAINEE)]
        radios = federation.through("radios")
        #: Two senders, which begin on different LMS processes where there are several.
        self.uplinks = [
            Uplink(federation.client("fire", radios[turn:] + radios[:turn]), on_receipt=self._note)
            for turn in range(2)
        ]

    async def start(self) -> None:
        for uplink in self.uplinks:
            await self._federation.enter_async_context(uplink)
        for subscriber in self.subscribers:
            self._spawn(subscriber.read())
        granted = [*self.prompt, self.slow]
        await self.until(lambda: all(s.status == v1.RESULT_OK for s in granted), "subscriptions")
        self._reporting = self._spawn(self._report())
        await self.flowing()

    async def until(self, condition: Callable[[], object], what: str) -> float:
        """As `until`, but it does not outwait a subscriber or radio that has failed."""

        def holds() -> object:
            for task in self._tasks:
                if task.done() and not task.cancelled() and (error := task.exception()):
                    raise Stuck(f"a subscriber failed: {error!r}") from error
            if self._refused:
                raise Stuck(f"radios had reports {self._refused[0]}")
            return condition()

        return await until(holds, what)

    async def flowing(self) -> float:
        """Wait until a report made from now on has come to all who keep up."""
        mark = now()
        return await self.until(
            lambda: all(each.flowed_to > mark for each in self.prompt), "notifications to flow"
        )

    async def finish(self) -> None:
        """Stop reporting, and wait for the last report to arrive everywhere."""
        self.slow.pause = 0
        await process.cancel(self._reporting)
        await self.until(lambda: not any(up.unacknowledged for up in self.uplinks), "receipts")
        self._submit([cast.BEACON])
        granted = [*self.prompt, self.slow]
        await self.until(lambda: all(s.flowed_to == self._last_time for s in granted), "the end")
        await asyncio.sleep(2)  # order is not kept across users

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.append(task)
        self._federation.push_async_callback(process.cancel, task)
        return task

    async def _report(self) -> None:
        due = time.monotonic()
        while True:
            count = max(round(self._rate * _TICK_SECONDS) - 1, 0)
            self._submit([cast.BEACON, *self._random.choices(cast.USERS[1:], k=count)])
            due += _TICK_SECONDS
            await asyncio.sleep(max(due - time.monotonic(), 0))

    def _submit(self, users: list[str]) -> None:
        for user in users:
            self._last_time = max(now(), self._last_time + 1)
            emergency = user != cast.BEACON and self._random.random() < _EMERGENCY_SHARE
            report = v1.Report(user=user, emergency=emergency, trigger=v1.TRIGGER_EVENT_PERIODIC)
            location = report.locations.add(speed_metres_per_second=10)
            location.measure_time.FromMicroseconds(self._last_time)
            location.point.latitude = self._random.uniform(45, 46)
            location.point.longitude = self._random.uniform(13, 14)
            self.ledger.sent(report)
            self.uplinks[sum(user.encode()) % len(self.uplinks)].submit([report])

    def _note(self, receipt: Receipt) -> None:
        if receipt.fate != "acknowledged":
            return self._refused.append(f"{receipt.fate}: {receipt.description}")
        for report in receipt.reports:
            self.ledger.acknowledged(report)
            self.acknowledged += 1
            self.emergencies += report.emergency
