"""The LMS's own rules: `members = true`, and the window of a deny rule."""

import time

import pytest

from mcgw.model.errors import BadFileError
from mcgw.model.times import iso
from tests.lms.system import ANN, BOB, CAT, CREW, DISPATCH, OPEN, report, rule, word

OTHER = "sip:other@fire.example"


async def with_crew(system, *rules):
    server = await system.start(rules=list(rules))
    for user in (ANN, BOB):
        await server.update("AFFILIATE", user, group=CREW)
    await server.update("AFFILIATE", ANN, group=OTHER)
    await (await server.attach()).send(report(ANN, 1), report(BOB, 2), report(CAT, 3))
    return server


@pytest.mark.parametrize(("members", "expected"), [(True, [1, 2]), (False, [])])
async def test_members_come_by_way_of_their_group_alone(on_sqlite, members, expected):
    rules = (rule("crew", targets=CREW, members=members), rule("other", targets=OTHER))
    server = await with_crew(on_sqlite, *rules)
    assert sorted((await server.last_known(groups=[CREW])).numbers) == expected
    assert (await server.last_known(groups=[OTHER])).numbers == []
    both = await server.last_known(ANN, groups=[CREW])
    assert (both.results[ANN], sorted(both.numbers)) == ("DENIED", expected)
    assert word((await server.history(ANN)).messages[-1].outcome.result) == "DENIED"


async def test_a_deny_rule_comes_before_members_and_leaving_ends_the_right(on_sqlite):
    rules = (rule("crew", targets=CREW, members=True), rule("not bob", "deny", targets=BOB))
    server = await with_crew(on_sqlite, *rules)
    stream = await (await server.subscribe(groups=[CREW])).has(1)
    await server.update("DEAFFILIATE", ANN, group=CREW)
    await (await server.attach()).send(report(ANN, 4), report(BOB, 5, emergency=True))
    await server.update("AFFILIATE", CAT, group=CREW)
    assert ((await stream.has(3)).numbers, stream.states) == ([1, 3], [])
    assert stream.results == {CREW: "OK", (ANN, CREW): "LEFT", (CAT, CREW): "OK"}


@pytest.mark.parametrize(
    ("more", "words"),
    [({"effect": "deny"}, "belongs on allow rules"), ({"kinds": "user"}, "needs an alias")],
)
async def test_members_is_refused_where_it_cannot_hold(on_sqlite, more, words):
    with pytest.raises(BadFileError, match=words):
        on_sqlite.write(rules=[rule("crew", members=True, **more)])


async def test_a_deny_rule_that_has_ended_still_hides_what_was_measured_in_its_window(system):
    start = int(time.time()) - 1000
    window = {"not_before": iso(start + 10), "not_after": iso(start + 20)}
    covert = rule("covert", "deny", requesters=DISPATCH, targets=[ANN, BOB], **window)
    server = await system.start(rules=[*OPEN, covert])
    resumption = (await server.subscribe(ANN, by=DISPATCH)).resumption
    reports = [report(ANN, each, start + each) for each in (9, 10, 19, 20)]
    await (await server.attach()).send(*reports, report(BOB, 15, start + 15))
    replay = await server.subscribe(ANN, by=DISPATCH, **resumption)
    assert (await replay.has(20)).numbers == [9, 20]
    assert (await server.ask("RequestHistory", ANN, by=DISPATCH)).numbers == [20, 9]
    status = (await server.ask("GetHistoryStatus", ANN, by=DISPATCH)).status
    assert sum(each.report_count for each in status.triggers) == 2
    assert (await server.last_known(BOB, by=DISPATCH)).numbers == []
    assert (await server.history(ANN)).numbers == [20, 19, 10, 9]
