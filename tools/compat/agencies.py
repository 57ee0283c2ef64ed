"""Fire owns the radios and police asks. Each of their four processes is of either release."""

import socket
import subprocess
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomlkit

from mcgw.border.config.keys import Keys
from tests.support.pki import Pki
from tools.compat.releases import Difference, Release, stop, until
from tools.faults.cast import rule

#: In the order in which a report passes them.
CHAIN = ("fire-lms", "fire-gateway", "police-gateway", "police-lms")
#: A second LMS of fire's, on the same store.
REPLICA = "fire-lms-2"
EXACT = "sip:dispatch@police.example"
COARSE = "sip:control@police.example"
IN_EMERGENCY = "sip:medic@police.example"
_DOMAINS = {"fire": "fire.internal", "police": "police.example"}


def ours(name: str) -> str:
    return f"sip:{name}@fire.internal"


def shown(name: str) -> str:
    return f"sip:{name}@fire.example"


class Agencies(ExitStack):
    def __init__(self, folder: Path, *, url: str = "", with_terms: bool = True) -> None:
        """`url` puts fire's store on PostgreSQL."""
        super().__init__()
        self.folder = folder
        self._url = url
        self._with_terms = with_terms
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._logs: dict[str, Path] = {}
        self._addresses: dict[str, str] = {}
        self._files: dict[str, dict[str, str]] = {}
        for system in _DOMAINS:
            pki = Pki(folder / "certs", system)
            for role in ("lms", "gateway", "server"):
                issued = pki.role(role)
                files = {"cert": str(issued.cert), "key": str(issued.key), "ca": str(pki.ca)}
                self._files[f"{system}-{role}"] = files
            Keys.generate().save(folder / f"{system}-keys.json")
        for name in (*CHAIN, REPLICA):
            self.config(name).write_text(tomlkit.dumps(self._settings(name)))

    def config(self, name: str) -> Path:
        return self.folder / f"{name}.toml"

    def address(self, name: str) -> str:
        """A bound socket that never listens keeps the port ours while its process is down."""
        if name not in self._addresses:
            holder = self.enter_context(socket.socket())
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
            self._addresses[name] = f"127.0.0.1:{holder.getsockname()[1]}"
        return self._addresses[name]

    def at_fire(self, *names: str) -> dict[str, Any]:
        """The arguments of a client that is fire's MC service server."""
        addresses = [self.address(name) for name in names or ["fire-lms"]]
        return {"addresses": addresses, **self._files["fire-server"]}

    def at_police(self, requester: str = EXACT) -> dict[str, Any]:
        address = self.address("police-lms")
        return {"addresses": address, "requester": requester, **self._files["police-server"]}

    def start(self, releases: Mapping[str, Release], *, wait: bool = True) -> None:
        """A process of that name that runs is stopped first, as in an upgrade."""
        for name, release in releases.items():
            if name in self._processes:
                stop(self._processes[name])
            log = self._logs[name] = self.folder / f"{name}.{release.name}.log"
            command = "lms" if "lms" in name else "serve"
            self._processes[name] = release.spawn(log, command, "-c", self.config(name))
            self.callback(stop, self._processes[name])
        if wait:
            until("the processes to start", lambda: all(map(self.is_ready, releases)))

    def is_ready(self, name: str) -> bool:
        said = self._logs[name].read_text(errors="replace")
        if self._processes[name].poll() is not None:
            raise Difference(f"{name} has ended: {said[-500:]}")
        return '"event": "ready"' in said

    def wait_for_links(self, client: Release) -> None:
        def is_answered() -> bool:
            answer = client.ask("locate", access=self.at_police(), users=shown("nobody"))
            return list(answer["results"].values()) == ["RESULT_DENIED"]

        until("police to reach fire's LMS", is_answered)

    def crashes(self) -> list[str]:
        """The logs that tell of an exception which nobody expected."""
        marks = ("Traceback", '"call failed"', "never retrieved")
        logs = {path.name: path.read_text(errors="replace") for path in self.folder.glob("*.log")}
        return [name for name, text in logs.items() if any(mark in text for mark in marks)]

    def _settings(self, name: str) -> dict[str, Any]:
        system, kind = name.split("-")[:2]
        basics = {
            "version": 1,
            "system": system,
            "domains": [_DOMAINS[system]],
            "inside": {"listen": self.address(name), **self._files[f"{system}-{kind}"]},
        }
        return basics | (self._lms(system) if kind == "lms" else self._gateway(system))

    def _lms(self, system: str) -> dict[str, Any]:
        on_postgresql = self._url and system == "fire"
        return {
            "gateway": {"addresses": self.address(f"{system}-gateway")},
            "store": {"url": self._url} if on_postgresql else {"path": f"{system}.db"},
            "reporting": {
                "routine_triggers": [{"event": "distance", "distance": "100m"}],
                "storage": ["off_network"],
            },
            "rules": [rule(way, "allow", way) for way in ("local", "inbound", "outbound")],
        }

    def _gateway(self, system: str) -> dict[str, Any]:
        (other,) = _DOMAINS.keys() - {system}
        own = self._files[f"{system}-gateway"]
        listen = self.address(f"{system}-border")
        partner = {
            "name": other,
            "domains": [f"{other}.example"],
            "addresses": self.address(f"{other}-border"),
            "san": f"dns:gateway.{other}.example",
            "ca": self._files[f"{other}-gateway"]["ca"],
            "mapping": {"domains": {_DOMAINS[system]: f"{system}.example"}},
        }
        terms = {EXACT: {}, COARSE: {"precision": "1km"}, IN_EMERGENCY: {"emergency_only": True}}
        rules = [
            rule("ask", "allow", "outbound"),
            rule("covert", "deny", "inbound", targets=f"sip:covert-*@{_DOMAINS[system]}"),
        ]
        for number, (requester, given) in enumerate(terms.items()):
            more = {"requesters": requester, "terms": given if self._with_terms else {}}
            rules.append(rule(f"share {number}", "allow", "inbound", **more))
        return {
            "keys": f"{system}-keys.json",
            "border": {"listen": listen, "cert": own["cert"], "key": own["key"]},
            "lms": {"addresses": self.address(f"{system}-lms")},
            "audit": {"directory": f"{system}-audit"},
            "partners": [partner],
            "rules": rules,
        }
