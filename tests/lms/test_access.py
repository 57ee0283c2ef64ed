"""Who may know what: roles, rules, restrictions, and the way out through the gateway."""

import time

import pytest

from mcgw import v1
from mcgw.model import flows
from mcgw.model.errors import BadFileError, CallError
from mcgw.model.times import iso
from mcgw.pki.peers import Members
from mcgw.transport.listener import Listener
from mcgw.v1 import location_service_pb2
from tests.lms.system import (
    ANN,
    BOB,
    CAT,
    CHIEF,
    CREW,
    DISPATCH,
    FOREIGN,
    NOBODY,
    OPEN,
    report,
    results,
    rule,
    word,
)


async def test_with_no_rule_every_flow_is_denied_before_existence_is_told(on_sqlite):
    server = await on_sqlite.start(rules=[])
    await (await server.attach()).send(report(ANN))
    for name, flow in flows.FLOWS.items():
        for user in (ANN, NOBODY):
            if flow is flows.RESTRICT_DISSEMINATION:
                answers = [await server.restrict(user)]
            else:
                more = {"immediate": True} if flow is flows.TRIGGER_REPORTING else {}
                answer = await server.ask(name, user, by=DISPATCH, **more)
                answers = answer.messages if flow.streams else [answer]
            assert results(o for a in answers for o in flows.outcomes_of(a)) == {user: "DENIED"}
            assert not any(getattr(each, "reports", ()) for each in answers)


async def test_each_member_is_authorized_as_if_named_under_all_their_ids(on_sqlite):
    video = "sip:bob-video@fire.example"
    server = await on_sqlite.start(rules=[*OPEN, rule("not bob", "deny", targets=BOB)])
    await server.update("ENROL", BOB, service_ids=[{"service": "SERVICE_MCVIDEO", "id": video}])
    for user in (ANN, BOB):
        await server.update("AFFILIATE", user, group=CREW)
    stream = await server.subscribe(video, groups=[CREW])
    await (await server.attach()).send(report(BOB, 1), report(ANN, 2))
    for each in (await stream.has(2), await server.last_known(video, groups=[CREW])):
        assert (each.numbers, each.results) == (
            [2],
            {video: "DENIED", CREW: "OK", (ANN, CREW): "OK"},
        )


async def test_roles_and_requesters(on_sqlite):
    server = await on_sqlite.start()
    ann, operator, gateway = map(on_sqlite.caller, (ANN, "operator", "gateway"))
    assert (await ann.last_known(BOB)).messages[0].requester.user == ANN
    assert (await operator.subscribe(BOB)).results == {BOB: "OK"}
    for attempt, reason in (
        (ann.last_known(BOB, by=CAT), "REQUESTER_NOT_YOURS"),
        (ann.last_known(BOB, requester={"functional_alias": CHIEF}), "REQUESTER_NOT_YOURS"),
        (server.last_known(BOB, by=FOREIGN), "REQUESTER_NOT_YOURS"),
        (ann.update("ENROL", NOBODY), "WRONG_ROLE"),
        (operator.history(ANN), "WRONG_ROLE"),
        (operator.cancel(ANN, subscriber=BOB), "WRONG_ROLE"),
        (gateway.attach(), "WRONG_ROLE"),
        (gateway.restrict(ANN), "WITHIN_SYSTEM_ONLY"),
        (server.last_known("ann"), "INVALID_FIELD"),
    ):
        with pytest.raises(CallError) as refused:
            await attempt
        assert refused.value.reason == reason


async def test_only_the_gateway_is_believed_about_a_system(on_sqlite):
    server = await on_sqlite.start(rules=[rule("police", direction="inbound", partners="police")])
    gateway, police = on_sqlite.caller("gateway"), {"requester": {"system": "police"}}
    asked = await gateway.last_known(ANN, **police)
    assert asked.results == {ANN: "NO_FIX"} and not asked.messages[0].requester.system
    assert (await server.last_known(ANN, **police)).results == {ANN: "DENIED"}
    assert (await gateway.last_known(ANN)).results == {ANN: "DENIED"}


async def test_a_reload_or_a_closing_window_ends_just_what_is_denied(on_sqlite):
    server = await on_sqlite.start()
    stream = await server.subscribe(ANN, BOB, CAT)
    later = rule("not cat", "deny", targets=CAT, not_before=iso(time.time() + 0.3))
    on_sqlite.reload(rules=[*OPEN, rule("not bob", "deny", targets=BOB), later])
    await stream.says(CAT, "DENIED")
    await (await server.attach()).send(report(BOB, 1), report(CAT, 2), report(ANN, 3))
    assert (await stream.has(3)).numbers == [3]
    assert stream.results == {ANN: "OK", BOB: "DENIED", CAT: "DENIED"}
    with pytest.raises(BadFileError, match="store: this change needs a restart"):
        on_sqlite.reload(store={"path": "other.db"})
    with pytest.raises(BadFileError, match=r"rules\[no\].partners"):
        on_sqlite.reload(rules=[rule("no", "deny", "outbound", partners="police")])


