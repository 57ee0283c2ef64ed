"""Temporary configurations, and client-triggered reporting."""

import time

from mcgw import v1
from mcgw.lms.radios.effective_config import layered, tagged
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.model.times import duration, seconds
from tests.lms.system import ANN, BOB, CHIEF, DISPATCH, FOREIGN, periodic, report, word

ORIGINAL = {"routine_triggers": [{"event": "periodic", "period": "30s"}], "emergency_triggers": []}
POINT = {"elements": ["ELEMENT_POINT"]}
PERIODIC = v1.TRIGGER_EVENT_PERIODIC


def periods(triggers):
    return [seconds(each.period) for each in triggers.triggers if each.event == PERIODIC]


async def period(radio):
    return periods((await radio.configuration()).routine_triggers)


async def configure(caller, configuration=None, lasting=3600, user=ANN, **fields):
    return await caller.ask(
        "ConfigureTemporarily",
        user,
        configuration=configuration,
        duration=duration(lasting),
        **fields,
    )


async def test_each_parameter_is_answered_and_the_radio_gets_what_was_accepted(system):
    server = await system.start(reporting=ORIGINAL, radios={"max_temporary_duration": "60s"})
    radio = await server.attach()
    await radio.register(ANN, unsupported_parameters=["PARAMETER_MIN_INTERVAL"])
    answer = await configure(server, periodic(1, min_interval=duration(1)), by=DISPATCH)
    assert [(each.parameter, each.status) for each in answer.parameters] == [
        (v1.PARAMETER_ROUTINE_TRIGGERS, v1.PARAMETER_STATUS_ACCEPTED),
        (v1.PARAMETER_MIN_INTERVAL, v1.PARAMETER_STATUS_UNSUPPORTED),
    ]
    assert 0 < seconds(answer.expire_time) - time.time() <= 60
    assert answer.requester.user == DISPATCH
    given = await radio.configuration()
    assert (periods(given.routine_triggers), given.HasField("min_interval")) == ([1], False)
    assert word((await configure(server)).outcome.result) == "OK"
    assert await period(radio) == [30]


async def test_overlapping_configurations_end_in_the_original(system):
    server = await system.start(reporting=ORIGINAL)
    radio = await server.attach()
    original = (await radio.register(ANN)).configuration
    await configure(server, periodic(1, routine_elements=POINT))
    assert await period(radio) == [1]
    await configure(server, periodic(2), lasting=0.05)
    await configure(server, {"min_interval": duration(9)})
    await radio.until(
        lambda: any(
            periods(each.configuration.routine_triggers) == [1]
            and each.configuration.min_interval.seconds
            for each in radio.all("configurations")
        )
    )
    await configure(server)
    await radio.until(lambda: radio.all("configurations")[-1].configuration == original)


async def test_a_configuration_outlasts_a_restart_and_one_that_expired_meanwhile_is_gone(system):
    server = await system.start(reporting=ORIGINAL)
    radio = await server.attach(ANN, BOB)
    await configure(server, periodic(1))
    await configure(server, periodic(2), lasting=0.001, user=BOB)
    radio = await (await system.restart(reporting=ORIGINAL)).attach()
    assert periods((await radio.register(ANN)).configuration.routine_triggers) == [1]
    assert periods((await radio.register(BOB)).configuration.routine_triggers) == [30]


async def test_a_partner_lifts_only_its_own(system):
    server = await system.start(reporting=ORIGINAL)
    radio, gateway = await server.attach(ANN), system.caller("gateway")
    for name, each in (("police", 1), ("rail", 2)):
        await configure(gateway, periodic(each), requester={"system": name})
        assert await period(radio) == [each]
    await configure(gateway, requester={"system": "rail"})
    assert await period(radio) == [1]


