"""Programs other than Python that tests marked `tooling` need. .ci/run installs them all."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / "build" / "tools" / "bin"


def need_tool(*names, also=()):
    """The path of the first of these programs that is installed. With none, the test is skipped.

    It looks in build/tools/bin, beside this Python, on PATH, and in the folders of `also`.
    """
    folders = [TOOLS, sysconfig.get_path("scripts"), *os.get_exec_path(), *also]
    for name in names:
        if found := shutil.which(name, path=os.pathsep.join(map(str, folders))):
            return Path(found)
    pytest.skip(f"{' or '.join(names)} is neither on PATH nor in build/tools/bin")
