"""Two systems as real processes, with a relay in front of every port.

radios ─► fire's LMS ◄─ fire's gateways ◄─ police's gateways ◄─ police's LMS ◄─ dispatchers
"""

import asyncio
import re
import signal
import socket
import time
import urllib.request
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import tomlkit

from mcgw.border.config.keys import Keys
from mcgw.cli.provision.files import write_file
from mcgw.cli.provision.supervisor import Child, Supervisor
from mcgw.client import Client
from mcgw.model.errors import McgwError
from tests.support.pki import Pki
from tests.support.relay import Relay
from tools.faults import cast
from tools.faults.database import Database

SYSTEMS = {"fire": "fire.internal", "police": "police.example"}
#: Each hop, by who dials: the system, the kind of process and the listener that it leads to.
HOPS = {
    "radios": ("fire", "lms", "inside"),
    "fire's gateway": ("fire", "lms", "inside"),
    "police's gateway": ("fire", "gateway", "border"),
    "police's LMS": ("police", "gateway", "inside"),
    "dispatchers": ("police", "lms", "inside"),
}
#: Lower than the default, so that the slow reader is thinned within a short run.
_MAX_BACKLOG = 10_000


class Stuck(McgwError):
    """The product did not get somewhere, however long it was given."""


async def until(condition: Callable[[], object], what: str, patience: float = 90) -> float:
    """Returns the monotonic time at which the condition held."""
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise Stuck(f"waited {patience:g} s for {what}")
        await asyncio.sleep(0.02)
    return time.monotonic()


