"""The processes of one part of the benchmark, with their files, and the meter on them."""

import asyncio
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
import psutil
import tomlkit
from fleet import Fleet, area

from mcgw.cli.demo.premises import free_ports
from mcgw.cli.provision.supervisor import Child, Supervisor
from mcgw.cli.provision.system import System
from mcgw.pki.tls import Credentials, Trust
from mcgw.transport.link import Route

HERE = Path(__file__).resolve().parent


def say(text: str) -> None:
    print(f"bench: {text}", file=sys.stderr, flush=True)


@dataclass(eq=False)
class Program(Child):
    """A child whose arguments are its whole command line."""

    #: What it logs once it serves.
    greeting: str = '"ready"'
    profiled: bool = False

    def spawn(self, group: int, keep_open: Sequence[int]) -> None:
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                self.arguments, stdout=log, stderr=log, process_group=group, pass_fds=keep_open
            )

    def is_ready(self) -> bool:
        return self.greeting in self.log.read_text(errors="replace")

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, to the nanosecond."""
        assert self.pid
        return time.clock_gettime(~self.pid << 3 | 2)  # Linux: clock_getcpuclockid(pid)

    def megabytes(self) -> float:
        return psutil.Process(self.pid).memory_info().rss / 1e6


@dataclass
class Usage:
    seconds: float
    #: CPU seconds, by the name of the process.
    cpu: dict[str, float]


class Rig:
    """Two systems as `mcgw init` writes them: fire owns the users, and police asks for them."""

    def __init__(self, folder: Path, stack: AsyncExitStack, profiles: Path | None) -> None:
        self.folder, self.stack, self._profiles = folder, stack, profiles
        self._ports = iter(stack.enter_context(free_ports(32)))
        #: Set by a part whose figures show a loss, so that the run fails and still prints them.
        self.fault = ""
        self.supervisor = Supervisor(scratch=folder)
        self.fire, self.police = self._system("fire"), self._system("police")

    def address(self) -> str:
        return f"127.0.0.1:{next(self._ports)}"

    def program(self, name: str, *command: str | Path, greeting: str = '"ready"') -> Program:
        return Program(name, command, self.folder / f"{name}.log", greeting)

    def owners_gateway(self, name: str, fleet: Fleet, lms: str) -> tuple[Program, str]:
        """A gateway of fire, and its border's address."""
        table = self.table_of(name)
        table.write_text(fleet.table())
        (self.fire.folder / "area.geojson").write_text(json.dumps(area()))
        police = self._partner(self.police, {"table": table.name})
        # The limit is still checked on every call.
        police["limits"] = {"calls_per_second": 1_000_000}
        border = self.address()
        return self._gateway(name, self.fire, border, lms, police, list(fleet.rules())), border

    def askers_gateway(self, name: str, owner: str) -> Program:
        """The gateway of police, where its LMS expects it."""
        system = self.police
        fire = self._partner(self.fire, {"domains": {system.internal_domain: system.domain}})
        rule = {"name": "ask fire", "effect": "allow", "direction": "outbound"}
        rule |= {"partners": "fire", "actions": "*", "targets": "*"}
        border, lms = f"127.0.0.1:{system.border_port}", self.lms_address(system)
        return self._gateway(name, system, border, lms, fire | {"addresses": owner}, [rule])

    def lms(self, name: str, system: System, url: str | None = None) -> Program:
        settings = tomlkit.parse((system.folder / "lms.toml").read_text())
        if url:
            settings["store"] = {"url": url}
        return self._mcgw(name, "lms", system, settings)

    def table_of(self, name: str) -> Path:
        return self.fire.folder / f"{name}.csv"

    @staticmethod
    def lms_address(system: System) -> str:
        return f"127.0.0.1:{system.lms_port}"

    def dial(self, address: str, caller: System, role: str, server: System) -> grpc.aio.Channel:
        """A connection of its own, under one of the caller's certificates."""
        credentials = Credentials.load(*caller.certs.files(role))
        channel = Route([address], credentials, Trust.load(server.certs.ca)).open(address)
        self.stack.push_async_callback(channel.close)
        return channel

    def dial_border(self, address: str) -> grpc.aio.Channel:
        return self.dial(address, self.police, "gateway", self.fire)

    def dial_lms(self, system: System) -> grpc.aio.Channel:
        return self.dial(self.lms_address(system), system, "server", system)

    @asynccontextmanager
    async def measuring(self, scenario: str, *programs: Program) -> AsyncIterator[Usage]:
        """Filled in at the end of the block."""

        def read() -> dict[str, float]:
            return {p.name: p.cpu_seconds() for p in programs} | {"load": time.process_time()}

        await self._tell_profilers(scenario, programs)
        usage, before, began = Usage(0, {}), read(), time.monotonic()
        yield usage
        usage.seconds = time.monotonic() - began
        usage.cpu = {name: after - before[name] for name, after in read().items()}
        await self._tell_profilers("", programs)

    async def _tell_profilers(self, scenario: str, programs: Sequence[Program]) -> None:
        for program in programs:
            if program.profiled:
                order = self.folder / f"{program.name}.order"
                order.write_text(scenario and f"{self._profiles}/{scenario}.{program.name}.prof")
                program.send(signal.SIGUSR1)
                while order.exists() and program.running:
                    await asyncio.sleep(0.01)

    def _system(self, name: str) -> System:
        ports = [next(self._ports) for _ in range(4)]
        domains = f"{name}.example", f"{name}.internal"
        system = System(self.folder / name, name, *domains, "localhost", *ports)  # type: ignore[arg-type]
        system.write()
        return system

    @staticmethod
    def _partner(system: System, mapping: dict[str, Any]) -> dict[str, Any]:
        return {
            "name": system.name,
            "domains": system.domain,
            "san": f"dns:gateway.{system.domain}",
            "ca": str(system.certs.ca),
            "addresses": f"127.0.0.1:{system.border_port}",
            "mapping": mapping,
        }

    def _gateway(
        self, name: str, system: System, border: str, lms: str, partner: object, rules: object
    ) -> Program:
        settings = tomlkit.parse((system.folder / "gateway.toml").read_text()).unwrap()
        settings["border"]["listen"] = border
        if name != f"{system.name}-gateway":  # only one can be where the LMS expects it
            settings["inside"]["listen"] = self.address()
        settings |= {"lms": {"addresses": lms}, "partners": [partner], "rules": rules}
        settings |= {"audit": {"directory": f"{name}-audit"}, "metrics": {"listen": self.address()}}
        return self._mcgw(name, "serve", system, settings)

    def _mcgw(self, name: str, command: str, system: System, settings: dict[str, Any]) -> Program:
        path = system.folder / f"{name}.toml"
        path.write_text(tomlkit.dumps(settings))
        start: list[str | Path] = ["-m", "mcgw"]
        if self._profiles:
            start = [HERE / "profiled.py", self.folder / f"{name}.order"]
        program = self.program(name, sys.executable, "-P", *start, command, "-c", path)
        program.profiled = bool(self._profiles)
        return program


@asynccontextmanager
async def open_rig(profiles: Path | None) -> AsyncIterator[Rig]:
    """If the block fails, the end of each process's log is shown."""
    folder = Path(tempfile.mkdtemp(prefix="mcgw-bench-"))
    async with AsyncExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        rig = Rig(folder, stack, profiles)
        await stack.enter_async_context(rig.supervisor)
        try:
            yield rig
        except Exception:
            for log in sorted(folder.glob("*.log")):
                for line in log.read_text(errors="replace").splitlines()[-3:]:
                    say(f"{log.stem}: {line[:400]}")
            raise
