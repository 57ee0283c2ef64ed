"""DeviceService, and asking where users are."""

import asyncio
import math
import threading
import time

import pytest

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.times import seconds
from tests.lms.system import (
    ANN,
    BOB,
    CAT,
    CHIEF,
    CREW,
    DISPATCH,
    FOREIGN,
    NOBODY,
    answered,
    periodic,
    report,
)
from tests.support.processes import eventually

VIDEO = "sip:ann-video@fire.example"
XML = b"""<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">
<Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate>
<longitude>13.71</longitude><latitude>45.27</latitude>
</CurrentCoordinate></CurrentLocation></Report></location-info>"""


async def test_a_radio_is_configured_and_an_empty_configuration_cancels(system):
    profile = {"users": BOB, "routine_triggers": [{"event": "periodic", "period": "7s"}]}
    server = await system.start(profiles=[profile])
    radio = await server.attach()
    default = (await radio.register(ANN)).configuration
    assert default == system.lms.config.reporting.message != v1.ReportingConfiguration()
    assert (await radio.register(BOB)).configuration == periodic(7)
    for given, expected in (
        (periodic(2), periodic(2)),
        ({}, v1.ReportingConfiguration()),
        (None, default),
    ):
        await server.update("CONFIGURE", ANN, configuration=given)
        assert await radio.configuration() == expected


async def test_a_batch_sent_again_is_stored_once(system):
    server = await system.start()
    first, second = report(ANN, 1), report(ANN, 2)
    await (await server.attach(sender="same")).send(first)
    server = await system.restart()
    radio = await server.attach(sender="same")
    await radio.send(first, sequence=1)
    await radio.send(second)
    await (await system.caller(BOB).attach(sender="same")).send(report(BOB, 3))
    assert (await server.history(ANN)).numbers == [2, 1]
    assert (await server.history(BOB)).numbers == [3]


async def test_a_bad_report_costs_only_itself(system):
    server = await system.start()
    on_equator, not_a_number = report(ANN, 1), report(ANN, 2)
    on_equator.locations[0].point.latitude = 0
    not_a_number.locations[0].point.latitude = math.nan
    radio = await system.caller(ANN).attach()
    rejections = await radio.send(
        on_equator, not_a_number, report(BOB), report(FOREIGN), report(ANN, 3)
    )
    assert [(each.index, each.description.split(":")[0]) for each in rejections] == [
        (1, "batch.reports[1].locations[0].point.latitude"),
        (2, "batch.reports[2].user"),
        (3, "batch.reports[3].user"),
    ]
    stored = await server.history(ANN)
    assert stored.numbers == [3, 1] and stored.reports[1] == on_equator
    assert (await server.last_known(BOB)).results == {BOB: "NO_FIX"}


async def test_a_client_registers_only_the_ids_of_its_certificate(on_sqlite):
    await on_sqlite.start()
    radio = await on_sqlite.caller(ANN).attach()
    await radio.write(
        registrations=[
            {"radio": {"user": BOB}},
            {"radio": {"user": ANN}, "service_ids": [{"id": BOB}]},
        ]
    )
    assert (await radio.next("rejections")).description.startswith("registrations[0].radio.user")
    assert (await radio.next("rejections")).description.startswith(
        "registrations[1].service_ids[0]"
    )
    assert not radio.all("configurations")


@pytest.mark.parametrize(
    ("fields", "field"),
    [({"sender_id": "a b"}, "sender_id"), ({"sender_id": "a", "batch": {}}, "batch.sequence")],
)
async def test_a_malformed_stream_is_ended_with_the_field(on_sqlite, fields, field):
    radio = await (await on_sqlite.start()).attach()
    await radio.call.write(v1.AttachRequest(**fields))
    with pytest.raises(CallError) as refused:
        await radio.to_end()
    assert refused.value.violations[0][0] == field


async def test_closing_the_sending_side_still_brings_the_acknowledgement(on_sqlite):
    radio = await (await on_sqlite.start()).attach()
    await radio.write(batch={"sequence": 7, "reports": [report(ANN)]})
    await radio.call.done_writing()
    assert max(each.acknowledged_sequence for each in (await radio.to_end()).messages) == 7


async def test_a_late_report_does_not_overwrite_a_newer_one(system):
    server, now = await system.start(), time.time()
    await (await server.attach()).send(report(ANN, 1, now - 5), report(ANN, 2, now - 60))
    assert (await server.last_known(ANN)).numbers == [1]
    assert (await (await system.restart()).last_known(ANN)).numbers == [1]