async def test_a_label_and_an_alias_narrow_a_configuration(system):
    server = await system.start(reporting=ORIGINAL)
    car, hand = await server.attach(), await server.attach()
    await car.register(ANN, "car")
    await hand.register(ANN, "hand")
    for fields, result in (
        ({"functional_alias": CHIEF}, "DENIED"),
        ({"ue_label": "boat"}, "UNREACHABLE"),
        ({"user": BOB}, "UNREACHABLE"),
    ):
        assert word((await configure(server, periodic(5), **fields)).outcome.result) == result
    assert (await configure(server, periodic(1), ue_label="car")).ue_label == "car"
    assert await period(car) == [1]
    await configure(server, periodic(2))
    assert (await period(car), await period(hand)) == ([2], [2])
    await configure(server, ue_label="car")
    assert await period(car) == [30]
    await hand.send()
    assert not hand.all("configurations")


async def test_renewing_a_configuration_never_meets_the_limit(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach(ANN)
    for _ in range(70):
        assert word((await configure(server, periodic(1))).outcome.result) == "OK"
    shorter = [await configure(server, periodic(2), lasting=3000 - 40 * each) for each in range(64)]
    assert [word(each.outcome.result) for each in shorter[-2:]] == ["OK", "OVER_LIMIT"]
    assert await period(radio) == [1]


async def test_a_radio_is_told_what_follows_and_again_when_the_expiry_moves(system):
    server = await system.start(reporting=ORIGINAL)
    radio = await server.attach()
    first = await radio.register(ANN)
    assert not first.successors
    for lasting in (1000, 2000):
        await configure(server, periodic(1), lasting)
        (successor,) = (await radio.next("configurations")).successors
        assert successor.configuration == first.configuration
        assert lasting - 100 < seconds(successor.delay) <= lasting


async def test_an_empty_configuration_restores_the_original_of_a_radio_that_is_away(system):
    server = await system.start(reporting=ORIGINAL)
    radio = await server.attach(ANN)
    await configure(server, periodic(1))
    assert await period(radio) == [1]
    await radio.write(departures=[{"user": ANN}])
    await radio.send()
    assert word((await configure(server)).outcome.result) == "UNREACHABLE"
    assert periods((await radio.register(ANN)).configuration.routine_triggers) == [30]


def calls(count):
    triggers = [{"event": "TRIGGER_EVENT_CALL_INITIATION", "id": f"c{n}"} for n in range(count)]
    return v1.ReportingConfiguration(routine_triggers={"triggers": triggers})


async def test_a_temporary_configuration_that_does_not_fit_is_refused(on_sqlite):
    server = await on_sqlite.start(reporting=ORIGINAL)
    radio = await server.attach(ANN)
    stream = server.start("TriggerReporting", ANN, by=DISPATCH, configuration=periodic(1))
    await stream.says(ANN, "OK")
    assert await period(radio) == [30, 1]
    assert word((await configure(server, calls(64))).outcome.result) == "OVER_LIMIT"
    assert word((await configure(server, calls(63))).outcome.result) == "OK"
    assert len((await radio.configuration()).routine_triggers.triggers) == 64


async def test_the_registry_says_whether_a_trigger_has_room(on_sqlite):
    server = await on_sqlite.start(reporting=ORIGINAL)
    radios = RadioRegistry(on_sqlite.lms.runtime)
    assert [radios.has_room(ANN, calls(count)) for count in (63, 64)] == [True, False]
    await server.update("CONFIGURE", ANN, configuration=calls(64))
    assert radios.has_room(ANN, calls(64))
    assert not radios.has_room(ANN, tagged(periodic(1), "mine"))


def test_a_trigger_only_adds_to_what_a_radio_reports():
    original = periodic(5, routine_elements=POINT, min_interval=duration(2))
    wanted = periodic(
        60, routine_elements={"elements": ["ELEMENT_SPEED"]}, min_interval=duration(60)
    )
    result = layered(original, [], [wanted])
    assert periods(result.routine_triggers) == [5, 60] and seconds(result.min_interval) == 2
    assert result.routine_elements.elements == [v1.ELEMENT_POINT, v1.ELEMENT_SPEED]


async def test_a_one_time_trigger_keeps_to_one_service_and_one_system(system):
    server = await system.start()
    radio = await server.attach(ANN)
    await radio.register(BOB, service_ids=[{"service": "SERVICE_MCVIDEO", "id": BOB}])
    asking = system.caller(DISPATCH).start("TriggerReporting", ANN, BOB, FOREIGN, immediate=True)
    await radio.answer(number=1)
    assert (await asking.to_end()).numbers == [1]
    assert asking.results == {ANN: "OK", BOB: "DIFFERENT_SERVICE", FOREIGN: "UNSUPPORTED"}


async def test_a_periodic_trigger_follows_the_holders_of_an_alias(system):
    server = await system.start(reporting=ORIGINAL)
    ann, bob = await server.attach(ANN), await server.attach(BOB)
    await server.update("ACTIVATE_ALIAS", ANN, functional_alias=CHIEF)
    wanted = periodic(1, routine_elements={"elements": ["ELEMENT_ALTITUDE"]})
    stream = server.start(
        "TriggerReporting", aliases=[CHIEF], by=DISPATCH, configuration=wanted, immediate=True
    )
    await stream.says((ANN, CHIEF), "OK")
    assert await period(ann) == [30, 1]
    begun = time.time()
    await ann.answer(number=1)
    unasked = report(ANN, 2, begun, trigger="TRIGGER_EVENT_CELL_CHANGE")
    await ann.send(unasked, report(ANN, 3, trigger=PERIODIC))
    assert (await stream.has(3)).numbers == [1, 3]
    assert not stream.reports[1].locations[0].HasField("point")
    await server.update("TAKE_OVER_ALIAS", BOB, functional_alias=CHIEF)
    assert (await period(ann), await period(bob)) == ([30], [30, 1])
    stream.call.cancel()
    assert await period(bob) == [30]


async def test_a_trigger_ends_with_its_duration(on_sqlite):
    server = await on_sqlite.start()
    fields = {"by": DISPATCH, "configuration": periodic(1), "duration": duration(0.05)}
    assert (await server.ask("TriggerReporting", ANN, **fields)).results == {ANN: "EXPIRED"}


async def triggered(system, trigger, *reports):
    """The numbers that a caller with this one criterion gets of these reports."""
    server = await system.start()
    wanted = {"routine_triggers": {"triggers": [trigger]}}
    stream = server.start("TriggerReporting", ANN, by=DISPATCH, configuration=wanted)
    await stream.says(ANN, "OK")
    await (await server.attach()).send(*reports, report(ANN, 99, emergency=True))
    return (await stream.has(99)).numbers[:-1]


async def test_a_periodic_trigger_is_not_starved_by_reports_that_restart_the_period(on_sqlite):
    start = time.time() - 1000
    moving = [report(ANN, n, start + 4 * n, trigger="TRIGGER_EVENT_DISTANCE") for n in range(8)]
    trigger = {"event": PERIODIC, "period": duration(10)}
    assert await triggered(on_sqlite, trigger, *moving) == [3, 6]


async def test_a_distance_trigger_is_not_starved_by_reports_that_restart_the_count(on_sqlite):
    walking = [report(ANN, n, trigger=PERIODIC) for n in range(8)]
    for step, each in enumerate(walking):
        each.locations[0].point.latitude += step * 0.00036  # 40 m
    trigger = {"event": "TRIGGER_EVENT_DISTANCE", "distance_metres": 100}
    assert await triggered(on_sqlite, trigger, *walking) == [3, 6]


async def test_a_named_criterion_counts_when_it_fires_together_with_another(on_sqlite):
    both = report(ANN, 1, trigger="TRIGGER_EVENT_CELL_CHANGE", trigger_ids=["abroad"])
    alone = report(ANN, 2, trigger="TRIGGER_EVENT_CELL_CHANGE", trigger_ids=["cell"])
    trigger = {"event": "TRIGGER_EVENT_PLMN_CHANGE", "id": "abroad"}
    assert await triggered(on_sqlite, trigger, both, alone) == [1]
