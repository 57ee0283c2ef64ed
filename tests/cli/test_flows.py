"""locate, watch, cancel, configure, history and restrict, against a real LMS and radios."""

import asyncio
import base64
import csv
import json
import os
import re
import signal

import gpxpy
import pytest

from mcgw import v1
from mcgw.client.settings import load_settings
from tests.client.devices import ANN, report
from tests.client.system import (  # noqa: F401
    ALIAS,
    CHIEF,
    ENGINE_1,
    ENGINE_2,
    GROUP,
    SHY,
    TRAINEE,
    fire,
    system,
)
from tests.support.peers import Feed, Net
from tests.support.pki import Pki
from tests.support.processes import free_port, mcgw

# ruff: noqa: F811

COMMANDS = {
    "locate": ["locate", ENGINE_2],
    "watch": ["watch", ENGINE_2, "--limit", 1],
    "history": ["history", ENGINE_2, "--limit", 1],
    "cancel": ["cancel", ENGINE_2, "--subscriber", CHIEF],
    "configure": ["configure", ENGINE_2, "--interval", "1h"],
    "restrict": ["restrict", "--everyone"],
}
READERS = {
    "jsonl": lambda text: json.loads(text)["locations"][0]["point"].values(),
    "geojson": lambda text: json.loads(text)["features"][0]["geometry"]["coordinates"][::-1],
    "gpx": lambda text: [(point := gpxpy.parse(text).waypoints[0]).latitude, point.longitude],
    "csv": lambda text: list(csv.reader(text.splitlines()))[1][2:4],
}


def read_until(stream, words):
    lines = []
    for line in stream:
        lines.append(line)
        if words in line:
            return lines
    raise AssertionError(f"no {words!r} in {lines}")


def test_locate_shows_each_answer_and_explains_each_failure(fire):
    ran = fire.run("locate", ENGINE_2, SHY, CHIEF, "sip:nobody@fire.example")
    assert ran.status == 1
    (line,) = ran.out.splitlines()
    assert f"{ENGINE_2}  -33.5, -70.25" in line and "on_demand" in line
    for words in (
        f"{SHY}: refused",
        f"{CHIEF}: unreachable",
        "nobody@fire.example: unknown_target",
    ):
        assert words in ran.err


def test_locate_takes_aliases_and_groups(fire):
    ran = fire.run("locate", "--alias", ALIAS, "--json")
    (found,) = ran.json["reports"]
    assert (ran.status, found["user"], found["functional_aliases"]) == (0, ENGINE_1, [ALIAS])
    stored = fire.until(lambda r: ENGINE_2 in r.out, "locate", "--group", GROUP, "--last-known")
    assert stored.out.count("last known") == stored.out.count(f"in {GROUP}") == 2


@pytest.mark.parametrize("format", READERS)
@pytest.mark.parametrize("name", ["locate", "watch", "history"])
def test_reports_are_written_in_each_format(fire, tmp_path, name, format):
    path = tmp_path / f"out.{format.upper()}"
    path.write_text("an older and much longer file\n" * 99)
    to_file = fire.run(*COMMANDS[name], "-o", path)
    piped = fire.run(*COMMANDS[name], "--format", format)
    assert (to_file.status, to_file.out, piped.status) == (0, "", 0)
    for text in (path.read_text(), piped.out):
        assert list(map(float, READERS[format](text))) == [-33.5, -70.25]


@pytest.mark.parametrize("name", ["locate", "watch", "history"])
def test_a_refusal_leaves_files_as_they_were(fire, tmp_path, name):
    (old := tmp_path / "old.csv").write_text("yesterday")
    for path in (old, tmp_path / "new.csv"):
        assert fire.run(*COMMANDS[name], "--as", TRAINEE, "-o", path).status == 1
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "yesterday")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_tells_a_refusal_alike(fire, name):
    ran = fire.run(*COMMANDS[name], "--as", TRAINEE, "--json")
    assert (ran.status, "RESULT_DENIED" in json.dumps(ran.json)) == (1, True)
    assert re.fullmatch(r"mcgw: sip:\S+: denied: not permitted.*\n", ran.err)


