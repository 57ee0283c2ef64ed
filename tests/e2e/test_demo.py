"""`mcgw demo` as a command: what it shows, how it fails, and what it leaves behind."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import psutil
import pytest

from tests.support.processes import MCGW, eventually, mcgw

TRACK = Path(__file__).resolve().parents[3] / "shared/data/gpx/around-visnjan-with-car.gpx"


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where the demo's temporary folder goes."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return tmp_path


@pytest.mark.skipif(not TRACK.exists(), reason="the recorded track in ../shared is absent")
def test_police_receives_a_recorded_track_unchanged(scratch):
    ran = mcgw("demo", "--track", TRACK, "--json", cwd=scratch)
    assert ran.returncode == 0, ran.stderr
    steps = {step["name"]: step for step in json.loads(ran.stdout)["steps"]}
    assert len(steps) == 11 and all(step["ok"] for step in steps.values())
    alert, end = steps["no_fix"]["radios"]
    assert (alert["emergency"], end["emergency_ended"]) == (True, True)
    assert steps["no_fix"]["reports"] == []
    recorded = [
        {"latitude": float(point.get("lat")), "longitude": float(point.get("lon"))}
        for point in ElementTree.parse(TRACK).iterfind(".//{*}trkpt")
    ]
    reports = steps["subscribe"]["reports"]
    assert [report["locations"][0]["point"] for report in reports] == recorded
    assert {report["user"] for report in reports} == {"sip:engine-1@fire.example"}
    assert "fire.internal" not in ran.stdout
    assert not list(scratch.iterdir())


def test_a_step_that_does_not_do_what_it_says_fails_the_demo(tmp_path):
    """Fire gives police coarse positions, so the track does not arrive unchanged."""
    script = (
        "from mcgw.cli.demo import agreements\n"
        "from mcgw.cli.main import main\n"
        "agreements._BORDER_RULES['fire'][1]['terms'] = {'precision': '1m'}\n"
        "main()"
    )
    (tmp_path / ".mcgw-demo").touch()
    (tmp_path / "demo.json").write_text("of an earlier run")
    (tmp_path / "notes.txt").write_text("mine")
    command = [sys.executable, "-c", script, "demo", "--keep", "--dir", tmp_path]
    ran = subprocess.run(command, capture_output=True, text=True, check=False, timeout=150)
    assert ran.returncode == 1
    assert "FAILED" in ran.stdout and "the step subscribe failed: point 1: wanted" in ran.stderr
    assert "Replacing the earlier demo" in ran.stderr
    assert not (tmp_path / "demo.json").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
async def test_nothing_is_left_when_it_is_stopped_early(scratch, number):
    with subprocess.Popen(
        [*MCGW, "demo"], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        family = psutil.Process(process.pid)
        await eventually(lambda: len(family.children()) >= 7, patience=120)
        children = family.children()
        os.killpg(process.pid, number)  # as a terminal does
        said = process.stderr.read()
    if number == signal.SIGINT:
        assert (process.returncode, "stopped before its end" in said) == (1, True)
    await eventually(lambda: not any(map(lives, children)) and not list(scratch.iterdir()))


def lives(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_real_system_in_the_folder_is_left_alone(tmp_path):
    key = tmp_path / "fire" / "ca.key"
    key.parent.mkdir()
    key.write_text("real")
    ran = mcgw("demo", "--dir", tmp_path)
    assert (ran.returncode, "it is no demo's" in ran.stderr) == (1, True)
    assert key.read_text() == "real"


def test_a_bad_track_is_named_before_anything_starts(tmp_path):
    (tmp_path / "empty.gpx").write_text("<gpx/>")
    ran = mcgw("demo", "--track", "empty.gpx", "--dir", "out", cwd=tmp_path)
    assert (ran.returncode, "empty.gpx: holds no track" in ran.stderr) == (2, True)
    assert not (tmp_path / "out").exists()
