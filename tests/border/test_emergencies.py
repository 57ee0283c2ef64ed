"""Emergencies, clocks and windows at the border. In front of a real LMS."""

import time

import pytest

from mcgw import v1
from mcgw.model import flows
from mcgw.model.times import iso, seconds, timestamp
from tests.border.owner import HERE, report
from tests.border.rig import CAR, ENGINE_1, ENGINE_2, U1, U2, results, rule
from tests.border.test_terms import AWAY, times_of
from tests.lms.system import alert, service_ids, state_words

RAISED = (ENGINE_1, "emergency")
ENDED = (ENGINE_1, "ended")
_GPS_ROLLOVER = 1024 * 7 * 86_400


def states(stream):
    return [state_words(each) for each in stream.all("radios")]


def statuses(stream):
    return [v1.Result.Name(each.result) for each in stream.all("outcomes")]


@pytest.mark.parametrize(
    "terms", [{}, {"emergency_only": True}, {"precision": "1km", "min_interval": "1h"}], ids=str
)
async def test_an_alert_with_no_fix_and_its_end_cross(real, terms):
    await real.reload(rule(terms=terms))
    radio = await real.server.attach()
    early = await real.police.watch(ENGINE_1)
    await radio.send(changes=[alert(U1)])
    late = await real.police.watch(ENGINE_1)
    asked = await real.police.locate(ENGINE_1)
    assert [state_words(e) for message in asked.messages for e in message.radios] == [RAISED]
    await radio.send(changes=[alert(U1, False)])
    for stream in (early, late):
        await stream.until(lambda stream=stream: ENDED in states(stream))
        assert (states(stream), stream.all("reports")) == ([RAISED, ENDED], [])


async def test_an_emergency_is_judged_on_the_last_position_and_leaving_is_no_end(real):
    await real.reload(rule(terms={"area": real.area()}))
    radio = await real.server.attach()
    await radio.send(report(U1), report(U2, AWAY))
    stream = await real.police.watch(ENGINE_1, ENGINE_2)
    await radio.send(changes=[alert(U2), alert(U1)])
    await stream.until(lambda: states(stream))
    await radio.send(report(U1, AWAY, emergency=True))
    await stream.until(lambda: results(*stream.messages)[ENGINE_1] == "withheld")
    await radio.send(report(U1, AWAY), changes=[alert(U2, False)])
    await radio.send(report(U2))
    await stream.until(lambda: results(*stream.messages)[ENGINE_2] == "ok")
    assert states(stream) == [RAISED]
    assert {each.locations[0].point.latitude for each in stream.all("reports")} == {HERE[0]}


async def test_one_radios_routine_reports_do_not_withhold_anothers_emergency(real):
    await real.reload(rule(terms={"emergency_only": True}))
    radio = await real.server.attach()
    stream = await real.police.watch(ENGINE_1)
    for _ in range(3):
        await radio.send(report(U1, ue_label="hand", emergency=True))
        await radio.send(report(U1, AWAY, ue_label="car"))
    late = await real.police.watch(ENGINE_1)
    await radio.send(report(U1, ue_label="hand", emergency=True))
    await stream.until(lambda: len(stream.all("reports")) == 4)
    await late.until(lambda: len(late.all("reports")) == 2)
    assert (statuses(stream), statuses(late)) == (["RESULT_WITHHELD", "RESULT_OK"], ["RESULT_OK"])
    assert {each.ue_label for each in stream.all("reports")} == {"hand"}


async def test_a_window_is_judged_by_the_lms_clock_for_an_emergency(real):
    await real.reload(rule(not_before=iso(time.time() - 300)))
    stream = await real.police.watch(ENGINE_1)
    radio = await real.server.attach()
    await radio.send(report(U1, when=time.time() - _GPS_ROLLOVER, emergency=True))
    await stream.until(lambda: states(stream))
    assert states(stream) == [RAISED]


async def test_a_deny_rule_that_has_ended_still_hides_its_window_in_history_and_replay(real):
    start = int(time.time()) - 1000
    window = {"not_before": iso(start + 10), "not_after": iso(start + 20)}
    await real.reload(rule(), rule("covert", "deny", targets=[U1, U2], **window))
    stream = await real.police.watch(ENGINE_1, subscription_id="kept")
    stream.call.cancel()
    reports = [report(U1, when=start + each) for each in (9, 10, 19, 20)]
    await (await real.server.attach()).send(*reports, report(U2, when=start + 15))
    token = stream.first.resume_token
    replay = await real.police.watch(ENGINE_1, subscription_id="kept", resume_token=token)
    await replay.until(lambda: start + 20 in times_of(replay.all("reports")))
    assert times_of(replay.all("reports")) == [start + 9, start + 20]
    history = await real.police.ask(flows.REQUEST_HISTORY, ENGINE_1)
    assert times_of(history.reports) == [start + 20, start + 9]
    (counted,) = (await real.police.ask(flows.GET_HISTORY_STATUS, ENGINE_1)).messages
    assert sum(each.report_count for each in counted.status.triggers) == 2
    assert not (await real.police.locate(ENGINE_2, last_known_only=True)).reports


