"""Emergencies and lost links in `watch`, `locate` and the library that they are built on."""

import asyncio
import json
from contextlib import aclosing

import pytest

from mcgw import v1
from mcgw.client import Client, Uplink
from tests.client.devices import ANN, configuration, on
from tests.client.system import CHIEF, system  # noqa: F401
from tests.support.peers import Feed, Net
from tests.support.processes import eventually, mcgw

# ruff: noqa: F811

LABEL = "\x1b[2J cab"


class Eventful(Feed):
    """One radio's bad day, with no report at all."""

    async def Subscribe(self, request, call):
        def told(**fields):
            return v1.SubscribeResponse(radios=[v1.RadioState(user=ANN, ue_label=LABEL, **fields)])

        yield v1.SubscribeResponse(outcomes=[v1.Outcome(target=ANN, result=v1.RESULT_OK)])
        yield told(emergency=True)
        yield told(emergency_ended=True)
        yield told(connected=False)
        yield told(connected=True)
        yield v1.SubscribeResponse(gaps=[v1.Gap(user=ANN, reason=v1.GAP_REASON_OFF_NETWORK)])
        yield told(emergency=True, connected=True)
        yield v1.SubscribeResponse(outcomes=[v1.Outcome(target=ANN, result=v1.RESULT_DENIED)])


WORDS = [
    "EMERGENCY, no position yet",
    "emergency ended",
    "link lost: the radio is not connected",
    "link restored",
    "EMERGENCY, no position yet",
    "no longer shared: state unknown; last told: EMERGENCY",
]


async def watch(folder, *flags):
    async with Net(folder) as net:
        listener = await net.listen(Eventful())
        files = ("--cert", net.caller.cert, "--key", net.caller.key, "--ca", net.pki.ca)
        words = ("watch", ANN, "--server", listener.address, *files, *flags)
        return await asyncio.to_thread(mcgw, *words)


def events_in(text):
    name = rf"{ANN} (\x1b[2J cab)  "
    return [line.partition(name)[2] for line in text.splitlines() if name in line]


async def test_watch_tells_each_event_and_keeps_the_label_harmless(tmp_path):
    ran = await watch(tmp_path)
    assert events_in(ran.stdout) == WORDS
    assert "stored them off the network" in ran.stderr


@pytest.mark.parametrize("format", ["jsonl", "geojson", "gpx", "csv"])
async def test_a_format_that_holds_no_state_does_not_hide_one(tmp_path, format):
    ran = await watch(tmp_path, "--format", format)
    assert (events_in(ran.stderr), ANN in ran.stdout) == (WORDS, False)


async def test_json_has_the_states_and_what_they_mean(tmp_path):
    lines = [json.loads(line) for line in (await watch(tmp_path, "--json")).stdout.splitlines()]
    assert lines[1]["radios"] == [{"user": ANN, "ue_label": LABEL, "emergency": True}]
    events = [event for line in lines for event in line.get("radio_events", ())]
    assert [each["event"] for each in events] == [
        *("emergency", "emergency_ended", "link_lost", "link_restored"),
        *("emergency", "not_shared"),
    ]
    assert (events[-1]["emergency"], events[-1]["unknown"]) == (True, True)


@pytest.fixture
async def indoors(system):
    """A client of a real LMS, and a radio there that has never had a fix."""
    async with Client.from_file(system.folder / "client.toml") as client, Uplink(client) as uplink:
        radio = uplink.radio("sip:indoors@fire.example")
        await eventually(lambda: radio.registered)
        yield client, radio
        radio.end_emergency()


async def test_locate_shows_an_alert_with_no_fix(system, indoors):
    client, radio = indoors
    async with client.subscribe(radio.user) as subscription:
        radio.start_emergency()
        while not subscription.radios.get(radio.user).emergency:
            await anext(subscription)
    words = ("locate", "-c", system.folder, radio.user)
    plain = await asyncio.to_thread(mcgw, *words)
    assert f"{radio.user}  EMERGENCY, no position" in plain.stdout
    assert (plain.returncode, "no_fix" in plain.stderr) == (1, True)
    (state,) = json.loads((await asyncio.to_thread(mcgw, *words, "--json")).stdout)["radios"]
    assert state["emergency"]
    as_csv = await asyncio.to_thread(mcgw, *words, "--format", "csv")
    assert "EMERGENCY" in as_csv.stderr


async def test_a_trigger_yields_a_message_that_has_only_a_state(indoors):
    client, radio = indoors
    criteria = configuration(on("periodic", period=3600))
    messages = client.acting_as(CHIEF).trigger(radio.user, immediate=False, configuration=criteria)
    async with aclosing(messages):
        await anext(messages)
        radio.start_emergency()
        alert = await anext(
            each async for each in messages if any(r.emergency for r in each.radios)
        )
    assert not (alert.reports or alert.outcomes)


async def test_submit_xml_passes_on_the_warnings(indoors):
    client, _ = indoors
    body = b"""<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0"><Report><CurrentLocation>
        <CurrentCoordinate><longitude>13.71</longitude><latitude>45.27</latitude>
        </CurrentCoordinate></CurrentLocation></Report></location-info>"""
    warnings = []
    await client.submit_xml(body, user="sip:legacy@fire.example", on_warning=warnings.append)
    assert any("has no ReportType" in each for each in warnings)
