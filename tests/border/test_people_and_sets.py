"""Rules hold for the person, and by way of a group on its terms too. In front of a real LMS."""

import time

import pytest

from mcgw import v1
from mcgw.audit.chain import Reading
from mcgw.audit.search import who_saw
from mcgw.model import flows
from mcgw.model.errors import BadFileError
from mcgw.model.times import duration
from mcgw.transport.follower import Follower
from tests.border.owner import HERE, report
from tests.border.rig import SECRET, U1, U2, WITHHOLD, Stream, request_for, results, rule
from tests.border.test_terms import times_of
from tests.lms.system import service_ids
from tests.support.processes import eventually

CREW = "sip:crew@fire.internal"
OTHER = "sip:other@fire.internal"
VIDEO = "sip:video@fire.internal"
PSEUDONYMS = {"pseudonyms": {"fire.internal": "fire.example"}}


def shown(name):
    return name.replace(".internal", ".example")


def users_in(reports):
    return sorted(each.user for each in reports)


@pytest.fixture
async def rig(real):
    """U1, U2 and SECRET are in the crew and have reported. U1 is in another group too."""
    for partner in real.partners.values():
        partner["mapping"] = {"domains": {"fire.internal": "fire.example"}}
    for user in (U1, U2, SECRET):
        await real.server.update("AFFILIATE", user, group=CREW)
    await real.server.update("AFFILIATE", U1, group=OTHER)
    real.radio = await real.server.attach()
    await real.radio.send(*(report(user, when=time.time() - 100) for user in (U1, U2, SECRET)))
    return real


async def last_known(rig, *users, **fields):
    return await rig.police.locate(*map(shown, users), last_known_only=True, **fields)


@pytest.mark.parametrize("flow", [flows.REQUEST_LOCATION, flows.SUBSCRIBE], ids=lambda f: f.name)
@pytest.mark.parametrize("members", [True, False])
async def test_members_come_by_way_of_their_group_alone_and_deny_comes_first(rig, flow, members):
    await rig.reload(rule(targets=CREW, members=members), rule("other", targets=OTHER), WITHHOLD)
    answer = await rig.police.ask(flow, shown(U1), groups=[shown(CREW), shown(OTHER)])
    assert users_in(answer.reports) == ([shown(U1), shown(U2)] if members else [])
    assert all(each.groups == [shown(CREW)] for each in answer.reports)
    outcomes = [each for message in answer.messages for each in message.outcomes]
    ways = {each.via: each.result for each in outcomes if each.target == shown(U1)}
    assert (set(ways), ways[""]) == ({"", shown(CREW)} if members else {""}, v1.RESULT_DENIED)
    assert shown(SECRET) not in repr(answer)
    history = await rig.police.ask(flows.REQUEST_HISTORY, shown(U1))
    assert (history.results, history.reports) == ({shown(U1): "denied"}, [])


async def test_a_member_is_shown_only_while_they_belong(rig):
    await rig.reload(rule(targets=OTHER, members=True))
    stream = await rig.police.watch(groups=[shown(OTHER)], updates_only=True)
    await rig.server.update("DEAFFILIATE", U1, group=OTHER)
    await rig.server.update("AFFILIATE", U2, group=OTHER)
    await rig.radio.send(report(U1, emergency=True), report(U2, emergency=True))
    await stream.until(lambda: any(each.emergency for each in stream.all("reports")))
    assert {each.user for each in stream.all("reports") + stream.all("radios")} == {shown(U2)}
    assert results(*stream.messages)[shown(U1)] == "left"


async def test_members_is_refused_on_a_deny_rule(rig):
    with pytest.raises(BadFileError, match="members belongs on allow rules"):
        await rig.reload(rule(), rule("no", "deny", targets=CREW, members=True))


async def test_a_groups_terms_bind_together_with_the_members_own(rig):
    of_crew = rule("crew", targets=CREW, terms={"precision": "10km", "emergency_only": True})
    await rig.reload(of_crew, rule(targets=[U1, U2], terms={"ue_label": False}))
    await rig.radio.send(report(U2, emergency=True, ue_label="cab"))
    (crossed,) = (await last_known(rig, groups=[shown(CREW)])).reports
    assert (crossed.user, crossed.ue_label) == (shown(U2), "")
    assert crossed.locations[0].precision_metres == 10_000
    (by_name,) = (await last_known(rig, U1)).reports
    assert by_name.locations[0].point.latitude == HERE[0]


@pytest.mark.parametrize("way", ["group", "linked ID"])
async def test_a_hidden_users_radio_is_never_asked(rig, way):
    await rig.reload(rule(), WITHHOLD)
    await rig.server.update("ENROL", SECRET, service_ids=service_ids(mcptt=SECRET, mcvideo=VIDEO))
    seen = await rig.server.attach(U1)
    hidden = await rig.server.attach(SECRET)
    users = [] if way == "group" else [shown(U1), shown(VIDEO)]
    groups = [shown(CREW)] if way == "group" else []
    flow = flows.REQUEST_LOCATION
    stream = Stream(rig.police.start(flow, request_for(flow, *users, groups=groups)))
    await seen.answer()
    while await stream.read():
        pass
    assert results(*stream.messages)[shown(U1)] == "ok"
    assert set(users_in(stream.all("reports"))) <= {shown(U1), shown(U2)}
    await hidden.send()
    assert not hidden.all("location_queries")


