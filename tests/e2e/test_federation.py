"""The flows through one whole demo: two gateways and two LMS processes on every path."""

import asyncio
import signal
import tomllib
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

from mcgw import v1
from mcgw.cli.demo.cast import (
    COMMANDER,
    CONTROL,
    CREW,
    DISPATCH,
    ENGINE_1,
    ENGINE_2,
    INTERNAL,
    INVESTIGATOR,
    OFFLINE,
    SPARE,
    TRAINEE,
    UNKNOWN,
)
from mcgw.client import Uplink
from mcgw.model.geometry import distance_metres
from mcgw.model.times import duration, seconds
from tests.support.processes import eventually, mcgw


@pytest.fixture
async def dispatch(demo):
    async with demo.client("police", DISPATCH) as client:
        yield client


@pytest.fixture
async def fire(demo):
    async with demo.client("fire") as client:
        yield client


def results(message):
    return {outcome.target: outcome.result for outcome in message.outcomes}


def measured(report):
    return seconds(report.locations[-1].measure_time)


def report_of(user):
    return lambda message: any(report.user == user for report in message.reports)


def outcome_of(user, result):
    return lambda message: results(message).get(user) == result


async def until(stream, condition):
    """The messages up to and including the first that fits."""
    seen = []
    async with asyncio.timeout(60):
        async for message in stream:
            assert b"fire.internal" not in message.SerializeToString()
            seen.append(message)
            if condition(message):
                return seen
    raise AssertionError(f"the stream ended after {seen}")


async def reports_from(stream, user, count):
    """All reports, until `count` of them are this user's."""
    found = []
    while sum(report.user == user for report in found) < count:
        found += [each for m in await until(stream, report_of(user)) for each in m.reports]
    return found


async def change(fire, action, user, **names):
    names = {key: INTERNAL[name] for key, name in names.items()}
    await fire.update_directory([v1.DirectoryChange(action=action, user=INTERNAL[user], **names)])


def test_demo_json_names_real_files_and_six_processes(demo):
    pids = set()
    for name in ("police", "fire", "rail"):
        own = demo[name]
        files = [own[key] for key in ("gateway_config", "lms_config", "ca", "ca_key")]
        files += [*own["server"].values(), *own["gateway"].values()]
        assert all(Path(file).is_absolute() and Path(file).is_file() for file in files)
        for part in ("gateway", "lms"):
            assert own[f"{part}_config"] in psutil.Process(own[f"{part}_pid"]).cmdline()
            pids.add(own[f"{part}_pid"])
    assert len(pids) == 6
    assert demo["fire"]["console"] in demo.output
    for file, listener in (("conformance.toml", "border"), ("conformance-lms.toml", "lms")):
        settings = tomllib.loads((demo.folder / file).read_text())
        assert settings["address"] == demo["fire"][listener]


def test_a_second_demo_keeps_out_of_the_folder(demo):
    before = Path(demo["fire"]["ca_key"]).read_bytes()
    second = mcgw("demo", "--dir", demo.folder)
    assert (second.returncode, "a demo is running there" in second.stderr) == (1, True)
    assert Path(demo["fire"]["ca_key"]).read_bytes() == before


async def test_one_request_has_an_outcome_for_each_target_in_two_systems(demo):
    async with demo.client("fire") as server:
        answer = await server.locate([INTERNAL[ENGINE_1], DISPATCH, CONTROL, TRAINEE])
    reached = {INTERNAL[ENGINE_1], DISPATCH, CONTROL}
    assert results(answer) == dict.fromkeys(reached, v1.RESULT_OK) | {TRAINEE: v1.RESULT_DENIED}
    assert {report.user for report in answer.reports} == reached
    assert {report.trigger for report in answer.reports} == {v1.TRIGGER_EVENT_ON_DEMAND}


@pytest.mark.parametrize(
    ("system", "requester", "target"),
    [
        ("police", TRAINEE, ENGINE_1),
        ("police", DISPATCH, INVESTIGATOR),
        ("police", DISPATCH, UNKNOWN),
        ("rail", CONTROL, ENGINE_1),
    ],
)
async def test_a_refusal_holds_on_every_flow_at_home_and_at_the_border(
    demo, system, requester, target
):
    quick = v1.ReportingConfiguration(min_interval=duration(1))
    for client in demo.client(system, requester), demo.visitor(system, "fire", requester):
        async with client:
            async with client.subscribe(target) as stream:
                messages = [message async for message in stream]
            messages += [await client.locate(target), await client.cancel_subscription(target)]
            single = [page async for page in client.history(target)]
            single += [await client.history_status(target), await client.configure(target, quick)]
        outcomes = [each for m in messages for each in m.outcomes] + [m.outcome for m in single]
        assert {each.result for each in outcomes} - {v1.RESULT_PENDING} == {v1.RESULT_DENIED}
        assert not any(getattr(message, "reports", ()) for message in messages + single)


