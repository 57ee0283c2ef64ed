"""Where several allow rules match, none is a way round another's terms."""

import time

import pytest

from mcgw import v1
from mcgw.model import flows
from tests.border.owner import report
from tests.border.rig import ENGINE_1, EVERY_SECOND, U1, rule
from tests.border.test_terms import (
    AREA_TRIGGER,
    AWAY,
    CONFIGURE,
    HISTORY,
    OK,
    OUT_OF_BOUNDS,
    WITH_REPORTS,
    configured,
    times_of,
)

ROUGHLY = {"precision": "1km"}


async def test_history_beyond_a_rules_reach_does_not_cross_under_a_wider_rule(rig):
    now = int(time.time())
    await rig.reload(rule("narrow", targets=U1, terms={**ROUGHLY, "history_reach": "1h"}), rule())
    rig.lms.reports[U1] = [report(U1, when=now - age) for age in (7200, 60)]
    assert times_of((await rig.police.ask(HISTORY, ENGINE_1)).reports) == [now - 60]
    status = (await rig.police.ask(flows.GET_HISTORY_STATUS, ENGINE_1)).messages[0].status
    assert status.report_count == 1


@pytest.mark.parametrize(
    ("inside", "outside", "crossing"),
    [(ROUGHLY, {}, 1), ({"elements": "point"}, {}, 1), ({}, ROUGHLY, 2)],
)
async def test_an_older_location_shows_no_more_than_its_own_rule_allows(
    rig, inside, outside, crossing
):
    await rig.reload(rule("near", terms={"area": rig.area(), **inside}), rule(terms=outside))
    several = report(U1, when=1000)
    several.locations.extend(report(U1, AWAY).locations)
    rig.lms.reports[U1] = [several]
    for flow in WITH_REPORTS:
        (crossed,) = (await rig.police.ask(flow, ENGINE_1)).reports
        assert len(crossed.locations) == crossing
        assert crossed.locations[-1].measure_time == several.locations[-1].measure_time


@pytest.mark.parametrize(
    ("rules", "status"),
    [
        ([rule("distress", terms={"emergency_only": True}), rule(terms=ROUGHLY)], OUT_OF_BOUNDS),
        ([rule("tune", actions="configure"), rule(terms=ROUGHLY)], OUT_OF_BOUNDS),
        ([rule("past", actions="history", terms=ROUGHLY), rule()], OUT_OF_BOUNDS),
        ([rule("exactly", targets=U1), rule(terms=ROUGHLY)], OK),
    ],
    ids=["after the emergency", "another action", "history", "a rule that never applies"],
)
async def test_a_fence_cannot_be_set_under_one_rule_to_refine_another(rig, rules, status):
    """The time of a coarse report would say when the radio crossed the partner's own fence."""
    await rig.reload(*rules)
    rig.lms.publish(report(U1, emergency=True))
    assert await configured(rig, {"routine_triggers": AREA_TRIGGER}) == [status]
    assert await configured(rig, EVERY_SECOND) == [OK]


@pytest.mark.parametrize("configuration", [EVERY_SECOND, {}], ids=["set", "reset"])
async def test_a_withheld_label_cannot_be_guessed_through_a_wider_rule(rig, configuration):
    await rig.reload(rule("narrow", targets=U1, terms={"ue_label": False}), rule())
    await configured(rig, configuration, ue_label="cab")
    assert rig.lms.requests[-1].ue_label not in ("cab", "")
    await rig.reload(rule())
    await configured(rig, configuration, ue_label="cab")
    assert rig.lms.requests[-1].ue_label == "cab"


async def test_a_label_cannot_be_guessed_under_a_rule_whose_conditions_do_not_hold(rig):
    distress = rule("distress", terms={"emergency_only": True})
    await rig.reload(distress, rule(terms={"ue_label": False}))
    for emergency in (False, True):
        rig.lms.publish(report(U1, ue_label="cab", emergency=emergency))
        for configuration in (EVERY_SECOND, {}):
            await configured(rig, configuration, ue_label="cab")
            assert (rig.lms.requests[-1].ue_label == "cab") == emergency


async def test_a_radio_outside_the_area_is_not_configured_because_another_is_inside(rig):
    await rig.reload(rule(terms={"area": rig.area()}))
    rig.lms.reports[U1] = [report(U1, ue_label="cab")]

    def add_handheld(response):
        if isinstance(response, v1.RequestLocationResponse):
            response.reports.append(report(U1, AWAY, ue_label="handheld"))

    rig.lms.tamper = add_handheld
    for label, result in (("cab", "ok"), ("handheld", "withheld"), ("", "ok")):
        assert (await rig.police.ask(CONFIGURE, ENGINE_1, ue_label=label)).results == {
            ENGINE_1: result
        }
