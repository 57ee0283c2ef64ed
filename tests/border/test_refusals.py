"""Who is turned away at the border, and what a partner cannot slip in."""

from datetime import timedelta

import grpc
import pytest

from mcgw import v1
from mcgw.model import flows
from mcgw.model.flows import GROUP, USER
from tests.border.owner import report
from tests.border.rig import (
    CAR,
    CONTROL,
    CROSSING,
    DISPATCH,
    ENGINE_1,
    ENGINE_2,
    TRAIN,
    U1,
    U2,
    Caller,
    request_for,
    results,
    rule,
)

CANCEL = flows.CANCEL_SUBSCRIPTION


async def test_no_certificate(rig):
    secured = grpc.ssl_channel_credentials(rig.pki["fire"].trust.roots_pem)
    address, options = rig.gateway.border.address, [("grpc.enable_http_proxy", 0)]
    async with grpc.aio.secure_channel(address, secured, options) as channel:
        assert (await Caller(channel, DISPATCH).locate(ENGINE_1)).error.code == "UNAVAILABLE"
    async with grpc.aio.insecure_channel(address, options) as channel:
        assert (await Caller(channel, DISPATCH).locate(ENGINE_1)).error.code == "UNAVAILABLE"
    assert not rig.lms.requests


async def test_an_expired_certificate(rig):
    expired = rig.pki["police"].role("gateway", lifetime=timedelta(seconds=-1))
    assert (await rig.caller(expired).locate(ENGINE_1)).error.code == "UNAVAILABLE"
    assert not rig.lms.requests


async def test_rails_ca_signing_polices_name(rig):
    forged = rig.pki["rail"].issue("dns:gateway.police.example")
    error = (await rig.caller(forged).locate(ENGINE_1)).error
    assert (error.code, error.reason) == ("UNAUTHENTICATED", "CERTIFICATE_REFUSED")
    assert not rig.lms.requests


@pytest.mark.parametrize(
    "claim",
    [{"user": DISPATCH}, {"user": U1}, {"user": CONTROL, "functional_alias": DISPATCH}],
    ids=["police", "ours", "alias"],
)
async def test_rail_asserting_a_requester_that_is_not_its_own(rig, claim):
    for flow in CROSSING:
        request = request_for(flow, ENGINE_1)
        request.requester.CopyFrom(v1.Requester(**claim))
        error = (await rig.rail.send(flow, request)).error
        assert (error.code, error.reason) == ("PERMISSION_DENIED", "REQUESTER_NOT_YOURS")
    assert not rig.lms.requests
    decided = [record["targets"][0]["rule"] for record in rig.audited("decision")]
    assert decided == ["(foreign requester)"] * len(CROSSING)


async def test_rail_cancelling_polices_subscription(rig):
    answer = await rig.rail.ask(CANCEL, ENGINE_1, subscriber=DISPATCH, subscriber_system="police")
    assert answer.results == {ENGINE_1: "denied"}
    assert not rig.lms.requests

    await rig.rail.ask(CANCEL, ENGINE_1, subscriber_system="police")
    (seen,) = (each for each in rig.lms.requests if type(each) is CANCEL.request)
    assert (seen.requester.system, seen.subscriber, seen.subscriber_system) == ("rail", "", "")


async def test_cancelling_anothers_subscription_is_a_right_of_its_own(rig):
    other = "sip:trainee@police.example"
    await rig.reload(rule(actions="subscribe"))
    assert (await rig.police.ask(CANCEL, ENGINE_1, subscriber=DISPATCH)).results[ENGINE_1] == "ok"
    assert (await rig.police.ask(CANCEL, ENGINE_1, subscriber=other)).results[ENGINE_1] == "denied"

    await rig.reload(rule(actions="cancel_other"))
    for subscriber, onward in ((other, (other, "police")), (ENGINE_2, (U2, ""))):
        answer = await rig.police.ask(CANCEL, ENGINE_1, subscriber=subscriber)
        assert (answer.results, answer.messages[0].subscriber) == ({ENGINE_1: "ok"}, subscriber)
        assert (rig.lms.requests[-1].subscriber, rig.lms.requests[-1].subscriber_system) == onward


async def test_an_internal_id_as_a_target(rig):
    rig.partners["police"]["mapping"]["domains"] = {"fire.internal": "fire.example"}
    await rig.reload()
    for flow in CROSSING:
        for target in (U1, "sip:u1001@fire.example"):  # its pair is the only name that it has
            assert (await rig.police.ask(flow, target)).results == {target: "denied"}
    assert not rig.lms.requests


@pytest.mark.parametrize("stranger", ["sip:car-8@police.example", TRAIN, U2])
async def test_a_partner_returning_a_user_who_was_not_asked_for(rig, stranger):
    def add(response):
        response.reports.append(report(stranger, groups=["sip:all@police.example"]))
        if hasattr(response, "outcomes"):
            response.outcomes.append(flows.outcome((USER, stranger), v1.RESULT_OK))

    rig.far["police"].tamper = add
    for flow in (flows.REQUEST_LOCATION, flows.SUBSCRIBE, flows.REQUEST_HISTORY):
        answer = await rig.inside.ask(flow, CAR)
        assert (answer.results, [each.user for each in answer.reports]) == ({CAR: "ok"}, [CAR])


async def test_a_partners_group_may_yield_only_its_own_users(rig):
    group, police = "sip:all@police.example", rig.far["police"]
    police.reports |= {user: [report(user)] for user in (TRAIN, U2)}
    police.sets[GROUP, group] = [CAR, TRAIN, U2]
    stream = await rig.inside.watch(groups=[group])
    assert results(stream.first) == {CAR: "ok", group: "ok"}
    assert [each.user for each in stream.first.reports] == [CAR]


async def test_a_radio_cannot_use_the_inside_listener(rig):
    radio = rig.caller(rig.pki["fire"].client(U1), U1, rig.gateway.inside.address)
    assert (await radio.locate(CAR)).error.reason == "WRONG_ROLE"


async def test_the_two_listeners_trust_apart(rig):
    partner_inside = rig.caller(rig.certs["police"], U1, rig.gateway.inside.address)
    member_outside = rig.caller(rig.pki["fire"].role("server"))
    assert (await partner_inside.locate(CAR)).error.code == "UNAVAILABLE"
    assert (await member_outside.locate(ENGINE_1)).error.code == "UNAVAILABLE"


async def test_admin_is_for_operators_and_never_on_the_border(rig):
    for caller, code in ((rig.police, "UNIMPLEMENTED"), (rig.inside, "PERMISSION_DENIED")):
        for method in v1.admin_service_pb2.DESCRIPTOR.services_by_name["AdminService"].methods:
            call = caller.channel.unary_unary(f"/mcgw.v1.AdminService/{method.name}")(b"")
            with pytest.raises(grpc.aio.AioRpcError) as refused:
                await call
            assert refused.value.code().name == code
