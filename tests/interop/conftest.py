import subprocess
import sys
from functools import cache

import pytest

from tests.support.federation import demo  # noqa: F401
from tests.support.tools import ROOT, need_tool

PROGRAMS = {"go": ["go"], "java": ["java", "javac", "mvn"], "typescript": ["node", "npm"]}


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    """Gives a language's project, generated from today's protos and built outside the checkout."""
    out = tmp_path_factory.mktemp("stubs")

    @cache
    def built(language):
        for program in PROGRAMS[language]:
            need_tool(program)
        command = [sys.executable, ROOT / "tools/generate_stubs.py", "--out", out, language]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return out / language

    return built
