"""Two releases side by side: their processes, and their client libraries."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from tests.support.tools import ROOT

T = TypeVar("T")
_PATIENCE_SECONDS = 30


class Difference(Exception):
    """Something is not as it is within one release."""


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise Difference(f"{what}: wanted {wanted}, got {got}")


def until(what: str, condition: Callable[[], T]) -> T:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise Difference(f"waited {_PATIENCE_SECONDS} s for {what}")
        time.sleep(0.02)
    return value


def export(commit: str, folder: Path) -> Path:
    """Returns the folder that holds its package. Raises ValueError if git cannot give it."""
    command = ["git", "archive", "--end-of-options", commit, "gateway"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip())
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder / "gateway"


def stop(process: "subprocess.Popen[Any]") -> None:
    process.terminate()
    try:
        process.wait(_PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Release:
    def __init__(self, name: str, source: Path, stack: ExitStack) -> None:
        self.name = name
        self._environment = os.environ | {"PYTHONPATH": str(source)}
        self._agent = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("agent.py")],
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        stack.enter_context(self._agent)
        stack.callback(stop, self._agent)
        # Otherwise an installed mcgw could stand in for both, and everything would agree.
        expect(f"the {name} package", Path(self.ask("source")).parents[1], source)

    def ask(self, method: str, /, **arguments: Any) -> Any:
        """Have its client library do something: see agent.py."""
        assert self._agent.stdin and self._agent.stdout
        print(json.dumps([method, arguments]), file=self._agent.stdin, flush=True)
        answer = json.loads(self._agent.stdout.readline() or '{"error": "it has ended"}')
        if "error" in answer:
            raise Difference(f"the {self.name} client failed: {answer['error']}")
        return answer["value"]

    def spawn(self, log: Path, *arguments: str | Path) -> "subprocess.Popen[bytes]":
        with log.open("wb") as output:
            return subprocess.Popen(
                [sys.executable, "-P", "-m", "mcgw", *arguments],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