async def test_a_time_in_the_future_does_not_freeze_a_radio(system):
    server = await system.start()
    radio = await server.attach()
    await radio.send(report(ANN, 1, time.time() + 86_400))
    (location,) = (await server.last_known(ANN)).reports[0].locations
    assert location.time_estimated and seconds(location.measure_time) <= time.time()
    await radio.send(report(ANN, 2))
    assert (await server.last_known(ANN)).numbers == [2]


async def test_a_request_reaches_the_radio_and_its_answer_is_stored(system):
    server = await system.start()
    radio = await system.caller(ANN).attach(ANN)
    asking = server.start("RequestLocation", ANN, NOBODY, by=DISPATCH)
    await asking.says(NOBODY, "UNKNOWN_TARGET")  # before the radio has answered
    assert (await radio.answer(number=5)).requester.user == DISPATCH
    await asking.to_end()
    assert (asking.results[ANN], asking.numbers) == ("OK", [5])
    assert asking.reports[0].trigger == v1.TRIGGER_EVENT_ON_DEMAND
    assert not asking.reports[0].last_known
    assert (await server.last_known(ANN)).numbers == [5]


async def test_no_fix_is_an_outcome_and_a_stored_position_keeps_its_time(system):
    server = await system.start()
    radio, old = await server.attach(ANN, BOB), report(ANN, 1, time.time() - 3600)
    await radio.send(old)
    asking = server.start("RequestLocation", ANN, BOB)
    await radio.answer(v1.RESULT_NO_FIX)
    await radio.answer(v1.RESULT_NO_FIX)
    assert (await asking.to_end()).results == {ANN: "NO_FIX", BOB: "NO_FIX"}
    (stored,) = asking.reports
    assert stored.last_known and stored.locations == old.locations


async def test_a_user_may_refuse(system):
    server = await system.start()
    radio = await server.attach(ANN)
    await radio.send(report(ANN, 1))
    asking = server.start("RequestLocation", ANN)
    await radio.answer(v1.RESULT_REFUSED)
    assert ((await asking.to_end()).results, asking.reports) == ({ANN: "REFUSED"}, [])


async def test_a_silent_or_absent_radio_is_unreachable(system):
    server = await system.start(radios={"answer_timeout": "100ms"})
    radio = await server.attach(ANN, BOB)
    await radio.write(departures=[{"user": BOB}])
    await radio.send(report(ANN, 1))
    asked = await server.ask("RequestLocation", ANN, BOB, CAT)
    assert asked.results == dict.fromkeys((ANN, BOB, CAT), "UNREACHABLE")
    assert asked.numbers == [1]
    await radio.send()
    assert [each.radio.user for each in radio.all("location_queries")] == [ANN]


async def test_only_the_radio_that_was_asked_is_heard(on_sqlite):
    server = await on_sqlite.start()
    ann, bob = await on_sqlite.caller(ANN).attach(ANN), await on_sqlite.caller(BOB).attach(BOB)
    asking = server.start("RequestLocation", ANN)
    await ann.until(lambda: ann.all("location_queries"))
    query_id = ann.all("location_queries")[0].query_id
    answers = [
        {
            "query_id": query_id,
            "radio": {"user": user},
            "result": "RESULT_OK",
            "report": report(ANN, 9),
        }
        for user in (ANN, BOB)
    ]
    await bob.write(location_answers=answers)
    await bob.until(lambda: len(bob.all("rejections")) == 2)
    await ann.answer(number=1)
    assert (await asking.to_end()).numbers == [1]
    assert (await server.last_known(ANN)).numbers == [1]


async def test_several_radios_and_service_ids_of_one_user(system):
    server = await system.start()
    car, hand = await server.attach(), await server.attach()
    ids = [{"service": "SERVICE_MCPTT", "id": ANN}, {"service": "SERVICE_MCVIDEO", "id": VIDEO}]
    await car.register(ANN, "car", service_ids=ids)
    await hand.register(ANN, "hand")
    stream, asking = await server.subscribe(VIDEO), server.start("RequestLocation", VIDEO)
    await asyncio.gather(car.answer(number=1), hand.answer(number=2))
    await asking.to_end()
    assert {(each.user, each.ue_label) for each in asking.reports} == {
        (VIDEO, "car"),
        (VIDEO, "hand"),
    }
    await car.send(report(VIDEO, 3, ue_label="car"))
    assert {each.user for each in (await stream.has(3)).reports} == {VIDEO}
    assert (await server.last_known(ANN)).numbers == [2, 3]