async def test_a_temporary_configuration_changes_the_reports_until_it_expires(dispatch):
    def with_speed(wanted):
        return lambda m: any(
            report.locations[-1].HasField("speed_metres_per_second") == wanted
            for report in m.reports
        )

    bare = v1.ReportingConfiguration(routine_elements=v1.ElementSet(elements=[v1.ELEMENT_POINT]))
    async with dispatch.subscribe(ENGINE_2) as stream:
        await until(stream, with_speed(True))
        answer = await dispatch.configure(ENGINE_2, bare, duration=2)
        assert [each.status for each in answer.parameters] == [v1.PARAMETER_STATUS_ACCEPTED]
        await dispatch.locate(ENGINE_2)
        await until(stream, with_speed(False))
        restored = (await until(stream, with_speed(True)))[-1]
    assert measured(restored.reports[-1]) >= seconds(answer.expire_time)


async def test_only_its_owner_cancels_a_subscription(demo, dispatch):
    async with dispatch.subscribe(ENGINE_2) as stream:
        await until(stream, report_of(ENGINE_2))
        async with demo.client("rail", CONTROL) as rail:
            for subscriber in ("", DISPATCH):
                answer = await rail.cancel_subscription(
                    ENGINE_2, subscriber=subscriber, subscription_id=stream.id
                )
                assert results(answer)[ENGINE_2] in (v1.RESULT_DENIED, v1.RESULT_NOT_SUBSCRIBED)
        assert results(await dispatch.cancel_subscription(ENGINE_2)) == {ENGINE_2: v1.RESULT_OK}
        rest = [message async for message in stream]
    assert (results(rest[-1]), len(rest[-1].reports)) == ({ENGINE_2: v1.RESULT_CANCELLED}, 0)


async def test_a_subscription_follows_an_alias_but_not_to_the_investigator(dispatch, fire):
    async def hand_to(user):
        await change(fire, v1.DIRECTORY_ACTION_TAKE_OVER_ALIAS, user, functional_alias=COMMANDER)

    async with dispatch.subscribe(aliases=COMMANDER) as stream:
        seen = await until(stream, report_of(ENGINE_1))
        await hand_to(INVESTIGATOR)
        seen += await until(stream, outcome_of(ENGINE_1, v1.RESULT_LEFT))
        assert not (await dispatch.locate(aliases=COMMANDER)).reports
        await hand_to(ENGINE_2)
        later = await until(stream, report_of(ENGINE_2))
    await hand_to(ENGINE_1)
    reports = [report for message in later for report in message.reports]
    assert {(each.user, *each.functional_aliases) for each in reports} == {(ENGINE_2, COMMANDER)}
    assert not any(INVESTIGATOR in str(message) for message in seen + later)


async def test_a_subscription_follows_a_group_as_members_come_and_go(dispatch, fire):
    async with dispatch.subscribe(groups=CREW) as stream:
        await until(stream, outcome_of(CREW, v1.RESULT_OK))
        await change(fire, v1.DIRECTORY_ACTION_AFFILIATE, SPARE, group=CREW)
        joined = await reports_from(stream, SPARE, 1)
        await change(fire, v1.DIRECTORY_ACTION_DEAFFILIATE, SPARE, group=CREW)
        await until(stream, outcome_of(SPARE, v1.RESULT_LEFT))
        after = await reports_from(stream, ENGINE_1, 3)
    assert {tuple(report.groups) for report in joined} == {(CREW,)}
    assert {report.user for report in after} == {ENGINE_1, ENGINE_2}


async def test_a_restriction_is_told_to_the_partner_that_it_names(demo, dispatch, fire):
    engine = fire.acting_as(INTERNAL[ENGINE_2])
    async with dispatch.subscribe([ENGINE_1, ENGINE_2]) as stream:
        await until(stream, report_of(ENGINE_2))
        await engine.restrict(DISPATCH)
        try:
            await until(stream, outcome_of(ENGINE_2, v1.RESULT_RESTRICTED))
            assert {each.user for each in await reports_from(stream, ENGINE_1, 2)} == {ENGINE_1}
            answer = await dispatch.locate(ENGINE_2)
            assert (results(answer), len(answer.reports)) == ({ENGINE_2: v1.RESULT_RESTRICTED}, 0)
            (page,) = [page async for page in dispatch.history(ENGINE_2)]
            assert (page.outcome.result, len(page.reports)) == (v1.RESULT_RESTRICTED, 0)
            async with demo.client("rail", CONTROL) as rail:
                assert (await rail.locate(ENGINE_2)).reports
        finally:
            await engine.restrict(DISPATCH, lift=True)
        await until(stream, outcome_of(ENGINE_2, v1.RESULT_OK))
        await until(stream, report_of(ENGINE_2))


