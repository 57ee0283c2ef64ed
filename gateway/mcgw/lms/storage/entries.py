"""What the store holds: one ordered log, and the records that its changes add up to.

Each report and each change has a position of its own in the log, counted from 1 with no holes.
The numbers and names here are part of the stored format.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.locations import report_time

#: A ReportBatch.
REPORTS = 1
#: A JSON list of changes.
CHANGES = 2
#: From one process to another: an address, a line feed, and a message. They matter only when new.
QUERIES = 3
ANSWERS = 4
HISTORY_CANCEL = 5


class StoreError(CallError):
    """The store cannot be used just now. `why` is for the operator alone."""

    def __init__(self, why: str) -> None:
        text = "the LMS cannot use its store just now: try again"
        super().__init__("UNAVAILABLE", "STORE_UNAVAILABLE", text)
        self.why = why


class LogEntry(NamedTuple):
    first: int
    last: int
    kind: int
    data: bytes


class Change(NamedTuple):
    """Sets one record, or deletes it if `value` is None.

    A change never depends on what is stored, so processes need no lock to make one.
    """

    kind: str
    subject: str
    name: str = ""
    value: Any = None
    #: Also deletes the subject's other records.
    alone: bool = False


def changes_in(entry: LogEntry) -> list[Change]:
    return [Change(*each) for each in json.loads(entry.data)]


class Fix(NamedTuple):
    """One report, with what routing needs to know of it."""

    position: int
    user: str
    label: str
    #: Of measurement, in nanoseconds.
    time: int
    emergency: bool
    data: bytes


def fix_of(position: int, report: v1.Report) -> Fix:
    locations = report.locations
    if len(locations) == 1:
        measured = locations[0].measure_time
        time = measured.seconds * 1_000_000_000 + measured.nanos
    else:
        time = report_time(report)
    data = report.SerializeToString()
    return Fix(position, report.user, report.ue_label, time, report.emergency, data)


class Part(NamedTuple):
    """An entry that has no position yet."""

    kind: int
    size: int
    data: bytes


def reports_part(batch: v1.ReportBatch) -> Part:
    return Part(REPORTS, len(batch.reports), batch.SerializeToString())


def signal_part(kind: int, address: str, message: Any) -> Part:
    return Part(kind, 1, address.encode() + b"\n" + message.SerializeToString())


class Upload(NamedTuple):
    """A report that a radio had stored."""

    user: str
    label: str
    number: int
    seconds: int
    nanos: int
    trigger: int
    data: bytes


class IndexSegment(NamedTuple):
    """What one bucket of users has added to the index, and its latest positions."""

    bucket: int
    through: int
    #: The range of the times of measurement in `marks`, in seconds.
    earliest: int
    newest: int
    marks: bytes
    latest: bytes


@dataclass(slots=True)
class Write:
    """Stored whole or not at all."""

    changes: list[Change] = field(default_factory=list)
    #: A sender, its sequence number, and reports to leave out if that number is stored already.
    batch: tuple[str, int, Part] | None = None
    parts: Sequence[Part] = ()
    uploads: Sequence[Upload] = ()
    shelves: Sequence[IndexSegment] = ()

    def __bool__(self) -> bool:
        return bool(self.changes or self.batch or self.parts or self.uploads or self.shelves)
