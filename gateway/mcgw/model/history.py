"""Selecting from stored reports, and summing them up (TS 23.280 10.9.2.12, 10.9.2.13)."""

from collections.abc import Iterable

from mcgw import v1
from mcgw.model.locations import report_time
from mcgw.model.times import nanoseconds


def selects(wanted: v1.HistoryFilter, report: v1.Report) -> bool:
    """Whether the filter takes this report. Bounds are inclusive; the count is the caller's."""
    time = report_time(report)
    return not (
        (wanted.HasField("start_time") and time < nanoseconds(wanted.start_time))
        or (wanted.HasField("end_time") and time > nanoseconds(wanted.end_time))
        or (wanted.triggers and report.trigger not in wanted.triggers)
        or (wanted.off_network_only and not report.off_network)
    )


def count_reports(status: v1.HistoryStatus, reports: Iterable[v1.Report]) -> None:
    """Add these reports to a status."""
    for report in reports:
        time = report_time(report)
        add_to_status(status, report.trigger, 1, time, time)


def add_to_status(
    status: v1.HistoryStatus, trigger: v1.TriggerEvent.ValueType, count: int, first: int, last: int
) -> None:
    """Add `count` reports of one event, measured from `first` to `last` nanoseconds."""
    known = (entry for entry in status.triggers if entry.trigger == trigger)
    summary = next(known, None) or status.triggers.add(trigger=trigger)
    for part in (status, summary):
        if not part.report_count or first < nanoseconds(part.start_time):
            part.start_time.FromNanoseconds(first)
        if not part.report_count or last > nanoseconds(part.end_time):
            part.end_time.FromNanoseconds(last)
        part.report_count += count