async def test_history_crosses_exactly_to_police_and_coarsely_to_rail(demo, dispatch, fire):
    async def history(client, user, wanted):
        return [each async for page in client.history(user, wanted) for each in page.reports]

    status = (await dispatch.history_status(ENGINE_2)).status
    wanted = v1.HistoryFilter(end_time=status.end_time)
    own = await history(fire, INTERNAL[ENGINE_2], wanted)
    exact = await history(dispatch, ENGINE_2, wanted)
    async with demo.client("rail", CONTROL) as rail:
        coarse = await history(rail, ENGINE_2, wanted)
    assert len(own) == status.report_count > 2
    assert [report.locations for report in exact] == [report.locations for report in own]
    assert all(measured(newer) >= measured(older) for newer, older in pairwise(exact))
    truth = {measured(report): report.locations[-1].point for report in own}
    assert coarse
    for report in coarse:
        seen = report.locations[-1]
        assert (seen.precision_metres, seen.HasField("bearing_degrees")) == (1000, False)
        off = distance_metres(seen.point, truth[measured(report)])
        assert 0 < off <= seen.horizontal_accuracy_metres


async def test_no_partner_sees_or_stores_fires_internal_domain(demo, dispatch, fire):
    location = v1.Location(point=v1.Point(latitude=1, longitude=2))
    location.measure_time.GetCurrentTime()
    telling = v1.Report(
        user=INTERNAL[OFFLINE],
        ue_label=f"radio of {INTERNAL[OFFLINE]}",
        locations=[location],
        trigger_ids=[INTERNAL[OFFLINE]],
        service_ids=[v1.ServiceId(service=v1.SERVICE_MCPTT, id=INTERNAL[OFFLINE])],
    )
    async with dispatch.subscribe(OFFLINE) as stream, Uplink(fire) as uplink:
        await until(stream, outcome_of(OFFLINE, v1.RESULT_OK))
        uplink.submit([telling])
        seen = await until(stream, report_of(OFFLINE))
    seen += [page async for page in dispatch.history(OFFLINE)]
    seen.append(await dispatch.locate([ENGINE_1, OFFLINE], aliases=COMMANDER, groups=CREW))
    assert all("fire.internal" not in str(message) for message in seen)
    files = [path for name in ("police", "rail") for path in (demo.folder / name).rglob("*")]
    stored = b"".join(path.read_bytes() for path in files if path.is_file())
    assert ENGINE_1.encode() in stored and b"fire.internal" not in stored
    async with demo.visitor("police", "fire", DISPATCH) as visitor:
        assert not (await visitor.locate(INTERNAL[ENGINE_1])).reports


@pytest.mark.parametrize(("system", "part"), [("fire", "lms"), ("police", "gateway")])
async def test_a_killed_process_returns_and_no_report_is_lost(demo, dispatch, fire, system, part):
    before = demo[system]
    async with dispatch.subscribe(ENGINE_1, updates_only=True) as stream:
        got = await reports_from(stream, ENGINE_1, 1)
        await demo.kill(system, part)
        for result in (v1.RESULT_INTERRUPTED, v1.RESULT_OK):
            got += [r for m in await until(stream, outcome_of(ENGINE_1, result)) for r in m.reports]
        got += await reports_from(stream, ENGINE_1, 3)
    first, last = (report.locations[-1].measure_time for report in (got[0], got[-1]))
    pages = fire.history(INTERNAL[ENGINE_1], v1.HistoryFilter(start_time=first, end_time=last))
    made = [measured(report) async for page in pages for report in page.reports]
    assert list(map(measured, got)) == made[::-1]
    changed = {key for key, value in demo[system].items() if value != before[key]}
    assert changed == {f"{part}_pid"}


async def test_ctrl_c_leaves_no_process_and_no_stale_demo_json(demo):
    """This is the module's last test: it ends the demo."""
    children = psutil.Process(demo.process.pid).children(recursive=True)
    demo.process.send_signal(signal.SIGINT)
    await eventually(lambda: demo.process.poll() is not None)
    assert demo.process.returncode == 0
    assert len(children) >= 6 and not any(child.is_running() for child in children)
    assert not (demo.folder / "demo.json").exists()
    assert "Traceback" not in demo.output
