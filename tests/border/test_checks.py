"""What `mcgw check` finds."""

import time
from datetime import timedelta

import pytest
import tomlkit

from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.ops.check import check_links, check_state
from tests.border.rig import DISPATCH, ENGINE_1, ENGINE_2, SECRET, U1, WITHHOLD, rule
from tests.support.pki import Pki

DAY = 86_400


def problems(rig, *rules, later=0):
    rig.save(*rules)
    findings = check_state(load_snapshot(rig.path, time.time()), time.time() + later, 30 * DAY)
    return [f"{where}: {text}" for level, where, text in findings if level == "problem"]


async def test_a_sound_configuration_has_no_problem(unstarted):
    exact = rule("in distress", terms={"emergency_only": True})
    briefly = rule("briefly", "deny", not_after="2999-01-01T00:00Z", actions="history")
    assert problems(unstarted, exact, WITHHOLD, briefly, rule(terms={"precision": "1km"})) == []


@pytest.mark.parametrize(
    ("dead", "words"),
    [
        ({"partners": "polcie"}, "there is no polcie"),
        ({"targets": ENGINE_1}, "use the internal ID"),
        ({"targets": "sip:u7@fire.internal"}, "no external ID"),
        ({"targets": "sip:x*@fire.internal"}, "no external ID"),
        ({"partners": "rail", "requesters": DISPATCH}, "none of their domains"),
        ({"direction": "outbound", "targets": U1}, "none of their domains"),
        ({"not_after": "2020-01-01T00:00Z"}, "it ended at 2020"),
        ({"targets": SECRET}, "the deny rule withhold covers all"),
        ({"actions": "history", "terms": {"precision": "1km"}}, "first comes first"),
    ],
)
async def test_a_rule_that_can_never_match(unstarted, dead, words):
    first = rule("first", actions="history")
    (found,) = problems(unstarted, first, rule("dead", **dead), WITHHOLD)
    assert found.startswith("rules[dead]: ")
    assert words in found


async def test_certificates_that_expire_soon_and_a_stale_crl(unstarted):
    unstarted.partners["rail"]["crls"] = str(unstarted.pki["rail"].revoke())
    found = problems(unstarted, later=70 * DAY)
    keys = [each.partition(":")[0] for each in found]
    assert keys == ["inside.cert", "border.cert", "partners[rail].crls"]


@pytest.mark.parametrize(
    ("sans", "words"),
    [(["uri:urn:mcgw:role:gateway"], "no DNS name"), (["dns:localhost"], "no role")],
)
async def test_a_missing_san(unstarted, sans, words):
    issued = unstarted.pki["fire"].issue(*sans)
    unstarted.config["inside"] |= {"cert": str(issued.cert), "key": str(issued.key)}
    (found,) = problems(unstarted)
    assert words in found


async def test_an_empty_file_of_expected_decisions_is_a_problem(unstarted):
    (path := unstarted.folder / "expected.toml").write_text("")
    unstarted.config["expectations"] = path.name
    assert problems(unstarted) == [f"expectations: {path} has no [[expect]]: nothing is checked"]


async def test_expected_decisions(unstarted):
    call = {"partner": "police", "requester": DISPATCH, "action": "request", "effect": "allow"}
    expect = [
        {**call, "target": ENGINE_1, "rule": "share"},
        {**call, "target": SECRET, "name": "the investigator"},
        {**call, "target": U1, "rule": "other", "external": ENGINE_2},
    ]
    (unstarted.folder / "expected.toml").write_text(tomlkit.dumps({"expect": expect}))
    unstarted.config["expectations"] = "expected.toml"
    assert problems(unstarted) == [
        f"expect[the investigator]: expected allow for {SECRET}, got deny by withhold",
        f"expect[3]: expected the rule other for {U1}, got share",
        f"expect[3]: expected the external ID {ENGINE_2}, got {ENGINE_1}",
    ]


async def test_each_link_is_tried(unstarted):
    rig, fire = unstarted, unstarted.pki["fire"]

    async def links():
        rig.save()
        found = await check_links(load_snapshot(rig.path, time.time()), time.time(), 30 * DAY)
        return {where: text.partition(" ")[2] for _, where, text in found}

    assert set((await links()).values()) == {"accepts us"}

    unknown = fire.issue("dns:other.fire.example", lifetime=timedelta(days=90))
    rig.config["border"] |= {"cert": str(unknown.cert), "key": str(unknown.key)}
    rig.partners["rail"]["ca"] = str(Pki(rig.folder / "other", "rail").ca)
    found = await links()
    assert "your certificate is not accepted" in found["link police"]
    assert "check the CA file" in found["link rail"]
