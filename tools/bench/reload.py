"""A large ID table: how long it takes to load, and what reloading it does to an open stream."""

import asyncio
import time
from itertools import pairwise
from typing import Any

from ends import PATIENCE, ScriptedLms, Subscriber, notification
from fleet import TARGETS_A_CALL, Fleet, View, reduced
from rig import Rig, say
from scale import Scale

from mcgw import v1

_TICK_SECONDS = 0.005
#: The stream is also watched for this long before the reload, and after it.
_MARGIN_SECONDS = 2


async def measure(rig: Rig, scale: Scale) -> dict[str, Any]:
    fleet, lms = Fleet(scale.table, scale.rules), ScriptedLms(rig)
    await lms.start()
    gateway, border = rig.owners_gateway("fire-gateway", fleet, lms.address)
    say(f"reload: loading {fleet.size:,} pairs")
    began = time.monotonic()
    await rig.supervisor.start(gateway)
    starting, before = time.monotonic() - began, gateway.megabytes()

    # The new table renames the last user, which shows afterwards that it is in force.
    fleet.external[-1] = "sip:renamed@fire.example"
    rig.table_of(gateway.name).write_text(fleet.table())
    users = range(min(TARGETS_A_CALL, fleet.size - 1))
    subscriber, channel = Subscriber(rig, View(fleet.external, reduced)), rig.dial_border(border)
    await subscriber.subscribe(channel, users)
    stream = lms.take_stream(fleet, users)
    sent: list[int] = []
    inside = rig.dial(f"127.0.0.1:{rig.fire.inside_port}", rig.fire, "operator", rig.fire)
    admin: Any = v1.AdminServiceStub(inside)

    async def reload() -> tuple[float, float]:
        await asyncio.sleep(_MARGIN_SECONDS)
        start = time.time()
        await admin.Reload(v1.ReloadRequest(), timeout=2 * PATIENCE)
        end = time.time()
        await asyncio.sleep(_MARGIN_SECONDS)
        return start, end

    async with rig.measuring("reload", gateway):
        reloading = asyncio.create_task(reload())
        while not reloading.done():
            sent.append(users[len(sent) % len(users)])
            await stream.write(notification(fleet, sent[-1:]))
            await asyncio.sleep(_TICK_SECONDS)
        start, end = reloading.result()
        await subscriber.wait_for(len(sent))
    await subscriber.subscribe(channel, [fleet.size - 1])

    arrivals = list(subscriber.take())
    pauses = [(after > start, after - last) for (last, _), (after, _) in pairwise(arrivals)]
    quiet, during = ([pause for late, pause in pauses if late == k] for k in (False, True))
    return {
        "reload": {
            "start_seconds": starting,
            "reload_seconds": end - start,
            "longest_pause_before_ms": 1000 * max(quiet),
            "longest_pause_ms": 1000 * max(during),
            "megabytes_before": before,
            "megabytes_after": gateway.megabytes(),
            "reports_checked": subscriber.view.check_all(sent, (each for _, each in arrivals)),
        }
    }
