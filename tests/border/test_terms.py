"""A rule's terms hold on every flow alike."""

import time
from math import inf

import pytest

from mcgw import v1
from mcgw.border.policy import field_allowlist
from mcgw.model import flows
from mcgw.model.geometry import distance_metres
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.times import iso, seconds, timestamp
from tests.border.owner import HERE, report
from tests.border.rig import ENGINE_1, ENGINE_2, EVERY_SECOND, U1, U2, results, rule

AWAY = (46.5, 15.5)
WITH_REPORTS = (flows.REQUEST_LOCATION, flows.SUBSCRIBE, flows.REQUEST_HISTORY)
CONFIGURE, HISTORY = flows.CONFIGURE_TEMPORARILY, flows.REQUEST_HISTORY
OK, DENIED = v1.PARAMETER_STATUS_ACCEPTED, v1.PARAMETER_STATUS_DENIED
OUT_OF_BOUNDS = v1.PARAMETER_STATUS_OUT_OF_BOUNDS


def fields_of(message):
    return {field.name for field, _ in message.ListFields()}


def times_of(reports):
    return [seconds(each.locations[0].measure_time) for each in reports]


async def configured(rig, configuration, **fields):
    answer = await rig.police.ask(CONFIGURE, ENGINE_1, configuration=configuration, **fields)
    return [each.status for each in answer.messages[0].parameters]


async def test_only_the_agreed_elements_cross(rig):
    rig.lms.reports[U1] = [report(U1, ue_label="cab", trigger=v1.TRIGGER_EVENT_CELL_CHANGE)]
    await rig.reload(rule(terms={"elements": ["point", "speed"], "ue_label": False}))
    for flow in WITH_REPORTS:
        (crossed,) = (await rig.police.ask(flow, ENGINE_1)).reports
        wanted = {"measure_time", "point", "speed_metres_per_second"}
        assert fields_of(crossed.locations[0]) == wanted
        assert (crossed.ue_label, crossed.trigger) == ("", v1.TRIGGER_EVENT_UNDISCLOSED)


def test_every_field_of_a_location_is_an_element_or_says_only_when():
    """Else no term could withhold it."""
    elements = {field for fields in ELEMENT_FIELDS.values() for field in fields}
    assert field_allowlist.LOCATION_FIELDS - elements == {"measure_time", "time_estimated"}


async def test_a_coarse_position_is_a_fixed_cell_and_nothing_that_would_refine_it(rig):
    await rig.reload(rule(terms={"precision": "1km"}))
    jitter = [(HERE[0] + step * 1e-6, HERE[1] - step * 1e-6) for step in range(20)]
    rig.lms.reports[U1] = [report(U1, at, trigger=v1.TRIGGER_EVENT_AREA_ENTRY) for at in jitter]
    seen = [r for flow in WITH_REPORTS for r in (await rig.police.ask(flow, ENGINE_1)).reports]
    assert len(seen) == 22
    assert {each.trigger for each in seen} == {v1.TRIGGER_EVENT_UNDISCLOSED}
    for each in seen:
        each.locations[0].ClearField("measure_time")
    coarse = seen[0].locations[0]
    assert all(each.locations == [coarse] for each in seen)
    assert fields_of(coarse) == {"point", "horizontal_accuracy_metres", "precision_metres"}
    truth = v1.Point(latitude=HERE[0], longitude=HERE[1])
    assert 0 < distance_metres(coarse.point, truth) < coarse.horizontal_accuracy_metres < 2000


async def test_outside_the_area_nothing_is_shared_and_the_subscriber_is_told(rig):
    await rig.reload(rule(terms={"area": rig.area()}))
    stream = await rig.police.watch(ENGINE_1)
    assert (results(stream.first), len(stream.first.reports)) == ({ENGINE_1: "ok"}, 1)

    rig.lms.publish(report(U1, AWAY, emergency=True))
    message = await stream.read()
    assert (results(message), message.reports) == ({ENGINE_1: "withheld"}, [])
    for flow in (flows.REQUEST_LOCATION, flows.SUBSCRIBE, CONFIGURE):
        answer = await rig.police.ask(flow, ENGINE_1)
        assert (answer.results, answer.reports) == ({ENGINE_1: "withheld"}, [])
    assert not any(isinstance(each, v1.ConfigureTemporarilyRequest) for each in rig.lms.requests)

    rig.lms.publish(report(U1))
    message = await stream.read()
    assert (results(message), len(message.reports)) == ({ENGINE_1: "ok"}, 1)
    assert len((await rig.police.ask(HISTORY, ENGINE_1)).reports) == 2
    status = (await rig.police.ask(flows.GET_HISTORY_STATUS, ENGINE_1)).messages[0].status
    assert status.report_count == 2


