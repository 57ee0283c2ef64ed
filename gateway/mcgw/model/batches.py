"""Checking a whole message of reports at a fraction of the cost of checking each.

Touching a protobuf field from Python costs more than parsing a report in C. So the message is
parsed again under other schemas. Protobuf merges the occurrences of a singular message field,
so declaring `reports` singular and every scalar repeated yields columns: all users, all
latitudes. Two more schemas count the locations and prove that each report has one; a column as
long as that count proves that its field is never missing. A fourth, with everything singular,
gathers the unknown fields of all reports in one place, and so shows whether there are any.

The columns can only prove a batch valid. Whenever they cannot, `check_report` judges each report,
so it alone defines what is wrong.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from mcgw import v1
from mcgw.model import locations
from mcgw.model.errors import FieldError
from mcgw.model.ids import MAX_ID_BYTES, canonical
from mcgw.model.locations import CELL_BITS, fields_of
from mcgw.model.times import FIRST_SECOND, LAST_SECOND

_Field = descriptor_pb2.FieldDescriptorProto
#: Up to this many reports, checking each is quicker.
_FEW = 2


@dataclass(slots=True)
class Batch:
    #: Each report's user, canonical unless the report is faulty.
    users: Sequence[str]
    #: What is wrong, by index.
    faults: dict[int, FieldError]
    #: The fields that some report has, and those that some location has.
    report_fields: set[str]
    location_fields: set[str]
    #: The triggering events that occur.
    triggers: set[int]
    #: Whether every location is known to have a point.
    all_points: bool
    #: Whether every report is known to have just one location.
    single: bool = False
    #: For each user, what the caller's `known` holds of them, or None.
    owners: Sequence[Any] = ()
    #: The columns of the points, if each report has just one.
    columns: Any = None
    #: Likewise, of the times of measurement.
    time_columns: Any = None
    #: What `inspect_and_repair` took out of reports that it kept, by index.
    repairs: Mapping[int, list[FieldError]] = dataclasses.field(default_factory=dict)

    def points(self) -> list[tuple[float, float]]:
        """Each report's latitude and longitude, or nothing if they are not at hand."""
        if self.columns is None:
            return []
        return list(zip(self.columns.latitude[:], self.columns.longitude[:], strict=True))

    def times(self) -> list[int]:
        """Where there are `points`: each report's time of measurement, in nanoseconds."""
        wholes = self.time_columns.seconds[:]
        parts = self.time_columns.nanos[:]
        if len(parts) != len(wholes):  # a zero leaves no trace in its column
            return []
        return [whole * 1_000_000_000 + part for whole, part in zip(wholes, parts, strict=True)]


#: What holds of any valid reports.
ANY_BATCH = Batch(
    users=(),
    faults={},
    report_fields=set(v1.Report.DESCRIPTOR.fields_by_name),
    location_fields=set(v1.Location.DESCRIPTOR.fields_by_name),
    triggers={-1},
    all_points=False,
)


def inspect_reports(message: Any, known: Mapping[str, object] | None = None) -> Batch:
    """As `check_report` on each of `message.reports`, and drops the whole message's unknown fields.

    The keys of `known` are canonical IDs.
    """
    reports, known = message.reports, known or {}
    if len(reports) <= _FEW:
        message.DiscardUnknownFields()
    elif batch := _from_columns(message, _without_unknown_fields(message), known):
        return batch
    batch = Batch([], {}, set(), set(), set(), True, True)
    users = []
    for index, report in enumerate(reports[:]):
        try:
            own, found = locations.check_report(report)
        except FieldError as error:
            batch.faults[index] = error.with_traceback(None)
            own, found = fields_of(report), [fields_of(each) for each in report.locations]
        users.append(report.user)
        batch.triggers.add(report.trigger)
        batch.report_fields.update(own)
        batch.single &= len(found) == 1
        for names in found:
            batch.location_fields.update(names)
            batch.all_points &= "point" in names
    batch.users, batch.owners = users, list(map(known.get, users))
    return batch


