"""One gateway with many thin streams: its memory, and its throughput where batching helps least."""

import time
from itertools import cycle, islice
from typing import Any

from ends import ScriptedLms, Subscriber, notification, share_out
from fleet import Fleet, View, reduced, shuffled
from rig import Rig, say
from scale import Scale

#: As a partner's gateway spreads them.
_STREAMS_A_CONNECTION = 90
_AT_ONCE = 64


async def measure(rig: Rig, scale: Scale) -> dict[str, Any]:
    fleet, lms = Fleet(scale.fleet, scale.rules), ScriptedLms(rig)
    await lms.start()
    gateway, border = rig.owners_gateway("gateway", fleet, lms.address)
    await rig.supervisor.start(gateway)
    before = gateway.megabytes()

    shares = fleet.shares(max(1, fleet.size // scale.subscriptions))
    say(f"subscriptions: opening {len(shares):,}")
    channels = [rig.dial_border(border) for _ in shares[::_STREAMS_A_CONNECTION]]
    subscriber = Subscriber(rig, View(fleet.external, reduced))
    streams: dict[int, Any] = {}

    async def subscribe(number: int) -> None:
        await subscriber.subscribe(channels[number // _STREAMS_A_CONNECTION], shares[number])
        streams.update(dict.fromkeys(shares[number], lms.take_stream(fleet, shares[number])))

    began = time.monotonic()
    await share_out(map(subscribe, range(len(shares))), _AT_ONCE)
    opening, opened = time.monotonic() - began, gateway.megabytes()

    say(f"subscriptions: {scale.thin_notifications:,} notifications, one a message")
    sent = list(islice(cycle(shuffled(range(fleet.size))), scale.thin_notifications))
    # A stream takes one write at a time, so each belongs to one writer.
    scripts: list[list[tuple[Any, bytes]]] = [[] for _ in range(_AT_ONCE)]
    for user in sent:
        script = scripts[user // len(shares[0]) % _AT_ONCE]
        script.append((streams[user], notification(fleet, [user])))

    async def write(script: list[tuple[Any, bytes]]) -> None:
        for stream, data in script:
            await stream.write(data)

    async with rig.measuring("subscriptions", gateway) as usage:
        await share_out(map(write, scripts), _AT_ONCE)
        await subscriber.wait_for(len(sent))
    return {
        "subscriptions": {
            "open": len(shares),
            "seconds_to_open": opening,
            "megabytes_before": before,
            "megabytes": max(opened, gateway.megabytes()),
            "notifications_a_second": round(len(sent) / usage.seconds),
            "microseconds": usage.cpu[gateway.name] / len(sent) * 1e6,
            "cores": {name: used / usage.seconds for name, used in usage.cpu.items()},
            "reports_checked": subscriber.check(sent),
        }
    }
