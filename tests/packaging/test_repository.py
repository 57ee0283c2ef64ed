"""What may be committed, and that the checks of .ci/run can fail."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support.tools import ROOT, need_tool

EXAMPLES = ROOT / "tools/examples"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


def test_no_lock_file_names_a_registry():
    for name in ("go/go.mod", "go/go.sum", "typescript/package-lock.json", "typescript/.npmrc"):
        assert "://" not in (EXAMPLES / name).read_text(), name
    assert "<repository>" not in (EXAMPLES / "java/pom.xml").read_text()


def test_the_examples_hold_no_generated_code():
    sources = [path for path in EXAMPLES.rglob("*") if path.suffix in (".go", ".java", ".ts")]
    assert {path.suffix for path in sources} == {".go", ".java", ".ts"}
    marked = re.compile("DO NOT EDIT|@generated|GrpcGenerated")
    assert [path for path in sources if marked.search(path.read_text())] == []


@pytest.mark.parametrize(
    ("language", "status", "message"),
    [("cobol", 2, "not one of go, java, typescript"), ("go", 1, "go needs go on PATH")],
)
def test_the_generator_says_what_it_lacks(tmp_path, language, status, message):
    script = ROOT / "tools/generate_stubs.py"
    done = run(sys.executable, script, "--out", tmp_path, language, env={"PATH": str(tmp_path)})
    assert done.returncode == status
    assert message in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def copy(tmp_path):
    for folder in ("protos", "gateway/mcgw/v1"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "tools").mkdir()
    for file in ("buf.yaml", "tools/generate_python.py"):
        shutil.copy(ROOT / file, tmp_path / file)
    return tmp_path


def renumber_a_field(folder):
    path = folder / "protos/mcgw/v1/location.proto"
    path.write_text(path.read_text().replace("double longitude = 2;", "double longitude = 3;"))


@pytest.mark.tooling
def test_the_baseline_catches_a_breaking_change(copy):
    renumber_a_field(copy)
    done = run(need_tool("buf"), "breaking", "--against", "protos/baseline.binpb", cwd=copy)
    assert done.returncode != 0
    assert '"longitude" on message "Point" was deleted' in done.stdout


@pytest.mark.tooling
def test_stale_stubs_are_caught(copy):
    need_tool("protoc-gen-mypy")
    renumber_a_field(copy)
    done = run(sys.executable, "tools/generate_python.py", "--check", cwd=copy)
    assert done.returncode == 1
    assert "location_pb2.py" in done.stderr