async def test_a_newer_registration_outlives_the_older_stream(system):
    server = await system.start()
    old, new = await server.attach(ANN), await server.attach(ANN)
    await old.write(departures=[{"user": ANN}])
    await old.call.done_writing()
    await old.to_end()
    asking = server.start("RequestLocation", ANN)
    await new.answer(number=1)
    assert (await asking.to_end()).results == {ANN: "OK"}


async def test_a_request_to_an_alias_brings_late_answers_in_later_messages(system):
    server = await system.start()
    ann, bob = await server.attach(ANN), await server.attach(BOB)
    for user in (ANN, BOB):
        await server.update("ACTIVATE_ALIAS", user, functional_alias=CHIEF)
    asking = server.start("RequestLocation", aliases=[CHIEF], groups=[CREW])
    assert (await ann.answer(number=1)).functional_alias == CHIEF
    assert (await asking.has(1)).results == {CREW: "OK", (ANN, CHIEF): "OK"}
    await bob.answer(number=2)
    await asking.to_end()
    assert [each.target for each in asking.all("outcomes")][-2:] == [BOB, CHIEF]
    assert [list(each.functional_aliases) for each in asking.reports] == [[CHIEF]] * 2


async def test_a_location_xml_body_is_stored(system):
    server = await system.start()

    def submit(body, user=ANN):
        request = v1.SubmitXmlReportRequest(
            radio={"user": user}, body=body, dialect="XML_DIALECT_DEGREES"
        )
        return answered(server.devices.SubmitXmlReport(request))

    (stored,) = (await submit(XML)).reports
    assert stored.emergency and stored.locations[0].point.latitude == 45.27
    assert (await server.history(ANN)).reports == [stored]
    for body, user, field in (
        (b"<a", ANN, "body"),
        (XML, "", "radio.user"),
        (XML, FOREIGN, "radio.user"),
    ):
        with pytest.raises(CallError) as refused:
            await submit(body, user)
        assert refused.value.violations[0][0] == field


async def test_the_directory_lists_users_in_pages_and_changes_all_or_none(system):
    server = await system.start()
    await (await server.attach()).send(report(DISPATCH))
    await server.update("AFFILIATE", BOB, group=CREW)
    good = {"action": "DIRECTORY_ACTION_ENROL", "user": NOBODY}
    bad = {"action": "DIRECTORY_ACTION_AFFILIATE", "user": ANN, "group": FOREIGN}
    with pytest.raises(CallError, match=r"changes\[1\].group"):
        await answered(
            server.directory.UpdateDirectory(v1.UpdateDirectoryRequest(changes=[good, bad]))
        )
    listing = system.caller("operator").directory.ListUsers
    first = await listing(v1.ListUsersRequest(page_size=3))
    rest = await listing(v1.ListUsersRequest(page_size=3, page_token=first.next_page_token))
    assert [each.user for each in (*first.users, *rest.users)] == [ANN, BOB, CAT, DISPATCH]
    assert first.users[1].groups == [CREW] and not rest.next_page_token


async def test_large_batches_do_not_queue_up_ahead_of_another_streams_emergency(on_sqlite):
    server = await on_sqlite.start()
    fleet, lone = await server.attach(), await server.attach()
    committer, disk, order = on_sqlite.lms.runtime.committer, threading.Event(), []
    submit = committer.submit

    def noted(write):
        order.extend(write.batch[1:2] if write and write.batch else ())
        return submit(write)

    async def send_fleet():
        for sequence in (1, 2, 3):
            await fleet.write(batch={"sequence": sequence, "reports": [report(ANN)] * 1500})

    committer.submit = noted
    held = committer.writer(lambda _: disk.wait(30))
    sending = asyncio.create_task(send_fleet())
    await eventually(lambda: order)
    await asyncio.sleep(0.3)  # time enough to read all three, if the LMS would
    await lone.write(batch={"sequence": 9, "reports": [report(BOB, emergency=True)]})
    await eventually(lambda: 9 in order)
    disk.set()
    await asyncio.gather(held, sending)
    await fleet.until(lambda: fleet.messages[-1].acknowledged_sequence == 3)
    assert order == [1, 9, 2, 3]