@pytest.mark.parametrize("name", [*COMMANDS, "simulate"])
def test_every_command_explains_a_wrong_certificate(fire, tmp_path, name):
    stranger = Pki(tmp_path, "rail").role("server")
    words = [*COMMANDS[name], "--as", CHIEF] if name in COMMANDS else [name, CHIEF]
    stranger.key.rename(stranger.cert.with_suffix(".key"))  # where it needs no --key
    ran = fire.run(*words, "--cert", stranger.cert)
    assert (ran.status, ran.out) == (1, "")
    assert "refuses our certificate: does it trust our CA, CN=rail" in ran.err


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["locate"], 2, "name a user"),
        (["locate", "engine-1"], 2, "sip:name@domain"),
        (["locate", SHY, "-c", "none.toml"], 2, "none.toml: cannot be read"),
        (["locate", SHY, "-o", "out.txt"], 2, "give --format"),
        (["locate", SHY, "-o", "no/out.csv"], 2, "cannot be written"),
        (["locate", SHY, "--json", "--format", "csv"], 2, "--format jsonl"),
        (["locate", SHY, "--as-alias", ALIAS], 2, "needs requester.user"),
        (["locate", ENGINE_2, "--format", "csv", "-o", "/dev/full"], 1, "No space left"),
        (["watch", SHY, "--interval", "5"], 2, "a number and a unit"),
        (["watch", SHY, "--id", "a b"], 2, "letters, digits"),
        (["watch", SHY, "--id", "a", "--resume", "!"], 2, "not a resume token"),
        (["configure", SHY], 2, "give one of"),
        (["configure", SHY, "--trigger", "cell_change,sunrise"], 2, "'sunrise' must be one of"),
        (["configure", SHY, "--interval", "5"], 2, "'--interval': '5' needs a number and a unit"),
        (["simulate", SHY, "--as", CHIEF], 2, "No such option"),
        (["configure", SHY, "--elements", "accuracy"], 2, "besides accuracy"),
        (["configure", SHY, "--file", "/dev/null"], 2, "sets no parameter"),
        (["history", SHY, "--since", "2026-01-01 10:00"], 2, "a zone"),
        (["history", SHY, "--since", "1m", "--until", "2m"], 2, "later than"),
        (["history", SHY, "--status", "--limit", 1], 2, "go alone"),
        (["restrict", "--as", SHY], 2, "--everyone"),
        (["restrict", "--everyone"], 2, "with --as"),
    ],
)
def test_bad_usage_names_the_cause(fire, words, status, said):
    ran = fire.run(*words)
    assert (ran.status, said in ran.err) == (status, True), ran


def test_a_server_that_is_down_is_named(fire):
    address = f"127.0.0.1:{free_port()}"
    ran = fire.run("locate", SHY, "--server", address)
    assert (ran.status, f"cannot connect to {address}" in ran.err) == (1, True)


def test_an_lms_that_is_taken_for_a_gateway_is_named(fire):
    settings = load_settings(fire.folder / "client.toml")
    files = ("--cert", settings.cert, "--key", settings.key, "--ca", settings.ca)
    ran = mcgw("reload", "--server", settings.addresses[0], *files)
    assert (ran.returncode, "is not a gateway's inside listener" in ran.stderr) == (1, True)


def test_watch_cancels_its_subscription_unless_it_is_kept(fire):
    fire.run("watch", ENGINE_1, "--id", "gone", "--limit", 2)
    assert "not_subscribed" in fire.run("cancel", ENGINE_1, "--id", "gone").err
    first = fire.run("watch", ENGINE_1, "--keep", "--for", "0.5s", "--format", "jsonl")
    flags = re.search("go on with (.*)", first.err)[1].split()
    second = fire.run("watch", ENGINE_1, *flags, "--limit", 3, "--format", "jsonl")
    seen = [each["locations"][0]["measure_time"] for each in first.lines + second.lines]
    stored = fire.run("history", ENGINE_1, "--since", seen[0], "--until", seen[-1], "--json").json
    assert seen == [each["locations"][0]["measure_time"] for each in stored["reports"]][::-1]


def test_another_users_watch_ends_when_it_is_cancelled(fire):
    watch = fire.start("watch", ENGINE_1, "--as", CHIEF)
    read_until(watch.stderr, "watching")
    ran = fire.run("cancel", ENGINE_1, "--subscriber", CHIEF)
    assert (ran.status, ran.out) == (0, f"{ENGINE_1}: cancelled\n")
    assert (watch.communicate(timeout=60)[1], watch.returncode) == (
        f"mcgw: {ENGINE_1}: cancelled\n",
        0,
    )


def test_a_restriction_reaches_a_running_watch_whose_file_ctrl_c_completes(fire, tmp_path):
    watch = fire.start("watch", ENGINE_1, "--as", CHIEF, "-o", tmp_path / "out.geojson")
    read_until(watch.stderr, "watching")
    ran = fire.run("restrict", CHIEF, "--alias", ALIAS, "--as", ENGINE_1)
    assert ran.out == f"{ENGINE_1}: withheld from {CHIEF}, holders of {ALIAS}\n"
    read_until(watch.stderr, f"{ENGINE_1}: restricted")
    assert fire.run("locate", ENGINE_1, "--as", CHIEF).out == ""
    assert "from nobody" in fire.run("restrict", "--everyone", "--lift", "--as", ENGINE_1).out
    read_until(watch.stderr, f"{ENGINE_1}: ok")
    watch.send_signal(signal.SIGINT)
    assert watch.wait(60) == 0
    assert json.loads((tmp_path / "out.geojson").read_text())["features"]


