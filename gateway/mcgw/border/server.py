"""The gateway process: its listeners, reloads, housekeeping and shutdown."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import Self

from mcgw.audit.writer import AuditLog
from mcgw.border.config.snapshot import Snapshot, load_snapshot
from mcgw.border.config.suspensions import read_suspensions, write_suspension
from mcgw.border.link_monitor import Links
from mcgw.border.ops.admin_service import Admin
from mcgw.border.ops.status import registry_of
from mcgw.border.rpc.location_service import Border
from mcgw.border.runtime import GatewayRuntime
from mcgw.model.errors import BadFileError, CallError
from mcgw.transport import logs, process
from mcgw.transport.listener import Listener
from mcgw.transport.runner import BackgroundTasks, run_server
from mcgw.v1 import admin_service_pb2, location_service_pb2

_LOCATION = location_service_pb2.DESCRIPTOR.services_by_name["LocationService"]
_ADMIN = admin_service_pb2.DESCRIPTOR.services_by_name["AdminService"]
_TICK_SECONDS = 0.25
#: An open stream's reports are counted into the audit log this often.
_TALLY_SECONDS = 60.0

_FIXED: dict[str, Callable[[Snapshot], object]] = {
    "inside.listen": lambda state: state.config.inside.listen,
    "border.listen": lambda state: state.config.border.listen,
    "metrics": lambda state: state.config.metrics,
    "audit.directory": lambda state: state.config.audit.directory,
    "keys (the audit key)": lambda state: state.keys.audit,
}


class Gateway:
    """An async context manager: it serves from entry to exit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._reloading = asyncio.Lock()
        self.start_time = time.time()
        self.reload_error = ""
        self._tasks = BackgroundTasks()

    @property
    def background_tasks(self) -> list[asyncio.Task[None]]:
        return self._tasks.tasks

    @property
    def log_level(self) -> str:
        return self.runtime.state.config.log_level

    def ready_fields(self) -> Mapping[str, object]:
        system = self.runtime.state.config.system
        return {"system": system, "inside": self.inside.address, "border": self.border.address}

    def stopped_fields(self) -> Mapping[str, object]:
        return {"audit_mac": self.runtime.audit.head}

    async def reload_files(self) -> None:
        await self.reload("SIGHUP")

    async def __aenter__(self) -> Self:
        state = load_snapshot(self._path, time.time())
        config = state.config
        async with AsyncExitStack() as stack:
            audit = AuditLog(config.audit.directory, state.keys.audit, config.audit.max_file_bytes)
            stack.callback(audit.close)
            links = Links(state)
            stack.push_async_callback(links.close)
            runtime = self.runtime = GatewayRuntime(state, audit, links)
            runtime.suspended = read_suspensions(config.audit.directory)
            audit.write("started", {"system": config.system, "rules": len(config.rules)})
            stack.callback(audit.write, "stopped", {})

            observe = runtime.metrics.observe
            self.inside = Listener(config.inside.listen, state.inside, state.members, observe)
            self.inside.add(_LOCATION, Border(runtime, inbound=False))
            self.inside.add(_ADMIN, Admin(self))
            authenticator = state.partner_authenticator
            self.border = Listener(config.border.listen, state.border, authenticator, observe)
            self.border.add(_LOCATION, Border(runtime, inbound=True))
            for listener in (self.inside, self.border):
                await listener.start()
                stack.push_async_callback(listener.stop)
            if config.metrics:
                stop = process.serve_metrics(config.metrics, registry_of(runtime))
                stack.push_async_callback(asyncio.to_thread, stop)
            self._tasks.start(self._follow_the_clock(), self._keep_the_log())
            stack.push_async_callback(self._tasks.stop)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        self.inside.drain()
        self.border.drain()
        await self._stack.aclose()

    async def reload(self, by: str) -> Snapshot:
        """All or nothing. Raises BadFileError."""
        runtime = self.runtime
        async with self._reloading:
            old = runtime.state
            try:
                with _taking_turns():
                    state = await asyncio.to_thread(load_snapshot, self._path, time.time(), old)
                for key, value in _FIXED.items():
                    if value(state) != value(old):
                        raise BadFileError(f"{self._path}: {key}: changing it needs a restart")
            except BadFileError as error:
                self.reload_error = str(error)
                runtime.metrics.reloads["refused"] += 1
                runtime.audit.write("reload", {"by": by, "accepted": False})
                logs.error("reload refused; the last good state stays", why=str(error))
                raise
            runtime.state = state
            self.reload_error = ""
            runtime.audit.max_file_bytes = state.config.audit.max_file_bytes
            runtime.audit.write("reload", {"by": by, "accepted": True})
            self.inside.replace(state.inside, state.members)
            self.border.replace(state.border, state.partner_authenticator)
            runtime.changed()
            runtime.links.follow(state)
            runtime.metrics.reloads["accepted"] += 1
            logs.info("reloaded", partners=len(state.partners), rules=len(state.config.rules))
            return state

    def suspend(self, partner: str, suspend: bool, by: str) -> None:
        runtime = self.runtime
        runtime.suspended = runtime.suspended - {partner} | ({partner} if suspend else set())
        runtime.changed()
        runtime.audit.write("suspension", {"by": by, "partner": partner, "suspended": suspend})
        logs.warning("partner suspended" if suspend else "partner resumed", partner=partner, by=by)
        try:
            write_suspension(runtime.audit.directory, partner, suspend)
        except OSError as error:
            text = f"done, but it will not outlast a restart: {error.filename}: {error.strerror}"
            raise CallError("FAILED_PRECONDITION", "NOT_SAVED", text) from None

    async def _follow_the_clock(self) -> None:
        runtime = self.runtime
        last = time.time()
        while True:
            runtime.links.tend()
            await asyncio.sleep(_TICK_SECONDS)
            now = time.time()
            change = runtime.state.rules.policy.next_change(last)
            if change is not None and change <= now:
                runtime.changed()
            last = now

    async def _keep_the_log(self) -> None:
        runtime = self.runtime
        tally_due = time.monotonic() + _TALLY_SECONDS
        while True:
            await asyncio.sleep(1)
            await runtime.audit.tend()
            if time.monotonic() >= tally_due:
                tally_due += _TALLY_SECONDS
                for call in list(runtime.calls):
                    if call in runtime.calls:
                        call.tally()
                        await asyncio.sleep(0)


@contextmanager
def _taking_turns() -> Iterator[None]:
    """While a thread loads a large table, the loop gets the interpreter back at short notice."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(0.0002)
    try:
        yield
    finally:
        sys.setswitchinterval(before)


async def serve(path: Path) -> None:
    await run_server(Gateway(path), gc_thresholds=(10_000, 20, 20))
