"""Changing a running gateway."""

import time
from datetime import timedelta

import grpc
import pytest

from mcgw import v1
from mcgw.border.server import Gateway
from mcgw.model import flows
from mcgw.model.errors import BadFileError
from mcgw.model.flows import ALIAS, GROUP
from mcgw.model.times import iso
from tests.border.owner import HERE, report
from tests.border.rig import (
    CAR,
    ENGINE_1,
    ENGINE_2,
    PAIRS,
    TRAIN,
    U1,
    U2,
    Stream,
    request_for,
    results,
    rule,
)
from tests.support.pki import Pki
from tests.support.processes import eventually

CREW, COMMANDER = "sip:crew@fire.example", "sip:commander@fire.example"
SETS = {"sip:g1@fire.internal": CREW, "sip:a1@fire.internal": COMMANDER}
PSEUDONYMS = {"fire.internal": "fire.example"}


async def remap(rig, pairs):
    """Whoever has no pair gets a pseudonym."""
    rig.partners["police"]["mapping"] = {"pairs": SETS | pairs, "pseudonyms": PSEUDONYMS}
    await rig.reload()


def told(message):
    return [(each.target, each.result, each.via) for each in message.outcomes]


async def users_in_next(stream):
    return [each.user for each in (await stream.read()).reports]


async def test_a_reload_ends_only_what_is_now_denied(rig):
    both, other = await rig.police.watch(ENGINE_1, ENGINE_2), await rig.rail.watch(ENGINE_2)
    await rig.reload(rule(), rule("not two", "deny", partners="police", targets=U2))
    assert results(await both.read()) == {ENGINE_2: "denied"}
    rig.lms.publish(report(U1), report(U2))
    assert (await users_in_next(both), await users_in_next(other)) == ([ENGINE_1], [ENGINE_2])
    assert len(rig.lms.requests) == 2  # neither stream was attached anew

    await rig.reload(rule(partners="rail"))
    assert results(await both.read()) == {ENGINE_1: "denied"}
    assert await both.read() is None
    await eventually(lambda: rig.lms.open_streams == 1)


async def test_new_terms_apply_to_an_open_stream(rig):
    stream = await rig.police.watch(ENGINE_1)
    await rig.reload(rule(terms={"precision": "500m"}))
    rig.lms.publish(report(U1))
    assert (await stream.read()).reports[0].locations[0].precision_metres == 500


async def test_a_groups_members_are_judged_again(rig):
    crew = "sip:crew@fire.example"
    rig.lms.sets[GROUP, "sip:g1@fire.internal"] = [U1, U2]
    rig.partners["police"]["mapping"] = {"pairs": PAIRS | {"sip:g1@fire.internal": crew}}
    await rig.reload(rule(), rule("not one", "deny", targets=U1))
    stream = await rig.police.watch(groups=[crew])
    await rig.reload(rule(), rule("not two", "deny", targets=U2))
    assert results(await stream.read()) == {ENGINE_1: "ok", ENGINE_2: "denied"}
    rig.lms.publish(report(U1), report(U2))
    assert await users_in_next(stream) == [ENGINE_1]


async def test_a_name_that_now_means_another_user_ends(rig):
    stream = await rig.police.watch(ENGINE_1)
    rig.partners["police"]["mapping"] = {"pairs": {U2: ENGINE_1, U1: ENGINE_2}}
    await rig.reload()
    assert results(await stream.read()) == {ENGINE_1: "denied"}


async def test_a_named_user_who_is_renamed_goes_on_as_a_member_of_the_group(rig):
    rig.lms.sets[GROUP, "sip:g1@fire.internal"] = [U1]
    await remap(rig, {U1: ENGINE_1})
    stream = await rig.police.watch(ENGINE_1, groups=[CREW])
    await remap(rig, {U1: ENGINE_2})
    assert told(await stream.read()) == [
        (ENGINE_1, v1.RESULT_DENIED, ""),
        (ENGINE_1, v1.RESULT_DENIED, CREW),
        (ENGINE_2, v1.RESULT_OK, CREW),
    ]
    rig.lms.publish(report(U1, emergency=True))
    assert await users_in_next(stream) == [ENGINE_2]


async def test_an_alias_in_the_clear_never_shows_its_holders_former_pseudonym(rig):
    rig.lms.sets[ALIAS, "sip:a1@fire.internal"] = [U1]
    await remap(rig, {})
    stream = await rig.police.watch(aliases=[COMMANDER])
    assert results(stream.first) == {COMMANDER: "ok"}
    await remap(rig, {U1: ENGINE_1})
    assert told(await stream.read()) == [(ENGINE_1, v1.RESULT_OK, COMMANDER)]


