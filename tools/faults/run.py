"""One fault run, from the first process to the verdict."""

import asyncio
import json
import os
import random
import statistics
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from tests.support.processes import mcgw
from tools.faults.faults import Fault, Faults, plan
from tools.faults.federation import Federation, Stuck
from tools.faults.load import Load

#: What the project promises, in seconds.
LIMITS = {"flowing_again": 5.0, "stall_noticed": 10.0}
#: Log events that mean an exception which nobody expected.
_CRASHES = ("call failed", "Task exception was never retrieved", "Exception in callback")


async def run_faults(
    federation: Federation, count: int, seed: int, rate: int, only: str, say: Callable[[str], None]
) -> dict[str, Any]:
    chance, load = random.Random(seed), Load(federation, seed, rate)
    faults, done, stuck = Faults(federation, load, seed), Counter[str](), ""
    kinds = [[fault for fault in kind if only in str(fault)] for kind in faults.kinds()]
    if not any(kinds):
        raise click.BadParameter(f"no fault has {only!r} in its name", param_hint="--only")
    began = time.monotonic()
    try:
        await load.start()
        for round_ in plan([kind for kind in kinds if kind], count, chance):
            say(f"{done.total()}/{count} " + " + ".join(str(fault) for fault, _ in round_))
            await _play(round_, faults, chance)
            if dead := [node for node in federation.nodes if not node.child.running]:
                raise Stuck(dead[0].child.last_words())
            await load.flowing()
            done.update(fault.kind for fault, _ in round_)
            if chance.random() < 0.1:
                await faults.deny()
        await load.finish()
    except Stuck as error:
        stuck = str(error)
    # A run that is stuck has not caught up, so what is still on its way would count as lost.
    findings = [f for each in load.subscribers for f in each.checker.findings(complete=not stuck)]
    crashes = crashes_in(federation)
    broken = [] if stuck else await _broken_audit_logs(federation)
    late = [name for name, took in faults.seconds.items() if max(took) > LIMITS[name]]
    return {
        "passed": not (stuck or findings or crashes or broken or late),
        "seed": seed,
        "run_seconds": round(time.monotonic() - began),
        "load_average": round(os.getloadavg()[1], 1),
        "faults": dict(sorted(done.items())),
        "withdrawals": dict(sorted(faults.withdrawals.items())),
        "drains": dict(faults.drains),
        "acknowledged": load.acknowledged,
        "emergencies": load.emergencies,
        "subscribers": {
            each.checker.name: {
                "reports": each.checker.reports,
                "starts_and_ends": each.checker.changes,
                "gaps": dict(each.checker.gaps),
                "interruptions": each.interruptions,
            }
            for each in load.subscribers
        },
        "seconds": {name: _spread(took) for name, took in faults.seconds.items()},
        "late": late,
        "stuck": stuck,
        "crashes": crashes,
        "broken_audit_logs": broken,
        "findings": dict(Counter(finding.kind for finding in findings)),
        "examples": list({(f.kind, f.subscriber): f._asdict() for f in findings[::-1]}.values()),
    }


async def _play(round_: list[tuple[Fault, float]], faults: Faults, chance: random.Random) -> None:
    async def inflict(fault: Fault, length: float, delay: float) -> None:
        await asyncio.sleep(delay)
        await fault.inflict(length)

    work = [inflict(fault, length, chance.uniform(0, 1)) for fault, length in round_]
    if round_[0][0].claims is not None:
        work.append(faults.withdraw(chance.choice(["cancel", "restrict"]), chance.uniform(0, 2)))
    await asyncio.gather(*work)


def crashes_in(federation: Federation) -> dict[str, int]:
    found = Counter[str]()
    for node in federation.nodes:
        for line in node.child.log.read_text(errors="replace").splitlines():
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                if entry["event"].startswith(_CRASHES):
                    found[f"{node.child.name}: {entry.get('error')} at {entry.get('where')}"] += 1
    return dict(found)


async def _broken_audit_logs(federation: Federation) -> list[str]:
    broken = []
    for node in federation.nodes:
        if node.kind == "gateway":
            done = await asyncio.to_thread(mcgw, "audit", "verify", "-c", node.config)
            if done.returncode:
                broken.append(f"{node.child.name}: {done.stdout}{done.stderr}".strip())
    return broken


def _spread(took: list[float]) -> dict[str, float]:
    median, most = round(statistics.median(took), 2), round(max(took), 2)
    return {"samples": len(took), "median": median, "most": most}