def test_configure_changes_what_the_radio_sends_until_it_is_restored(fire):
    def fields(ran):
        return set(ran.json["reports"][0]["locations"][0])

    ran = fire.run(
        "configure", ENGINE_2, "--interval", "50ms", "--elements", "point", "--for", "5m"
    )
    assert (ran.status, ran.out.count("accepted"), "original returns" in ran.out) == (0, 2, True)
    assert fire.run("watch", ENGINE_2, "--updates-only", "--limit", 5).out.count("periodic") == 5
    assert fields(fire.run("locate", ENGINE_2, "--json")) == {"measure_time", "point"}
    assert fire.run("configure", ENGINE_2, "--restore").status == 0
    fire.until(lambda ran: "ecgi" in fields(ran), "locate", ENGINE_2, "--json")


def test_history_is_filtered_counted_and_cancelled(fire):
    periodic = (
        "history",
        ENGINE_1,
        "--trigger",
        "distance,periodic",
        "--since",
        "1h",
        "--limit",
        3,
    )
    ran = fire.until(lambda ran: ran.out.count("periodic") == 3, *periodic)
    times = [line.split()[0] for line in ran.out.splitlines()]
    assert (len(set(times)), times) == (3, sorted(times, reverse=True))
    none = fire.run("history", ENGINE_1, "--until", "1h")
    assert (none.status, none.out, none.err) == (0, "", f"mcgw: {ENGINE_1}: no reports\n")
    assert re.search(r"^registration +[12] ", fire.run("history", ENGINE_1, "--status").out, re.M)
    slow = fire.start("history", ENGINE_1, "--pace", "1h")
    read_until(slow.stdout, ENGINE_1)
    assert fire.run("history", ENGINE_1, "--cancel", "both").status == 0
    assert ("cancelled" in slow.communicate(timeout=60)[1], slow.returncode) == (True, 1)


def test_watch_and_the_radios_ride_out_a_killed_lms(fire):
    watch = fire.start("watch", ENGINE_1, "--format", "jsonl")
    lines = read_until(watch.stdout, ENGINE_1)
    fire.lms.kill()
    fire.lms.wait()
    read_until(watch.stderr, f"{ENGINE_1}: interrupted")
    fire.start_lms()
    read_until(watch.stderr, f"{ENGINE_1}: ok")
    lines += read_until(watch.stdout, "TRIGGER_EVENT_REGISTRATION")
    seen = [json.loads(line)["locations"][0]["measure_time"] for line in lines]
    stored = fire.run("history", ENGINE_1, "--since", seen[0], "--until", seen[-1], "--json").json
    assert seen == [each["locations"][0]["measure_time"] for each in stored["reports"]][::-1]


class Troubled(Feed):
    async def Subscribe(self, request, call):
        yield v1.SubscribeResponse(
            outcomes=[v1.Outcome(target=ANN, result=v1.RESULT_INTERRUPTED)],
            gaps=[v1.Gap(user=ANN, reason=v1.GAP_REASON_SLOW_READER, skipped_reports=12)],
            reports=[report(1, ue_label="\x1b[2J\u0161", emergency=True)],
        )
        await asyncio.Future()


async def test_watch_tells_of_gaps_keeps_labels_harmless_and_fails_if_it_ends_interrupted(tmp_path):
    async with Net(tmp_path) as net:
        listener = await net.listen(Troubled())
        files = ("--cert", net.caller.cert, "--key", net.caller.key, "--ca", net.pki.ca)
        words = ("watch", ANN, "--limit", 1, "--server", listener.address, *files)
        ran = await asyncio.to_thread(
            mcgw, *words, env=os.environ | {"PYTHONIOENCODING": "latin-1"}
        )
    assert ran.returncode == 1
    assert f"{ANN}: gap: 12 reports missing" in ran.stderr
    assert r"(\x1b[2J\u0161)  EMERGENCY" in ran.stdout


class Numbered(Feed):
    async def Subscribe(self, request, call):
        fine = v1.Outcome(target=ANN, result=v1.RESULT_OK)
        yield v1.SubscribeResponse(outcomes=[fine], resume_token=b"one")
        yield v1.SubscribeResponse(reports=[report(1, emergency=True)], resume_token=b"two")
        await asyncio.Future()


async def test_a_kept_watch_resumes_before_what_it_could_not_write(tmp_path):
    async with Net(tmp_path) as net:
        listener = await net.listen(Numbered())
        files = ("--cert", net.caller.cert, "--key", net.caller.key, "--ca", net.pki.ca)
        words = ("watch", ANN, "--keep", "--format", "jsonl", "-o", "/dev/full")
        ran = await asyncio.to_thread(mcgw, *words, "--server", listener.address, *files)
    token = re.search(r"--resume=(\S*)", ran.stderr)[1]
    assert (ran.returncode, base64.b64decode(token)) == (1, b"one")
