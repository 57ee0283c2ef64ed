"""GetHistoryStatus, RequestHistory and CancelHistory.

History grows while a case runs, so each works on a stretch of the past that it has read first.
"""

import time
from typing import Any

from google.protobuf.timestamp_pb2 import Timestamp

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange, name_of
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK
from mcgw.conformance.trial import Trial
from mcgw.model.flows import CANCEL_HISTORY, GET_HISTORY_STATUS, REQUEST_HISTORY
from mcgw.model.times import duration, iso, nanoseconds, timestamp

case = Suite("history", "history")

#: The lane of the cases that cancel, which alone fetch the second moving user's history.
_TRANSFERS = "transfers"


async def _fetch(t: Trial, user: str, **wanted: Any) -> Exchange:
    return await t.ask(REQUEST_HISTORY, user, filter=v1.HistoryFilter(**wanted))


async def _past(t: Trial, user: str) -> list[int]:
    """Four times at which the user reported, newest first, leaving out the very newest."""

    async def look() -> list[int]:
        reports = (await _fetch(t, user, max_reports=100)).reports()
        found = sorted(set(checks.times(reports)), reverse=True)
        expect(len(found) >= 5, f"five reports in the history of {user}", len(found))
        return found[1:5]

    with preparing():
        return await t.eventually(look)