async def test_the_holder_of_an_alias_who_becomes_pseudonymous_does_not_just_fall_silent(rig):
    rig.lms.sets[ALIAS, "sip:a1@fire.internal"] = [U1]
    await remap(rig, {U1: ENGINE_1, U2: ENGINE_2})
    stream = await rig.police.watch(ENGINE_2, aliases=[COMMANDER])
    await remap(rig, {U2: ENGINE_2})
    rig.lms.publish(report(U1), report(U2))
    assert told(await stream.read()) == [(ENGINE_1, v1.RESULT_DENIED, COMMANDER)]


async def test_a_new_key_renames_a_groups_members_without_pairing_old_and_new(rig):
    members = [f"sip:m{number}@fire.internal" for number in range(12)]
    rig.lms.sets[GROUP, "sip:g1@fire.internal"] = members
    await remap(rig, {})
    stream = await rig.police.watch(groups=[CREW])
    old = [each.target for each in stream.first.outcomes if each.via]
    assert len(old) == len(members) and old == sorted(old)
    rig.keys.rotated(keep=0).save(rig.folder / "keys.json")
    await rig.reload()
    new = list(map(rig.gateway.runtime.state.partners["police"].ids.to_external, members))
    assert told(await stream.read()) == [
        *((name, v1.RESULT_DENIED, CREW) for name in old),
        *((name, v1.RESULT_OK, CREW) for name in sorted(new)),
    ]
    rig.lms.publish(report(members[0]))
    assert await users_in_next(stream) == new[:1]


async def test_a_new_area_file_alone_applies_to_an_open_stream(rig):
    await rig.reload(rule(terms={"area": rig.area()}))
    stream = await rig.police.watch(ENGINE_1)
    assert stream.first.reports
    rig.area(centre=(HERE[0] + 1, HERE[1]))
    await rig.reload()
    rig.lms.publish(report(U1))
    message = await stream.read()
    assert (results(message), message.reports) == ({ENGINE_1: "withheld"}, [])


async def test_a_label_is_hidden_on_an_open_stream_once_the_mapping_makes_it_telling(rig):
    pairs = {U1: ENGINE_1, U2: "sip:u1002@fire.internal"}
    rig.partners["police"]["mapping"] = {"pairs": pairs}
    await rig.reload()
    stream, labels = await rig.police.watch(ENGINE_1), []
    for _ in range(2):
        rig.lms.publish(report(U1, ue_label="cab.fire.internal"))
        labels.append((await stream.read()).reports[0].ue_label)
        pairs[U2] = ENGINE_2
        await rig.reload()
    assert labels[0] == "cab.fire.internal"
    assert labels[1].startswith("p-")


async def test_a_window_that_closes_ends_its_streams(rig):
    stream = await rig.police.watch(ENGINE_1, ENGINE_2)
    await rig.reload(rule(targets=U1), rule("briefly", not_after=iso(time.time() + 0.5)))
    assert results(await stream.read()) == {ENGINE_2: "denied"}


async def test_a_waiting_history_transfer_ends_with_a_reason(rig):
    def stall(response):
        if type(response) is v1.RequestHistoryResponse:
            rig.lms.answering.clear()

    rig.lms.tamper = stall
    request = request_for(flows.REQUEST_HISTORY, ENGINE_1)
    stream = Stream(rig.police.start(flows.REQUEST_HISTORY, request))
    assert (await stream.read()).reports
    await rig.reload(rule(actions="request"))
    assert (await stream.read()).reason == "POLICY_CHANGED"


async def test_a_bad_file_leaves_the_last_good_state_and_says_why(rig):
    stream = await rig.police.watch(ENGINE_1)
    rig.partners["rail"]["ca"] = "missing.crt"
    rig.save(rule("nobody", "deny"))
    with pytest.raises(grpc.aio.AioRpcError) as refused:
        await rig.admin.Reload(v1.ReloadRequest())
    assert "partners[rail]" in refused.value.details()
    assert "missing.crt" in (await rig.admin.GetStatus(v1.GetStatusRequest())).reload_error
    rig.lms.publish(report(U1))
    assert await users_in_next(stream) == [ENGINE_1]


async def test_a_key_that_needs_a_restart_is_named(rig):
    rig.config["border"]["listen"] = "127.0.0.1:1"
    with pytest.raises(BadFileError, match=r"border\.listen: changing it needs a restart"):
        await rig.reload()


