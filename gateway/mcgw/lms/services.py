"""One LMS put together: its state, its three services and its background tasks. No sockets."""

import asyncio
import time
from typing import Self

from mcgw.lms.config import LmsConfig
from mcgw.lms.maintenance import Maintenance
from mcgw.lms.radios.links import LinkMonitor
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.rpc.device_service import DeviceService
from mcgw.lms.rpc.directory_service import DirectoryService
from mcgw.lms.rpc.location_service import LocationService
from mcgw.lms.rpc.streams import Streams
from mcgw.lms.rpc.subscribe import Subscriptions
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import StoreError
from mcgw.model.errors import McgwError
from mcgw.transport.runner import BackgroundTasks


class Services:
    """An async context manager: it holds the store from entry to exit."""

    def __init__(self, config: LmsConfig) -> None:
        runtime = self.runtime = LmsRuntime(config)
        self.streams = Streams(runtime)
        self.radios = RadioRegistry(runtime)
        links = LinkMonitor(runtime, self.radios, time.time())
        subscriptions = Subscriptions(runtime, self.streams)
        self.locations = LocationService(runtime, self.streams, self.radios, subscriptions)
        self.devices = DeviceService(runtime, self.radios, links)
        self.directory = DirectoryService(runtime)
        self.maintenance = Maintenance(runtime, self.radios, links, subscriptions)
        self._committing = BackgroundTasks()
        self._others = BackgroundTasks()

    @property
    def background_tasks(self) -> list[asyncio.Task[None]]:
        return self._committing.tasks + self._others.tasks

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, StoreError):
                name = self.runtime.committer.writer.store.db.name
                raise McgwError(f"{name}: the store cannot be used: {error.why}") from None
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        committer = self.runtime.committer
        await self._others.stop()
        if any(not task.done() for task in self._committing.tasks):
            self.runtime.sessions.leave()
            await committer.flush()
        await self._committing.stop()
        await committer.close()

    async def _start(self) -> None:
        runtime = self.runtime
        new_epoch = await runtime.load()
        self._committing.start(runtime.committer.run(runtime.apply))
        await runtime.committer.change(new_epoch + runtime.sessions.upkeep(time.time()))
        self._others.start(self.maintenance.follow_clock(), self.maintenance.keep_store())
        # Two replays, so that a long one does not hold up every other.
        self._others.start(self.streams.replay(), self.streams.replay())
