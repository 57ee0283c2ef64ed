"""Running several mcgw processes: start them, start them again, and leave none behind."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import click

from mcgw.model.errors import McgwError, printable
from mcgw.transport.process import cancel

_POLL_SECONDS = 0.05
_START_SECONDS = 120
_STOP_SECONDS = 10
_LONGEST_PAUSE = 2.0


@dataclass(eq=False)
class Child:
    name: str
    #: What follows `mcgw` on its command line.
    arguments: Sequence[str | Path]
    log: Path
    process: "subprocess.Popen[bytes] | None" = field(default=None, init=False)
    _log_start: int = field(default=0, init=False)
    _ready: bool = field(default=False, init=False)

    @property
    def pid(self) -> int | None:
        return self.process.pid if self.process else None

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def spawn(self, group: int, keep_open: Sequence[int]) -> None:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        # The console prints its link, which holds a token, so standard output is not logged.
        with self.log.open("ab") as log:
            self._log_start, self._ready = log.tell(), False
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "mcgw", *self.arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                process_group=group,
                pass_fds=keep_open,
            )

    def send(self, number: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(number)

    def is_ready(self) -> bool:
        """Whether it has said so since it was last started."""
        for line in [] if self._ready else self._said():
            with suppress(ValueError, AttributeError):
                self._ready |= json.loads(line).get("event") == "ready"
        return self._ready

    def last_words(self) -> str:
        """How it ended, and the errors that it gave as a command."""
        code = self.process.returncode if self.process else 0
        how = f"ended with status {code}" if code >= 0 else f"was killed by signal {-code}"
        plain = [line.removeprefix("mcgw: ") for line in self._said() if not line.startswith("{")]
        words = "".join(f"\n{printable(line, 600)}" for line in plain[-10:])
        return f"{self.name} {how} (see {self.log}){words}"

    def _said(self) -> list[str]:
        try:
            with self.log.open("rb") as log:
                log.seek(max(self._log_start, log.seek(0, os.SEEK_END) - (1 << 20)))
                return log.read().decode(errors="replace").splitlines()
        except FileNotFoundError:
            return []


def system_children(folder: Path, name: str) -> tuple[Child, Child]:
    """The LMS and the gateway of a folder that `mcgw init` wrote."""
    logs = folder / "logs"
    return (
        Child(f"{name}'s LMS", ["lms", "-c", folder / "lms.toml"], logs / "lms.log"),
        Child(f"{name}'s gateway", ["serve", "-c", folder / "gateway.toml"], logs / "gateway.log"),
    )


class Supervisor:
    """The children form a process group of their own, so Ctrl-C reaches only the supervisor,
    which stops them in order. If it is killed instead, orphans.py ends them."""

    def __init__(self, scratch: Path | None = None, hold: Sequence[int] = ()) -> None:
        """`scratch` is removed at the end. The descriptors in `hold` stay open until then."""
        self._stages: list[Sequence[Child]] = []
        watched, self._alive = os.pipe()
        script = Path(__file__).with_name("orphans.py")
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", script, str(watched), scratch or ""],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
            pass_fds=[watched, *hold],
        )
        os.close(watched)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            for stage in reversed(self._stages):
                await _stop(stage)
        finally:
            os.close(self._alive)
            self._guard.communicate()

    @property
    def children(self) -> list[Child]:
        return [child for stage in self._stages for child in stage]

    async def start(self, *stage: Child) -> None:
        """Start these together, and wait until they serve. They will stop before earlier ones."""
        self._stages.append(stage)
        for child in stage:
            self._spawn(child)
        waiting, until = list(stage), time.monotonic() + _START_SECONDS
        while waiting := [child for child in waiting if not child.is_ready()]:
            for child in waiting:
                if not child.running:
                    raise McgwError(child.last_words())
                if time.monotonic() > until:
                    raise McgwError(f"{child.name} is not ready in time: see {child.log}")
            await asyncio.sleep(_POLL_SECONDS)

    async def drop_last_stage(self) -> None:
        await _stop(self._stages[-1])
        self._stages.pop()

    async def keep_running(self, restarted: Callable[[str], object]) -> None:
        """Start again whatever ends, and tell `restarted` why. It runs until it is cancelled."""
        tasks = [asyncio.create_task(self._keep(child, restarted)) for child in self.children]
        try:
            await asyncio.gather(*tasks)
        finally:
            await cancel(*tasks)

    async def _keep(self, child: Child, restarted: Callable[[str], object]) -> None:
        pause, told = 0.0, ""
        while True:
            while child.running:
                child.is_ready()  # while its saying so is still near the end of the log
                await asyncio.sleep(_POLL_SECONDS)
            # One that cannot even start is tried less and less often, and complained of once.
            served, why = child.is_ready(), child.last_words()
            pause = 0.0 if served else min(2 * pause + 0.1, _LONGEST_PAUSE)
            await asyncio.sleep(pause)
            self._spawn(child)
            restarted(why if served or why != told else "")
            told = why

    def _spawn(self, child: Child) -> None:
        child.spawn(self._guard.pid, [self._alive])


def note_restart(why: str) -> None:
    # Nobody may be reading any more, which is no reason to stop the processes.
    with suppress(OSError):
        if why:
            click.echo(f"Starting again: {why}", err=True)


async def _stop(stage: Sequence[Child]) -> None:
    for child in stage:
        child.send(signal.SIGTERM)
    until = time.monotonic() + _STOP_SECONDS
    while any(child.running for child in stage):
        if time.monotonic() > until:
            for child in stage:
                child.send(signal.SIGKILL)
        await asyncio.sleep(_POLL_SECONDS)
