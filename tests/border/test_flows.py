"""Each flow through the gateway, in both directions."""

import pytest

from mcgw import v1
from mcgw.model import flows
from mcgw.model.flows import ALIAS, GROUP, USER
from tests.border.owner import HERE, report
from tests.border.rig import (
    CAR,
    CROSSING,
    DISPATCH,
    ENGINE_1,
    ENGINE_2,
    GHOST,
    INVESTIGATOR,
    PAIRS,
    SECRET,
    TRAIN,
    U1,
    U2,
    request_for,
    results,
    rule,
)
from tests.support.processes import eventually

each_flow = pytest.mark.parametrize("flow", CROSSING, ids=lambda flow: flow.name)
CHIEF, CREW = "sip:f-chief@fire.internal", "sip:g-crew@fire.internal"
SHOWN_CHIEF, SHOWN_CREW = "sip:chief@fire.example", "sip:crew@fire.example"


async def with_sets(rig):
    rig.lms.sets = {(ALIAS, CHIEF): [U1], (GROUP, CREW): [U1, U2, SECRET]}
    rig.partners["police"]["mapping"] = {"pairs": PAIRS | {CHIEF: SHOWN_CHIEF, CREW: SHOWN_CREW}}
    await rig.reload()


@each_flow
async def test_a_partners_call_reaches_the_lms_under_internal_ids(rig, flow):
    request = request_for(flow, "SIP:%65ngine-1@FIRE.example")
    request.requester.system = "rail"
    answer = await rig.police.send(flow, request)
    assert answer.results == {ENGINE_1: "ok"}
    assert answer.messages[0].requester == v1.Requester(user=DISPATCH)
    *earlier, own = rig.lms.requests
    assert type(own) is flow.request
    # It may first learn which IDs belong together, and that leaves the radios alone.
    assert [each.last_known_only for each in earlier] in ([], [True])
    for seen in rig.lms.requests:
        assert flows.targets_of(seen) == [(USER, U1)]
        assert seen.requester == v1.Requester(user=DISPATCH, system="police")


@each_flow
async def test_our_call_reaches_the_partner_under_the_external_id(rig, flow):
    answer = await rig.inside.ask(flow, CAR)
    assert answer.results == {CAR: "ok"}
    assert answer.messages[0].requester.user == U1
    assert rig.far["police"].requests[0].requester == v1.Requester(user=ENGINE_1)


async def test_with_no_terms_a_location_crosses_unchanged(rig):
    (crossed,) = (await rig.police.locate(ENGINE_1)).reports
    assert crossed.user == ENGINE_1
    assert crossed.locations == rig.lms.reports[U1][-1].locations


async def test_one_call_fans_out_and_each_partner_hears_only_of_its_own(rig):
    answer = await rig.inside.locate(CAR, TRAIN, "sip:x@nowhere.example")
    assert answer.results == {CAR: "ok", TRAIN: "ok", "sip:x@nowhere.example": "unknown_target"}
    assert {each.user for each in answer.reports} == {CAR, TRAIN}
    assert rig.far["rail"].requests[0].targets.users == [TRAIN]


async def test_a_slow_partner_costs_only_its_own_targets(rig):
    rig.far["rail"].answering.clear()
    request = request_for(flows.REQUEST_LOCATION, TRAIN, CAR, requester=U1)
    call = rig.inside.start(flows.REQUEST_LOCATION, request)
    assert results(await call.read()) == {CAR: "ok"}
    rig.far["rail"].answering.set()
    assert results(await call.read()) == {TRAIN: "ok"}


async def test_a_dead_partner_costs_only_its_own_targets(rig):
    await rig.listeners["rail"].stop(0)
    assert (await rig.inside.locate(CAR, TRAIN)).results == {CAR: "ok", TRAIN: "unavailable"}
    stream = await rig.inside.watch(CAR, TRAIN)
    assert results(stream.first)[TRAIN] == "interrupted"
    rig.far["police"].publish(report(CAR, ue_label="new"))
    while not (message := await stream.read()).reports or message.reports[-1].ue_label != "new":
        assert TRAIN not in results(message)


async def test_the_asking_gateway_decides_too(rig):
    await rig.reload(rule("ask", direction="outbound", partners="police"))
    assert (await rig.inside.locate(CAR, TRAIN)).results == {CAR: "ok", TRAIN: "denied"}
    assert not rig.far["rail"].requests


async def test_a_requester_with_no_external_id_cannot_ask_a_partner(rig):
    answer = await rig.inside.locate(CAR, requester="sip:u7@fire.internal")
    assert answer.results == {CAR: "denied"}
    assert not rig.far["police"].requests


async def test_a_call_is_never_passed_from_one_partner_to_another(rig):
    assert (await rig.police.locate(TRAIN)).results == {TRAIN: "denied"}
    assert not rig.far["rail"].requests


async def test_each_member_of_a_group_is_authorized_and_mapped_as_if_named(rig):
    await with_sets(rig)
    answer = await rig.police.locate(groups=[SHOWN_CREW], aliases=[SHOWN_CHIEF])
    assert answer.results == dict.fromkeys([ENGINE_1, ENGINE_2, SHOWN_CREW, SHOWN_CHIEF], "ok")
    assert [(r.user, r.functional_aliases, r.groups) for r in answer.reports] == [
        (ENGINE_1, [SHOWN_CHIEF], [SHOWN_CREW]),
        (ENGINE_2, [], [SHOWN_CREW]),
    ]