async def test_a_restriction_holds_for_requests_subscriptions_and_history(system):
    server = await system.start()
    radio, stream = await server.attach(), await server.subscribe(ANN, BOB)
    assert (await system.caller(ANN).restrict("")).everyone
    await stream.says(ANN, "RESTRICTED")
    await radio.send(report(ANN, 1), report(ANN, 2, emergency=True), report(BOB, 3))
    assert (await stream.has(3)).numbers == [3]
    resumption = stream.resumption
    server = await system.restart()
    partner = await system.caller("gateway").ask(
        "RequestLocation", ANN, requester={"system": "rail"}
    )
    assert (partner.results, partner.reports) == ({ANN: "RESTRICTED"}, [])
    (refusal,) = (await server.history(ANN)).messages
    assert (word(refusal.outcome.result), list(refusal.reports)) == ("RESTRICTED", [])
    assert not (await server.ask("GetHistoryStatus", ANN)).HasField("status")
    assert (await server.last_known(ANN, by=ANN)).numbers == [2]
    stream = await server.subscribe(ANN, BOB, **resumption)
    await (await server.attach()).send(report(BOB, 4))
    await stream.has(4)
    await server.restrict(ANN, False)
    assert (await stream.has(2)).numbers == [4, 2]
    assert stream.results[ANN] == "OK" and stream.reports[1].last_known


async def test_a_restriction_to_listed_users_and_to_the_holders_of_an_alias(system):
    server, foreign_alias = await system.start(), "sip:duty@police.example"
    gateway = system.caller("gateway")
    answer = await server.restrict(ANN, users=[BOB, FOREIGN], aliases=[CHIEF, foreign_alias])
    assert (answer.everyone, answer.users, answer.functional_aliases) == (
        False,
        [BOB, FOREIGN],
        [CHIEF, foreign_alias],
    )
    desk = {"user": "sip:desk@police.example", "system": "police"}
    for caller, requester, result in (
        (server, {"user": BOB}, "RESTRICTED"),
        (server, {"user": CAT}, "NO_FIX"),
        (gateway, {**desk, "user": FOREIGN}, "RESTRICTED"),
        (gateway, {**desk, "functional_alias": foreign_alias}, "RESTRICTED"),
        (gateway, desk, "NO_FIX"),
    ):
        assert (await caller.last_known(ANN, requester=requester)).results == {ANN: result}
    stream = await server.subscribe(ANN, by=CAT)
    await server.update("ACTIVATE_ALIAS", CAT, functional_alias=CHIEF)
    await stream.says(ANN, "RESTRICTED")
    await server.update("TAKE_OVER_ALIAS", BOB, functional_alias=CHIEF)
    await stream.says(ANN, "OK")
    assert (await server.restrict(ANN, False, users=[BOB])).users == [FOREIGN]
    assert not (await server.restrict(ANN, False)).functional_aliases


async def test_a_restriction_made_while_the_radio_is_asked_holds(on_sqlite):
    server = await on_sqlite.start()
    radio, asking = await server.attach(ANN), server.start("RequestLocation", ANN)
    await radio.until(lambda: radio.all("location_queries"))
    await server.restrict(ANN)
    await radio.answer(number=1)
    assert ((await asking.to_end()).results, asking.reports) == ({ANN: "RESTRICTED"}, [])


class Gateway:
    """Stands in for our gateway, and notes what it is asked."""

    def __init__(self):
        self.requests = []

    async def RequestLocation(self, request, call):
        self.requests.append(request)
        response = flows.answer(flows.REQUEST_LOCATION, flows.listed(request.targets), v1.RESULT_OK)
        response.reports.append(report(FOREIGN, 7))
        yield response

    async def Subscribe(self, request, call):
        self.requests.append(request)
        response = flows.answer(flows.SUBSCRIBE, flows.listed(request.targets), v1.RESULT_OK)
        response.resume_token = b"theirs"
        yield response


@pytest.fixture
async def gateway(on_sqlite):
    pki, servicer = on_sqlite.pki, Gateway()
    listener = Listener("127.0.0.1:0", pki.role("gateway").credentials, Members(pki.trust, {}))
    listener.add(location_service_pb2.DESCRIPTOR.services_by_name["LocationService"], servicer)
    await listener.start()
    servicer.settings = {"addresses": listener.address}
    yield servicer
    await listener.stop(0)


async def test_foreign_targets_go_out_and_a_call_that_came_in_never_does(on_sqlite, gateway):
    barred = "sip:secret@police.example"
    rules = [*OPEN, rule("no", "deny", "outbound", targets=barred)]
    server = await on_sqlite.start(gateway=gateway.settings, rules=rules)
    asked = await server.last_known(ANN, FOREIGN, barred, by=DISPATCH)
    assert (asked.results, asked.numbers) == ({ANN: "NO_FIX", FOREIGN: "OK", barred: "DENIED"}, [7])
    for rpc in ("RequestLocation", "Subscribe"):
        inbound = await on_sqlite.caller("gateway").ask(rpc, FOREIGN, requester={"system": "rail"})
        assert inbound.results == {FOREIGN: "UNKNOWN_TARGET"}
    assert [(e.requester.user, e.targets.users) for e in gateway.requests] == [
        (DISPATCH, [FOREIGN])
    ]


async def test_one_subscription_spans_both_systems_and_follows_the_rules(on_sqlite, gateway):
    server = await on_sqlite.start(gateway=gateway.settings)
    stream = await (await server.subscribe(ANN, FOREIGN)).says(FOREIGN, "INTERRUPTED")
    await (await server.attach()).send(report(ANN, 1))
    await stream.has(1)
    on_sqlite.reload(gateway=gateway.settings, rules=OPEN[:1])
    with pytest.raises(CallError, match="rules have changed"):
        await stream.to_end()
    again = await server.subscribe(ANN, FOREIGN, **stream.resumption)
    assert again.results == {ANN: "OK", FOREIGN: "DENIED"}
    assert {each.resume_token for each in gateway.requests[1:]} <= {b"theirs"}
