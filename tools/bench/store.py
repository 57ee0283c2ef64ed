"""How many reports a second one LMS stores, on each engine."""

import sys
import time
from collections import Counter
from importlib import import_module
from itertools import cycle, islice
from typing import Any

import pytest
from fleet import Fleet, shuffled
from radios import Radios, check_on_disk
from rig import HERE, Rig, say
from scale import Scale


async def measure(rig: Rig, scale: Scale) -> dict[str, Any]:
    fleet = Fleet(scale.fleet, scale.rules)
    figures: dict[str, Any] = {"sqlite": await _store(rig, scale, fleet, "sqlite", None)}
    sys.path.append(str(HERE.parents[1]))  # the tests know how to run a throw-away PostgreSQL
    try:
        postgres = import_module("tests.support.postgres").Postgres()
    except pytest.skip.Exception as absent:
        say(f"store: PostgreSQL is not measured: {absent}")
        figures["postgresql"] = None
    else:
        with postgres:
            url = postgres.new_database()
            figures["postgresql"] = await _store(rig, scale, fleet, "postgresql", url)
    return {"store": figures}


async def _store(
    rig: Rig, scale: Scale, fleet: Fleet, engine: str, url: str | None
) -> dict[str, Any]:
    """From the first batch to the last acknowledgement, as fast as the LMS takes them."""
    say(f"store: {scale.stored:,} reports on {engine}")
    lms = rig.lms(engine, rig.fire, url)
    await rig.supervisor.start(lms)
    radios = Radios(rig, fleet, range(fleet.size))
    await radios.register()
    users = list(islice(cycle(shuffled(range(fleet.size))), scale.stored))
    first = time.time_ns() // 1000 - 10 * scale.stored
    reports = [(user, first + 10 * number) for number, user in enumerate(users)]
    starts = range(0, len(reports), scale.batch)
    batches = [radios.batch(reports[start : start + scale.batch]) for start in starts]
    async with rig.measuring("store", lms) as usage:
        for batch in batches:
            await radios.write(batch)
        await radios.acknowledged()
    radios.close()
    figures = {
        "reports_a_second": round(scale.stored / usage.seconds),
        "lms_microseconds": usage.cpu[engine] / scale.stored * 1e6,
        "lms_megabytes": lms.megabytes(),
        "users_checked_on_disk": await check_on_disk(rig, lms, fleet, Counter(users)),
    }
    await rig.supervisor.drop_last_stage()
    return figures
