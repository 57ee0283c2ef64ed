"""Decisions against a naive evaluator; explaining them; and rehearsing another policy."""

import itertools
import time
from collections import Counter
from random import Random

import tomlkit

from mcgw import v1
from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.ops.explain import explain
from mcgw.model import flows
from mcgw.model.times import timestamp
from tests.border import worlds
from tests.border.owner import report
from tests.border.rig import (
    CAR,
    CONTROL,
    DISPATCH,
    ENGINE_1,
    ENGINE_2,
    INVESTIGATOR,
    SECRET,
    TRAIN,
    U1,
    U2,
    WITHHOLD,
    results,
    rule,
)


async def test_decisions_agree_with_a_naive_evaluator(unstarted):
    rig, now, seen = unstarted, time.time(), Counter()
    rig.config["domains"] = worlds.DOMAINS
    for partner in rig.partners.values():
        partner["mapping"] = {"domains": {each: f"{each[0]}.example" for each in worlds.DOMAINS}}
    theirs = {"police": [CAR, DISPATCH], "rail": [TRAIN]}
    for seed in range(40):
        random = Random(seed)
        rules = worlds.random_rules(random, now, rig.area(), ("inbound", "outbound"))
        rig.save(*rules)
        state = load_snapshot(rig.path, now)
        for direction, partner, action in itertools.product(
            ("inbound", "outbound"), theirs, worlds.ACTIONS
        ):
            inbound, at = direction == "inbound", now + random.choice([-3600, 0, 3600])
            requester = random.choice(worlds.REQUESTERS[partner] if inbound else worlds.USERS)
            names = [*worlds.USERS, worlds.ALIAS_ID] if inbound else theirs[partner]
            targets = list(itertools.product(worlds.KINDS, names))
            request = v1.ExplainRequest(
                direction=direction,
                partner=partner,
                requester=requester,
                action=action,
                targets=v1.Targets(users=names, functional_aliases=names, groups=names),
                time=timestamp(at),
            )
            for target, got in zip(targets, explain(state, request, now).verdicts, strict=True):
                name, grants = worlds.evaluate(
                    rules, direction, partner, requester, action, *target, at
                )
                assert (got.rule, got.grants) == (name, [g["name"] for g in grants]), seed
                seen["default" if name[0] == "(" else min(len(grants), 2)] += 1
    assert min(seen[each] for each in ("default", 0, 1, 2)) > 100


async def test_explain_gives_the_rule_the_terms_and_both_ids(rig):
    coarse = rule("roughly", partners="rail", targets=U2, terms={"precision": "1km"})
    await rig.reload(coarse, WITHHOLD)
    request = v1.ExplainRequest(
        direction="inbound",
        partner="rail",
        requester=CONTROL,
        action="request",
        targets={"users": [ENGINE_2, SECRET, U1]},
    )
    told = await rig.admin.Explain(request)
    assert [(v.internal_id, v.external_id, v.allowed, v.rule) for v in told.verdicts] == [
        (U2, ENGINE_2, True, "roughly"),
        (SECRET, INVESTIGATOR, False, "withhold"),
        (U1, ENGINE_1, False, "(default deny)"),
    ]
    assert told.grants[0].terms == ["coarsened to 1000 m"]


async def test_a_shadow_policy_is_recorded_and_not_enforced(rig):
    (rig.folder / "next.toml").write_text(tomlkit.dumps({"rules": [rule(targets=[U1, SECRET])]}))
    rig.config["shadow_policy"] = "next.toml"
    await rig.reload()
    answer = await rig.police.locate(ENGINE_1, ENGINE_2, INVESTIGATOR)
    assert answer.results == {ENGINE_1: "ok", ENGINE_2: "ok", INVESTIGATOR: "denied"}
    assert [each.get("shadow") for each in rig.audited("decision")[0]["targets"]] == [
        None,
        {"allowed": False, "rule": "(default deny)"},
        {"allowed": True, "rule": "share"},
    ]


async def test_recent_decisions_can_be_filtered(rig):
    await rig.police.locate(ENGINE_1, INVESTIGATOR)
    await rig.rail.ask(flows.GET_HISTORY_STATUS, INVESTIGATOR)
    found = await rig.admin.ListDecisions(v1.ListDecisionsRequest(contains="DENIED"))
    assert [(each.partner, each.target) for each in found.decisions] == [
        ("rail", SECRET),
        ("police", SECRET),
    ]


async def test_view_as_partner_is_what_the_partner_gets_and_is_audited(rig):
    await rig.reload(rule(terms={"precision": "1km"}), WITHHOLD)
    request = v1.ViewAsPartnerRequest(partner="rail", requester=CONTROL, users=[U2, SECRET])
    view = rig.admin.ViewAsPartner(request)
    assert [each.allowed for each in (await view.read()).explanation.verdicts] == [True, False]
    seen, real = (await view.read()).seen, await rig.rail.watch(ENGINE_2, INVESTIGATOR)
    assert (seen.reports, seen.outcomes) == (real.first.reports, real.first.outcomes)
    assert not seen.resume_token
    assert [each.get("operator") for each in rig.audited("decision")] == ["CN=operator", None]

    await rig.reload(rule())
    while not (message := await view.read()).HasField("explanation"):
        pass
    assert [each.allowed for each in message.explanation.verdicts] == [True, True]
    assert results((await view.read()).seen) == {ENGINE_2: "ok", INVESTIGATOR: "ok"}
    rig.lms.publish(report(SECRET))
    assert (await view.read()).seen.reports[0].user == INVESTIGATOR
