"""The faults, and the seeded plan that deals them out in rounds."""

import asyncio
import random
import resource
import signal
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from mcgw import v1
from mcgw.client import CallError
from tests.support.pki import Pki
from tests.support.relay import Relay
from tools.faults import cast
from tools.faults.federation import SYSTEMS, Federation, Node, Stuck
from tools.faults.load import Load, now

#: Stalls and freezes last up to 12 s, so that some end after the peers have given up.
_LONGER = 4
#: Callers try a lost address about once a second, so a restart waits this long before the next.
_RECONNECT_SECONDS = 2


@dataclass(frozen=True)
class Fault:
    kind: str
    subject: str
    #: Given the seconds for which the harm should last. Returns when it is undone.
    inflict: Callable[[float], Awaitable[None]]
    #: Two faults that claim the same thing are not in one round. None claims the whole round.
    claims: frozenset[str] | None = None

    def __str__(self) -> str:
        return f"{self.kind}: {self.subject}"


def plan(
    kinds: Sequence[Sequence[Fault]], count: int, chance: random.Random
) -> Iterator[list[tuple[Fault, float]]]:
    """Rounds of up to three faults with their lengths. Each kind comes up before any repeats,
    and so does each fault of a kind."""
    decks: list[list[Fault]] = [[] for _ in kinds]
    order: list[int] = []
    round_: list[tuple[Fault, float]] = []
    for _ in range(count):
        order = order or chance.sample(range(len(kinds)), len(kinds))
        kind = order.pop()
        decks[kind] = decks[kind] or chance.sample(kinds[kind], len(kinds[kind]))
        fault, length = decks[kind].pop(), chance.uniform(0.3, 3)
        if fault.claims is None:
            yield [(fault, length)]
            continue
        if len(round_) == 3 or any(fault.claims & (other.claims or set()) for other, _ in round_):
            yield round_
            round_ = []
        round_.append((fault, length))
    if round_:
        yield round_


