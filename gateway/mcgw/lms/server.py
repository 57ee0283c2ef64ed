"""The LMS process: its listener, chores, reloads and shutdown."""

import asyncio
import gc
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig
from mcgw.lms.delivery.leases import Leases
from mcgw.lms.delivery.router import Router
from mcgw.lms.maintenance import Maintenance
from mcgw.lms.metrics import Metrics
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.rpc.device_service import DeviceService
from mcgw.lms.rpc.directory_service import DirectoryService
from mcgw.lms.rpc.location_service import LocationService
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.backends import sole_use
from mcgw.lms.storage.entries import StoreError
from mcgw.model.errors import BadFileError, McgwError
from mcgw.pki.peers import Members
from mcgw.pki.tls import Credentials
from mcgw.transport import handshakes, logs, process
from mcgw.transport.link import Link, Route
from mcgw.transport.listener import Listener
from mcgw.v1 import device_service_pb2, directory_service_pb2, location_service_pb2

_LOCATION = location_service_pb2.DESCRIPTOR.services_by_name["LocationService"]
_DEVICE = device_service_pb2.DESCRIPTOR.services_by_name["DeviceService"]
_DIRECTORY = directory_service_pb2.DESCRIPTOR.services_by_name["DirectoryService"]


class Server:
    """An async context manager: it serves from entry to exit."""

    def __init__(self, config: LmsConfig | Path) -> None:
        self.config = load_config(config, LmsConfig) if isinstance(config, Path) else config
        #: Each runs for as long as the server does, unless it cannot go on.
        self.background_tasks: list[asyncio.Task[None]] = []

    @property
    def address(self) -> str:
        """With the real port, if 0 was asked for."""
        return self.listener.address

    async def __aenter__(self) -> Self:
        config = self.config
        credentials, members = config.inside.load(time.time())
        async with AsyncExitStack() as stack:
            if not config.store.url:
                stack.enter_context(sole_use(config.store.path))
            runtime = self.runtime = LmsRuntime(config)
            stack.push_async_callback(runtime.committer.close)
            router = Router(runtime)
            radios = RadioRegistry(runtime)
            leases = Leases(runtime, router)
            locations = self._locations = LocationService(runtime, router, radios, leases)
            upkeep = self.upkeep = Maintenance(runtime, radios, leases)
            metrics = Metrics(runtime, router, radios)
            stack.push_async_callback(self._stop_background_tasks)
            try:
                await runtime.load()
                self.background_tasks.append(
                    asyncio.create_task(runtime.committer.run(runtime.apply))
                )
                await runtime.committer.change(runtime.sessions.upkeep(time.time()))
            except StoreError as error:
                name = runtime.committer.writer.store.db.name
                raise McgwError(f"{name}: the store cannot be used: {error.why}") from None
            # Two replays, so that a long one does not hold up every other.
            for task in (
                upkeep.follow_clock(),
                upkeep.keep_store(),
                router.replay(),
                router.replay(),
            ):
                self.background_tasks.append(asyncio.create_task(task))
            if route := _route(config, credentials, members):
                locations.gateway = Link("the gateway", route)
                stack.push_async_callback(locations.gateway.close)
            self.listener = Listener(config.inside.listen, credentials, members, metrics.observe)
            self.listener.add(_LOCATION, locations)
            self.listener.add(_DEVICE, DeviceService(runtime, radios))
            self.listener.add(_DIRECTORY, DirectoryService(runtime))
            await self.listener.start()
            stack.push_async_callback(self.listener.stop)
            if config.metrics:
                stop = process.serve_metrics(config.metrics, metrics.registry())
                stack.push_async_callback(asyncio.to_thread, stop)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._stack.aclose()

    def reload(self, config: LmsConfig) -> None:
        """All or nothing. Raises BadFileError."""
        old = self.config
        for key, same in {
            "domains": config.domains == old.domains,
            "inside.listen": config.inside.listen == old.inside.listen,
            "store": (config.store.url, config.store.path) == (old.store.url, old.store.path),
            "metrics": config.metrics == old.metrics,
            "gateway": (config.gateway is None) == (old.gateway is None),
        }.items():
            if not same:
                raise BadFileError(f"{key}: this change needs a restart")
        credentials, members = config.inside.load(time.time())
        self.config = config
        self.listener.replace(credentials, members)
        if self._locations.gateway and (route := _route(config, credentials, members)):
            self._locations.gateway.move(route)
        if config != old:  # new certificates alone are no cause to judge every target again
            self.runtime.configure(config)

    async def _stop_background_tasks(self) -> None:
        if self.background_tasks and not self.background_tasks[0].done():
            await process.cancel(*self.background_tasks[1:])
            self.runtime.sessions.leave()
            await self.runtime.committer.flush()
        await process.cancel(*self.background_tasks)


def _route(config: LmsConfig, credentials: Credentials, members: Members) -> Route | None:
    if config.gateway is None:
        return None
    return Route(config.gateway.addresses, credentials, members.trust, config.gateway.server_name)


async def serve(path: Path) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads."""
    server = Server(path)
    logs.configure()
    handshakes.explain_failures()

    def reload() -> None:
        try:
            server.reload(load_config(path, LmsConfig))
        except McgwError as error:
            logs.error("reload refused; the last good state stays", why=str(error))
        else:
            logs.configure(server.config.log_level)
            logs.info("reloaded", rules=len(server.config.rules))

    # The thread that commits needs the interpreter back after each statement.
    sys.setswitchinterval(0.0005)
    gc.set_threshold(50_000, 20, 100)
    stop = process.stop_signal(lambda: reload() if ready else None)
    ready = False
    gc.disable()  # what is being loaded lives for good
    async with server:
        gc.freeze()
        gc.enable()
        ready = True
        stopped = asyncio.create_task(stop.wait())
        logs.info("ready", system=server.config.system, inside=server.address)
        logs.configure(server.config.log_level)
        ended, _ = await asyncio.wait(
            [stopped, *server.background_tasks], return_when="FIRST_COMPLETED"
        )
        logs.info("stopping")
        await process.cancel(stopped)
    for task in ended - {stopped}:
        if error := task.exception():
            logs.error("cannot go on", **logs.describe(error))
            raise error
    logs.info("stopped")