def inspect_and_repair(message: Any, known: Mapping[str, object] | None = None) -> Batch:
    """As `inspect_reports`, but a bad side value costs only itself."""
    batch = inspect_reports(message, known)
    if not batch.faults:
        return batch
    repairs = {index: locations.repair_report(message.reports[index]) for index in batch.faults}
    repaired = inspect_reports(message, known)
    # The first fault is the cause: what the repair has left may only lack something.
    repaired.faults = {index: batch.faults[index] for index in repaired.faults}
    repaired.repairs = {i: found for i, found in repairs.items() if i not in repaired.faults}
    return repaired


def _without_unknown_fields(message: Any) -> bytes:
    """In a column, one with a known number and another wire type would pass for a value."""
    data: bytes = message.SerializeToString()
    merged = _merging_schema(message.DESCRIPTOR).FromString(data)
    size = merged.ByteSize()
    merged.DiscardUnknownFields()
    if merged.ByteSize() != size:
        message.DiscardUnknownFields()
        data = message.SerializeToString()
    return data


def _from_columns(message: Any, data: bytes, known: Mapping[str, object]) -> Batch | None:
    reports = message.reports
    columns_type, each_report, all_locations = _schemas(message.DESCRIPTOR)
    try:
        columns = columns_type.FromString(data).reports
        count = len(all_locations.FromString(data).reports.locations)
        if not each_report.FromString(data).IsInitialized():
            return None
    except DecodeError:
        return None
    users, times, points = columns.user[:], columns.locations.measure_time, columns.locations.point
    if not (
        len(users) == len(reports) > count - locations.MAX_LIST
        and len(times.seconds) == len(points.latitude) == len(points.longitude) == count
    ):
        return None
    by_report, by_location = fields_of(columns), fields_of(columns.locations)
    owners = list(map(known.get, users))
    by_report["user"] = [] if all(owners) else [user for user in users if user not in known]
    for found, checks in ((by_report, _REPORT_CHECKS), (by_location, _LOCATION_CHECKS)):
        for name, values in found.items():
            if name not in checks or not checks[name](values):
                return None
    for name, most in _REPORT_LISTS.items():
        if name in by_report:
            counts = list(map(len, map(attrgetter(name), reports)))
            # An empty ID in a ServiceId leaves no trace in its column.
            whole = name != "service_ids" or sum(counts) == len(columns.service_ids.id)
            if max(counts) > most or not whole:
                return None
    for name in _LOCATION_LISTS:
        if len(by_location.get(name, ())) > locations.MAX_LIST and any(
            len(getattr(location, name)) > locations.MAX_LIST
            for report in reports
            for location in report.locations
        ):
            return None
    triggers = set(columns.trigger[:])
    single = count == len(users)
    fields = set(by_report), set(by_location)
    if not single:
        return Batch(users, {}, *fields, triggers, True, single, owners)
    return Batch(users, {}, *fields, triggers, True, single, owners, points, times)


def _within(low: float, high: float) -> Callable[[Any], bool]:
    floored, capped = low > -locations.LARGEST, high < locations.LARGEST

    def check(column: Any) -> bool:
        values = column[:]
        # The sum shows NaN, which passes min and max, and infinity.
        return not values or (
            math.isfinite(sum(values))
            and (not floored or low <= min(values))
            and (not capped or max(values) <= high)
        )

    return check


def _cells(bits: int) -> Callable[[Any], bool]:
    """For a column that is read as bytes."""
    width = 6 + bits

    def check(column: Any) -> bool:
        cells = column[:]
        joined = b",".join(cells) + b","
        rest = joined.translate(None, b"01")
        heads = b"".join([joined[place :: width + 1] for place in range(6)])
        # Apart from the commas, each in its place, all that is no bit lies in the heads.
        return (
            joined[width :: width + 1] == b"," * len(cells)
            and len(joined) == (width + 1) * len(cells)
            and heads.isdigit()
            and len(rest) == len(cells) + len(heads.translate(None, b"01"))
        )

    return check


def _is_canonical(text: str) -> bool:
    try:
        return canonical(text) == text
    except ValueError:
        return False


# The commonest canonical IDs, a line each. Others are judged one by one.
_plain_lines = re.compile(
    r"(?:sips?:[A-Za-z0-9._-]++@[a-z0-9-]++(?:\.[a-z0-9-]++)*+\n)*+"
).fullmatch


