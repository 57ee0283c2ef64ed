"""The gateway in front of a real LMS."""

import time

import pytest

from mcgw import v1
from mcgw.model import flows
from tests.border.owner import HERE, report
from tests.border.rig import (
    CROSSING,
    DISPATCH,
    ENGINE_1,
    GHOST,
    INVESTIGATOR,
    U1,
    U2,
    WITHHOLD,
    rule,
)
from tests.border.test_terms import AWAY, times_of


@pytest.mark.parametrize("audited", [True, False], ids=["audited", "unwritable audit log"])
async def test_a_forbidden_user_and_an_unknown_one_get_the_same_answer(real, audited, monkeypatch):
    if not audited:
        monkeypatch.setattr(real.gateway.runtime.audit, "_catch_up", lambda: None)
        real.gateway.runtime.audit.error = "full"
    for terms in ({}, {"emergency_only": True}, {"precision": "1km", "min_interval": "1m"}):
        await real.reload(rule(terms=terms), WITHHOLD)
        for flow in CROSSING:
            fields = {"subscription_id": "same"} if flow is flows.SUBSCRIBE else {}
            seen = []
            for name in (INVESTIGATOR, GHOST):
                answer = await real.police.ask(flow, name, **fields)
                seen.append(repr(answer).replace(name, "them"))
            assert seen[0] == seen[1], (flow.name, terms)


@pytest.mark.parametrize("exempt", ["emergency", "area"])
async def test_a_least_interval_never_takes_a_stream_back_to_an_older_position(real, exempt):
    paced = rule(terms={"min_interval": "1m"})
    near = [rule("near", terms={"area": real.area()})] if exempt == "area" else []
    await real.reload(*near, paced)
    radio, start = await real.server.attach(U1), int(time.time()) - 10
    await radio.send(report(U1, AWAY, start))
    assert times_of((await real.police.locate(ENGINE_1, last_known_only=True)).reports) == [start]

    await radio.send(report(U1, HERE, start + 1, emergency=exempt == "emergency"))
    stream = await real.police.watch(ENGINE_1)
    await radio.send(report(U1, AWAY, start + 2))
    await radio.send(report(U1, HERE, start + 3, emergency=True))
    seen = times_of(stream.first.reports)
    while start + 3 not in seen:
        seen += times_of((await stream.read()).reports)
    # The end of the first emergency comes as a report too, at the position that it had.
    assert seen == [start + 1] * (2 if exempt == "emergency" else 1) + [start + 3]


async def test_a_replay_under_a_least_interval_keeps_an_emergency_in_its_place(real):
    await real.reload(rule(terms={"min_interval": "1m"}))
    radio, start = await real.server.attach(U1), int(time.time()) - 10
    stream = await real.police.watch(ENGINE_1, subscription_id="kept")
    stream.call.cancel()
    await radio.send(*(report(U1, when=start + n, emergency=n == 1) for n in range(3)))
    await real.police.locate(ENGINE_1, last_known_only=True)

    token = stream.first.resume_token
    stream = await real.police.watch(ENGINE_1, subscription_id="kept", resume_token=token)
    seen = times_of(stream.first.reports)
    while len(seen) < 2:
        seen += times_of((await stream.read()).reports)
    assert seen == [start + 1, start + 2]


async def test_the_partners_cancel_does_not_end_an_operators_view(real):
    await real.reload(rule())
    request = v1.ViewAsPartnerRequest(partner="police", requester=DISPATCH, users=[U1])
    view, radio = real.admin.ViewAsPartner(request), await real.server.attach(U1)
    assert (await view.read()).HasField("explanation") and (await view.read()).seen.outcomes
    await real.police.ask(flows.CANCEL_SUBSCRIPTION, ENGINE_1)
    assert (await view.read()).HasField("explanation")
    await radio.send(report(U1))
    while not (reports := (await view.read()).seen.reports):
        pass
    assert reports[0].user == ENGINE_1


async def test_a_view_takes_its_users_as_internal_ids(real):
    real.partners["police"]["mapping"] = {"pairs": {U1: U2, U2: U1}}
    await real.reload(rule(targets=U1))
    view = real.admin.ViewAsPartner(v1.ViewAsPartnerRequest(partner="police", users=[U1]))
    (verdict,) = (await view.read()).explanation.verdicts
    assert (verdict.internal_id, verdict.external_id, verdict.allowed) == (U1, U2, True)