class Faults:
    def __init__(self, federation: Federation, load: Load, seed: int) -> None:
        #: The seconds that the timed faults measured.
        self.seconds: defaultdict[str, list[float]] = defaultdict(list)
        #: What became of the cancels, restrictions and denials.
        self.withdrawals: Counter[str] = Counter()
        #: Whether the dispatcher saw the SIGTERM of a process that had a replica.
        self.drains: Counter[str] = Counter()
        self._federation, self._load = federation, load
        self._spare = random.Random(seed).sample(cast.ENGINES[1:], len(cast.ENGINES) // 2)
        # Backwards, so that a cancel arrives at another LMS process than its subscription.
        police, fire = federation.through("dispatchers"), federation.through("radios")
        self._canceller = federation.client("police", police[::-1], cast.DISPATCH)
        self._restricter = federation.client("fire", fire[1:] + fire[:1])

    def kinds(self) -> list[list[Fault]]:
        federation = self._federation
        groups = {
            f"{system}-{kind}": federation.group(system, kind)
            for system in SYSTEMS
            for kind in ("lms", "gateway")
        }
        gateways = {name: nodes for name, nodes in groups.items() if name.endswith("gateway")}
        singles = {node.child.name: [node] for node in federation.nodes}
        links = {f"from {hop}": relays for hop, relays in federation.relays.items()}
        one_link = {
            f"{name}, to replica {number}": [relay]
            for name, relays in links.items()
            for number, relay in enumerate(relays)
            if len(relays) > 1
        }

        def on_nodes(
            kind: str, harm: Callable[..., Awaitable[None]], subjects: dict[str, list[Node]]
        ) -> list[Fault]:
            return [
                Fault(kind, name, partial(harm, nodes), frozenset(n.child.name for n in nodes))
                for name, nodes in subjects.items()
            ]

        def on_links(kind: str, harm: Callable[[Relay], None]) -> list[Fault]:
            return [
                Fault(
                    kind, name, partial(_harm_links, harm, relays), frozenset([name.split(",")[0]])
                )
                for name, relays in (links | one_link).items()
            ]

        def alone(
            kind: str, harm: Callable[..., Awaitable[None]], subjects: Sequence[str]
        ) -> list[Fault]:
            return [Fault(kind, name, partial(harm, name)) for name in subjects]

        self._groups = groups
        kinds = [
            on_nodes("kill", self._kill, singles),
            on_nodes("kill every replica", self._kill, groups),
            on_nodes("freeze", _freeze, singles),
            on_links("cut", Relay.cut),
            on_links("stall", Relay.stall),
            on_nodes("unwritable audit log", _fill_disk, gateways),
            alone("kill, timed", self._kill_and_time, list(gateways)),
            alone("stall, timed", self._stall_and_time, list(links)),
            alone("rolling restart", self._roll, list(groups)),
            alone("new CA and certificates", self._rotate, list(SYSTEMS)),
        ]
        if postgres := federation.postgres:
            claim = frozenset(["postgres"])
            kinds += [
                [Fault("unwritable store", "PostgreSQL", postgres.refuse_writes, claim)],
                [
                    Fault("restart PostgreSQL", mode, partial(postgres.restart, crash), claim)
                    for mode, crash in (("clean", False), ("crash", True))
                ],
            ]
        else:
            stores = {name: nodes for name, nodes in groups.items() if name.endswith("lms")}
            kinds.append(on_nodes("unwritable store", _fill_disk, stores))
        return kinds

    async def withdraw(self, how: str, delay: float) -> None:
        """In the midst of a round, take a user away from the dispatcher: by "cancel" or
        "restrict". It must fail truthfully, or hold."""
        await asyncio.sleep(delay)
        if not self._spare:
            return
        user, result = self._spare.pop(), None
        affected = [self._load.dispatch] if how == "cancel" else self._load.subscribers
        for subscriber in affected:
            subscriber.checker.may_end(user)
        with suppress(CallError):
            if how == "cancel":
                answer = await self._canceller.cancel_subscription(cast.external(user))
                result = answer.outcomes[0].result
            else:
                result = (
                    await self._restricter.acting_as(user).restrict(everyone=True)
                ).outcome.result
        self.withdrawals[f"{how} {'confirmed' if result == v1.RESULT_OK else 'failed'}"] += 1
        if result == v1.RESULT_OK:
            for subscriber in affected:
                subscriber.checker.must_end(user, now())

    async def deny(self) -> None:
        """Between rounds, add a user to the deny rule of fire's gateways."""
        if not self._spare:
            return
        user = self._spare.pop()
        remote = [each.checker for each in self._load.subscribers if each.remote]
        for checker in remote:
            checker.may_end(user)
            checker.change_rules()
        self._federation.denied.append(user)
        await self._federation.reload(self._groups["fire-gateway"])
        for checker in remote:
            checker.must_end(user, now())
        self.withdrawals["deny confirmed"] += 1

    async def _kill(self, nodes: list[Node], length: float) -> None:
        await self._federation.stop(signal.SIGKILL, *nodes)
        await asyncio.sleep(length)
        await self._federation.start(*nodes)

    async def _kill_and_time(self, group: str, length: float) -> None:
        """One replica returns alone, after long enough for every back-off to reach its cap."""
        first, *others = self._groups[group]
        await self._federation.stop(signal.SIGKILL, first, *others)
        await asyncio.sleep(_RECONNECT_SECONDS + length)
        await self._federation.start(first)
        returned = time.monotonic()
        flowing = await self._load.flowing()
        self.seconds["flowing_again"].append(flowing - returned)
        await self._federation.start(*others)

    async def _stall_and_time(self, link: str, length: float) -> None:
        hop = link.removeprefix("from ")
        load, relays = self._load, self._federation.relays[hop]

        def noticed() -> bool:
            if hop == "radios":
                return not any(uplink.connected for uplink in load.uplinks)
            return load.dispatch.status == v1.RESULT_INTERRUPTED

        await load.until(lambda: all(up.connected for up in load.uplinks), "radios to attach")
        began = time.monotonic()
        for relay in relays:
            relay.stall()
        try:
            shown = await load.until(noticed, f"the stall of the link {link} to show")
        finally:
            for relay in relays:
                relay.restore()
        self.seconds["stall_noticed"].append(shown - began)

    async def _roll(self, group: str, length: float) -> None:
        nodes, dispatch = self._groups[group], self._load.dispatch
        for node in nodes:
            before = dispatch.interruptions
            await self._federation.stop(signal.SIGTERM, node)
            if node.child.process and node.child.process.returncode:
                raise Stuck(f"on SIGTERM, {node.child.last_words()}")
            await self._federation.start(node)
            await asyncio.sleep(_RECONNECT_SECONDS)
            await self._load.flowing()
            if len(nodes) > 1:
                self.drains["interrupted" if dispatch.interruptions > before else "unnoticed"] += 1

    async def _rotate(self, system: str, length: float) -> None:
        """Trust both CAs, change over, and drop the old one."""
        federation = self._federation
        old, new = federation.pki[system], Pki(federation.folder / "authorities", system)
        federation.pki[system] = new
        for step in (
            partial(federation.trust, system, old, new),
            partial(federation.issue, system),
            partial(federation.trust, system, new),
        ):
            step()
            await federation.reload(federation.nodes)
            await self._load.flowing()


async def _harm_links(harm: Callable[[Relay], None], relays: list[Relay], length: float) -> None:
    for relay in relays:
        harm(relay)
    await asyncio.sleep(length * (_LONGER if harm is Relay.stall else 1))
    for relay in relays:
        relay.restore()


async def _freeze(nodes: list[Node], length: float) -> None:
    for node in nodes:
        node.child.send(signal.SIGSTOP)
    try:
        await asyncio.sleep(length * _LONGER)
    finally:
        for node in nodes:
            node.child.send(signal.SIGCONT)


async def _fill_disk(nodes: list[Node], length: float) -> None:
    """A file size limit of 0 fails every write to a file, even root's."""
    pids = [node.child.pid for node in nodes if node.child.pid]
    _, most = usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, most))
    await asyncio.sleep(length)
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
