"""Running a server as a process: signals, reloads, and background tasks that must not die."""

import asyncio
import gc
from collections.abc import Coroutine, Mapping
from typing import Any, Protocol, Self

from mcgw.model.errors import McgwError
from mcgw.transport import handshakes, logs, process


class BackgroundTasks:
    """Each runs for as long as the server does. If one ends, the server cannot go on."""

    def __init__(self) -> None:
        self.tasks: list[asyncio.Task[None]] = []

    def start(self, *coroutines: Coroutine[Any, Any, None]) -> None:
        self.tasks += map(asyncio.create_task, coroutines)

    async def stop(self) -> None:
        await process.cancel(*self.tasks)


class Server(Protocol):
    """It serves from entry to exit."""

    @property
    def background_tasks(self) -> list[asyncio.Task[None]]: ...

    @property
    def log_level(self) -> str: ...

    async def __aenter__(self) -> Self: ...

    async def __aexit__(self, *error: object) -> None: ...

    async def reload_files(self) -> None:
        """All or nothing. Raises McgwError, once it has logged why."""

    def ready_fields(self) -> Mapping[str, object]:
        """For the log's line `ready`."""

    def stopped_fields(self) -> Mapping[str, object]:
        """For the log's last line."""


async def run_server(server: Server, gc_thresholds: tuple[int, int, int]) -> None:
    """Until SIGTERM or SIGINT. SIGHUP reloads, and one that comes during the start is kept."""
    logs.configure()
    handshakes.explain_failures()
    reload_wanted = asyncio.Event()
    stop = process.stop_signal(reload_wanted.set)

    # What is loaded at the start lives for good. Looking through it would only cause pauses.
    gc.disable()
    async with server:
        gc.freeze()
        gc.set_threshold(*gc_thresholds)
        gc.enable()
        logs.info("ready", **server.ready_fields())
        reloader = asyncio.create_task(_reload_when_wanted(server, reload_wanted))
        stopped = asyncio.create_task(stop.wait())
        watched = [stopped, *server.background_tasks]
        ended, _ = await asyncio.wait(watched, return_when=asyncio.FIRST_COMPLETED)
        logs.info("stopping")
        await process.cancel(stopped, reloader)
    for task in ended - {stopped}:
        if error := task.exception():
            logs.error("cannot go on", **logs.describe(error))
            raise error
    logs.info("stopped", **server.stopped_fields())


async def _reload_when_wanted(server: Server, wanted: asyncio.Event) -> None:
    while True:
        logs.configure(server.log_level)
        await wanted.wait()
        wanted.clear()
        try:
            await server.reload_files()
        except McgwError:
            continue
        except Exception as error:
            logs.error("reload failed; the last good state stays", **logs.describe(error))
