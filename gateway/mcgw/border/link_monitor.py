"""The gateway's links to its LMS and partners, and a watch on their state."""

import asyncio
import time
from dataclasses import dataclass, field

import grpc

from mcgw.border.config.snapshot import Snapshot
from mcgw.pki.tls import expiry_of
from mcgw.transport import logs, process
from mcgw.transport.link import Link, Route
from mcgw.transport.probe import probe

LMS = "lms"
#: How often an address's certificate is looked at again, and the cause of a failure.
_PROBE_SECONDS = {True: 300.0, False: 10.0}
#: After a reload, new channels have this long to connect before the link counts as down.
_MOVING_SECONDS = 4.0
_State = grpc.ChannelConnectivity


@dataclass
class _Address:
    connected: bool = False
    problem: str = "not connected yet"
    barred: bool = False
    certificate_expiry: float = float("inf")
    probe_due: float = 0.0
    moving_until: float = 0.0
    probing: "asyncio.Task[None] | None" = None


@dataclass
class Watched:
    link: Link
    addresses: dict[str, _Address] = field(default_factory=dict)
    announced: bool | None = None

    @property
    def up(self) -> bool:
        return any(each.connected and not each.barred for each in self.addresses.values())

    @property
    def detail(self) -> str:
        return "; ".join(each.problem for each in self.addresses.values() if each.problem)

    @property
    def certificate_expiry(self) -> float:
        # During a rotation the old CA may lapse harmlessly, so the newest one counts.
        authority = max(expiry_of([each]) for each in self.link.route.trust.authorities)
        return min([authority, *(each.certificate_expiry for each in self.addresses.values())])


class Links:
    def __init__(self, state: Snapshot) -> None:
        self.watched: dict[str, Watched] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self.follow(state)

    @property
    def lms(self) -> Link:
        return self.watched[LMS].link

    def to(self, partner: str) -> Link:
        return self.watched[partner].link

    def follow(self, state: Snapshot) -> None:
        routes = {LMS: state.lms_route} | {name: p.route for name, p in state.partners.items()}
        for name in self.watched.keys() - routes.keys():
            self._spawn(asyncio.create_task(self.watched.pop(name).link.close()))
        for name, route in routes.items():
            if name in self.watched:
                self.watched[name].link.move(route)
            else:
                self.watched[name] = Watched(Link(name, route))
            known = self.watched[name].addresses
            self.watched[name].addresses = {a: known.get(a) or _Address() for a in route.addresses}
            for address in known.values():
                address.probe_due = 0  # a CRL may have changed
                address.moving_until = time.monotonic() + _MOVING_SECONDS

    def tend(self) -> None:
        """Call a few times a second."""
        now = time.monotonic()
        for name, watched in self.watched.items():
            for address, state in watched.link.states().items():
                known = watched.addresses[address]
                connected = state is _State.READY
                if now < known.moving_until and state is not _State.TRANSIENT_FAILURE:
                    connected = connected or known.connected
                if connected != known.connected:
                    known.connected = connected
                    known.probe_due = 0
                    known.problem = "" if connected else f"cannot connect to {address}"
                if now >= known.probe_due and (known.probing is None or known.probing.done()):
                    known.probe_due = now + _PROBE_SECONDS[connected and not known.barred]
                    known.probing = asyncio.create_task(self._probe(watched.link, address, known))
                    self._spawn(known.probing)
                if time.time() > known.certificate_expiry and not known.barred:
                    self._bar(watched.link, address, known, f"{address}: its certificate expired")
            if watched.up != watched.announced and (watched.up or watched.announced):
                watched.announced = watched.up
                (logs.info if watched.up else logs.warning)(
                    "link up" if watched.up else "link down", link=name
                )

    async def close(self) -> None:
        await process.cancel(*self._tasks)
        await asyncio.gather(*(each.link.close() for each in self.watched.values()))

    async def _probe(self, link: Link, address: str, known: _Address) -> None:
        """gRPC shows neither a server's certificate nor why it could not connect."""
        route: Route = link.route
        found = await asyncio.to_thread(probe, route, address)
        if found.certificate:
            known.certificate_expiry = found.valid_until
        else:  # the connection in use may be under a certificate that has just been revoked
            known.probe_due = min(known.probe_due, time.monotonic() + _PROBE_SECONDS[False])
        if found.revoked:
            self._bar(link, address, known, found.problem)
        elif found.certificate and known.barred:
            self._bar(link, address, known, "")
        elif found.problem and not known.connected and found.problem != known.problem:
            known.problem = found.problem
            logs.warning("cannot connect", link=link.name, why=found.problem)

    def _bar(self, link: Link, address: str, known: _Address, why: str) -> None:
        if why and not known.barred:
            logs.warning("address barred", link=link.name, why=why)
        known.barred = bool(why)
        known.problem = why
        known.probe_due = min(known.probe_due, time.monotonic() + 1)
        link.bar(address, why)

    def _spawn(self, task: "asyncio.Task[None]") -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
