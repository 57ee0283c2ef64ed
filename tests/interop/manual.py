"""Runs the commands of a page under docs/, and compares what they print with what it shows."""

import os
import re
import signal
import subprocess
import sysconfig
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.support.tools import ROOT, TOOLS

_PART = re.compile(
    r"^#+ (?P<heading>[^\n]+)$"
    r"|^```sh\n(?P<script>.*?)^```\n(?:```text\n(?P<shown>.*?)^```\n)?"
    r"|^```.*?^```\n",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Step:
    script: str
    #: The output that the page shows, with "..." for any text. Empty if it shows none.
    shown: str


def sections(page):
    """The steps under each heading that has any."""
    found, heading = {}, None
    for part in _PART.finditer((ROOT / "docs" / page).read_text()):
        heading = part["heading"] or heading
        if part["script"]:
            found.setdefault(heading, []).append(Step(part["script"], part["shown"] or ""))
    return found


def shows(shown, printed):
    """Whether `printed` is `shown`, but for white space and for what "..." stands for."""
    first, *others = "".join(shown.split()).split("...")
    rest = "".join(printed.split())
    if not others:
        return rest == first
    *middle, last = others
    if not rest.startswith(first):
        return False
    rest = rest[len(first) :]
    for piece in middle:
        if piece not in rest:
            return False
        rest = rest[rest.index(piece) + len(piece) :]
    return rest.endswith(last)


@contextmanager
def started(script, folder):
    """A running shell, and a function that gives its output so far. All its jobs end with it."""
    path = os.pathsep.join([str(TOOLS), sysconfig.get_path("scripts"), *os.get_exec_path()])
    with tempfile.NamedTemporaryFile("a") as output:
        shell = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            yield shell, Path(output.name).read_text
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()


def bash(script, folder):
    """The exit status and all output."""
    with started(script, folder) as (shell, printed):
        return shell.wait(170), printed()