@dataclass(eq=False)
class Node:
    system: str
    kind: str
    child: Child
    config: Path
    addresses: dict[str, str]

    def logged(self, event: str) -> int:
        return self.child.log.read_text(errors="replace").count(f'"event": "{event}"')

    def metrics(self) -> dict[str, float]:
        """Those without labels. It blocks."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.addresses['metrics']}/metrics", timeout=30) as page:
            found = re.findall(r"^(\w+) (\S+)$", page.read().decode(), re.M)
        return {name: float(value) for name, value in found}


class Federation(AsyncExitStack):
    def __init__(
        self, folder: Path, store: str, *, replicas: bool = True, replay_window: str = "10m"
    ) -> None:
        super().__init__()
        self.folder, self._replay_window = folder, replay_window
        self.postgres = Database(self._reserve_port()) if store == "postgres" else None
        self.nodes: list[Node] = []
        self.relays: dict[str, list[Relay]] = {}
        #: Fire's users whom a rule added during the run denies.
        self.denied: list[str] = []
        self.pki = {system: Pki(folder / "authorities", system) for system in SYSTEMS}
        self._clients: list[Client] = []
        for system, lms_count in (("fire", 3), ("police", 2)):
            for kind, count in (("lms", lms_count if self.postgres else 1), ("gateway", 2)):
                for number in range(count if replicas else 1):
                    self._add(system, kind, f"{system}-{kind}-{number}")

    def group(self, system: str, kind: str) -> list[Node]:
        return [node for node in self.nodes if (node.system, node.kind) == (system, kind)]

    async def __aenter__(self) -> Self:
        try:
            await self._set_up()
        except BaseException:
            await self.aclose()
            raise
        return self

    def client(self, system: str, addresses: Iterable[str], requester: str = "") -> Client:
        files: Any = self._files(system, "server")
        client = Client(list(addresses), **files, requester=requester, timeout=5)
        self._clients.append(client)
        self.push_async_callback(client.close)
        return client

    def through(self, hop: str) -> list[str]:
        return [relay.address for relay in self.relays[hop]]

    async def start(self, *nodes: Node) -> None:
        """As a service manager would: one that ends at once, for want of its store, goes again."""

        async def start_one(node: Node) -> None:
            deadline = time.monotonic() + 90
            while True:
                try:
                    return await self._supervisor.start(node.child)
                except McgwError as error:
                    if node.child.running or time.monotonic() > deadline:
                        raise Stuck(str(error)) from None
                    await asyncio.sleep(0.5)

        await asyncio.gather(*map(start_one, nodes))

    async def stop(self, number: signal.Signals, *nodes: Node) -> None:
        for node in nodes:
            node.child.send(number)
        await until(lambda: not any(node.child.running for node in nodes), "a process to end")

    async def reload(self, nodes: Iterable[Node]) -> None:
        before = {node: node.logged("reloaded") for node in nodes}
        for node in before:
            self._write_config(node)
            node.child.send(signal.SIGHUP)
        await until(lambda: all(n.logged("reloaded") > was for n, was in before.items()), "reloads")
        for client in self._clients:
            client.reload_certificates()

    def trust(self, system: str, *authorities: Pki) -> None:
        text = "".join(each.ca.read_text() for each in authorities)
        write_file(self.folder / system / "ca.crt", text)

    def issue(self, system: str) -> None:
        for role in ("lms", "gateway", "server"):
            issued = self.pki[system].role(role)
            issued.cert.replace(self.folder / system / f"{role}.crt")
            issued.key.replace(self.folder / system / f"{role}.key")

    def _reserve_port(self) -> int:
        """A bound socket that never listens keeps the port ours while its process is down."""
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return int(holder.getsockname()[1])

    def _add(self, system: str, kind: str, name: str) -> None:
        config = self.folder / system / f"{name}.toml"
        command = "lms" if kind == "lms" else "serve"
        child = Child(name, [command, "-c", config], self.folder / "logs" / f"{name}.log")
        listeners = ["inside", "metrics", *(["border"] if kind == "gateway" else [])]
        addresses = {each: f"127.0.0.1:{self._reserve_port()}" for each in listeners}
        self.nodes.append(Node(system, kind, child, config, addresses))

    async def _set_up(self) -> None:
        if self.postgres:
            await self.postgres.open(self, SYSTEMS)
            self.relays["LMS processes"] = [self.postgres.relay]
        for hop, (system, kind, listener) in HOPS.items():
            self.relays[hop] = [
                await self.enter_async_context(Relay(node.addresses[listener]))
                for node in self.group(system, kind)
            ]
        self._supervisor = await self.enter_async_context(Supervisor())
        for system in SYSTEMS:
            self.trust(system, self.pki[system])
            self.issue(system)
            Keys.generate().save(self.folder / system / "keys.json")
        for node in self.nodes:
            self._write_config(node)
        await self._supervisor.start(*(node.child for node in self.nodes))

    def _files(self, system: str, role: str) -> dict[str, str]:
        names = {"cert": f"{role}.crt", "key": f"{role}.key", "ca": "ca.crt"}
        return {key: str(self.folder / system / name) for key, name in names.items()}

    def _direct(self, system: str, kind: str, listener: str) -> list[str]:
        return [node.addresses[listener] for node in self.group(system, kind)]

    def _write_config(self, node: Node) -> None:
        settings = {
            "version": 1,
            "system": node.system,
            "domains": [SYSTEMS[node.system]],
            "inside": {"listen": node.addresses["inside"], **self._files(node.system, node.kind)},
            "metrics": {"listen": node.addresses["metrics"]},
        }
        own = self._lms(node.system) if node.kind == "lms" else self._gateway(node)
        write_file(node.config, tomlkit.dumps(settings | own))

    def _lms(self, system: str) -> dict[str, Any]:
        fire = system == "fire"
        gateways = (
            self._direct(system, "gateway", "inside") if fire else self.through("police's LMS")
        )
        return {
            "users": cast.USERS if fire else [],
            "gateway": {"addresses": gateways},
            "store": {"url": self.postgres.urls[system]} if self.postgres else {"path": "lms.db"},
            "subscriptions": {"replay_window": self._replay_window, "max_backlog": _MAX_BACKLOG},
            "rules": [cast.rule(way, "allow", way) for way in ("local", "inbound", "outbound")],
        }

    def _gateway(self, node: Node) -> dict[str, Any]:
        system, files = node.system, self._files(node.system, "gateway")
        if system == "fire":
            # Backwards, so that subscribers and radios begin on different LMS processes.
            other, lms = "police", self.through("fire's gateway")[::-1]
            border = self._direct("police", "gateway", "border")
        else:
            other, lms = "fire", self._direct("police", "lms", "inside")
            border = self.through("police's gateway")
        partner = {
            "name": other,
            "domains": [f"{other}.example"],
            "addresses": border,
            "san": f"dns:gateway.{other}.example",
            "ca": self._files(other, "gateway")["ca"],
            "mapping": {"domains": {SYSTEMS[system]: f"{system}.example"}},
        }
        return {
            "border": {
                "listen": node.addresses["border"],
                "cert": files["cert"],
                "key": files["key"],
            },
            "lms": {"addresses": lms},
            "audit": {"directory": f"audit-{node.child.name}"},
            "partners": [partner],
            "rules": cast.border_rules(system, self.denied),
        }