async def test_a_subscription_follows_an_alias_to_its_next_holder(rig):
    await with_sets(rig)
    stream = await rig.police.watch(aliases=[SHOWN_CHIEF])
    for old, new, told in (
        (U1, SECRET, {ENGINE_1: "left"}),
        (SECRET, U2, {ENGINE_2: "ok"}),
    ):
        rig.lms.sets[ALIAS, CHIEF] = [new]
        changes = ((old, v1.RESULT_LEFT), (new, v1.RESULT_OK))
        outcomes = [flows.outcome((USER, user), code, (ALIAS, CHIEF)) for user, code in changes]
        rig.lms.publish(report(new), outcomes=outcomes)
        message = await stream.read()
        assert results(message) == told
        assert [each.user for each in message.reports] == ([ENGINE_2] if new == U2 else [])


async def test_a_gap_is_passed_on_under_the_external_id(rig):
    stream = await rig.police.watch(ENGINE_1, INVESTIGATOR)
    reason = v1.GAP_REASON_SLOW_READER
    rig.lms.publish(gaps=[v1.Gap(user=u, reason=reason, skipped_reports=9) for u in (SECRET, U1)])
    assert (await stream.read()).gaps == [v1.Gap(user=ENGINE_1, reason=reason, skipped_reports=9)]


async def test_an_invalid_report_is_dropped_alone_and_the_subscriber_told(rig):
    stream = await rig.inside.watch(CAR)
    rig.far["police"].publish(report(CAR), report(CAR, (float("nan"), 0)), report(CAR, (0, 1)))
    message = await stream.read()
    assert [each.locations[0].point.latitude for each in message.reports] == [HERE[0], 0]
    assert [(gap.user, gap.reason) for gap in message.gaps] == [(CAR, v1.GAP_REASON_INVALID_REPORT)]


async def test_a_history_that_lost_a_report_does_not_end_well(rig):
    rig.far["police"].reports[CAR] += [report(CAR, (91, 0))]
    answer = await rig.inside.ask(flows.REQUEST_HISTORY, CAR)
    assert (len(answer.reports), answer.results) == (1, {CAR: "failed"})


async def test_a_token_resumes_exactly_and_only_for_its_owner(rig):
    stream = await rig.police.watch(ENGINE_1, subscription_id="s")
    rig.lms.publish(report(U1, ue_label="seen"))
    token = (await stream.read()).resume_token
    stream.call.cancel()
    await eventually(lambda: not rig.lms.open_streams)
    rig.lms.publish(report(U1, ue_label="missed"))

    again = {"subscription_id": "s", "resume_token": token}
    resumed = await rig.police.watch(ENGINE_1, **again)
    assert [each.ue_label for each in (await resumed.read()).reports] == ["missed"]
    for thief in (
        await rig.rail.watch(ENGINE_1, **again),
        await rig.police.watch(ENGINE_1, requester="sip:trainee@police.example", **again),
    ):
        assert thief.first.violations == (("resume_token", "was not given to this requester"),)


@each_flow
async def test_a_forbidden_user_and_an_unknown_one_look_the_same(rig, flow):
    beside = [ENGINE_1] if hasattr(flow.request(), "targets") else []
    fixed = {"subscription_id": "s"} if flow is flows.SUBSCRIBE else {}

    async def view(user, others):
        answer = await rig.police.ask(flow, user, *others, **fixed)
        assert answer.results[user] == "denied"
        for message in answer.messages:
            if flow is flows.SUBSCRIBE:  # these two differ from call to call
                message.resume_token = bytes(len(message.resume_token))
                if message.HasField("expire_time"):
                    message.expire_time.FromSeconds(1)
        return repr(answer).replace(user, "WHO")

    narrow = {"area": rig.area(), "precision": "1km", "configure": {"parameters": "storage"}}
    for share in (rule(), rule(terms=narrow), rule(terms={"emergency_only": True})):
        await rig.reload(share, rule("withhold", "deny", targets=SECRET))
        for others in ([], beside):
            unmapped = "sip:nobody@fire.example"
            views = {await view(user, others) for user in (INVESTIGATOR, GHOST, unmapped)}
            assert len(views) == 1, views


async def test_the_audit_log_tells_a_forbidden_user_from_an_unknown_one(rig):
    await rig.police.locate(INVESTIGATOR, GHOST)
    (decision,) = rig.audited("decision")
    assert [each["rule"] for each in decision["targets"]] == ["withhold", "share"]
    (result,) = await eventually(lambda: rig.audited("result"))
    assert [(t["external"], t["result"]) for t in result["targets"]] == [(GHOST, "unknown_target")]


@pytest.mark.parametrize("flow", [flows.TRIGGER_REPORTING, flows.RESTRICT_DISSEMINATION])
async def test_flows_within_one_system_do_not_cross(rig, flow):
    for caller in (rig.police, rig.inside):
        error = (await caller.send(flow, flow.request())).error
        assert (error.code, error.reason) == ("UNIMPLEMENTED", "WITHIN_SYSTEM_ONLY")


async def test_a_malformed_request_is_refused_by_field(rig):
    error = (await rig.police.locate(ENGINE_1, "sip:a@fire.example;x=1")).error
    assert (error.code, error.violations[0][0]) == ("INVALID_ARGUMENT", "targets.users[1]")
    assert not rig.lms.requests
