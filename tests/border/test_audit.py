"""The audit log: what it holds, what its chain detects, and what happens without it."""

import errno
import os

import pytest

from mcgw import v1
from mcgw.audit import writer
from mcgw.audit.chain import Reading, log_files
from mcgw.audit.search import who_saw
from mcgw.audit.writer import AuditLog
from mcgw.model import flows
from mcgw.model.errors import BadFileError, McgwError
from mcgw.model.settings import parse_time
from tests.border.owner import HERE, report
from tests.border.rig import CONTROL, DISPATCH, ENGINE_1, U1, WITHHOLD, results, rule
from tests.support.processes import eventually

KEY = bytes(range(32))


def write(folder, numbers, size=1 << 20):
    log = AuditLog(folder, KEY, size)
    for number in numbers:
        log.write("test", {"number": number})
    log.close()
    return list(log_files(folder).values())


def read(folder, key=KEY):
    reading = Reading(folder, key)
    return [record["number"] for record in reading.records() if "number" in record], reading


class FullDisk:
    """Takes the place of `os` in the audit module. While `full`, a write gets half way."""

    full = False

    def __getattr__(self, name):
        return getattr(os, name)

    def write(self, file, data):
        if not self.full:
            return os.write(file, data)
        os.write(file, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture
def disk(monkeypatch):
    monkeypatch.setattr(writer, "os", FullDisk())
    return writer.os


def test_the_chain_runs_through_rotations_and_restarts(tmp_path):
    write(tmp_path, range(20), size=1024)
    assert len(write(tmp_path, range(20, 40), size=1024)) > 4
    numbers, reading = read(tmp_path)
    assert (numbers, reading.faults, reading.notes) == (list(range(40)), [], [])


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: [*lines[:2], lines[2].replace(b'"number":1', b'"number":7'), *lines[3:]],
        lambda lines: lines[:2] + lines[3:],
        lambda lines: lines[:3] + lines[2:],
        lambda lines: [lines[0], lines[2], lines[1], *lines[3:]],
        lambda lines: [*lines[:2], b"{}\n", *lines[2:]],
        lambda lines: lines[1:],
        lambda lines: lines[:-1],
        lambda lines: [*lines[:-1], lines[-1][:-9]],
    ],
    ids=["changed", "removed", "repeated", "swapped", "added", "head", "tail", "half a line"],
)
def test_an_edit_is_detected(tmp_path, edit):
    first, *_ = write(tmp_path, range(20), size=1024)
    first.write_bytes(b"".join(edit(first.read_bytes().splitlines(keepends=True))))
    assert read(tmp_path)[1].faults


def test_a_missing_file_is_a_fault_unless_it_is_the_oldest(tmp_path):
    files = write(tmp_path, range(30), size=1024)
    files[0].unlink()
    reading = read(tmp_path)[1]
    assert not reading.faults
    assert "older files are not here" in reading.notes[0]
    files[2].unlink()
    assert "records are missing" in read(tmp_path)[1].faults[0]


def test_another_key_verifies_nothing(tmp_path):
    write(tmp_path, range(3))
    assert read(tmp_path, bytes(32))[0] == []


def test_a_line_torn_by_a_crash_is_survived(tmp_path):
    (first,) = write(tmp_path, range(3))
    first.write_bytes(first.read_bytes()[:-40])
    write(tmp_path, [3])
    numbers, reading = read(tmp_path)
    assert (numbers, reading.faults) == ([0, 1, 3], [])
    assert "unfinished" in reading.notes[0]


def test_a_newer_format_is_refused_untouched(tmp_path):
    (first,) = write(tmp_path, [0])
    newer = first.read_bytes().replace(b'"version":1', b'"version":2')
    first.write_bytes(newer)
    with pytest.raises(BadFileError, match="upgrade mcgw"):
        write(tmp_path, [1])
    assert [each.read_bytes() for each in log_files(tmp_path).values()] == [newer]