def _at(nanos: int) -> Timestamp:
    return Timestamp(seconds=nanos // 10**9, nanos=nanos % 10**9)


async def _expect_times(t: Trial, past: list[int], wanted: list[int], **bounds: int) -> None:
    filters = {name: _at(value) for name, value in bounds.items()}
    got = sorted(set(checks.times((await _fetch(t, t.one, **filters)).reports())), reverse=True)
    expect_equal(
        "reports, by seconds from the oldest of four",
        *([(each - past[-1]) / 1e9 for each in found] for found in (wanted, got)),
    )


@case("status", "10.9.2.12")
async def status(t: Trial) -> None:
    """The status has the number of reports and the times of the first and the last."""
    past, answer = await _past(t, t.one), await t.ask(GET_HISTORY_STATUS, t.one)
    answer.expect_outcomes((t.one, OK))
    got = answer.messages[0].status
    expect(got.report_count >= 5, "a report_count of five or more", got.report_count)
    start, end = nanoseconds(got.start_time), nanoseconds(got.end_time)
    wanted = f"a start_time by {iso(past[-1] / 1e9)} and an end_time from {iso(past[0] / 1e9)}"
    span = f"{iso(start / 1e9)} to {iso(end / 1e9)}"
    expect(0 < start <= past[-1] and end >= past[0], wanted, span)


@case("status-by-event", "10.9.2.12")
async def status_by_event(t: Trial) -> None:
    """The triggered event list has each event once, and its counts add up."""
    await _past(t, t.one)
    got = (await t.ask(GET_HISTORY_STATUS, t.one)).messages[0].status
    events = sorted(name_of(v1.TriggerEvent, each.trigger) for each in got.triggers)
    expect_equal("events", sorted(set(events)), events)
    expect_equal("their sum", got.report_count, sum(each.report_count for each in got.triggers))


@case("status-of-none", "10.9.2.12", "cast.offline")
async def status_of_none(t: Trial) -> None:
    """With no reports the count is zero and the times are absent."""
    answer = await t.ask(GET_HISTORY_STATUS, t.cast.offline)
    await answer.settled(t.cast.offline, OK, "RESULT_UNREACHABLE")
    expect(answer.messages[0].HasField("status"), "a status", "none")
    fields = [field.name for field, _ in answer.messages[0].status.ListFields()]
    expect_equal("fields that are set", [], fields)


@case("requester-echoed", "10.9.2.11")
async def requester_echoed(t: Trial) -> None:
    """The status and the reports name the requester."""
    checks.expect_requester(await t.ask(GET_HISTORY_STATUS, t.one))
    checks.expect_requester(await _fetch(t, t.one, max_reports=1))


@case("unknown-user", EXTENSION)
async def unknown_user(t: Trial) -> None:
    """A user who does not exist gets an outcome from each RPC, and nothing else."""
    for flow in (GET_HISTORY_STATUS, REQUEST_HISTORY, CANCEL_HISTORY):
        answer = await t.ask(flow, t.cast.unknown)
        answer.expect_outcomes((t.cast.unknown, t.no_such_user))
        answer.expect_no_reports()
        if flow is GET_HISTORY_STATUS:
            expect(not answer.messages[0].HasField("status"), "no status", "one")


@case("newest-first", "10.9.2.14")
async def newest_first(t: Trial) -> None:
    """The user's reports are valid, and come newest first."""
    past = await _past(t, t.one)
    reports = (await _fetch(t, t.one, start_time=_at(past[-1]))).reports()
    checks.expect_valid(reports)
    expect_equal("reporting users", [t.one], sorted({each.user for each in reports}))
    got = [(each - past[-1]) / 1e9 for each in checks.times(reports)]
    expect_equal("seconds from the start", sorted(got, reverse=True), got)


@case("outcome-comes-last", EXTENSION)
async def outcome_comes_last(t: Trial) -> None:
    """The last message alone has the outcome."""
    await _past(t, t.one)
    answer = await _fetch(t, t.one, max_reports=3)
    answer.expect_outcomes((t.one, OK))
    expect_equal("the outcome's message", len(answer.messages) - 1, answer.index_of(t.one, OK))


@case("no-filter", "10.9.2.13")
async def no_filter(t: Trial) -> None:
    """With no filter, nothing is left out."""
    past, stream = await _past(t, t.one), t.start(REQUEST_HISTORY, t.one)
    await stream.until("all reports", lambda: set(past) <= set(checks.times(stream.reports())))


@case("max-reports", "10.9.2.13")
async def max_reports(t: Trial) -> None:
    """A number of reports selects the newest so many."""
    past = await _past(t, t.one)
    got = checks.times((await _fetch(t, t.one, max_reports=2)).reports())
    expect_equal("reports", 2, len(got))
    expect(min(got) >= past[0], "the newest two", "an older one")


@case("bounds-are-inclusive", "10.9.2.13")
async def bounds_are_inclusive(t: Trial) -> None:
    """Reports at exactly the start time and the end time are sent."""
    past = await _past(t, t.one)
    await _expect_times(t, past, past[1:3], start_time=past[2], end_time=past[1])


@case("bounds-are-kept", "10.9.2.13")
async def bounds_are_kept(t: Trial) -> None:
    """Reports just before the start time and just after the end time are left out."""
    past = await _past(t, t.one)
    # Half way to the next report, so that a store's resolution does not matter.
    start, end = (past[3] + past[2]) // 2, (past[1] + past[0]) // 2
    await _expect_times(t, past, past[1:3], start_time=start, end_time=end)


@case("filters-combine", "10.9.2.13")
async def filters_combine(t: Trial) -> None:
    """The number of reports is counted within the bounds."""
    past = await _past(t, t.one)
    end = _at((past[2] + past[1]) // 2)
    got = checks.times((await _fetch(t, t.one, end_time=end, max_reports=1)).reports())
    expect_equal("the report's time in nanoseconds", [past[2]], got)


@case("by-event", "10.9.2.13")
async def by_event(t: Trial) -> None:
    """A triggered event list selects the reports made for those events."""
    start = _at((await _past(t, t.one))[-1])
    present = {each.trigger for each in (await _fetch(t, t.one, start_time=start)).reports()}
    for event in (max(present), v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL):
        reports = (await _fetch(t, t.one, start_time=start, triggers=[event])).reports()
        wanted = [name_of(v1.TriggerEvent, event)] if event in present else []
        expect_equal(
            "events", wanted, sorted({name_of(v1.TriggerEvent, r.trigger) for r in reports})
        )


@case("off-network-only", EXTENSION)
async def off_network_only(t: Trial) -> None:
    """With off_network_only, what was received live is left out."""
    await _past(t, t.one)
    reports = (await _fetch(t, t.one, off_network_only=True, max_reports=10)).reports()
    expect(all(each.off_network for each in reports), "off_network on each report", "one without")


@case("nothing-selected", "10.9.2.14")
async def nothing_selected(t: Trial) -> None:
    """A filter that selects nothing gives RESULT_OK and no report."""
    answer = await _fetch(t, t.one, start_time=timestamp(time.time() + 86_400))
    answer.expect_outcomes((t.one, OK))
    answer.expect_no_reports()


@case("pace", "10.9.2.13")
async def pace(t: Trial) -> None:
    """With a minimum time, reports come one a message, that far apart, and none is left out."""
    await _past(t, t.one)
    wanted = v1.HistoryFilter(max_reports=3)
    answer = await t.ask(REQUEST_HISTORY, t.one, filter=wanted, pace=duration(0.5))
    carrying = [index for index, each in enumerate(answer.messages) if each.reports]
    expect_equal(
        "reports a message", [1, 1, 1], [len(answer.messages[i].reports) for i in carrying]
    )
    # From before the call, so that delay can only help. A tenth is for timers that fire early.
    took = answer.arrivals[carrying[-1]]
    expect(took >= 0.9, "the third report no sooner than 0.9 s after asking", f"{took:.1f} s")


async def _running_transfer(t: Trial, pace: float) -> Exchange:
    await _past(t, t.two)
    wanted = v1.HistoryFilter(max_reports=4)
    stream = t.start(REQUEST_HISTORY, t.two, filter=wanted, pace=duration(pace))
    with preparing():
        await stream.until("a first report", stream.reports)
    return stream


@case("cancel", "10.9.2.15", lane=_TRANSFERS)
async def cancel(t: Trial) -> None:
    """A running transfer ends with RESULT_CANCELLED, and both legs are confirmed."""
    stream = await _running_transfer(t, t.config.patience)
    answer = await t.ask(CANCEL_HISTORY, t.two)
    answer.expect_outcomes((t.two, OK))
    got = name_of(v1.CancellationType, answer.messages[0].type)
    expect_equal("type", "CANCELLATION_TYPE_BOTH", got)
    await stream.becomes(t.two, "RESULT_CANCELLED")
    await stream.ended("OK")


@case("cancel-radio-leg", "10.9.2.15", lane=_TRANSFERS)
async def cancel_radio_leg(t: Trial) -> None:
    """With only the radio's leg cancelled, the LMS still sends what it has."""
    stream = await _running_transfer(t, 0.3)
    answer = await t.ask(CANCEL_HISTORY, t.two, type=v1.CANCELLATION_TYPE_RADIO)
    answer.expect_outcomes((t.two, OK))
    await stream.ended("OK")
    expect_equal("reports", 4, len(stream.reports()))


@case("cancel-only-ones-own", "10.9.2.15", "cast.second_requester", lane=_TRANSFERS)
async def cancel_only_ones_own(t: Trial) -> None:
    """Another requester's cancel leaves the transfer running."""
    stream = await _running_transfer(t, 0.3)
    await t.ask(CANCEL_HISTORY, t.two, by=t.cast.second_requester)
    (await stream.ended("OK")).expect_outcomes((t.two, OK))


@case("cancel-with-none-running", "10.9.2.16", lane=_TRANSFERS)
async def cancel_with_none_running(t: Trial) -> None:
    """With no transfer the result is RESULT_OK, and nothing is deleted."""
    past, answer = await _past(t, t.two), await t.ask(CANCEL_HISTORY, t.two)
    answer.expect_outcomes((t.two, OK))
    checks.expect_requester(answer)
    kept = checks.times((await _fetch(t, t.two, start_time=_at(past[-1] - 10**9))).reports())
    expect(set(past) <= set(kept), "the same reports as before", "fewer")
