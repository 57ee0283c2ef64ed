"""Fire's LMS and gateway, and police's, as processes on loopback with a relay on each hop."""

import asyncio
import contextlib
import signal
import sqlite3
import subprocess
import time

import grpc

from mcgw import v1
from mcgw.audit.chain import Reading
from mcgw.border.config.snapshot import load_snapshot
from mcgw.transport.link import Link
from mcgw.transport.status import from_status
from mcgw.v1.admin_service_pb2_grpc import AdminServiceStub
from mcgw.v1.device_service_pb2_grpc import DeviceServiceStub
from mcgw.v1.directory_service_pb2_grpc import DirectoryServiceStub
from tests.reference import cast
from tests.support.federation import free_ports_from
from tests.support.processes import MCGW, eventually
from tests.support.relay import Relay

_LISTENERS = [
    f"{system} {part}" for system in ("fire", "police") for part in ("lms", "inside", "border")
]
#: Each hop, as the listener that it leads to and the wire that it belongs to.
_HOPS = [
    ("fire lms", "lms"),
    ("fire border", "border"),
    ("police inside", "inside"),
    ("fire lms", "client"),
    ("police lms", "client"),
]
_PATIENT = {"wait_for_ready": True, "timeout": 60}


class RealWorld:
    moment = 0.2
    reattach_seconds = 4
    step_seconds = 0.1
    is_real = True

    def __init__(self, folder, pseudonyms, max_backlog):
        self._folder = folder
        self._pseudonyms = pseudonyms
        self._max_backlog = max_backlog
        self.thins_bursts = max_backlog < 10
        self._rules = ()
        self._rotations = 0
        self._stop_signal = signal.SIGKILL
        self._processes = {}
        self._stack = contextlib.AsyncExitStack()

    async def start(self):
        first = free_ports_from(len(_LISTENERS))
        self._listeners = {name: f"127.0.0.1:{first + n}" for n, name in enumerate(_LISTENERS)}
        self._relays = {}
        for hop in _HOPS:
            relay = Relay(self._listeners[hop[0]])
            self._relays[hop] = await self._stack.enter_async_context(relay)
        self._files = cast.Files(self._folder, self._address)
        self._files.lms("fire", max_backlog=self._max_backlog)
        self._files.lms("police")
        self._files.police_gateway()
        self._write_gateway()
        await asyncio.gather(self._run("fire lms"), self._run("fire gateway"))
        self.server = self._link("fire", "server", "fire lms")
        self._admin = AdminServiceStub(self._link("fire", "operator", "fire inside").channel())

    async def stop(self):
        for process in self._processes.values():
            process.kill()
            process.wait()
        await self._stack.aclose()

    async def link(self, hop):
        if hop == "chain" and "police lms" not in self._processes:
            await asyncio.gather(self._run("police lms"), self._run("police gateway"))
            await asyncio.sleep(self.moment)
        if hop == "border":
            return self._link("police", "gateway", "fire border", "border")
        system = "fire" if hop == "local" else "police"
        return self._link(system, "server", f"{system} lms", "client")

    async def attach(self, requests):
        call = DeviceServiceStub(self.server.channel()).Attach(requests, wait_for_ready=True)
        try:
            async for response in call:
                yield response
        except grpc.aio.AioRpcError as error:
            raise from_status(error) from None
        finally:
            call.cancel()

    async def update_directory(self, request):
        await DirectoryServiceStub(self.server.channel()).UpdateDirectory(request, **_PATIENT)

    async def set_gateway_rules(self, rules):
        self._rules = rules
        self._write_gateway()
        await self._admin.Reload(v1.ReloadRequest(), **_PATIENT)

    async def set_lms_rules(self, rules):
        self._files.lms("fire", rules, self._max_backlog)
        before = self._log("fire lms").count("reloaded")
        self._processes["fire lms"].send_signal(signal.SIGHUP)
        await eventually(lambda: self._log("fire lms").count("reloaded") > before)

    async def rotate_keys(self):
        self._rotations += 1
        await self.set_gateway_rules(self._rules)

    async def suspend(self, suspended):
        request = v1.SuspendPartnerRequest(partner="police", suspend=suspended)
        await self._admin.SuspendPartner(request, **_PATIENT)

    def follow_windows(self):
        """A real gateway has its own timer."""

    def damage(self, wire, state):
        for relay in self._relays_of(wire):
            if state == "cut":
                relay.cut()
            else:
                relay.stall()

    def mend(self, wire):
        for relay in self._relays_of(wire):
            relay.cut()
            relay.restore()

    async def checkpoint(self):
        self._stop_signal = signal.SIGTERM

    async def restart(self, name):
        """A gateway is stopped gently, or its last count of reports would not be in its log."""
        if name in self._processes:
            await self._end(name, signal.SIGTERM if "gateway" in name else self._stop_signal)
            await self._run(name)
        self._stop_signal = signal.SIGKILL

    async def back_up(self):
        self._copy("fire.db", "backup.db")

    async def restore(self):
        await self._end("fire lms", signal.SIGKILL)
        self._copy("backup.db", "fire.db")
        await self._run("fire lms")

    async def explain(self, request):
        return await self._admin.Explain(request, **_PATIENT)

    async def audit_records(self):
        await self.restart("fire gateway")
        await asyncio.sleep(self.reattach_seconds)
        reading = Reading(self._folder / "fire-audit", self._files.keys[0].audit)
        records = list(reading.records())
        assert not reading.faults
        return records

    def _write_gateway(self):
        path = self._files.fire_gateway(self._rules, self._pseudonyms, self._rotations)
        self.ids = load_snapshot(path, time.time()).partners["police"].ids

    def _address(self, listener, wire=None):
        return self._relays[listener, wire].address if wire else self._listeners[listener]

    def _relays_of(self, wire):
        return [relay for (_, own), relay in self._relays.items() if own == wire]

    def _link(self, system, role, listener, wire=None):
        pki = self._files.pki[listener.split()[0]]
        route = pki.route(self._files.issued(system, role), self._address(listener, wire))
        link = Link(listener, route)
        self._stack.push_async_callback(link.close)
        return link

    async def _run(self, name):
        stem = self._folder / name.replace(" ", "-")
        command = [*MCGW, "lms" if "lms" in name else "serve", "-c", f"{stem}.toml"]
        with stem.with_suffix(".log").open("w") as log:
            process = await asyncio.to_thread(subprocess.Popen, command, stderr=log)
        self._processes[name] = process
        await eventually(lambda: "ready" in self._log(name) or process.poll() is not None, 120)
        assert process.poll() is None, self._log(name)

    async def _end(self, name, number):
        self._processes[name].send_signal(number)
        await asyncio.to_thread(self._processes[name].wait, 60)

    def _log(self, name):
        return (self._folder / f"{name.replace(' ', '-')}.log").read_text()

    def _copy(self, source, target):
        with (
            contextlib.closing(sqlite3.connect(self._folder / source)) as original,
            contextlib.closing(sqlite3.connect(self._folder / target)) as copy,
        ):
            original.backup(copy)
