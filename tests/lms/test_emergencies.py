"""An emergency is a state of a radio: what raises it, what ends it, and who learns of it."""

import sqlite3
import time
from contextlib import closing

import pytest

from mcgw import v1
from mcgw.model.times import duration
from tests.lms.system import ANN, BOB, CAT, CREW, alert, answered, report
from tests.support.processes import eventually

RAISED = (ANN, "emergency")
ENDED = (ANN, "ended")
RESERVE = "sip:reserve@fire.example"
XML = """<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0"><Report {}><CurrentLocation>
<CurrentCoordinate><longitude>13.7</longitude><latitude>45.1</latitude></CurrentCoordinate>
</CurrentLocation></Report></location-info>"""


def flags(stream):
    """Each report's number, with whether it is an emergency's and whether it is last known."""
    pairs = zip(stream.numbers, stream.reports, strict=True)
    return [(number, each.emergency, each.last_known) for number, each in pairs]


async def test_an_alert_with_no_position_is_told_to_all_whenever_they_ask(system):
    server = await system.start()
    radio = await server.attach()
    early = await server.subscribe(ANN, interval=duration(3600))
    await radio.send(changes=[alert(ANN)])
    late = await server.subscribe(ANN, updates_only=True)
    asked = await server.last_known(ANN)
    assert (asked.states, asked.results) == ([RAISED], {ANN: "NO_FIX"})
    await radio.send(changes=[alert(ANN, False)])
    for stream in (early, late):
        await stream.until(lambda stream=stream: ENDED in stream.states)
        assert (stream.states, stream.reports) == ([RAISED, ENDED], [])
    assert (await server.last_known(ANN)).states == []


