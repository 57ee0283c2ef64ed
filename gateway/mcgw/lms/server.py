"""The LMS process: its listener, its link to the gateway, and reloads."""

import asyncio
import sys
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig
from mcgw.lms.metrics import Metrics
from mcgw.lms.services import Services
from mcgw.lms.storage.backends import sole_use
from mcgw.model.errors import BadFileError, McgwError
from mcgw.pki.peers import Members
from mcgw.pki.tls import Credentials
from mcgw.transport import logs, process
from mcgw.transport.link import Link, Route
from mcgw.transport.listener import Listener
from mcgw.transport.runner import run_server
from mcgw.v1 import device_service_pb2, directory_service_pb2, location_service_pb2

_LOCATION = location_service_pb2.DESCRIPTOR.services_by_name["LocationService"]
_DEVICE = device_service_pb2.DESCRIPTOR.services_by_name["DeviceService"]
_DIRECTORY = directory_service_pb2.DESCRIPTOR.services_by_name["DirectoryService"]


class Server:
    """An async context manager: it serves from entry to exit."""

    def __init__(self, config: LmsConfig | Path) -> None:
        self.config = load_config(config, LmsConfig) if isinstance(config, Path) else config
        self._path = config if isinstance(config, Path) else None

    @property
    def background_tasks(self) -> list[asyncio.Task[None]]:
        return self.services.background_tasks

    @property
    def log_level(self) -> str:
        return self.config.log_level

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
            services = self.services = await stack.enter_async_context(Services(config))
            self.runtime = services.runtime
            metrics = Metrics(services.runtime, services.streams.router, services.radios)
            if route := _route(config, credentials, members):
                services.locations.gateway = Link("the gateway", route)
                stack.push_async_callback(services.locations.gateway.close)
            self.listener = Listener(config.inside.listen, credentials, members, metrics.observe)
            self.listener.add(_LOCATION, services.locations)
            self.listener.add(_DEVICE, services.devices)
            self.listener.add(_DIRECTORY, services.directory)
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
        gateway = self.services.locations.gateway
        if gateway and (route := _route(config, credentials, members)):
            gateway.move(route)
        if config != old:  # new certificates alone are no cause to judge every target again
            self.runtime.configure(config)

    async def reload_files(self) -> None:
        try:
            self.reload(load_config(self._path, LmsConfig) if self._path else self.config)
        except McgwError as error:
            logs.error("reload refused; the last good state stays", why=str(error))
            raise
        logs.configure(self.log_level)
        logs.info("reloaded", rules=len(self.config.rules))

    def ready_fields(self) -> Mapping[str, object]:
        return {"system": self.config.system, "inside": self.address}

    def stopped_fields(self) -> Mapping[str, object]:
        return {}


def _route(config: LmsConfig, credentials: Credentials, members: Members) -> Route | None:
    if config.gateway is None:
        return None
    return Route(config.gateway.addresses, credentials, members.trust, config.gateway.server_name)


async def serve(path: Path) -> None:
    server = Server(path)
    # The thread that commits needs the interpreter back after each statement.
    sys.setswitchinterval(0.0005)
    await run_server(server, gc_thresholds=(50_000, 20, 100))
