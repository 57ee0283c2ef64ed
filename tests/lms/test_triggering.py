"""TriggerReporting with criteria says what became of each radio."""

import pytest

from mcgw import v1
from tests.lms.system import ANN, CREW, DISPATCH, alert, periodic, report, service_ids, word
from tests.lms.test_configuring import ORIGINAL, calls, periods

VIDEO = "sip:ann-video@fire.example"


def trigger(server, user=ANN, **fields):
    fields.setdefault("configuration", periodic(1))
    return server.start("TriggerReporting", user, by=DISPATCH, **fields)


@pytest.mark.parametrize("result", ["UNREACHABLE", "NO_FIX", "REFUSED"])
async def test_a_radio_that_gives_no_position_says_why_and_keeps_the_criteria(on_sqlite, result):
    server = await on_sqlite.start(reporting=ORIGINAL)
    radio = await server.attach(*([] if result == "UNREACHABLE" else [ANN]))
    stream = trigger(server, immediate=True)
    if result == "UNREACHABLE":
        await stream.says(ANN, result)
        given = (await radio.register(ANN)).configuration
    else:
        given = await radio.configuration()
        await radio.answer(v1.Result.Value(f"RESULT_{result}"))
        await stream.says(ANN, result)
    assert periods(given.routine_triggers) == [30, 1]
    tag = given.routine_triggers.triggers[-1].id
    await radio.send(report(ANN, 1, trigger="TRIGGER_EVENT_PERIODIC", trigger_ids=[tag]))
    await (await stream.has(1)).says(ANN, "OK")
    assert [word(each.result) for each in stream.all("outcomes")] == [result, "OK"]


async def test_a_trigger_tells_of_an_emergency_with_no_position(on_sqlite):
    server = await on_sqlite.start()
    stream = await trigger(server).says(ANN, "OK")
    await (await server.attach()).send(changes=[alert(ANN), alert(ANN, False)])
    await stream.until(lambda: len(stream.states) == 2)
    assert stream.states == [(ANN, "emergency"), (ANN, "ended")]


async def test_criteria_for_which_the_radio_has_no_room_are_refused_whole(on_sqlite):
    server = await on_sqlite.start(reporting=ORIGINAL)
    radio = await server.attach(ANN)
    stream = await trigger(server, configuration=calls(64)).to_end()
    assert [word(each.result) for each in stream.all("outcomes")] == ["OVER_LIMIT"]
    await radio.send()
    assert not radio.all("configurations")


async def test_an_unnamed_criterion_counts_when_the_radios_own_fires_with_it(on_sqlite):
    server = await on_sqlite.start(reporting=ORIGINAL)
    radio = await server.attach(ANN)
    area = {"arc": {"centre": {"latitude": 45.27, "longitude": 13.71}, "radius_metres": 250}}
    entry = {"event": "TRIGGER_EVENT_AREA_ENTRY", "area": area}
    stream = trigger(server, configuration={"routine_triggers": {"triggers": [entry]}})
    tag = (await radio.configuration()).routine_triggers.triggers[-1].id
    own = {"trigger": "TRIGGER_EVENT_PERIODIC"}
    await radio.send(report(ANN, 1, **own), report(ANN, 2, trigger_ids=[tag], **own))
    assert (await stream.has(2)).numbers == [2]


async def test_the_id_that_is_named_must_be_one_for_the_service(on_sqlite):
    server = await on_sqlite.start()
    await server.update("ENROL", ANN, service_ids=service_ids(mcptt=ANN, mcvideo=VIDEO))
    stream = await trigger(server, VIDEO, service="SERVICE_MCPTT").to_end()
    assert stream.results == {VIDEO: "DIFFERENT_SERVICE"}


async def test_a_second_way_to_a_user_with_no_fix_is_told_too(on_sqlite):
    reserve = "sip:reserve@fire.example"
    server = await on_sqlite.start()
    await server.update("AFFILIATE", ANN, group=CREW)
    radio = await server.attach(ANN)
    criteria = {"immediate": True, "configuration": periodic(60)}
    stream = server.start("TriggerReporting", groups=[CREW, reserve], by=DISPATCH, **criteria)
    await radio.answer(v1.RESULT_NO_FIX)
    await stream.says((ANN, CREW), "NO_FIX")
    await server.update("AFFILIATE", ANN, group=reserve)
    await stream.says((ANN, reserve), "NO_FIX")
    assert stream.results[ANN, CREW] == "NO_FIX"
