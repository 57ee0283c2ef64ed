"""The example clients, on stubs generated for their languages, against the demo."""

import asyncio
import subprocess

import pytest

from mcgw.client import Uplink

pytestmark = [pytest.mark.tooling, pytest.mark.timeout(900)]

DISPATCH, ENGINE = "sip:dispatch@police.example", "sip:engine-1@fire.example"
COMMANDS = {
    "go": ["bin/client"],
    "java": ["java", "-cp", "target/classes:target/dependency/*", "example.Client"],
    "typescript": ["node", "dist/client.js"],
}


@pytest.fixture(params=COMMANDS)
def client(request, example):
    def run(address, ca, pair, requester=DISPATCH, user=ENGINE):
        command = [
            *COMMANDS[request.param],
            address,
            ca,
            pair["cert"],
            pair["key"],
            requester,
            user,
        ]
        folder = example(request.param)
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)

    return run


@pytest.fixture
def at_the_border(client, demo):
    def run(pair=demo["police"]["gateway"], **who):
        return client(demo["fire"]["border"], demo["fire"]["ca"], pair, **who)

    return run


def printed_positions(done):
    assert done.returncode == 0, done.stdout + done.stderr
    lines = [line.split() for line in done.stdout.splitlines()]
    assert [line[0].rstrip(":") for line in lines] == [
        *("request", "report", "subscribe", "notification", "notification"),
        *("configure", "restore", "cancel"),
    ]
    positions = [(float(line[2]), float(line[3])) for line in lines if line[1] == ENGINE]
    assert len(positions) == 5
    return set(positions)


async def recorded_positions(federation):
    """Where the owner's own LMS says that the engine has been."""
    async with federation.client("fire") as owner:
        return {
            (location.point.latitude, location.point.longitude)
            async for message in owner.history("sip:u1001@fire.internal")
            for report in message.reports
            for location in report.locations
        }


async def test_five_flows_through_the_own_lms(client, demo):
    police = demo["police"]
    printed = printed_positions(client(police["lms"], police["ca"], police["server"]))
    assert printed <= await recorded_positions(demo)


async def test_five_flows_at_the_partners_border(at_the_border, demo):
    assert printed_positions(at_the_border()) <= await recorded_positions(demo)


async def test_an_alert_with_no_fix_is_shown(at_the_border, demo):
    async with demo.client("fire") as owner, Uplink(owner) as uplink:
        radio = uplink.radio("sip:u1005@fire.internal", ue_label="Indoors")
        radio.start_emergency()
        await uplink.flush()
        done = await asyncio.to_thread(at_the_border, user="sip:engine-5@fire.example")
        radio.end_emergency()
    assert done.stdout == "radio: sip:engine-5@fire.example EMERGENCY\n"
    assert "got RESULT_NO_FIX" in done.stderr


def test_a_denied_target_fails_the_run(at_the_border):
    done = at_the_border(user="sip:investigator@fire.example")
    assert (done.returncode, done.stdout) == (1, "")
    assert "got RESULT_DENIED" in done.stderr


def test_a_failed_call_shows_its_reason(at_the_border):
    done = at_the_border(requester="sip:control@rail.example")
    assert (done.returncode, done.stdout) == (1, "")
    assert "reason: REQUESTER_NOT_YOURS" in done.stderr


def test_a_certificate_of_no_partner_gets_nothing(at_the_border, demo):
    done = at_the_border(pair=demo["fire"]["server"])
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("failed: ")