async def test_a_deny_rule_and_who_saw_hold_under_each_of_a_persons_ids(rig):
    await rig.server.update("ENROL", U1, service_ids=service_ids(mcptt=U1, mcvideo=VIDEO))
    await rig.reload(rule())
    assert len((await last_known(rig, VIDEO)).reports) == 1
    await eventually(lambda: [each.reports for each in who_saw(audit(rig), U1)] == [1])
    await rig.reload(rule(), rule("no", "deny", targets=U1))
    for flow in (flows.REQUEST_LOCATION, flows.SUBSCRIBE, flows.REQUEST_HISTORY):
        answer = await rig.police.ask(flow, shown(VIDEO))
        assert (answer.results, answer.reports) == ({shown(VIDEO): "denied"}, [])


def audit(rig):
    return Reading(rig.folder / "audit", rig.keys.audit).records()


async def test_a_deny_rule_that_has_the_partners_name_for_a_user_denies_them(rig):
    rig.config["domains"] = ["fire.internal", "fire.example"]
    await rig.reload(rule(), rule("hide", "deny", targets=shown(SECRET)))
    answer = await last_known(rig, SECRET, groups=[shown(CREW)])
    assert users_in(answer.reports) == [shown(U1), shown(U2)]


async def test_a_least_interval_holds_across_rules_and_a_persons_ids(rig):
    terms = {"min_interval": "10m"}
    control = "sip:control@police.example"
    await rig.reload(rule("control", requesters=control, terms=terms), rule(terms=terms))
    await rig.server.update("ENROL", U1, service_ids=service_ids(mcptt=U1, mcvideo=VIDEO))
    got = []
    for name, fields in ((U1, {}), (U1, {"requester": control}), (VIDEO, {})):
        await rig.radio.send(report(U1))
        got += times_of((await last_known(rig, name, **fields)).reports)
    assert got == got[:1] * 3


async def test_a_member_who_is_denied_during_a_break_is_ended_by_the_hop_that_saw_it(rig):
    await rig.reload(rule())
    flow = flows.SUBSCRIBE
    follower = Follower(request_for(flow, groups=[shown(CREW)], subscription_id="kept"))
    for _ in range(2):
        stream = Stream(rig.police.start(flow, flow.request.FromString(follower.attach())))
        message = await stream.read()
        stream.call.cancel()
        named_by_owner = shown(SECRET) in repr(message)
        follower.receive(message)
        await rig.reload(rule(), WITHHOLD)
    assert not named_by_owner
    assert results(message)[shown(SECRET)] == "left"


async def test_a_tokens_length_says_nothing_of_hidden_members(rig):
    await rig.reload(rule(), rule("covert", "deny", targets=[U2, SECRET]))
    stream = await rig.police.watch(groups=[shown(CREW)], interval=duration(3600))
    for held in ([], [U2], [U2, SECRET]):
        alarm = report(U1, emergency=True)
        await rig.radio.send(*map(report, held * 2), alarm)
        (when,) = times_of([alarm])
        await stream.until(lambda when=when: when in times_of(stream.all("reports")))
    assert len({len(each.resume_token) for each in stream.messages}) == 1


async def test_pseudonyms_come_in_their_own_order_and_not_in_that_of_the_ids(rig):
    members = [f"sip:m{number:02}@fire.internal" for number in range(12)]
    for user in members:
        await rig.server.update("AFFILIATE", user, group=OTHER)
    await rig.radio.send(*(report(user, emergency=True) for user in members))
    rig.partners["police"]["mapping"] = PSEUDONYMS | {"pairs": {OTHER: shown(OTHER)}}
    await rig.reload(rule())
    for flow in (flows.REQUEST_LOCATION, flows.SUBSCRIBE):
        answer = await rig.police.ask(flow, groups=[shown(OTHER)])
        assert len(answer.reports) == 13
        for message in answer.messages:
            for names in (
                [each.target for each in message.outcomes if each.via],
                [each.user for each in message.reports],
                [each.user for each in message.radios],
            ):
                assert names == sorted(names)


async def test_a_least_interval_does_not_bring_the_past_of_an_ids_new_owner(rig):
    await rig.reload(rule(terms={"min_interval": "10m"}))
    await rig.server.update("ENROL", U2, service_ids=service_ids(mcptt=U2, mcvideo=VIDEO))
    assert users_in((await last_known(rig, U1)).reports) == [shown(U1)]
    await rig.server.update("ENROL", U1, service_ids=service_ids(mcptt=U1, mcvideo=VIDEO))
    await rig.radio.send(report(U1))
    answer = await last_known(rig, VIDEO)
    assert (answer.reports, answer.results) == ([], {shown(VIDEO): "withheld"})


async def test_an_alias_that_a_report_claims_makes_nobody_a_member(rig):
    chief = "sip:chief@fire.internal"
    await rig.reload(rule(targets=CREW), rule("chief", targets=chief, members=True))
    await rig.radio.send(report(U1, functional_aliases=[chief]))
    answer = await last_known(rig, groups=[shown(CREW)], aliases=[shown(chief)])
    assert (answer.reports, set(answer.results)) == ([], {shown(CREW), shown(chief)})


async def test_a_denied_pseudonym_stays_denied_while_its_key_is_kept(rig):
    rig.config["domains"] = ["fire.internal", "fire.example"]
    rig.partners["police"]["mapping"] = PSEUDONYMS
    await rig.reload(rule())

    def external(name):
        return rig.gateway.runtime.state.partners["police"].ids.to_external(name)

    denial = rule("hide", "deny", targets=external(SECRET))
    rig.keys.rotated(keep=1).save(rig.folder / "keys.json")
    await rig.reload(rule(), denial)
    answer = await rig.police.locate(groups=[external(CREW)], last_known_only=True)
    assert users_in(answer.reports) == sorted([external(U1), external(U2)])
