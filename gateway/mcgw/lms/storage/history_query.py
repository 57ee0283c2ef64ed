"""Finding a user's reports in the store: those received live, and those that radios uploaded."""

from collections.abc import Sequence
from typing import NamedTuple

from mcgw import v1
from mcgw.lms.storage.committer import Committer
from mcgw.lms.storage.history_index import IndexEntry, entries_in, locate
from mcgw.lms.storage.store import Store
from mcgw.model.rules import Windows, within
from mcgw.model.times import FIRST_SECOND, LAST_SECOND, nanoseconds

_NANOS = 1_000_000_000
_MOST_RANGES = 10_000


class Scope(NamedTuple):
    """What a caller may have of a user's history."""

    user: str
    #: For an ID that came from another user: the position and the Unix time at which it did.
    past_until: int = 0
    handover_time: float = 0.0
    blackouts: Windows = ()

    @property
    def is_whole(self) -> bool:
        return not (self.handover_time or self.blackouts)

    def hides(self, time: float) -> bool:
        return within(self.blackouts, time) or bool(
            self.handover_time and time < self.handover_time
        )


async def find(
    committer: Committer,
    unsaved: list[IndexEntry],
    floor: int,
    scope: Scope,
    wanted: v1.HistoryFilter,
) -> list[IndexEntry]:
    """Newest first. As model.history.selects, without reading each report.

    `unsaved` is what the index had in memory before this call: what leaves it is in the store.
    """
    start = FIRST_SECOND * _NANOS
    end = (LAST_SECOND + 1) * _NANOS
    if wanted.HasField("start_time"):
        start = nanoseconds(wanted.start_time)
    if wanted.HasField("end_time"):
        end = nanoseconds(wanted.end_time)
    floor = max(floor, scope.past_until)
    found = set(unsaved)
    after: int | None = floor
    while after is not None:
        after, page = await committer.read(_page, scope.user, after, start // _NANOS, end // _NANOS)
        found.update(page)
    found = {entry for entry in found if entry.number > floor}
    for label, number, seconds, nanos, event in await committer.read(Store.uploads, scope.user):
        found.add(IndexEntry(seconds * _NANOS + nanos, number, event, True, label))
    if not scope.is_whole:
        found = {entry for entry in found if not scope.hides(entry.time / _NANOS)}
    triggers = set(wanted.triggers)
    off_network_only = wanted.off_network_only
    chosen = [
        entry
        for entry in found
        if start <= entry.time <= end and (not triggers or entry.trigger in triggers)
        if entry.off_network or not off_network_only
    ]
    chosen.sort(key=lambda entry: entry[:2], reverse=True)
    return chosen[: wanted.max_reports or None]


def _page(
    store: Store, user: str, after: int, start: int, end: int
) -> tuple[int | None, list[IndexEntry]]:
    key, bucket = locate(user)
    rows = store.marks(bucket, after, start, end)
    return rows[-1][0] if rows else None, [m for _, data in rows for m in entries_in(data, key)]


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
