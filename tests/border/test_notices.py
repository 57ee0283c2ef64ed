"""What a caller is told beside the reports is true, complete, and no more than the terms allow."""

import pytest

from mcgw import v1
from mcgw.model import flows
from mcgw.model.flows import ALIAS, GROUP, USER
from tests.border.owner import HERE, report
from tests.border.rig import CAR, ENGINE_1, TRAIN, U1, WITHHOLD, results, rule
from tests.border.test_terms import AWAY

CREW, WATCH = "sip:crew@fire.internal", "sip:watch@fire.internal"
SEEN = {CREW: "sip:crew@fire.example", WATCH: "sip:watch@fire.example"}


@pytest.fixture
async def with_sets(unstarted):
    unstarted.partners["police"]["mapping"] = {"pairs": {U1: ENGINE_1, **SEEN}}
    unstarted.lms.sets = {(GROUP, CREW): [U1], (GROUP, WATCH): [U1], (ALIAS, WATCH): [U1]}
    await unstarted.start()
    return unstarted


async def gaps_after(rig, stream, gap):
    rig.lms.publish(report(U1, emergency=True), gaps=[gap])
    return [(each.via, each.reason) for each in (await stream.read()).gaps]


async def test_a_gap_arrives_though_the_lms_names_a_group_that_is_now_denied(with_sets):
    stream = await with_sets.police.watch(groups=SEEN.values())
    await with_sets.reload(rule(), rule("no crew", "deny", targets=CREW))
    assert results(await stream.read()) == {SEEN[CREW]: "denied"}
    gap = v1.Gap(user=U1, reason=v1.GAP_REASON_REPLAY_WINDOW, via=CREW, via_kind=GROUP)
    assert await gaps_after(with_sets, stream, gap) == [(SEEN[WATCH], gap.reason)]


async def test_a_gap_arrives_though_the_lms_names_an_alias_that_would_undo_a_pseudonym(with_sets):
    mapping = {"pairs": SEEN, "pseudonyms": {"fire.internal": "fire.example"}}
    with_sets.partners["police"]["mapping"] = mapping
    await with_sets.reload()
    stream = await with_sets.police.watch(aliases=[SEEN[WATCH]], groups=[SEEN[CREW]])
    gap = v1.Gap(user=U1, reason=v1.GAP_REASON_REPLAY_WINDOW, via=WATCH, via_kind=ALIAS)
    assert await gaps_after(with_sets, stream, gap) == [(SEEN[CREW], gap.reason)]


@pytest.mark.parametrize(
    ("reason", "told"), [(v1.GAP_REASON_SLOW_READER, False), (v1.GAP_REASON_REPLAY_WINDOW, True)]
)
async def test_reading_slowly_does_not_show_that_a_radio_reports_outside_an_emergency(
    rig, reason, told
):
    await rig.reload(rule(terms={"emergency_only": True}))
    stream = await rig.police.watch(ENGINE_1)
    assert bool(await gaps_after(rig, stream, v1.Gap(user=U1, reason=reason))) == told


async def test_a_user_who_leaves_a_group_and_the_area_at_once_is_withheld_by_name(with_sets):
    await with_sets.reload(rule(terms={"area": with_sets.area()}))
    stream = await with_sets.police.watch(ENGINE_1, groups=[SEEN[CREW]])
    left = flows.outcome((USER, U1), v1.RESULT_LEFT, (GROUP, CREW))
    with_sets.lms.publish(report(U1, AWAY), outcomes=[left])
    told = {each.via: each.result for each in (await stream.read()).outcomes}
    assert told == {SEEN[CREW]: v1.RESULT_LEFT, "": v1.RESULT_WITHHELD}


@pytest.mark.parametrize("place", [HERE, AWAY])
async def test_an_unwritable_audit_log_does_not_pass_for_being_outside_the_area(
    rig, place, monkeypatch
):
    await rig.reload(rule(terms={"area": rig.area()}), WITHHOLD)
    rig.lms.publish(report(U1, place))
    audit = rig.gateway.runtime.audit
    monkeypatch.setattr(audit, "_catch_up", lambda: None)
    audit.error = "full"
    assert (await rig.police.locate(ENGINE_1)).results == {ENGINE_1: "unavailable"}


async def test_resuming_asks_for_no_new_lease_of_a_partner_whose_targets_were_cancelled(rig):
    police = rig.far["police"]
    stream = await rig.inside.watch(CAR, TRAIN, subscription_id="both")
    police.publish(outcomes=[flows.outcome((USER, CAR), v1.RESULT_CANCELLED)])
    while results(message := await stream.read()).get(CAR) != "cancelled":
        pass
    police.requests.clear()
    again = await rig.inside.watch(
        CAR, TRAIN, subscription_id="both", resume_token=message.resume_token
    )
    while not police.requests:
        await again.read()
    assert police.requests[-1].resume_token


async def test_a_history_ends_with_its_outcome_though_the_partner_keeps_the_stream_open(rig):
    rig.far["police"].lingers = True
    assert (await rig.inside.ask(flows.REQUEST_HISTORY, CAR)).results == {CAR: "ok"}


async def test_cancelling_for_a_partners_server_does_not_end_ones_own_subscription_abroad(rig):
    answer = await rig.inside.ask(flows.CANCEL_SUBSCRIPTION, CAR, subscriber_system="rail")
    assert not rig.far["police"].requests
    assert answer.error.code == "INVALID_ARGUMENT"