def _ids(column: Any) -> bool:
    if not (ids := column[:]):
        return True
    lines = "\n".join(ids) + "\n"
    if _plain_lines(lines) and lines.count("\n") == len(ids):
        return max(map(len, ids)) <= MAX_ID_BYTES
    return all(map(_is_canonical, set(ids)))


def _texts(column: Any) -> bool:
    texts = set(column[:])
    joined = "".join(texts)
    if joined.isascii() and joined.isprintable():
        return max(map(len, texts)) <= locations.MAX_TEXT_BYTES
    return all(map(locations.is_text, texts))


def _anything(column: Any) -> bool:
    return True


_seconds, _nanos = _within(FIRST_SECOND, LAST_SECOND), _within(0, 999_999_999)
_latitudes, _longitudes = _within(-90, 90), _within(-180, 180)

_REPORT_CHECKS: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("user", "functional_aliases", "groups"), _ids),
    **dict.fromkeys(("ue_label", "trigger_ids"), _texts),
    **dict.fromkeys(("locations", "trigger", "emergency", "last_known", "off_network"), _anything),
    "emergency_unstated": _anything,
    "reporting_id": _ids,
    "service_ids": lambda columns: _ids(columns.id),
}
_LOCATION_CHECKS: dict[str, Callable[[Any], bool]] = {
    **{name: _within(low, high) for name, (low, high, _) in locations.RANGES.items()},
    **{name: _cells(bits) for name, bits in CELL_BITS.items()},
    "measure_time": lambda times: _seconds(times.seconds) and _nanos(times.nanos),
    "point": lambda points: _latitudes(points.latitude) and _longitudes(points.longitude),
    "mbms_sais": _within(0, 0xFFFF),
    "time_estimated": _anything,
}
_REPORT_LISTS = {
    **dict.fromkeys(("functional_aliases", "groups", "trigger_ids"), locations.MAX_LIST),
    "service_ids": locations.MAX_SERVICE_IDS,
}
_LOCATION_LISTS = ("mbms_sais", "neighbour_ecgis", "neighbour_ncgis")

_ONE, _MANY, _NEEDED = _Field.LABEL_OPTIONAL, _Field.LABEL_REPEATED, _Field.LABEL_REQUIRED


@cache
def _schemas(descriptor: Any) -> tuple[Any, Any, Any]:
    reports = [descriptor.fields_by_name["reports"]]
    assert reports[0].message_type is v1.Report.DESCRIPTOR
    each_report = {"reports": _MANY, "locations": _NEEDED}
    all_locations = {"reports": _ONE, "locations": _MANY}
    return (
        _schema(reports, lambda field: _ONE if field.message_type else _MANY, CELL_BITS),
        _schema(reports, lambda field: each_report.get(field.name), {"locations"}),
        _schema(reports, lambda field: all_locations.get(field.name), {"locations"}),
    )


@cache
def _merging_schema(descriptor: Any) -> Any:
    """A list of numbers is written packed, so it must stay a list."""
    delimited = (_Field.TYPE_MESSAGE, _Field.TYPE_STRING, _Field.TYPE_BYTES)
    return _schema(
        descriptor.fields,
        lambda field: _MANY if field.is_repeated and field.type not in delimited else _ONE,
        (),
    )


def _schema(outer: Any, label_of: Callable[[Any], Any], as_bytes: Container[str]) -> Any:
    """A class that reads the fields `outer` with other labels. Fields with none are left out."""
    file = descriptor_pb2.FileDescriptorProto(name="view.proto", syntax="proto2")

    def add(fields: Any) -> str:
        message = file.message_type.add(name=f"View{len(file.message_type)}")
        for field in fields:
            if label := label_of(field):
                made = message.field.add(name=field.name, number=field.number, label=label)
                made.type = _Field.TYPE_INT32 if field.enum_type else field.type
                if field.name in as_bytes:
                    made.type = _Field.TYPE_BYTES
                elif field.message_type:
                    made.type_name = f".{add(field.message_type.fields)}"
        return message.name

    name = add(outer)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return GetMessageClass(pool.FindMessageTypeByName(name))
