"""mcgw as a user gets it: installed in a new environment, far from the checkout."""

import os
import re
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from tests.support.tools import ROOT, need_tool

pytestmark = [pytest.mark.tooling, pytest.mark.timeout(900)]

JUNK = re.compile(
    r"(^|/)(__pycache__|node_modules|build|dist|target|gen|\.venv|\.\w+_cache|\.hypothesis)/"
    r"|\.(pyc|key|token|log|orig)$|(?<!v\d)\.(db|sqlite)$"  # each format version's sample stays
)
LOAD_EVERY_COMMAND = """
from mcgw.cli.main import mcgw
print(*(name for name in mcgw.list_commands(None) if mcgw.get_command(None, name)))
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder, pattern="*"):
    paths = (path for path in folder.rglob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The sdist, and the wheel that `build` makes from it."""
    out = tmp_path_factory.mktemp("dist")
    run(need_tool("pyproject-build"), "--outdir", out, ROOT)
    return {"sdist": next(out.glob("*.tar.gz")), "wheel": next(out.glob("*.whl"))}


def test_the_wheel_holds_the_whole_package_and_nothing_else(built):
    with zipfile.ZipFile(built["wheel"]) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    package = {name for name in files_in(ROOT / "gateway") if not JUNK.search(name)}
    assert shipped == package | set(files_in(ROOT / "protos", "*.proto"))
    assert {"mcgw/py.typed", "mcgw/v1/descriptors.binpb", "mcgw/v1/location_pb2.pyi"} <= shipped
    assert "mcgw/console/pages/console.html" in shipped


def test_the_sdist_holds_the_sources_and_no_junk(built):
    with tarfile.open(built["sdist"]) as sdist:
        shipped = {name.partition("/")[2] for name in sdist.getnames()}
    assert {"Makefile", "constraints.txt", "docs/grpcurl.md", "tests/conftest.py"} <= shipped
    assert [name for name in shipped if JUNK.search(name)] == []


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_a_new_environment_runs_the_demo(source, request, tmp_path):
    if source == "git":
        need_tool("git")
        if not (ROOT / ".git").exists():
            pytest.skip("this is not a git checkout")
        wanted = f"git+{ROOT.as_uri()}"
    else:
        wanted = request.getfixturevalue("built")[source]
    run(sys.executable, "-m", "venv", tmp_path / "env")
    scripts = tmp_path / "env" / "bin"
    pins = ["--constraint", ROOT / "constraints.txt"]
    run(scripts / "pip", "install", "--no-compile", *pins, wanted, cwd=tmp_path)

    # With the environment alone on PATH there is no protoc to fall back on.
    bare = {"cwd": tmp_path, "env": {"PATH": str(scripts), "HOME": os.fspath(tmp_path)}}
    assert "grpcio-tools" not in run(scripts / "pip", "freeze", **bare).replace("_", "-")
    home = run(scripts / "python", "-c", "import mcgw; print(mcgw.__path__[0])", **bare).strip()
    assert Path(home).is_relative_to(tmp_path)
    assert Path(home, "py.typed").is_file()

    assert {"console", "store"} < set(
        run(scripts / "python", "-c", LOAD_EVERY_COMMAND, **bare).split()
    )
    assert "sip:engine-1@fire.example" in run(scripts / "mcgw", "demo", **bare)
    run(scripts / "mcgw", "protos", "out", **bare)
    assert files_in(tmp_path / "out", "*.proto") == files_in(ROOT / "protos", "*.proto")
    assert (tmp_path / "out" / "mcgw.binpb").is_file()
