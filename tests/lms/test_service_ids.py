"""One user under several MC service IDs, while the IDs change."""

import pytest

from mcgw import v1
from tests.lms.system import (
    ANN,
    BOB,
    CAT,
    CHIEF,
    CREW,
    DISPATCH,
    OPEN,
    periodic,
    report,
    rule,
    word,
)

VIDEO = "sip:video-1@fire.example"


def ids(user):
    return [{"service": "SERVICE_MCPTT", "id": user}, {"service": "SERVICE_MCVIDEO", "id": VIDEO}]


async def settled(server, stream):
    """Reads until the stream has had all that was stored before. It must follow CAT."""
    await (await server.attach()).send(report(CAT, 99))
    return await stream.has(99)


@pytest.mark.parametrize("together", [True, False])
async def test_a_report_right_behind_the_registration_of_its_id_is_the_users(system, together):
    server = await system.start()
    radio, stream = await server.attach(), await server.subscribe(ANN, CAT)
    registrations = [{"radio": {"user": ANN}, "service_ids": ids(ANN)}]
    batch = v1.ReportBatch(sequence=1, reports=[report(VIDEO, 1, emergency=True)])
    if together:
        await radio.write(registrations=registrations, batch=batch)
    else:
        many = [{"radio": {"user": f"sip:u{each}@fire.example"}} for each in range(2000)]
        await radio.write(registrations=registrations + many)
        await radio.write(batch=batch)
    await radio.until(lambda: radio.messages[-1].acknowledged_sequence)
    assert (await settled(server, stream)).numbers == [1, 99]
    await server.restrict(ANN)
    assert (await server.last_known(VIDEO)).results == {VIDEO: "RESTRICTED"}


async def test_an_id_that_passes_to_another_user_no_longer_shows_the_first(system):
    server = await system.start()
    await server.update("ENROL", BOB, service_ids=ids(BOB)[:1])
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    stream = await server.subscribe(VIDEO, CAT)
    await server.update("ENROL", BOB, service_ids=ids(BOB))
    await (await server.attach()).send(report(ANN, 1), report(BOB, 2))
    await settled(server, stream)
    assert (stream.numbers, stream.results[VIDEO]) == ([99], "UNKNOWN_TARGET")
    assert (await (await system.restart()).last_known(VIDEO)).numbers == [2]


async def test_an_id_that_passes_on_within_one_update_stays_there_after_a_restart(on_sqlite):
    server = await on_sqlite.start()
    await server.update("ENROL", BOB, service_ids=ids(BOB)[:1])
    enrol = v1.DIRECTORY_ACTION_ENROL
    changes = [{"action": enrol, "user": user, "service_ids": ids(user)} for user in (ANN, BOB)]
    await server.directory.UpdateDirectory(v1.UpdateDirectoryRequest(changes=changes))
    await (await server.attach()).send(report(ANN, 1), report(BOB, 2))
    assert (await (await on_sqlite.restart()).last_known(VIDEO)).numbers == [2]


async def test_a_listed_user_who_becomes_a_further_id_does_not_just_fall_silent(on_sqlite):
    server = await on_sqlite.start(users=[ANN, CAT, VIDEO])
    stream = await server.subscribe(VIDEO, CAT)
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    await (await server.attach()).send(report(ANN, 1))
    assert (await settled(server, stream)).results[VIDEO] == "OK"
    assert [each.user for each in stream.reports] == [VIDEO, CAT]


@pytest.mark.parametrize(("asking", "barred"), [(BOB, VIDEO), (VIDEO, BOB)])
async def test_a_restriction_follows_the_ids_of_a_running_subscriber(on_sqlite, asking, barred):
    server = await on_sqlite.start()
    await server.restrict(ANN, users=[barred])
    stream = await server.subscribe(ANN, CAT, by=asking)
    await server.update("ENROL", BOB, service_ids=ids(BOB))
    await (await server.attach()).send(report(ANN, 1))
    await settled(server, stream)
    assert (stream.numbers, stream.results[ANN]) == ([99], "RESTRICTED")


async def test_a_deny_rule_holds_under_each_of_a_requesters_ids(on_sqlite):
    server = await on_sqlite.start(
        rules=[
            *OPEN,
            rule("not for bob", "deny", requesters=BOB, targets=[ANN, CREW]),
            rule("bob stays visible", "deny", actions="restrict", targets=BOB),
        ]
    )
    running = await server.subscribe(ANN, CAT, by=VIDEO)
    await server.update("ENROL", BOB, service_ids=ids(BOB))
    asked = await server.last_known(ANN, CAT, groups=[CREW], by=VIDEO)
    assert asked.results == {ANN: "DENIED", CAT: "NO_FIX", CREW: "DENIED"}
    assert (await settled(server, running)).results[ANN] == "DENIED"
    assert word((await server.restrict(VIDEO)).outcome.result) == "DENIED"