def test_two_gateways_cannot_share_a_directory(tmp_path):
    log = AuditLog(tmp_path, KEY, 1024)
    with pytest.raises(McgwError, match="a directory of its own"):
        AuditLog(tmp_path, KEY, 1024)
    log.close()


async def test_who_asked_for_whom_and_what_they_got_but_no_coordinates(rig):
    await rig.reload(rule(partners="police"), WITHHOLD)
    await rig.police.locate(ENGINE_1)
    await rig.rail.locate(ENGINE_1)
    await eventually(lambda: len(rig.audited("result")) == 2)
    stream = await rig.police.watch(ENGINE_1)
    rig.lms.publish(report(U1), report(U1))
    await stream.read()

    def viewers(user=U1, **bounds):
        records = Reading(rig.folder / "audit", rig.keys.audit).records()
        return [
            (v.requester, v.allowed_calls, v.denied_calls, v.unfinished_calls, v.reports, v.rules)
            for v in who_saw(records, user, **bounds)
        ]

    denied = (CONTROL, 0, 1, 0, 0, ["(default deny)"])
    assert viewers() == [(DISPATCH, 2, 0, 1, 1, ["share"]), denied]
    stream.call.cancel()
    await eventually(lambda: len(rig.audited("result")) == 3)
    assert viewers() == viewers(ENGINE_1) == [(DISPATCH, 2, 0, 0, 4, ["share"]), denied]
    assert viewers(since=parse_time("2999-01-01T00:00Z")) == viewers(until=0) == []
    text = "".join(path.read_text() for path in log_files(rig.folder / "audit").values())
    assert not any(str(number)[:7] in text for number in HERE)


async def test_the_decision_is_recorded_before_the_lms_is_asked(rig):
    recorded = []
    rig.lms.tamper = lambda _: recorded.append(len(rig.audited("decision")))
    await rig.police.locate(ENGINE_1)
    assert recorded == [1]


async def test_without_a_log_only_emergencies_cross_and_no_record_is_lost(disk, rig):
    stream = await rig.police.watch(ENGINE_1)
    disk.full = True
    for flow in (flows.REQUEST_LOCATION, flows.REQUEST_HISTORY, flows.CONFIGURE_TEMPORARILY):
        answer = await rig.police.ask(flow, ENGINE_1)
        assert (answer.results, answer.reports) == ({ENGINE_1: "unavailable"}, [])
    assert "No space" in (await rig.admin.GetStatus(v1.GetStatusRequest())).audit_error

    rig.lms.publish(report(U1), report(U1, emergency=True))
    message = await stream.read()
    assert [each.emergency for each in message.reports] == [True]
    assert [(gap.reason, gap.skipped_reports) for gap in message.gaps] == [
        (v1.GAP_REASON_AUDIT_UNAVAILABLE, 1)
    ]
    answer = await rig.police.locate(ENGINE_1)
    assert (results(*answer.messages), len(answer.reports)) == ({ENGINE_1: "ok"}, 1)

    disk.full = False
    await eventually(lambda: not rig.gateway.runtime.audit.error)
    rig.lms.publish(report(U1))
    assert (await stream.read()).reports
    assert len(rig.audited("decision")) == 5
    assert rig.audited("resumed")[0]["lost_records"] == 0


async def test_a_further_rule_that_opens_a_stream_is_recorded_and_found(rig):
    distress = rule("in distress", terms={"emergency_only": True})
    await rig.reload(distress)
    stream = await rig.police.watch(ENGINE_1)
    await rig.reload(distress, rule("always"))
    assert results(await stream.read()) == {ENGINE_1: "ok"}
    rig.lms.publish(report(U1))
    assert (await stream.read()).reports
    assert [each["targets"][0].get("also") for each in rig.audited("decision")] == [
        None,
        ["always"],
    ]
    (viewer,) = who_saw(rig.audited("decision"), U1)
    assert viewer.rules == ["in distress", "always"]
