"""A bad configuration is refused with the file, the key and the cure."""

import time

import pytest

from mcgw.border.config.snapshot import load_snapshot
from mcgw.model.errors import BadFileError
from tests.border.rig import ENGINE_1, ENGINE_2, U1, U2, rule


def refusal(rig):
    rig.save()
    with pytest.raises(BadFileError) as refused:
        load_snapshot(rig.path, time.time())
    assert str(refused.value).startswith(f"{rig.path}: ")
    return str(refused.value)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (rule(target="*"), "rules[share].target: is not a known key: did you mean targets?"),
        (rule(effect="deny", terms={}), "terms belong on inbound allow rules"),
        (rule(terms={"precision": 1000}), "terms.precision: needs a number and a unit"),
        (rule(terms={"area": "none.geojson"}), "none.geojson: cannot be read"),
        (rule(terms={"precision": "1km", "elements": "speed"}), "add point to elements"),
        (rule(not_after="2026-12-21T22:00"), "needs a date, a time and a zone"),
        (rule(actions="trigger"), "never crosses a border"),
        (rule(effect="deny", targets=ENGINE_1), "use the internal ID"),
    ],
)
async def test_a_bad_rule(unstarted, bad, words):
    unstarted.config["rules"] = [bad]
    assert words in refusal(unstarted)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"mapping": {"pairs": {U1: ENGINE_1, U2: ENGINE_1}}}, "not one to one"),
        ({"mapping": {"pairs": {U1: ENGINE_1, "SIP" + U1[3:]: ENGINE_2}}}, "not one to one"),
        ({"mapping": {"domains": {"fire.internal": "x.example", "b": "x.example"}}}, "not one to"),
        ({"mapping": {"pairs": {U2: ENGINE_1}, "table": "ids.csv"}}, "not one to one"),
        ({"mapping": {"pairs": {ENGINE_1: U1}}}, "the internal ID comes first"),
        ({"mapping": {"pairs": {U1: "sip:a@rail.example"}}}, "is a partner's domain"),
        ({"domains": "rail.example"}, "has the domain rail.example"),
        ({"san": "dns:gateway.rail.example"}, "has the SAN"),
        ({"san": "dns:*.police.example"}, "no wildcard"),
    ],
)
async def test_a_bad_partner(unstarted, change, words):
    (unstarted.folder / "ids.csv").write_text(f"internal,external\n{U1},{ENGINE_1}\n")
    unstarted.config["domains"].append("b")
    unstarted.partners["police"] |= change
    assert words in refusal(unstarted)


async def test_a_key_that_is_not_the_certificates(unstarted):
    unstarted.config["border"]["key"] = str(unstarted.operator.key)
    assert "is not the key of the certificate" in refusal(unstarted)


async def test_an_id_table_is_read_again_only_when_it_has_changed(rig):
    table = rig.folder / "ids.csv"
    table.write_text(f"internal;external\n{U2};{ENGINE_1}\n", encoding="utf-16")
    rig.partners["police"]["mapping"] = {"table": table.name}
    await rig.reload()
    before = rig.gateway.runtime.state.tables[table]
    await rig.police.locate(ENGINE_1)
    await rig.reload()
    assert rig.gateway.runtime.state.tables[table] is before
    table.write_text(f"internal,external\n{U1},{ENGINE_1}\n")
    await rig.reload()
    await rig.police.locate(ENGINE_1)
    assert [each.targets.users for each in rig.lms.requests] == [[U2], [U1]]