async def test_a_position_that_the_interval_holds_still_comes_after_resuming(real):
    await real.reload(rule(terms={"min_interval": "500ms"}))
    radio = await real.server.attach()
    start = int(time.time()) - 10
    await radio.send(report(U1, when=start))
    stream = await real.police.watch(ENGINE_1, ENGINE_2, subscription_id="kept")
    await radio.send(report(U1, AWAY, start + 0.25), report(U2))
    await stream.until(lambda: ENGINE_2 in {each.user for each in stream.all("reports")})
    stream.call.cancel()
    resumption = {"subscription_id": "kept", "resume_token": stream.messages[-1].resume_token}
    again = await real.police.watch(ENGINE_1, ENGINE_2, **resumption)
    # On a slow machine the interval may have passed before the break.
    await again.until(
        lambda: start + 0.25 in times_of(stream.all("reports") + again.all("reports"))
    )
    own = [e for e in stream.all("reports") + again.all("reports") if e.user == ENGINE_1]
    assert times_of(own) == sorted(times_of(own))


async def test_older_locations_do_not_slip_past_the_stricter_rule_that_covers_them(real):
    strict = {"area": real.area(), "min_interval": "1h", "history_reach": "1m"}
    await real.reload(rule("at the station", terms=strict), rule("elsewhere"))
    start = int(time.time()) - 600
    track = report(U1, AWAY, start + 40)
    for second in (30, 20, 10):
        track.locations.insert(0, report(U1).locations[0])
        track.locations[0].measure_time.CopyFrom(timestamp(start + second))
    await (await real.server.attach()).send(track)
    for flow in (flows.REQUEST_LOCATION, flows.SUBSCRIBE, flows.REQUEST_HISTORY):
        (crossed,) = (await real.police.ask(flow, ENGINE_1)).reports
        assert [seconds(each.measure_time) for each in crossed.locations] == [start + 40]


async def test_without_labels_one_radios_end_is_not_that_of_another_out_of_sight(real):
    await real.reload(rule(terms={"area": real.area(), "ue_label": False}))
    radio = await real.server.attach()
    stream = await real.police.watch(ENGINE_1)
    await radio.send(*(report(U1, emergency=True, ue_label=each) for each in ("hand", "car")))
    await stream.until(lambda: states(stream))
    await radio.send(report(U1, AWAY, emergency=True, ue_label="hand"))
    await radio.send(changes=[alert(U1, False, "car")])
    await radio.send(last := report(U1, ue_label="car"))
    await stream.until(lambda: times_of([last])[0] in times_of(stream.all("reports")))
    told = [(each.emergency, each.withheld) for each in stream.all("radios")]
    assert told == [(True, False), (True, True)]


async def test_an_older_location_does_not_get_the_label_that_its_own_rule_withholds(real):
    inside = rule("inside", terms={"area": real.area()})
    await real.reload(inside, rule(terms={"ue_label": False}))
    made = report(U1, AWAY, time.time() - 1, ue_label="hand")
    made.locations.extend(report(U1).locations)
    await (await real.server.attach()).send(made)
    (crossed,) = (await real.police.locate(ENGINE_1, last_known_only=True)).reports
    assert [each.point.latitude for each in crossed.locations] == [HERE[0]]


async def test_a_pinned_report_is_cut_to_the_terms_that_it_crosses_on(real):
    paced = rule(terms={"precision": "10km", "min_interval": "10m"})
    await real.reload(paced)
    radio = await real.server.attach()
    await radio.send(report(U1))
    await real.police.locate(ENGINE_1, last_known_only=True)
    await real.reload(rule("inside", terms={"area": real.area(), "precision": "1km"}), paced)
    bare = {"measure_time": timestamp(time.time()), "point": {"latitude": 10, "longitude": 10}}
    await radio.send(v1.Report(user=U1, locations=[bare]))
    (crossed,) = (await real.police.locate(ENGINE_1, last_known_only=True)).reports
    (location,) = crossed.locations
    assert (location.precision_metres, location.ecgi) == (1000, "")


async def test_a_partners_member_who_becomes_allowed_is_asked_for_again(rig):
    crew = "sip:crew@police.example"
    partner = rig.far["police"]
    partner.sets[flows.GROUP, crew] = [CAR]

    def restate(response):
        if response.outcomes:
            response.radios.add(user=CAR, emergency=True, groups=[crew])

    partner.tamper = restate
    ask = rule(direction="outbound")
    await rig.reload(ask, rule("not him", "deny", "outbound", targets=CAR))
    stream = await rig.inside.watch(groups=[crew])
    assert states(stream) == []
    await rig.reload(ask)
    await stream.until(lambda: (CAR, "emergency") in states(stream))


async def test_a_partner_that_sends_no_states_has_none_made_for_it(rig):
    stream = await rig.inside.watch(CAR)
    rig.far["police"].publish(report(CAR, emergency=True))
    await stream.until(lambda: any(each.emergency for each in stream.all("reports")))
    assert states(stream) == []


@pytest.mark.parametrize("labelled", [False, True], ids=["no labels", "one label"])
async def test_another_devices_report_does_not_settle_an_emergency_out_of_sight(real, labelled):
    await real.reload(rule(terms={"area": real.area(), "ue_label": labelled}))
    camera = "sip:camera@fire.internal"
    await real.server.update("ENROL", U1, service_ids=service_ids(mcptt=U1, mcvideo=camera))
    radio = await real.server.attach()
    stream = await real.police.watch(ENGINE_1)
    await radio.send(report(U1, emergency=True, ue_label="hand"))
    await stream.until(lambda: states(stream))
    await radio.send(report(U1, AWAY, emergency=True, ue_label="hand"))
    await stream.until(lambda: statuses(stream)[-1] == "RESULT_WITHHELD")
    await radio.send(report(camera, ue_label="hand" if labelled else "car"))
    await stream.until(lambda: statuses(stream)[-1] == "RESULT_OK")
    told = [(each.emergency, each.withheld) for each in stream.all("radios")]
    assert told == [(True, False), (True, True)]
