"""Finding a user's reports in the store: those received live, and those that radios uploaded."""

from collections.abc import Sequence

from mcgw import v1
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.latest import IndexEntry, locate, marks_in
from mcgw.lms.storage.store import Store
from mcgw.model.times import FIRST_SECOND, LAST_SECOND, nanoseconds

_NANOS = 1_000_000_000
_MOST_RANGES = 10_000


async def find(runtime: LmsRuntime, user: str, wanted: v1.HistoryFilter) -> list[IndexEntry]:
    """Newest first. As model.history.selects, without reading each report."""
    start = (
        nanoseconds(wanted.start_time) if wanted.HasField("start_time") else FIRST_SECOND * _NANOS
    )
    end = (
        nanoseconds(wanted.end_time) if wanted.HasField("end_time") else (LAST_SECOND + 1) * _NANOS
    )
    # Memory first: what leaves it meanwhile is in the store by then.
    marks = set(runtime.positions.unshelved(user))
    after: int | None = runtime.positions.floor
    while after is not None:
        after, found = await runtime.committer.read(
            _page, user, after, start // _NANOS, end // _NANOS
        )
        marks.update(found)
    marks = {mark for mark in marks if mark.number > runtime.positions.floor}
    for label, number, seconds, nanos, event in await runtime.committer.read(Store.uploads, user):
        marks.add(IndexEntry(seconds * _NANOS + nanos, number, event, True, label))
    triggers = set(wanted.triggers)
    off_network_only = wanted.off_network_only
    chosen = [
        mark
        for mark in marks
        if start <= mark.time <= end and (not triggers or mark.trigger in triggers)
        if mark.off_network or not off_network_only
    ]
    chosen.sort(key=lambda mark: mark[:2], reverse=True)
    return chosen[: wanted.max_reports or None]


def _page(
    store: Store, user: str, after: int, start: int, end: int
) -> tuple[int | None, list[IndexEntry]]:
    key, bucket = locate(user)
    rows = store.marks(bucket, after, start, end)
    return rows[-1][0] if rows else None, [m for _, data in rows for m in marks_in(data, key)]


def fetch(store: Store, user: str, marks: Sequence[IndexEntry]) -> list[v1.Report]:
    """In the marks' order, without those that retention has taken since."""
    live = store.reports_at([mark.number for mark in marks if mark.label is None])
    uploaded = store.uploaded(user, [(m.label, m.number) for m in marks if m.label is not None])
    found = (
        live.get(mark.number) if mark.label is None else uploaded.get((mark.label, mark.number))
        for mark in marks
    )
    reports = [v1.Report.FromString(data) for data in found if data]
    return [report for report in reports if report.user == user]  # a mark has only a hash


def held(store: Store, user: str) -> dict[str, list[v1.NumberRange]]:
    """By UE label, the numbers of the stored reports that a radio need not send again."""
    ranges: dict[str, list[v1.NumberRange]] = {}
    for label, number, *_ in store.uploads(user):
        runs = ranges.setdefault(label, [])
        if runs and runs[-1].last == number - 1:
            runs[-1].last = number
        else:
            runs.append(v1.NumberRange(first=number, last=number))
    return {label: runs[-_MOST_RANGES:] for label, runs in ranges.items()}