async def test_of_several_locations_only_those_within_the_area_cross(rig):
    await rig.reload(rule(terms={"area": rig.area()}))
    several = report(U1, AWAY, when=1000)
    several.locations.extend(report(U1).locations)
    rig.lms.reports[U1] = [several]
    (crossed,) = (await rig.police.locate(ENGINE_1)).reports
    assert crossed.locations == several.locations[1:]


async def test_emergency_only_goes_by_our_own_lms(rig):
    await rig.reload(rule(terms={"emergency_only": True}))
    stream = await rig.police.watch(ENGINE_1)
    assert (results(stream.first), stream.first.reports) == ({ENGINE_1: "withheld"}, [])
    rig.lms.publish(report(U1), report(U1, emergency=True))
    message = await stream.read()
    assert (results(message), [r.emergency for r in message.reports]) == ({ENGINE_1: "ok"}, [True])
    assert await configured(rig, EVERY_SECOND) == [OK]


async def test_of_two_allow_rules_the_first_whose_conditions_hold_applies(rig):
    exact = rule("in distress", terms={"emergency_only": True})
    await rig.reload(exact, rule("roughly", terms={"precision": "1km"}))
    stream = await rig.police.watch(ENGINE_1)
    rig.lms.publish(*(report(U1, emergency=state) for state in (False, True, False)))
    crossed = (await stream.read()).reports
    assert [each.locations[0].precision_metres for each in crossed] == [1000, 0, 1000]


async def test_a_window_holds_for_the_time_of_measurement_too(rig):
    now = time.time()
    rig.lms.reports[U1] = [report(U1, when=now - 7200)]
    await rig.reload(rule(not_before=iso(now - 3600)))
    for flow in WITH_REPORTS:
        assert not (await rig.police.ask(flow, ENGINE_1)).reports
    rig.lms.publish(report(U1))
    for flow in WITH_REPORTS:
        assert len((await rig.police.ask(flow, ENGINE_1)).reports) == 1


async def test_asking_more_often_gets_no_more_than_the_least_interval(rig):
    await rig.reload(rule(terms={"min_interval": "60s"}))
    start = int(time.time())
    rig.lms.reports[U1] = [report(U1, when=start)]
    stream, polled = await rig.police.watch(ENGINE_1), []
    for second, emergency in ((10, False), (20, True), (59, False), (60, False), (70, False)):
        rig.lms.publish(report(U1, when=start + second, emergency=emergency))
        polled += (await rig.police.locate(ENGINE_1)).reports
    assert [t - start for t in times_of(polled)] == [0, 20, 0, 60, 60]
    streamed = list(stream.first.reports)
    while start + 60 not in times_of(streamed):
        streamed += (await stream.read()).reports
    # The emergency's end repeats the position that has crossed, and does not bring that of 59.
    assert [t - start for t in times_of(streamed)] == [0, 20, 20, 60]
    assert [(each.emergency, each.last_known) for each in streamed[1:3]] == [
        (True, False),
        (False, True),
    ]


async def test_a_report_held_back_by_the_interval_still_arrives_if_it_is_the_last(rig):
    await rig.reload(rule(terms={"min_interval": "200ms"}))
    rig.lms.reports[U1] = [report(U1, when=1000)]
    stream = await rig.police.watch(ENGINE_1)
    rig.lms.publish(report(U1, when=1000.05), report(U1, AWAY, when=1000.1))
    while (crossed := (await stream.read()).reports[-1]).locations[0].point.latitude != AWAY[0]:
        pass  # on a slow machine the interval may have passed already
    assert times_of([crossed]) == [1000.1]


async def held_back(rig, stream):
    """The times of the reports that the one open stream would send when its intervals end."""
    rig.lms.publish(gaps=[v1.Gap(user=U1, reason=v1.GAP_REASON_SLOW_READER)])
    while not (await stream.read()).gaps:
        pass
    (call,) = rig.gateway.runtime.calls
    return times_of(call.session.throttle.release(inf))