async def test_a_revoked_certificate_ends_its_streams_and_no_others(rig):
    police, rail = await rig.police.watch(ENGINE_1), await rig.rail.watch(ENGINE_1)
    asking = await rig.inside.watch(CAR)
    rig.partners["police"]["crls"] = str(rig.pki["police"].revoke(rig.certs["police"].certificate))
    await rig.reload()
    assert (await police.read()).reason == "CERTIFICATE_REVOKED"
    assert results(await asking.read()) == {CAR: "interrupted"}
    assert (await rig.inside.locate(CAR)).results == {CAR: "unavailable"}
    rig.lms.publish(report(U1))
    assert await users_in_next(rail) == [ENGINE_1]


async def test_a_certificate_that_expires_ends_its_streams(rig):
    brief = rig.pki["police"].role("gateway", lifetime=timedelta(seconds=3))
    stream = await rig.caller(brief).watch(ENGINE_1)
    assert results(stream.first) == {ENGINE_1: "ok"}
    assert (await stream.read()).reason == "CERTIFICATE_EXPIRED"


async def test_certificates_and_cas_rotate_without_a_lost_notification(rig):
    inbound, outbound = await rig.police.watch(ENGINE_1), await rig.inside.watch(CAR)
    renewed, next_ca = rig.pki["fire"].role("gateway"), Pki(rig.folder / "next", "police")
    for side in ("inside", "border"):
        rig.config[side] |= {"cert": str(renewed.cert), "key": str(renewed.key)}
    both = rig.folder / "both.crt"
    both.write_bytes(rig.pki["police"].ca.read_bytes() + next_ca.ca.read_bytes())
    rig.partners["police"]["ca"] = str(both)
    labels = [f"n{number}" for number in range(40)]
    for label in labels:
        rig.lms.publish(report(U1, ue_label=label))
        rig.far["police"].publish(report(CAR, ue_label=label))
        if label == "n20":
            await rig.reload()
    for stream in (inbound, outbound):
        seen = []
        while len(seen) < len(labels):
            seen += [each.ue_label for each in (await stream.read()).reports]
        assert seen == labels
    assert (await rig.caller(next_ca.role("gateway")).locate(ENGINE_1)).results[ENGINE_1] == "ok"


async def test_a_removed_partner_is_cut_off_in_both_directions(rig):
    inbound, outbound = await rig.rail.watch(ENGINE_1), await rig.inside.watch(TRAIN, CAR)
    del rig.partners["rail"]
    await rig.reload()
    assert (await inbound.read()).code == "UNAUTHENTICATED"
    while TRAIN not in (told := results(await outbound.read())):
        pass
    assert told == {TRAIN: "denied"}
    assert (await rig.inside.locate(TRAIN)).results == {TRAIN: "unknown_target"}


async def test_a_suspension_stops_all_traffic_at_once_until_it_is_lifted(rig):
    inbound, outbound = await rig.rail.watch(ENGINE_1), await rig.inside.watch(TRAIN)
    await rig.admin.SuspendPartner(v1.SuspendPartnerRequest(partner="rail", suspend=True))
    assert (await inbound.read()).reason == "PARTNER_SUSPENDED"
    assert results(await outbound.read()) == {TRAIN: "denied"}
    await rig.reload()
    assert (await rig.rail.locate(ENGINE_1)).error.reason == "PARTNER_SUSPENDED"
    assert (await rig.inside.locate(TRAIN, CAR)).results == {TRAIN: "denied", CAR: "ok"}
    await rig.admin.SuspendPartner(v1.SuspendPartnerRequest(partner="rail", suspend=False))
    assert (await rig.rail.locate(ENGINE_1)).results == {ENGINE_1: "ok"}


async def test_a_suspension_outlasts_a_restart(unstarted):
    async with Gateway(unstarted.path) as gateway:
        gateway.suspend("rail", True, "test")
    await unstarted.start()
    assert (await unstarted.rail.locate(ENGINE_1)).error.reason == "PARTNER_SUSPENDED"


async def test_the_renaming_of_a_large_group_spans_messages(rig, monkeypatch):
    monkeypatch.setattr("mcgw.border.session.subscription.MAX_BATCH_BYTES", 2000)
    members = [f"sip:m{number}@fire.internal" for number in range(100)]
    rig.lms.sets[GROUP, "sip:g1@fire.internal"] = members
    await remap(rig, {})
    stream = await rig.police.watch(groups=[CREW])
    rig.keys.rotated(keep=0).save(rig.folder / "keys.json")
    await rig.reload()
    await stream.until(lambda: len(stream.all("outcomes")) == 1 + 3 * len(members))
    assert max(each.ByteSize() for each in stream.messages[1:]) < 4000
    assert list(results(*stream.messages).values()).count("ok") == 1 + len(members)
