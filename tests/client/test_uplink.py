"""The uplink over mutual TLS, against a scripted LMS."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from mcgw import v1
from mcgw.client import BadFileError, CallError, FieldError, Uplink
from mcgw.client.scenario import Scenario
from mcgw.client.simulator import Simulator
from tests.client.devices import (
    ANN,
    BOB,
    Devices,
    configuration,
    connect,
    fix,
    numbers,
    on,
    report,
    serve,
)
from tests.support.pki import Pki
from tests.support.processes import eventually

SAMPLE = Path(__file__).with_name("radio-state-v1.db")
STORING = configuration(
    on("call_initiation"), storage=v1.StorageSet(cases=[v1.STORAGE_CASE_OFF_NETWORK])
)


async def registered(uplink, user=ANN, **options):
    radio = uplink.radio(user, **options)
    await eventually(lambda: radio.registered)
    return radio


async def test_what_was_not_acknowledged_is_sent_again_and_stored_once(net):
    devices, receipts = Devices(), []
    relay = await net.relay(await serve(net, devices))
    async with Uplink(connect(net, relay), on_receipt=receipts.append) as uplink:
        devices.acknowledging = False
        uplink.submit([report(1), report(2)])
        await eventually(lambda: devices.reports)
        relay.cut()
        uplink.submit([report(3)])
        await eventually(lambda: uplink.problem)
        assert (receipts, uplink.unacknowledged, uplink.connected) == ([], 3, False)
        devices.acknowledging = True
        relay.restore()
        await uplink.flush()
        assert uplink.problem is None
    assert (numbers(devices.reports), devices.repeats) == ([1, 2, 3], 1)
    assert [numbers(each.reports) for each in receipts] == [[1, 2], [3]]


async def test_it_moves_to_a_replica_and_registers_its_radios_there(net):
    first, second = Devices(), Devices()
    relay = await net.relay(await serve(net, first))
    async with Uplink(connect(net, relay, await serve(net, second))) as uplink:
        await registered(uplink, ue_label="car")
        assert not second.requests
        relay.cut()
        (registration,) = await eventually(lambda: second.sent("registrations"))
    assert registration.radio == v1.RadioId(user=ANN, ue_label="car")


async def test_send_waits_for_room_and_drops_nothing(net):
    devices = Devices()
    async with Uplink(connect(net, await serve(net, devices)), capacity=50) as uplink:
        await uplink.send(report(n) for n in range(1000))
        await uplink.flush()
    assert numbers(devices.reports) == list(range(1000))


async def test_the_user_decides_each_request(net):
    async def slowly(query):
        await asyncio.sleep(0)
        return query.requester.user == BOB

    permits = {"yes": slowly, "no": lambda _: False, "fails": lambda _: 1 / 0, "blind": None}
    devices, video = Devices(), v1.ServiceId(service=v1.SERVICE_MCVIDEO, id="sip:v@fire.example")
    async with Uplink(connect(net, await serve(net, devices))) as uplink:
        asking = v1.AttachResponse()
        for label, permit in permits.items():
            radio = await registered(uplink, ue_label=label, permit=permit, service_ids=[video])
            if permit:
                radio.move(fix())
            whom, who = v1.RadioId(user=ANN, ue_label=label), v1.Requester(user=BOB)
            asking.location_queries.add(query_id=label, radio=whom, requester=who)
        devices.outgoing.put_nowait(asking)
        await eventually(lambda: len(devices.sent("location_answers")) == 4)
    answers = {each.query_id: each for each in devices.sent("location_answers")}
    assert {label: (each.result, each.HasField("report")) for label, each in answers.items()} == {
        "yes": (v1.RESULT_OK, True),
        "no": (v1.RESULT_REFUSED, False),
        "fails": (v1.RESULT_REFUSED, False),
        "blind": (v1.RESULT_NO_FIX, False),
    }
    assert answers["yes"].report.service_ids == [video]


async def test_a_radio_tells_the_engine_what_happens(net):
    devices = Devices(configuration(on("call_initiation"), on("tracking_area_change")))
    async with Uplink(connect(net, await serve(net, devices))) as uplink:
        radio = await registered(uplink)
        assert radio.configuration == devices.default
        radio.move(v1.Location(point=fix().point))
        radio.set_network(tracking_area="1")
        radio.set_network(tracking_area="2")
        radio.start_call()
        radio.start_emergency(v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL)
        with pytest.raises(FieldError, match="latitude"):
            radio.move(fix(float("nan")))
        with pytest.raises(FieldError, match="already has a radio"):
            uplink.radio(ANN)
        radio.close()
        for action in (radio.start_call, radio.lose_fix):
            with pytest.raises(CallError, match="closed") as raised:
                action()
            assert raised.value.reason == "CLOSED"
        await eventually(lambda: devices.sent("departures"))
    assert [each.trigger for each in devices.reports] == [
        v1.TRIGGER_EVENT_TRACKING_AREA_CHANGE,
        v1.TRIGGER_EVENT_CALL_INITIATION,
        v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL,
    ]
    with pytest.raises(CallError, match="closed"):
        uplink.submit([report(1)])


async def test_a_sensor_may_reuse_its_message_leave_out_the_time_and_misread(net):
    devices, reading = Devices(configuration(on("distance", distance_metres=500))), fix()
    reading.ClearField("measure_time")
    latitudes = iter([45, float("nan"), 45.001, 45.01])

    def sensor():
        reading.point.latitude = next(latitudes, 45.01)
        return reading

    async with Uplink(connect(net, await serve(net, devices))) as uplink:
        uplink.radio(ANN, sensor=sensor, sensor_period=0.01)
        (moved,) = await eventually(lambda: devices.reports)
    assert moved.locations[0].point.latitude == 45.01
    assert moved.locations[0].HasField("measure_time")


@pytest.mark.parametrize("way", ["move", "sensor", "submit", "send"])
async def test_a_bad_side_value_costs_only_itself_and_is_told(net, way):
    devices, receipts, warnings = Devices(STORING), [], []
    reading = fix(bearing_degrees=360, ecgi="none", altitude_metres=7)
    alarm = v1.Report(user=ANN, emergency=True, locations=[reading])
    client = connect(net, await serve(net, devices))
    async with Uplink(client, on_receipt=receipts.append, on_warning=warnings.append) as uplink:
        if way == "submit":
            uplink.submit([alarm])
        elif way == "send":
            await uplink.send([alarm])
        elif way == "sensor":
            (await registered(uplink, sensor=lambda: reading)).start_emergency()
        else:
            radio = await registered(uplink)
            radio.move(reading)
            radio.start_emergency()
    (arrived,) = devices.reports
    assert (arrived.emergency, arrived.locations) == (True, [fix(altitude_metres=7)])
    (receipt,) = receipts
    assert (receipt.fate, warnings[0].radio.user) == ("acknowledged", ANN)
    for told in (receipt, warnings[0]):
        assert "bearing_degrees" in told.description and "ecgi" in told.description
    assert reading.bearing_degrees == alarm.locations[0].bearing_degrees == 360


async def test_a_reading_with_nothing_but_a_bad_value_is_refused_for_that_value(net):
    async with Uplink(connect(net, await serve(net, Devices()))) as uplink:
        with pytest.raises(FieldError, match="bearing_degrees"):
            uplink.radio(ANN).move(v1.Location(bearing_degrees=360))


async def test_closing_waits_for_the_end_of_an_emergency(net):
    devices = Devices(STORING)
    async with Uplink(connect(net, await serve(net, devices))) as uplink:
        radio = await registered(uplink)
        radio.start_emergency()
        assert radio.emergency
        radio.end_emergency()
    changes = [each for request in devices.requests for each in request.batch.emergency_changes]
    assert ([each.emergency for each in changes], radio.emergency) == ([True, False], False)


async def test_a_wrong_certificate_is_explained_and_what_is_lost_is_told(net, tmp_path):
    stranger, receipts = Pki(tmp_path, "rail").role("server"), []
    client = connect(net, await serve(net, Devices()), issued=stranger)
    async with Uplink(client, on_receipt=receipts.append) as uplink:
        uplink.submit([report(1)])
        assert "refuses our certificate" in (await eventually(lambda: uplink.problem)).message
    assert [(each.fate, numbers(each.reports)) for each in receipts] == [("dropped", [1])]


async def leave_state(net, devices, path):
    """1 is sent but not acknowledged, 2 is stored, 3 is an emergency off-network, 4 is unsent."""
    relay = await net.relay(await serve(net, devices))
    async with Uplink(connect(net, relay), state=path) as uplink:
        radio = await registered(uplink)
        devices.acknowledging = False
        uplink.submit([report(1)])
        await eventually(lambda: devices.reports)
        relay.cut()
        await eventually(lambda: uplink.problem)
        radio.leave_network()
        radio.move(fix(at=2))
        radio.start_call()
        radio.move(fix(at=3))
        radio.start_emergency()
        uplink.submit([report(4, BOB)])
    devices.acknowledging = True


@pytest.mark.parametrize("source", ["this version", "radio-state-v1.db", "radio-state-v2.db"])
async def test_the_state_file_keeps_everything_through_a_restart(net, tmp_path, source):
    devices, path = Devices(STORING), tmp_path / "radio.db"
    if source == "this version":
        await leave_state(net, devices, path)
        assert path.stat().st_mode & 0o077 == 0
    else:
        shutil.copy(SAMPLE.with_name(source), path)
    uplink = Uplink(connect(net, await serve(net, devices)), state=path)
    radio = uplink.radio(ANN)
    assert radio.configuration == STORING
    assert radio.emergency == (source != SAMPLE.name)  # version 1 did not keep it
    async with uplink:
        await uplink.flush()
        await eventually(lambda: radio.registered and uplink.connected)
        whom = v1.RadioId(user=ANN)
        query = v1.HistoryQuery(query_id="q", radio=whom, action=v1.HISTORY_ACTION_UPLOAD)
        devices.outgoing.put_nowait(v1.AttachResponse(history_queries=[query]))
        (answer,) = await eventually(lambda: devices.sent("history_answers"))
    assert numbers(devices.reports) == [1, 3, 4]
    assert numbers(each.report for each in answer.reports) == [2]
    assert any(each.stored_reports for each in devices.sent("registrations"))
    async with Uplink(connect(net, await serve(net, devices)), state=path) as uplink:
        assert (uplink.radio(ANN).configuration, uplink.stored) == (STORING, 1)


async def test_the_simulator_ends_an_emergency_that_an_earlier_run_left(net, tmp_path):
    path = shutil.copy(SAMPLE.with_name("radio-state-v2.db"), tmp_path)
    simulator = Simulator(Scenario.model_validate({"radios": [{"user": ANN}]}))
    async with Uplink(connect(net, await serve(net, Devices())), state=path) as uplink:
        await simulator.switch_on(uplink)
    assert [radio.emergency for radio in simulator.radios] == [False]


def _altered(path, statement):
    shutil.copy(SAMPLE, path)
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: _altered(path, "PRAGMA user_version = 3"), "upgrade mcgw"),
        (lambda path: _altered(path, "PRAGMA application_id = 7"), "another program's"),
        (lambda path: _altered(path, "UPDATE unsent SET value = x'ff'"), "damaged"),
        (lambda path: _altered(path, "UPDATE configurations SET value = x'ff'"), "damaged"),
        (lambda path: path.write_text("my notes\n" * 100), "cannot be used"),
    ],
)
async def test_a_state_file_that_cannot_be_used_is_refused_untouched(net, tmp_path, spoil, words):
    path = tmp_path / "radio.db"
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(BadFileError, match=words):
        Uplink(connect(net, await serve(net, Devices())), state=path)
    assert path.read_bytes() == before


async def test_two_uplinks_cannot_share_a_state_file(net, tmp_path):
    client = connect(net, await serve(net, Devices()))
    async with Uplink(client, state=tmp_path / "radio.db"):
        with pytest.raises(BadFileError, match="in use"):
            Uplink(client, state=tmp_path / "radio.db")


async def test_an_emergency_in_a_list_does_not_wait_for_room_behind_routine_reports(net):
    devices, receipts = Devices(), []
    client = connect(net, await serve(net, devices))
    uplink = Uplink(client, capacity=2, on_receipt=receipts.append)
    routine = [report(n, BOB) for n in (1, 2, 3)]
    sending = asyncio.create_task(uplink.send([*routine, report(4), report(5, emergency=True)]))
    await asyncio.sleep(0)
    async with uplink:
        await sending
    assert numbers(devices.reports) == [4, 5, 1, 2, 3]
    assert {each.fate for each in receipts} == {"acknowledged"}


async def test_send_drops_nothing_to_make_room_for_an_emergency(net):
    devices = Devices()
    async with Uplink(connect(net, await serve(net, devices)), capacity=2) as uplink:
        await uplink.send(iter([report(1, BOB), report(2, BOB), report(3, emergency=True)]))
    assert numbers(devices.reports) == [3, 1, 2]
