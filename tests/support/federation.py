"""The whole demo for a test module: `from tests.support.federation import demo`.

`demo["fire"]["border"]` reads demo.json as it is now. A test leaves the cast as it found it.
"""

import json
import os
import random
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from mcgw.client import Client
from tests.support.processes import MCGW, eventually

_PATIENCE_SECONDS = 170


def free_ports_from(count):
    """The first of so many free ports in a row, below those that the kernel hands out."""
    while True:
        first = random.randrange(20_000, 30_000)
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first


class Demo:
    def __init__(self, folder, process, output):
        self.folder, self.process, self._output = folder, process, output

    def __getitem__(self, system):
        return json.loads((self.folder / "demo.json").read_text())[system]

    @property
    def output(self):
        """All that it has printed."""
        return self._output.read_text()

    def client(self, system, requester=None, at="lms"):
        """The system's MC service server at its "lms" or "inside", asking as `requester`."""
        own = self[system]
        return Client(own[at], ca=own["ca"], requester=requester, **own["server"])

    def visitor(self, system, owner, requester=None):
        """The system's gateway, at the border of `owner`."""
        theirs, pair = self[owner], self[system]["gateway"]
        return Client(theirs["border"], ca=theirs["ca"], requester=requester, **pair)

    async def kill(self, system, part):
        """SIGKILL a "gateway" or an "lms". Returns when its successor has begun to start."""
        old = self[system][f"{part}_pid"]
        os.kill(old, signal.SIGKILL)
        await eventually(lambda: self[system][f"{part}_pid"] != old)

    @contextmanager
    def frozen(self, system, part):
        """Hold a process still, so that its links stay down for as long as a test needs."""
        pid = self[system][f"{part}_pid"]
        os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(pid, signal.SIGCONT)


@contextmanager
def running_demo(folder, *arguments):
    """`mcgw demo --keep --dir FOLDER`, from when it has printed its last line."""
    folder = Path(folder)
    output = folder.with_name(f"{folder.name}.out")
    command = [*MCGW, "demo", "--keep", "--dir", *map(str, (folder, *arguments))]
    with output.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT)
    started = Demo(folder, process, output)
    try:
        until = time.monotonic() + _PATIENCE_SECONDS
        while "Up until Ctrl-C" not in started.output:
            assert process.poll() is None and time.monotonic() < until, started.output
            time.sleep(0.05)
        yield started
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with running_demo(tmp_path_factory.mktemp("demo")) as started:
        yield started
