"""Fire's LMS and gateway, and police's, as the product's own services on a virtual loop."""

import asyncio
import atexit
import dataclasses
import shutil
import sqlite3
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.ops.explain import explain
from mcgw.border.policy.rulebook import Rulebook
from mcgw.border.policy.rules import BorderRule
from mcgw.border.rpc.location_service import Border
from mcgw.border.runtime import GatewayRuntime
from mcgw.formats.config import load_config
from mcgw.formats.geojson import read_area
from mcgw.lms.config import LmsConfig
from mcgw.lms.services import Services
from mcgw.model.errors import CallError
from mcgw.model.rules import Rule
from mcgw.pki.peers import Peer
from mcgw.transport.listener import Call
from tests.reference import cast
from tests.reference.virtual import MemoryStore, VirtualLink, Wire

SERVER = Peer("server", "server")
_RESTARTING = CallError("UNAVAILABLE", "UNAVAILABLE", "the process has ended")


@cache
def _files():
    folder = Path(tempfile.mkdtemp(prefix="mcgw-model-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return cast.Files(folder, lambda name, link=None: "localhost:1")


def prepare():
    """Read the files once, by the real clock, since their certificates go by that."""
    return {key: _load(*key) for key in _KINDS}


_ROTATIONS = 3
_KINDS = [("police",), *((hidden, n) for hidden in (False, True) for n in range(_ROTATIONS + 1))]


@cache
def _load(pseudonyms, rotations=None):
    if rotations is None:
        return load_snapshot(_files().police_gateway(), time.time())
    return load_snapshot(_files().fire_gateway((), pseudonyms, rotations), time.time())


@cache
def _lms_config(system, max_backlog):
    return load_config(_files().lms(system, max_backlog=max_backlog), LmsConfig)


@cache
def _areas():
    path = _files().folder / "area.geojson"
    return {path: read_area(path)}


def _rulebook(rules):
    tables = (cast.rule_table(rule, number, "inbound") for number, rule in enumerate(rules))
    context = {"folder": _files().folder}
    return Rulebook([BorderRule.model_validate(each, context=context) for each in tables], _areas())


class _Process:
    def __init__(self):
        self.calls = set()

    def drop_calls(self):
        for call in list(self.calls):
            call.end(_RESTARTING)


class _Lms(_Process):
    def __init__(self, config, gateway=None):
        super().__init__()
        self.store = MemoryStore()
        place = config.store.model_copy(update={"path": self})
        asyncio.get_running_loop().stores[self] = self.store
        self.config = config.model_copy(update={"store": place})
        self._gateway = gateway

    def servicer(self, peer):
        return self.services.locations

    async def start(self):
        self.services = Services(self.config)
        self.services.locations.gateway = self._gateway
        await self.services.__aenter__()

    async def kill(self):
        """Nothing more is written, as after SIGKILL."""
        for task in self.services.background_tasks:
            assert not task.done() or task.result()
            task.cancel()
        self.drop_calls()
        await asyncio.sleep(0.001)


class _Gateway(_Process):
    def __init__(self, state, link):
        super().__init__()
        self.audit = []
        self._links = SimpleNamespace(lms=link, to=lambda name: link)
        self.start(state, frozenset())

    def start(self, state, suspended):
        def write(event, fields):
            self.audit.append({"time": "2027-01-15T08:00:00Z", "event": event, **fields})

        self.runtime = GatewayRuntime(state, SimpleNamespace(error="", write=write), self._links)
        self.runtime.suspended = suspended
        self._borders = {way: Border(self.runtime, inbound=way) for way in (True, False)}

    def servicer(self, peer):
        return self._borders[peer.role == "partner"]

    async def reload(self, state):
        self.runtime.state = state
        self.runtime.changed()


class SimulatedWorld:
    #: How long a report takes, and how long a hop takes to attach again, at most.
    moment = 0.001
    reattach_seconds = 2
    step_seconds = 1
    is_real = False

    def __init__(self, pseudonyms, max_backlog):
        self._pseudonyms = pseudonyms
        self._max_backlog = max_backlog
        self.thins_bursts = max_backlog < 10
        self._rotations = 0
        self.wires = {name: Wire() for name in ("lms", "border", "inside", "client")}
        self._police = None

    async def start(self):
        self.lms = _Lms(_lms_config("fire", self._max_backlog))
        await self.lms.start()
        to_lms = VirtualLink("lms", self.wires["lms"], self.lms, Peer("gateway", "gateway"))
        self.gateway = _Gateway(_load(self._pseudonyms, 0), to_lms)
        self._to_border = VirtualLink(
            "fire", self.wires["border"], self.gateway, Peer("partner", "police")
        )
        self.server = VirtualLink("fire", Wire(), self.lms, SERVER)

    async def stop(self):
        for lms in filter(None, [self.lms, self._police]):
            await lms.kill()
            lms.store.database.close()

    @property
    def ids(self):
        return self.gateway.runtime.state.partners["police"].ids

    async def link(self, hop):
        """For a caller at fire's LMS ("local"), at its border, or at police's LMS ("chain")."""
        if hop == "border":
            return self._to_border
        if hop == "chain" and self._police is None:
            self._police_gateway = _Gateway(_load("police"), self._to_border)
            inside = VirtualLink(
                "ours", self.wires["inside"], self._police_gateway, Peer("lms", "")
            )
            self._police = _Lms(_lms_config("police", 100_000), inside)
            await self._police.start()
        lms = self.lms if hop == "local" else self._police
        return VirtualLink("lms", self.wires["client"], lms, SERVER)

    async def attach(self, requests):
        """The responses of one Attach stream."""
        call = Call(SERVER)
        self.lms.calls.add(call)
        try:
            async for response in self.lms.services.devices.Attach(requests, call):
                yield response
        finally:
            self.lms.calls.discard(call)

    async def update_directory(self, request):
        await self.lms.services.directory.UpdateDirectory(request, Call(SERVER))

    async def set_gateway_rules(self, rules):
        state = self.gateway.runtime.state
        await self.gateway.reload(dataclasses.replace(state, rules=_rulebook(rules)))

    async def set_lms_rules(self, rules):
        read = tuple(map(Rule.model_validate, cast.lms_rule_tables(rules)))
        self.lms.config = self.lms.config.model_copy(update={"rules": read})
        self.lms.services.runtime.configure(self.lms.config)

    async def rotate_keys(self):
        self._rotations = min(self._rotations + 1, _ROTATIONS)
        rotated = _load(self._pseudonyms, self._rotations)
        await self.gateway.reload(
            dataclasses.replace(rotated, rules=self.gateway.runtime.state.rules)
        )

    async def suspend(self, suspended):
        self.gateway.runtime.suspended = frozenset(["police"] if suspended else [])
        self.gateway.runtime.changed()

    def follow_windows(self):
        """What each process's own timer does."""
        self.lms.services.runtime.follow_windows(time.time())
        self.gateway.runtime.changed()

    def damage(self, wire, state):
        self.wires[wire].state = state
        if state == "cut":
            self.wires[wire].drop_calls()

    def mend(self, wire):
        self.wires[wire].drop_calls()
        self.wires[wire].state = "up"

    async def restart(self, process):
        lms = {"fire lms": self.lms, "police lms": self._police}.get(process)
        if lms:
            await lms.kill()
            await lms.start()
        elif process == "fire gateway" or (process == "police gateway" and self._police):
            gateway = self.gateway if process == "fire gateway" else self._police_gateway
            gateway.drop_calls()
            gateway.start(gateway.runtime.state, gateway.runtime.suspended)

    async def checkpoint(self):
        """What the LMS does every half minute, so that a start has less of the log to read."""
        await self.lms.services.maintenance.save_buckets(2**62, 100)

    async def back_up(self):
        self._backup = sqlite3.connect(":memory:")
        self.lms.store.database.backup(self._backup)

    async def restore(self):
        await self.lms.kill()
        self._backup.backup(self.lms.store.database)
        await self.lms.start()

    async def explain(self, request):
        runtime = self.gateway.runtime
        return explain(runtime.state, request, time.time(), runtime.suspended)

    async def audit_records(self):
        for call in self.gateway.runtime.calls:
            call.tally()
        return self.gateway.audit
