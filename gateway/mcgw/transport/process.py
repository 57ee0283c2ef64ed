"""Running a server process: the event loop, signals and the metrics port."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, TypeVar

from mcgw.model.errors import McgwError
from mcgw.model.settings import Address, Section

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

T = TypeVar("T")


class MetricsSettings(Section):
    listen: Address


def run(main: Coroutine[Any, Any, T]) -> T:
    """asyncio.run, on uvloop where that is installed."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)


def stop_signal(on_hangup: Callable[[], object] | None = None) -> asyncio.Event:
    """An event that SIGTERM and SIGINT set."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    if on_hangup:
        loop.add_signal_handler(signal.SIGHUP, on_hangup)
    return stop


async def cancel(*tasks: "asyncio.Task[Any]") -> None:
    """Cancel tasks and wait until they have ended."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def serve_metrics(settings: MetricsSettings, registry: "CollectorRegistry") -> Callable[[], None]:
    """Serve Prometheus metrics from a thread. Returns the function that stops it."""
    from prometheus_client import start_http_server

    host, _, port = settings.listen.rpartition(":")
    try:
        server, _ = start_http_server(int(port), host.strip("[]"), registry)
    except OSError as error:
        raise McgwError(f"metrics.listen: cannot use {settings.listen}: {error.strerror}") from None

    def stop() -> None:
        server.shutdown()
        server.server_close()

    return stop
