"""What the store holds: one ordered log, and the records that its changes add up to.

Each report and each change has a position of its own in the log, counted from 1 with no holes.
The numbers and names here are part of the stored format.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

from google.protobuf.message import Message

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
#: A JSON list of radio events.
RADIO_EVENTS = 6

#: The kinds of record whose deleted entries are kept for a while, so that a replay can tell who
#: belonged to what when a report came.
KINDS_WITH_PAST = frozenset({"alias", "group", "holder", "user"})

#: Of a table, as the database gives it.
Row = Sequence[Any]
#: What JSON can hold.
Json: TypeAlias = bool | float | str | Sequence["Json"] | Mapping[str, "Json"] | None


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
    #: When it was stored, in Unix seconds.
    time: float


class Change(NamedTuple):
    """Sets one record, or deletes it if `value` is None.

    A change never depends on what is stored, so processes need no lock to make one.
    """

    kind: str
    subject: str
    name: str = ""
    value: Json = None
    #: Also deletes the subject's other records.
    alone: bool = False


def changes_in(entry: LogEntry) -> list[Change]:
    return [Change(*each) for each in json.loads(entry.data)]


class RadioEvent(NamedTuple):
    """Something that a radio did, other than a live report.

    raised, ended: an emergency. lost, connected: its link. stored: it holds reports from off the
    network. uploaded: it has sent some, of which `report` is the newest.
    """

    what: Literal["raised", "ended", "lost", "connected", "stored", "uploaded"]
    user: str
    label: str
    #: For `raised`: when, by the radio's clock, in nanoseconds; and the TriggerEvent.
    time: int = 0
    trigger: int = 0
    #: For `uploaded`: a Report, in hexadecimal.
    report: str = ""
    #: For `raised` and `ended`: as in Report.
    reporting_id: str = ""


def radio_events_in(entry: LogEntry) -> list[RadioEvent]:
    return [RadioEvent(*each) for each in json.loads(entry.data)]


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


def radio_events_part(events: Sequence[RadioEvent]) -> Part:
    return Part(RADIO_EVENTS, len(events), json.dumps(events, separators=(",", ":")).encode())


def signal_part(kind: int, address: str, message: Message) -> Part:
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
    """What one bucket of users has added to the index, and the state of its radios."""

    bucket: int
    through: int
    #: The range of the times of measurement in `marks`, in seconds.
    earliest: int
    newest: int
    marks: bytes
    latest: bytes
    statuses: bytes


class Snapshot(NamedTuple):
    head: int
    #: Kind, subject, name, the position that created it, and value.
    records: list[Row]
    #: Of deleted records: kind, subject, name, since, the position that deleted it, and value.
    past: list[Row]
    #: Bucket, the position that it is complete up to, and its latest positions.
    latest: list[Row]
    #: By bucket, the statuses of its radios.
    statuses: dict[int, bytes]


class Batch(NamedTuple):
    """Parts to leave out if the sender's sequence number is stored already."""

    sender: str
    sequence: int
    parts: Sequence[Part]


@dataclass(slots=True)
class Write:
    """Stored whole or not at all."""

    changes: list[Change] = field(default_factory=list)
    batch: Batch | None = None
    parts: Sequence[Part] = ()
    uploads: Sequence[Upload] = ()
    segments: Sequence[IndexSegment] = ()

    def __bool__(self) -> bool:
        return bool(self.changes or self.batch or self.parts or self.uploads or self.segments)
