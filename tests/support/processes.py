"""Real mcgw processes for tests, and waiting without guessing how long."""

import asyncio
import inspect
import socket
import subprocess
import sys
import time

MCGW = [sys.executable, "-m", "mcgw"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def mcgw(*arguments, **options):
    """Run a command to its end."""
    command = [*MCGW, *map(str, arguments)]
    options.setdefault("timeout", 120)
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


async def eventually(condition, patience=30):
    """The first true value of a function, async or not. `patience` only bounds a failure."""
    until = time.monotonic() + patience
    while True:
        value = condition()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        assert time.monotonic() < until, "the condition never held"
        await asyncio.sleep(0.02)
