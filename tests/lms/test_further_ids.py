"""Devices that speak under a person's further service IDs, and their emergencies."""

import asyncio
import time

import pytest

from tests.lms.system import ANN, BOB, alert, report, service_ids

CAMERA = "sip:camera@fire.example"


async def give_camera(server, user):
    await server.update("ENROL", user, service_ids=service_ids(mcptt=user, mcvideo=CAMERA))


@pytest.mark.parametrize(("raiser", "other"), [(ANN, CAMERA), (CAMERA, ANN)])
async def test_only_the_id_that_raised_an_emergency_ends_it(on_sqlite, raiser, other):
    server = await on_sqlite.start()
    await give_camera(server, ANN)
    radio = await server.attach()
    await radio.send(report(raiser, 1, emergency=True))
    await radio.send(report(other, 2), changes=[alert(other, False)])
    await on_sqlite.save_buckets()
    server = await on_sqlite.restart()
    assert (await server.last_known(ANN)).states == [(ANN, "emergency")]
    await (await server.attach()).send(report(raiser, 3))
    assert (await server.last_known(ANN)).states == []


async def test_a_sender_cannot_name_the_reporting_id(on_sqlite):
    server = await on_sqlite.start()
    await give_camera(server, ANN)
    radio = await server.attach()
    await radio.send(report(CAMERA, 1, emergency=True), report(ANN, 2, reporting_id=CAMERA))
    asked = await server.last_known(ANN)
    assert [each.reporting_id for each in asked.reports] == ["", CAMERA]
    assert asked.states == [(ANN, "emergency")]


async def test_a_device_that_has_changed_hands_ends_its_own_emergency(on_sqlite):
    server = await on_sqlite.start()
    await give_camera(server, ANN)
    radio = await server.attach()
    await radio.send(changes=[alert(CAMERA)])
    await give_camera(server, BOB)
    assert (await server.last_known(ANN, BOB)).states == [(ANN, "emergency")]
    await radio.send(changes=[alert(CAMERA, False)])
    assert (await server.last_known(ANN, BOB)).states == []


async def test_an_alert_that_comes_while_its_id_is_being_linked_reaches_the_person(on_sqlite):
    server = await on_sqlite.start()
    await server.update("ENROL", CAMERA)
    radio = await server.attach()
    stream = await server.subscribe(CAMERA)
    committer = on_sqlite.lms.runtime.committer
    busy = asyncio.ensure_future(committer.writer(lambda store: time.sleep(0.3)))
    await asyncio.gather(busy, give_camera(server, ANN), radio.send(changes=[alert(CAMERA)]))
    await stream.until(lambda: (CAMERA, "emergency") in stream.states)


async def test_a_late_report_does_not_bring_the_new_owners_past(on_sqlite):
    server = await on_sqlite.start()
    await give_camera(server, ANN)
    await give_camera(server, BOB)
    radio = await server.attach()
    await radio.send(report(BOB, 1, time.time() - 100), report(BOB, 2, ue_label="car"))
    assert (await server.last_known(CAMERA)).numbers == [2]
