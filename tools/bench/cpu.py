"""CPU time for a notification and for a call: the gateway beside a bare relay and Envoy."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle, islice
from operator import truediv
from statistics import median
from typing import Any

import references
from ends import PATIENCE, ScriptedLms, Subscriber, notification, share_out
from fleet import LIAISON, Fleet, View, coarsened, in_area, reduced, shuffled, unchanged
from rig import Program, Rig, say
from scale import Scale

from mcgw import v1
from mcgw.model.flows import REQUEST_LOCATION

CALLS_AT_ONCE = 16

#: Sends about so many items. Gives the CPU seconds for each, and the number of reports checked.
_Round = Callable[[int], Awaitable[tuple[float, int]]]


@dataclass
class _Path:
    """One way from the scripted LMS to the partner."""

    rig: Rig
    lms: ScriptedLms
    program: Program
    address: str
    fleet: Fleet
    view: View

    async def stream(self, scenario: str, batch: int, most: int) -> _Round:
        """Subscribes to the whole fleet. Rounds go on through it, one stream at a time."""
        subscriber, channel = Subscriber(self.rig, self.view), self.rig.dial_border(self.address)
        script = []
        for share in self.fleet.shares():
            await subscriber.subscribe(channel, share)
            stream = self.lms.take_stream(self.fleet, share)
            script += [(stream, *each) for each in _messages(self.fleet, share, batch, most)]
        endless = cycle(script)

        async def run(count: int) -> tuple[float, int]:
            messages = list(islice(endless, -(-count // batch)))
            sent = [user for _, users, _ in messages for user in users]
            expected = sum(map(self.view.shows, sent))
            async with self.rig.measuring(scenario, self.program) as usage:
                for stream, _, data in messages:
                    await stream.write(data)
                await subscriber.wait_for(expected)
            return usage.cpu[self.program.name] / len(sent), subscriber.check(sent)

        return run

    def calls(self, scenario: str) -> _Round:
        """Each call asks for one user, and the next for another."""
        stub: Any = self.rig.dial_border(self.address).unary_stream(REQUEST_LOCATION.path)
        endless = cycle(shuffled(range(self.fleet.size)))

        async def run(count: int) -> tuple[float, int]:
            users, requests = list(islice(endless, count)), []
            answers: list[bytes] = []
            for user in users:
                self.lms.prepare_answer(self.fleet, user, self.view.requester)
                request = v1.RequestLocationRequest()
                request.requester.user = self.view.requester
                request.targets.users.append(self.view.names[user])
                requests.append(request.SerializeToString())

            async def ask(request: bytes) -> None:
                answers.extend([answer async for answer in stub(request, timeout=PATIENCE)])

            async with self.rig.measuring(scenario, self.program) as usage:
                await share_out(map(ask, requests), CALLS_AT_ONCE)
            reports = v1.RequestLocationResponse.FromString(b"".join(answers)).reports
            return usage.cpu[self.program.name] / count, self.view.check_all(users, reports)

        return run


@cache
def _messages(fleet: Fleet, share: range, batch: int, most: int) -> list[tuple[list[int], bytes]]:
    """Full messages that cover the users of one stream, or the first `most` of them."""
    order = shuffled(share)[:most]
    users = cycle(order)
    batches = [list(islice(users, batch)) for _ in range(0, len(order), batch)]
    return [(each, notification(fleet, each)) for each in batches]


async def _scenarios(rig: Rig, scale: Scale) -> dict[str, tuple[_Round, int]]:
    """Each scenario, and the size of its round. Those that are compared are neighbours."""
    fleet, large = Fleet(scale.users, scale.rules), Fleet(10 * scale.users, 10 * scale.rules)
    lms = ScriptedLms(rig)
    await lms.start()
    gateway = rig.owners_gateway("gateway", fleet, lms.address)
    tenfold = rig.owners_gateway("tenfold", large, lms.address)
    relay = references.bare_relay(rig, lms.address, rig.table_of("gateway"))
    envoy = references.envoy(rig, lms.address)
    await rig.supervisor.start(gateway[0], tenfold[0], relay[0], envoy[0])

    path = partial(_Path, rig, lms)
    plain = path(*gateway, fleet, View(fleet.external, reduced))
    terms = path(*gateway, fleet, View(fleet.external, coarsened, LIAISON, in_area))
    grown = path(*tenfold, large, View(large.external, reduced))
    bare = path(*relay, fleet, View(fleet.external, unchanged))
    unread = path(*envoy, fleet, View(fleet.internal, unchanged))

    found = {}
    streams = {"bare": bare, "gateway": plain, "tenfold": grown, "terms": terms, "envoy": unread}
    for name, way in streams.items():
        run = await way.stream(f"stream_{name}", scale.batch, way.fleet.size)
        await run(way.fleet.size)  # a user's first report is not what a busy stream costs
        found[f"stream_{name}"] = run, scale.notifications
    run = await unread.stream("stream_envoy_single", 1, scale.singles)
    found["stream_envoy_single"] = run, scale.singles
    for name in ("bare", "gateway", "tenfold"):
        run = streams[name].calls(f"request_{name}")
        await run(2 * CALLS_AT_ONCE)
        found[f"request_{name}"] = run, scale.calls
    return found


async def measure(rig: Rig, scale: Scale) -> dict[str, Any]:
    scenarios = await _scenarios(rig, scale)
    costs: dict[str, list[float]] = {name: [] for name in scenarios}
    checked = 0
    for number in range(scale.rounds):
        if number % 5 == 0:
            say(f"cpu: round {number + 1} of {scale.rounds}")
        for name in list(scenarios)[:: -1 if number % 2 else 1]:
            run, size = scenarios[name]
            cost, count = await run(size)
            costs[name].append(cost * 1e6)
            checked += count
    _messages.cache_clear()

    def ratio(ours: str, other: str) -> float:
        """Within each round, since a shared machine changes its speed from second to second."""
        return median(map(truediv, costs[ours], costs[other]))

    return {
        "stream_vs_bare": ratio("stream_gateway", "stream_bare"),
        "stream_vs_envoy_single": ratio("stream_gateway", "stream_envoy_single"),
        "stream_vs_envoy_batched": ratio("stream_gateway", "stream_envoy"),
        "request_vs_bare": ratio("request_gateway", "request_bare"),
        "terms_vs_plain": ratio("stream_terms", "stream_gateway"),
        "tenfold_growth": max(
            ratio("stream_tenfold", "stream_gateway"), ratio("request_tenfold", "request_gateway")
        ),
        "cpu": {
            "reports_checked": checked,
            "microseconds": {
                name: {"median": median(each), "least": min(each), "most": max(each)}
                for name, each in costs.items()
            },
        },
    }