async def test_a_report_held_back_under_one_rule_never_follows_a_newer_one_under_another(rig):
    near = rule("near", terms={"area": rig.area(), "min_interval": "1h"})
    await rig.reload(near, rule("far"))
    rig.lms.reports[U1] = [report(U1, when=1000)]
    stream = await rig.police.watch(ENGINE_1)
    rig.lms.publish(report(U1, when=1001), report(U1, AWAY, when=1002))
    assert times_of((await stream.read()).reports) == [1002]
    assert await held_back(rig, stream) == []


async def test_moving_from_one_rule_to_another_does_not_restart_the_least_interval(rig):
    near = rule("near", terms={"area": rig.area(), "min_interval": "1h"})
    await rig.reload(near, rule("far", terms={"min_interval": "1h"}))
    rig.lms.reports[U1] = [report(U1, when=1000)]
    stream = await rig.police.watch(ENGINE_1)
    rig.lms.publish(report(U1, when=1001), report(U1, AWAY, when=1002))
    assert await held_back(rig, stream) == [1002]
    assert times_of((await rig.police.locate(ENGINE_1)).reports) == [1000]


async def test_a_report_held_back_never_follows_a_newer_one_once_the_interval_is_lifted(rig):
    await rig.reload(rule(terms={"min_interval": "1h"}))
    rig.lms.reports[U1] = [report(U1, when=1000)]
    stream = await rig.police.watch(ENGINE_1, ENGINE_2)
    rig.lms.publish(report(U1, when=1001), report(U2, emergency=True))
    assert [each.user for each in (await stream.read()).reports] == [ENGINE_2]
    await rig.reload(rule())
    assert times_of((await stream.read()).reports) == [1001]
    rig.lms.publish(report(U1, when=1002))
    assert times_of((await stream.read()).reports) == [1002]
    assert await held_back(rig, stream) == []


async def test_a_late_report_does_not_displace_the_newer_one_that_is_held_back(rig):
    await rig.reload(rule(terms={"min_interval": "1h"}))
    rig.lms.reports[U1] = [report(U1, when=1000)]
    stream = await rig.police.watch(ENGINE_1)
    rig.lms.publish(report(U1, when=1002), report(U1, when=1001))
    assert await held_back(rig, stream) == [1002]


async def test_no_choice_of_history_windows_gets_round_the_least_interval(rig):
    await rig.reload(rule(terms={"min_interval": "10s"}))
    rig.lms.reports[U1] = [report(U1, when=1000 + t, emergency=t == 25) for t in range(50)]
    whole = times_of((await rig.police.ask(HISTORY, ENGINE_1)).reports)
    assert whole == [1040, 1030, 1025, 1020, 1010, 1000]
    for start in range(1000, 1050, 3):
        wanted = v1.HistoryFilter(start_time=timestamp(start), end_time=timestamp(start + 4))
        part = times_of((await rig.police.ask(HISTORY, ENGINE_1, filter=wanted)).reports)
        assert part == [each for each in whole if start <= each <= start + 4]
    newest = await rig.police.ask(HISTORY, ENGINE_1, filter={"max_reports": 2})
    assert (times_of(newest.reports), newest.results) == (whole[:2], {ENGINE_1: "ok"})


async def test_history_reaches_back_only_as_agreed(rig):
    now = int(time.time())
    await rig.reload(rule(terms={"history_reach": "1h"}))
    rig.lms.reports[U1] = [report(U1, when=now - age) for age in (7200, 1800, 60)]
    assert times_of((await rig.police.ask(HISTORY, ENGINE_1)).reports) == [now - 60, now - 1800]
    status = (await rig.police.ask(flows.GET_HISTORY_STATUS, ENGINE_1)).messages[0].status
    assert (status.report_count, status.start_time.seconds) == (2, now - 1800)


async def test_a_history_filter_cannot_ask_for_a_withheld_event(rig):
    await rig.reload(rule(terms={"precision": "1km"}))
    rig.lms.reports[U1] = [report(U1, trigger=v1.TRIGGER_EVENT_AREA_ENTRY)]
    wanted = {"triggers": [v1.TRIGGER_EVENT_AREA_ENTRY]}
    assert not (await rig.police.ask(HISTORY, ENGINE_1, filter=wanted)).reports


