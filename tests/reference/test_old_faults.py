"""The comparison can fail: it finds each old fault, with no scenario written for that."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcgw
from tests.reference.old_faults import OLD_FAULTS
from tests.reference.run import draw, failure_of

SOURCE = Path(mcgw.__file__).parent
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("fault", OLD_FAULTS)
def test_each_edit_still_fits_the_source(fault):
    for name, text, _ in OLD_FAULTS[fault][1:]:
        assert (SOURCE / name).read_text().count(text) == 1, f"{name}: {text}"


@pytest.mark.tooling
@pytest.mark.timeout(600)
@pytest.mark.parametrize("fault", OLD_FAULTS)
def test_the_comparison_finds(fault, tmp_path):
    seed, *edits = OLD_FAULTS[fault]
    shutil.copytree(SOURCE, tmp_path / "mcgw")
    for name, text, faulty in edits:
        path = tmp_path / "mcgw" / name
        path.write_text(path.read_text().replace(text, faulty))
    command = [sys.executable, "-m", "tests.reference.run", "--scenarios", "3000", "--no-shrink"]
    command += ["--seed", str(seed)]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    ran = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False
    )
    print(ran.stdout, ran.stderr)
    # A difference, and not a crash that the edit has caused.
    assert "\nAssertionError" in ran.stdout and "1 with a difference" in ran.stdout
    found_at = int(re.match(r"seed (\d+)", ran.stdout)[1])
    assert failure_of(*draw(found_at)) is None, "it differs without the fault too"