async def test_a_trigger_takes_in_a_member_who_gains_its_service(on_sqlite):
    server = await on_sqlite.start()
    await server.update("ENROL", CAT, service_ids=[{"service": "SERVICE_MCVIDEO", "id": CAT}])
    await server.update("AFFILIATE", ANN, group=CREW)
    fields = {"by": DISPATCH, "service": "SERVICE_MCVIDEO"}
    wanted = v1.ReportingConfiguration(emergency_triggers=periodic(1).routine_triggers)
    stream = server.start("TriggerReporting", CAT, groups=[CREW], configuration=wanted, **fields)
    await stream.says(CREW, "OK")
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    await (await server.attach()).send(report(ANN, 1, emergency=True))
    assert (await settled(server, stream)).numbers == [1, 99]


@pytest.mark.parametrize(("restricting", "shown"), [(ANN, VIDEO), (VIDEO, ANN)])
async def test_a_restriction_covers_an_id_that_was_a_user_first(on_sqlite, restricting, shown):
    server = await on_sqlite.start()
    await server.update("AFFILIATE", VIDEO, group=CREW)
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    stream = await server.subscribe(shown, CAT)
    await server.restrict(restricting)
    await (await server.attach()).send(report(shown, 1))
    await settled(server, stream)
    assert (stream.numbers, stream.results[shown]) == ([99], "RESTRICTED")
    assert not (await server.history(shown)).reports
    await server.restrict(restricting, False)
    assert (await stream.has(1)).results[shown] == "OK"


async def test_a_deny_rule_covers_an_id_that_was_a_user_first(on_sqlite):
    server = await on_sqlite.start(rules=[*OPEN, rule("not ann", "deny", targets=ANN)])
    await (await server.attach()).send(report(VIDEO, 1))
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    assert (await server.last_known(VIDEO)).results == {VIDEO: "DENIED"}


async def test_a_history_ends_when_its_id_passes_to_another_user(on_sqlite):
    server = await on_sqlite.start()
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    radio = await server.attach(ANN)
    await radio.send(report(ANN, 1))
    asking = server.start("RequestHistory", VIDEO)
    query = await radio.next("history_queries")
    await server.update("ENROL", BOB, service_ids=ids(BOB))
    await server.restrict(ANN)
    answer = {"query_id": query.query_id, "radio": query.radio, "last": True}
    await radio.write(history_answers=[answer])
    await asking.to_end()
    assert (asking.numbers, word(asking.messages[-1].outcome.result)) == ([], "UNKNOWN_TARGET")


async def test_a_registration_does_not_unlink_what_was_enrolled(system):
    server = await system.start(
        rules=[*OPEN, rule("covert", "deny", requesters=BOB, targets=VIDEO)]
    )
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    radio = await server.attach()
    await radio.register(ANN, service_ids=ids(ANN)[:1])
    await radio.register(CAT, service_ids=ids(CAT))
    await radio.send(report(ANN, 1), report(CAT, 2))
    assert [each.radio.user for each in radio.all("warnings")] == [CAT]
    assert (await server.last_known(ANN, by=BOB)).results == {ANN: "DENIED"}
    assert (await server.last_known(VIDEO)).numbers == [1]


async def test_an_id_that_changes_hands_does_not_bring_its_new_owners_past(system):
    server = await system.start(rules=[rule("the camera alone", targets=VIDEO)])
    await server.update("ENROL", ANN, service_ids=ids(ANN))
    resumption = (await server.subscribe(VIDEO)).resumption
    radio = await server.attach()
    await radio.send(report(ANN, 1, emergency=True), report(BOB, 2), report(BOB, 3))
    await server.update("ENROL", BOB, service_ids=ids(BOB))
    stream = await server.subscribe(VIDEO, **resumption)
    await stream.until(lambda: stream.results.get(VIDEO) == "UNKNOWN_TARGET")
    assert (stream.numbers, stream.reports[0].emergency) == ([1], True)
    await radio.send(report(BOB, 4))
    assert (await server.history(VIDEO)).numbers == [4]


async def test_an_id_that_was_affiliated_before_it_was_linked_follows_its_person(system):
    server = await system.start()
    await server.update("AFFILIATE", VIDEO, group=CREW)
    radio = await server.attach()
    await radio.register(ANN, service_ids=ids(ANN))
    streams = [await server.subscribe(groups=[CREW]), await server.subscribe(VIDEO)]
    await radio.send(report(ANN, 1, emergency=True))
    for stream in streams:
        assert [what for _, what in (await stream.has(1)).states] == ["emergency"]


async def test_a_report_cannot_claim_an_alias_that_another_holds(on_sqlite):
    server = await on_sqlite.start()
    await server.update("ACTIVATE_ALIAS", BOB, functional_alias=CHIEF)
    radio = await server.attach()
    await radio.send(*(report(user, functional_aliases=[CHIEF]) for user in (ANN, BOB)))
    reports = (await server.last_known(ANN, BOB)).reports
    assert {each.user: each.functional_aliases for each in reports} == {ANN: [], BOB: [CHIEF]}
    assert [each.radio.user for each in radio.all("warnings")] == [ANN]
