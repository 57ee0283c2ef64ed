"""mcgw simulate, against a real LMS."""

import itertools
from pathlib import Path

import pytest
from lxml import etree

from tests.client.system import system  # noqa: F401
from tests.client.test_scenario import SAMPLE

# ruff: noqa: F811

TRACKS = Path(__file__).parents[3] / "shared" / "data" / "gpx"
USER = "sip:u1@fire.example"


def history(system, user, *flags):
    """Oldest first."""
    return system.run("history", user, "--format", "jsonl", *flags).lines[::-1]


@pytest.mark.parametrize("name", ["around-visnjan-with-car", "korita-zbevnica", "Mojstrovka"])
def test_a_recorded_track_arrives_whole_and_unchanged(system, name):
    path, user = TRACKS / f"{name}.gpx", f"sip:{name}@fire.example"
    if not path.exists():
        pytest.skip("the recorded tracks are not in ../shared/data/gpx")
    recorded = [
        (float(p.get("lat")), float(p.get("lon"))) for p in etree.parse(path).iter("{*}trkpt")
    ]
    ran = system.run("simulate", user, "--track", path, "--interval", 0, "--once", "--speedup", 1e6)
    points = [each["locations"][0]["point"] for each in history(system, user)]
    assert (ran.status, len(points) > 100) == (0, True)
    moves = [place for place, _ in itertools.groupby(recorded)]
    assert [(point["latitude"], point["longitude"]) for point in points] == moves


def test_the_sample_scenario_does_what_it_says(system):
    simulator = system.simulate("--scenario", SAMPLE)
    alarm = ("history", "sip:u1001@fire.example", "--trigger", "emergency_call")
    assert "(Engine 1)  EMERGENCY" in system.until(lambda ran: ran.out, *alarm).out
    stored = ("history", "sip:u2000@fire.example", "--off-network")
    system.until(lambda ran: ran.status == 0 and "off-network" in ran.out, *stored)
    assert not history(system, "sip:u2001@fire.example", "--off-network")
    video = system.run("locate", "sip:video-1001@fire.example", "--json").json["reports"]
    assert [each["ue_label"] for each in video] == ["Engine 1"]
    crew = ("locate", "--group", "sip:crew@fire.example")
    assert len(system.run(*crew).out.splitlines()) == 3
    simulator.terminate()
    assert simulator.wait(60) == 0
    assert system.run(*crew).out == ""


def test_a_fleet_by_flags_has_every_acknowledged_report_in_the_store(system):
    flags = ("--count", 1500, "--emergency", "after=0,count=2", "--for", "0.2s", "--json")
    ran = system.run("simulate", "sip:f0001@fire.example", *flags)
    ready, end = (line for line in ran.lines if line["event"] != "progress")
    assert (ran.status, ready["registered"], end["in_emergency"]) == (0, 1500, 2)
    assert end["acknowledged"] >= 1500
    users = [f"sip:f{n:04}@fire.example" for n in range(1, 1501)]
    known = system.run("locate", *users, "--last-known", "--json").json["reports"]
    assert len({str(each["locations"][0]["point"]) for each in known}) == 1500
    assert sorted(each["user"] for each in known if each.get("emergency")) == users[:2]


def test_what_a_radio_stored_survives_kill_9(system):
    user = "sip:diver@fire.example"
    flags = (user, "--state", "diver.db", "--interval", "50ms")
    first = system.simulate(*flags, "--off-network", "0")
    wal = system.folder / "diver.db-wal"
    system.until(lambda _: wal.read_bytes().count(f"{user} \n".encode()) > 20, "--version")
    first.kill()
    first.wait()
    assert not history(system, user, "--off-network")
    system.simulate(*flags)
    assert len(history(system, user, "--off-network")) >= 3


def test_a_short_run_undoes_what_a_killed_one_left(system):
    flags = ("sip:left@fire.example", "--group", "sip:left-crew@fire.example")
    killed = system.simulate(*flags)
    members = ("locate", *flags[1:], "--last-known")
    system.until(lambda ran: flags[0] in ran.out, *members)
    killed.kill()
    killed.wait()
    assert flags[0] in system.run(*members).out
    assert system.run("simulate", *flags, "--for", "0.1s").status == 0
    assert system.run(*members).out == ""


def test_a_client_certificate_runs_only_its_own_users_radio(system):
    issued = system.pki.client(USER)
    flags = ("--cert", issued.cert, "--key", issued.key, "--for", "0.1s")
    assert system.run("simulate", USER, *flags).status == 0
    other = system.run("simulate", "sip:u2@fire.example", *flags)
    assert (other.status, "radio rejected: sip:u2@fire.example" in other.err) == (1, True)
    setting = system.run("simulate", USER, "--interval", "1s", *flags)
    assert (setting.status, "needs a server certificate" in setting.err) == (1, True)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ([], "name a user"),
        ([USER, "--scenario", SAMPLE], "leave out USERS"),
        ([USER, "--count", 10**9], "--count: should be less than or equal to 100000"),
        ([USER, "--route", "45"], "a latitude and a longitude"),
        ([USER, "--route", "45,nan"], "--route: longitude"),
        ([USER, "--emergency", "afer=1s"], "--emergency: afer: is not a known key"),
        ([USER, "--off-network", "5"], "--off-network: after: needs a number and a unit"),
        ([USER, "--track", "lms.toml"], "lms.toml"),
        ([USER, "--state", "no/state.db"], "cannot be opened"),
    ],
)
def test_bad_usage_names_the_cause(system, words, said):
    ran = system.run("simulate", *words)
    assert (ran.status, said in ran.err) == (2, True), ran