async def test_a_partner_cannot_weaken_emergency_reporting_unless_a_rule_says_so(rig):
    silence = v1.ReportingConfiguration(emergency_triggers={}, min_interval={"seconds": 5})
    assert await configured(rig, silence) == [DENIED, OK]
    assert not rig.lms.requests[-1].configuration.HasField("emergency_triggers")

    # Forwarded with nothing left in it, the request would be a reset.
    assert await configured(rig, {"emergency_triggers": {}}) == [DENIED]
    assert isinstance(rig.lms.requests[-1], v1.RequestLocationRequest)

    await rig.reload(rule(terms={"configure": {"parameters": "emergency_triggers"}}))
    assert await configured(rig, silence) == [OK, DENIED]


FENCE = {"arc": {"centre": {"latitude": 45, "longitude": 13}, "radius_metres": 10}}
AREA_TRIGGER = {"triggers": [{"event": v1.TRIGGER_EVENT_AREA_ENTRY, "area": FENCE}]}


@pytest.mark.parametrize(
    ("terms", "configuration"),
    [
        ({"configure": {"min_period": "5s"}}, EVERY_SECOND),
        ({"min_interval": "5s"}, EVERY_SECOND),
        ({"configure": {"max_period": "1m"}}, {"routine_triggers": {}}),
        ({"configure": {"max_period": "1m"}}, {"min_interval": {"seconds": 61}}),
        ({"precision": "1km"}, {"routine_triggers": AREA_TRIGGER}),
        ({"elements": "point"}, {"routine_elements": {"elements": [v1.ELEMENT_ECGI]}}),
    ],
)
async def test_a_configuration_stays_within_the_terms(rig, terms, configuration):
    assert await configured(rig, configuration) == [OK]
    await rig.reload(rule(terms=terms))
    assert await configured(rig, configuration) == [OUT_OF_BOUNDS]


async def test_a_configuration_outlasts_neither_its_bound_nor_the_window(rig):
    await rig.reload(rule(terms={"configure": {"max_duration": "2m"}}))
    await configured(rig, EVERY_SECOND, duration={"seconds": 9999})
    assert rig.lms.requests[-1].duration.seconds == 120
    await rig.reload(rule(not_after=iso(time.time() + 100)))
    await configured(rig, EVERY_SECOND, duration={"seconds": 9999})
    assert 0 < rig.lms.requests[-1].duration.seconds < 100


async def test_with_a_longest_period_a_partner_cannot_take_the_point_out_of_reports(rig):
    """A radio that has none of the chosen elements sends nothing."""
    await rig.reload(rule(terms={"configure": {"max_period": "1m"}}))
    for element, status in ((v1.ELEMENT_MBMS_SAIS, OUT_OF_BOUNDS), (v1.ELEMENT_POINT, OK)):
        assert await configured(rig, {"routine_elements": {"elements": [element]}}) == [status]


@pytest.mark.parametrize(
    ("result", "word"), [(v1.RESULT_OK, "ok"), (v1.RESULT_UNREACHABLE, "unreachable")]
)
async def test_a_reset_does_not_tell_whether_a_withheld_radio_is_on(rig, result, word):
    def answer(response):
        if isinstance(response, v1.ConfigureTemporarilyResponse):
            response.outcome.result = result

    rig.lms.tamper = answer
    await rig.reload(rule(terms={"emergency_only": True}))
    for emergency, told in ((False, "withheld"), (True, word)):
        rig.lms.publish(report(U1, emergency=emergency))
        reset = await rig.police.ask(CONFIGURE, ENGINE_1, configuration={})
        assert reset.results == {ENGINE_1: told}
        assert isinstance(rig.lms.requests[-1], v1.ConfigureTemporarilyRequest)


async def test_an_area_sorts_the_reports_of_one_large_message(rig):
    await rig.reload(rule(terms={"area": rig.area()}))
    stream, start = await rig.police.watch(ENGINE_1), int(time.time())
    rig.lms.publish(*(report(U1, AWAY if n % 3 == 1 else HERE, start + n) for n in range(9)))
    assert times_of((await stream.read()).reports) == [start + n for n in (0, 2, 3, 5, 6, 8)]
