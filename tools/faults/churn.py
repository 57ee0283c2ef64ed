"""Subscribe and cancel through the whole chain, over and over, and see what each process keeps."""

import asyncio
import itertools
import time
from collections.abc import Callable
from typing import Any

from mcgw import v1
from mcgw.client import Client
from tools.faults import cast
from tools.faults.federation import Federation, Stuck
from tools.faults.run import crashes_in

_FIGURES = {
    "tasks": "mcgw_tasks",
    "descriptors": "process_open_fds",
    "memory_bytes": "process_resident_memory_bytes",
}
#: Allocators and SQLite's page cache do not give back all that they once needed. Over 20,000
#: cycles this is 200 bytes each, which is less than any object that a call could leave behind.
_SLACK = {"tasks": 0, "descriptors": 0, "memory_bytes": 4_000_000}
_AT_ONCE = 16
_LEASE_SECONDS = 2
_WARM_UP_SHARE = 0.2

Figures = dict[str, dict[str, int]]


async def run_churn(
    federation: Federation, cycles: int, say: Callable[[str], None]
) -> dict[str, Any]:
    client = federation.client("police", federation.through("dispatchers"), cast.DISPATCH)
    began = time.monotonic()
    await _cycle(client, max(round(cycles * _WARM_UP_SHARE), _AT_ONCE), "warming up", say)
    await asyncio.sleep(3 * _LEASE_SECONDS)
    before = await _measure(federation)
    await _cycle(client, cycles, "cycles", say)
    for _ in range(6):
        await asyncio.sleep(3 * _LEASE_SECONDS)
        after = await _measure(federation)
        grown = [
            f"{name}: {figure}"
            for name, figures in after.items()
            for figure, value in figures.items()
            if value > before[name][figure] + _SLACK[figure]
        ]
        if not grown:
            break
    crashes = crashes_in(federation)
    return {
        "passed": not (grown or crashes),
        "cycles": cycles,
        "run_seconds": round(time.monotonic() - began),
        "before": before,
        "after": after,
        "grown": grown,
        "crashes": crashes,
    }


async def _cycle(client: Client, count: int, title: str, say: Callable[[str], None]) -> None:
    numbers = iter(range(count))
    targets = itertools.cycle(map(cast.external, cast.ENGINES))

    async def work() -> None:
        for number in numbers:
            if number % 1000 == 0:
                say(f"{title}: {number}/{count}")
            target = next(targets)
            async with client.subscribe(target, lease=_LEASE_SECONDS, keep=True) as stream:
                async for message in stream:
                    if any(outcome.result == v1.RESULT_OK for outcome in message.outcomes):
                        break
                answer = await client.cancel_subscription(target, subscription_id=stream.id)
                if (result := answer.outcomes[0].result) != v1.RESULT_OK:
                    raise Stuck(f"a cancel was answered {v1.Result.Name(result)}")
                if number % 2:  # the others leave without waiting for the stream's end
                    async for _ in stream:
                        pass

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))


async def _measure(federation: Federation) -> Figures:
    """The least of three readings, since a timer's task or a probe's socket comes and goes."""
    figures: Figures = {}
    for node in federation.nodes:
        readings = []
        for _ in range(3):
            readings.append(await asyncio.to_thread(node.metrics))
            await asyncio.sleep(0.1)
        figures[node.child.name] = {
            figure: int(min(each[metric] for each in readings))
            for figure, metric in _FIGURES.items()
        }
    return figures