async def test_a_start_and_an_end_also_come_as_reports_where_there_is_a_position(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    await radio.send(report(ANN, 1))
    stream = await server.subscribe(ANN, updates_only=True)
    await radio.send(changes=[alert(ANN), alert(ANN), alert(ANN, False), alert(ANN, False)])
    await radio.send(report(ANN, 2))
    assert flags(await stream.has(2)) == [(1, True, True), (1, False, True), (2, False, False)]
    assert stream.states == [RAISED, ENDED]


async def test_only_a_later_routine_report_of_the_same_radio_ends_it(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    start = time.time() - 100
    await radio.send(report(ANN, 1, start, emergency=True))
    await radio.send(
        report(ANN, 2, start - 1),
        report(ANN, 3, start),
        report(ANN, 4, start + 5, ue_label="car"),
        changes=[alert(ANN, False, "car")],
    )
    assert (await server.last_known(ANN)).states == [RAISED]
    await radio.send(report(ANN, 5, start + 1))
    assert (await server.last_known(ANN)).states == []


async def test_an_emergency_from_a_clock_that_was_set_back_is_among_the_last_known(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    await radio.send(report(ANN, 1), report(ANN, 2, time.time() - 3600, emergency=True))
    stream = await (await server.subscribe(ANN)).has(2)
    assert (flags(stream), stream.states) == ([(1, False, True), (2, True, True)], [RAISED])


async def test_xml_with_no_report_type_neither_raises_nor_ends_it(on_sqlite):
    server = await on_sqlite.start()
    found = []
    for kind in ("", 'ReportType="Emergency"', "", 'ReportType="NonEmergency"'):
        request = v1.SubmitXmlReportRequest(body=XML.format(kind).encode(), radio={"user": ANN})
        await answered(server.devices.SubmitXmlReport(request))
        asked = await server.last_known(ANN)
        found.append((asked.states, asked.reports[-1].emergency))
    assert found == [([], False), ([RAISED], True), ([RAISED], True), ([], False)]


@pytest.mark.parametrize(
    "body",
    [
        '<location-info><Report ReportType="Emergency"/></location-info>',
        XML.format('ReportType="Emergency"').replace("45.1", "91"),
        XML.format('ReportType="Emergency"').replace("<Report", "<Report/><Report"),
    ],
    ids=["no fix", "a bad point", "beside a bad report"],
)
async def test_xml_raises_it_whatever_is_wrong_with_a_position(on_sqlite, body):
    server = await on_sqlite.start()
    request = v1.SubmitXmlReportRequest(body=body.encode(), radio={"user": ANN})
    response = await answered(server.devices.SubmitXmlReport(request))
    assert any("<latitude>" in each or "no position" in each for each in response.warnings)
    assert (await server.last_known(ANN)).states == [RAISED]


async def test_a_report_that_does_not_say_follows_what_its_batch_has_said(on_sqlite):
    server = await on_sqlite.start()
    stream = await server.subscribe(ANN)
    radio = await server.attach()
    await radio.send(report(ANN, 1, emergency=True), report(ANN, 2, emergency_unstated=True))
    await radio.send(report(ANN, 3, emergency_unstated=True), changes=[alert(ANN, False)])
    live = [each[:2] for each in flags(await stream.has(3)) if not each[2]]
    assert live == [(1, True), (2, True), (3, False)]


async def test_from_a_clock_that_is_ahead_only_a_later_report_ends_it(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    ahead = time.time() + 3600
    await radio.send(report(ANN, 1, ahead, emergency=True))
    await radio.send(report(ANN, 2, ahead - 30))
    assert (await server.last_known(ANN)).states == [RAISED]
    await radio.send(report(ANN, 3, ahead + 1))
    assert (await server.last_known(ANN)).states == []


async def test_after_a_bad_point_from_a_slow_clock_the_next_routine_report_ends_it(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    broken = report(ANN, 1, time.time() - 3600, emergency=True)
    broken.locations[0].point.latitude = 91
    await radio.send(broken)
    assert (await server.last_known(ANN)).states == [RAISED]
    await radio.send(report(ANN, 2, time.time() - 3599))
    assert (await server.last_known(ANN)).states == []


async def test_it_is_saved_before_retention_takes_its_start_from_the_log(on_sqlite):
    server = await on_sqlite.start(store={"retention": "1s"})
    await (await server.attach()).send(changes=[alert(ANN)])
    state = on_sqlite.lms.runtime.state
    raised_at = state.radios.statuses[ANN][""].current.position
    await eventually(lambda: state.radios.floor >= raised_at)
    assert (await (await on_sqlite.restart()).last_known(ANN)).states == [RAISED]


@pytest.mark.parametrize("saved", [False, True], ids=["from the log", "from a saved bucket"])
async def test_it_lasts_through_a_restart_and_so_does_an_end(system, saved):
    server = await system.start()
    await (await server.attach()).send(
        report(BOB, 1, emergency=True),
        report(CAT, 2, emergency=True),
        changes=[alert(ANN), alert(CAT, False, after_reports=2)],
    )
    before = await server.last_known(ANN, BOB, CAT)
    if saved:
        await system.save_buckets()
    after = await (await system.restart()).last_known(ANN, BOB, CAT)
    assert after.states == [RAISED, (BOB, "emergency")]
    assert after.all("radios") == before.all("radios")
    assert flags(after) == [(1, True, True), (2, False, True)]


async def test_retention_takes_its_position_and_leaves_the_emergency(on_sqlite):
    server = await on_sqlite.start(store={"retention": "1s"})
    await (await server.attach()).send(report(ANN, 1, emergency=True))
    await on_sqlite.save_buckets()

    def leftovers(store):
        tables = ("lms_log WHERE kind = 1", "lms_latest WHERE length(data) > 0")
        return [row for table in tables for row in store.db.run(f"SELECT 1 FROM {table}")]

    async def all_gone():
        return not await on_sqlite.lms.runtime.committer.read(leftovers)

    await eventually(all_gone)
    for _ in range(2):
        asked = await server.last_known(ANN)
        assert (asked.states, asked.reports) == ([RAISED], [])
        server = await on_sqlite.restart(store={"retention": "1s"})


async def test_a_bad_side_value_is_dropped_with_a_warning_and_the_point_stays(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    alarm = report(ANN, 2, emergency=True)
    alarm.locations[0].bearing_degrees = 400
    assert await radio.send(report(BOB, 1), alarm) == []
    (warning,) = radio.all("warnings")
    assert (warning.radio.user, warning.sequence, warning.index) == (ANN, 1, 1)
    assert "bearing_degrees" in warning.description
    (stored,) = (await server.last_known(ANN)).reports
    assert stored.emergency and stored.locations[0].point == alarm.locations[0].point
    assert not stored.locations[0].HasField("bearing_degrees")


async def test_an_unusable_point_costs_neither_the_emergency_nor_the_batch(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    alarm = report(ANN, 2, emergency=True)
    alarm.locations[0].point.latitude = 91
    foreign = alert("sip:car-1@police.example")
    rejections = await radio.send(report(BOB, 1), alarm, report(CAT, 3), changes=[foreign])
    assert [each.index for each in rejections] == [1, 3]
    asked = await server.last_known(ANN, BOB, CAT)
    assert (asked.states, asked.numbers) == ([RAISED], [1, 3])


@pytest.mark.parametrize("moves", [False, True], ids=["leaves", "moves to another group"])
async def test_the_emergency_of_a_member_who_goes_during_a_break_is_replayed(system, moves):
    server = await system.start()
    await server.update("AFFILIATE", ANN, group=CREW)
    await server.update("AFFILIATE", CAT, group=RESERVE)
    targets = {"groups": [CREW, RESERVE]}
    resumption = (await server.subscribe(**targets)).resumption
    radio = await server.attach()
    await radio.send(report(ANN, 1), report(ANN, 2, emergency=True), report(ANN, 3))
    if moves:
        await server.update("AFFILIATE", ANN, group=RESERVE)
    await server.update("DEAFFILIATE", ANN, group=CREW)
    await radio.send(report(ANN, 4), report(CAT, 9))
    stream = await (await server.subscribe(**targets, **resumption)).has(9)
    live = [number for number, _, last_known in flags(stream) if not last_known]
    assert live == ([1, 2, 3, 4, 9] if moves else [1, 2, 3, 9])
    assert (stream.states, stream.results[ANN, CREW]) == ([RAISED, ENDED], "LEFT")
    assert not stream.all("gaps")


@pytest.mark.parametrize("overtaken", [False, True], ids=["behind the token", "past it"])
async def test_a_store_from_a_backup_gives_a_gap_and_every_new_emergency(on_sqlite, overtaken):
    server = await on_sqlite.start()
    stream = await server.subscribe(ANN)
    store = on_sqlite.folder / "lms.db"
    backup = on_sqlite.folder / "backup.db"
    with closing(sqlite3.connect(store)) as source, closing(sqlite3.connect(backup)) as target:
        source.backup(target)
    await (await server.attach()).send(*[report(ANN, 1)] * 50, report(ANN, 2, emergency=True))
    resumption = (await stream.has(2)).resumption
    await on_sqlite.stop()
    for each in on_sqlite.folder.glob("lms.db*"):
        each.unlink()
    backup.replace(store)

    server = await on_sqlite.start()
    radio = await server.attach()
    await radio.send(*[report(BOB)] * (200 if overtaken else 1))
    stream = await server.subscribe(ANN, **resumption)
    await stream.until(lambda: stream.all("gaps"))
    await radio.send(*(report(ANN, n, emergency=n % 2 == 0) for n in range(10, 20)))
    assert (await stream.has(19)).numbers == list(range(10, 20))
    assert [gap.reason for gap in stream.all("gaps")] == [v1.GAP_REASON_REPLAY_WINDOW]
