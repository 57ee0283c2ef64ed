"""What makes a location and a report valid (TS 23.280 table 10.9.2.2-4, note 4)."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sized
from typing import Any

from google.protobuf.message import Message

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical_field
from mcgw.model.times import check_timestamp, nanoseconds

MAX_LIST = 64
MAX_SERVICE_IDS = 8
MAX_TEXT_BYTES = 128

#: The fields of Location that make up each element.
ELEMENT_FIELDS: Mapping[v1.Element.ValueType, tuple[str, ...]] = {
    v1.ELEMENT_POINT: ("point", "precision_metres"),
    v1.ELEMENT_ACCURACY: ("horizontal_accuracy_metres", "vertical_accuracy_metres"),
    v1.ELEMENT_SPEED: ("speed_metres_per_second",),
    v1.ELEMENT_BEARING: ("bearing_degrees",),
    v1.ELEMENT_ALTITUDE: ("altitude_metres",),
    v1.ELEMENT_ECGI: ("ecgi",),
    v1.ELEMENT_NCGI: ("ncgi",),
    v1.ELEMENT_MBMS_SAIS: ("mbms_sais",),
    v1.ELEMENT_NEIGHBOUR_CELLS: ("neighbour_ecgis", "neighbour_ncgis"),
}

#: The closed range of each number of a Location.
LARGEST = math.nextafter(math.inf, 0)
RANGES: Mapping[str, tuple[float, float, str]] = {
    "horizontal_accuracy_metres": (0, LARGEST, "finite, and 0 or more"),
    "vertical_accuracy_metres": (0, LARGEST, "finite, and 0 or more"),
    "speed_metres_per_second": (0, LARGEST, "finite, and 0 or more"),
    "precision_metres": (0, LARGEST, "finite, and 0 or more"),
    "bearing_degrees": (0, math.nextafter(360, 0), "from 0 up to but not 360"),
    "altitude_metres": (-LARGEST, LARGEST, "finite"),
}

#: A cell is written as six decimal digits, and then so many binary ones.
CELL_BITS = {"ecgi": 28, "ncgi": 36, "neighbour_ecgis": 28, "neighbour_ncgis": 36}
is_ecgi, is_ncgi = (re.compile(f"[0-9]{{6}}[01]{{{bits}}}").fullmatch for bits in (28, 36))
_LISTS = ("functional_aliases", "groups", "service_ids", "trigger_ids")
_has_control = re.compile("[\x00-\x1f\x7f-\x9f]").search


def check_text(text: str, field: str) -> None:
    if len(text.encode()) > MAX_TEXT_BYTES:
        raise FieldError(field, f"is longer than {MAX_TEXT_BYTES} bytes")
    if _has_control(text):
        raise FieldError(field, "holds a control character")


def is_text(text: str) -> bool:
    return len(text.encode()) <= MAX_TEXT_BYTES and not _has_control(text)


def check_count(items: Sized, field: str, most: int = MAX_LIST) -> None:
    if len(items) > most:
        raise FieldError(field, f"has more than {most} entries")


def check_point(point: v1.Point, field: str) -> None:
    if not (point.HasField("latitude") and -90 <= point.latitude <= 90):
        raise FieldError(f"{field}.latitude", "is required, and must be from -90 to 90")
    if not (point.HasField("longitude") and -180 <= point.longitude <= 180):
        raise FieldError(f"{field}.longitude", "is required, and must be from -180 to 180")


def has_element(location: v1.Location) -> bool:
    """Whether it says anything beyond its time and accuracy."""
    return bool(
        location.HasField("point")
        or location.ecgi
        or location.ncgi
        or location.HasField("speed_metres_per_second")
        or location.HasField("bearing_degrees")
        or location.HasField("altitude_metres")
        or location.mbms_sais
        or location.neighbour_ecgis
        or location.neighbour_ncgis
    )


def fields_of(message: Message) -> dict[str, Any]:
    """The fields that are present. One call, where asking for each would be many."""
    return {field.name: value for field, value in message.ListFields()}


def check_location(location: v1.Location) -> Collection[str]:
    """Returns the names of its fields."""
    fields = fields_of(location)
    if "measure_time" not in fields:
        raise FieldError("measure_time", "is required")
    check_timestamp(fields["measure_time"], "measure_time")
    if "point" in fields:
        check_point(fields["point"], "point")
    elif not has_element(location):
        raise FieldError("point", "a location needs a point or another element")
    for field, value in fields.items():
        _check_side_value(field, value)
    return fields


def _check_side_value(field: str, value: Any) -> None:
    if bounds := RANGES.get(field):
        if not bounds[0] <= value <= bounds[1]:
            raise FieldError(field, f"must be {bounds[2]}")
    elif bits := CELL_BITS.get(field):
        cells = [value] if isinstance(value, str) else value
        check_count(cells, field)
        if not all(map(is_ecgi if "ecgi" in field else is_ncgi, cells)):
            raise FieldError(field, f"must be 6 decimal digits and then {bits} binary digits")
    elif field == "mbms_sais":
        check_count(value, field)
        if max(value) > 0xFFFF:
            raise FieldError(field, "must each be from 0 to 65535")


def check_report(report: v1.Report) -> tuple[Collection[str], list[Collection[str]]]:
    """Make the report's IDs canonical, or raise FieldError.

    Returns the names of its fields, and those of each location.
    """
    fields, found = fields_of(report), []
    if (user := canonical_field(given := fields.get("user", ""), "user")) != given:
        report.user = user
    if "locations" not in fields:
        raise FieldError("locations", "a report needs at least one")
    check_count(fields["locations"], "locations")
    for index, location in enumerate(fields["locations"][:]):
        try:
            found.append(check_location(location))
        except FieldError as error:
            raise error.within(f"locations[{index}]") from None
    for field, value in fields.items():
        if field == "ue_label":
            check_text(value, field)
        elif field in _LISTS:
            _check_list(field, value)
    return fields, found


def _check_list(field: str, value: Any) -> None:
    """One of a report's lists of IDs or names. Makes the IDs canonical."""
    check_count(value, field, MAX_SERVICE_IDS if field == "service_ids" else MAX_LIST)
    for index, each in enumerate(value):
        if field == "service_ids":
            each.id = canonical_field(each.id, f"{field}[{index}].id")
        elif field == "trigger_ids":
            check_text(each, f"{field}[{index}]")
        else:
            value[index] = canonical_field(each, f"{field}[{index}]")


def drop_bad_values(location: v1.Location) -> list[FieldError]:
    """Clear each side value that is not valid, so that it does not cost the point.

    Returns what was wrong with them. The time and the point are left for `check_location`.
    """
    dropped = []
    for field, value in fields_of(location).items():
        try:
            _check_side_value(field, value)
        except FieldError as error:
            location.ClearField(field)  # type: ignore[arg-type]
            dropped.append(error.with_traceback(None))
    return dropped


def repair_report(report: v1.Report) -> list[FieldError]:
    """Take out of a report all that is not valid and can be spared. Returns what was wrong.

    A bad location goes only if a good one is left. `check_report` says whether that was enough.
    """
    dropped = []
    bad = {}
    for index, location in enumerate(report.locations):
        dropped += [error.within(f"locations[{index}]") for error in drop_bad_values(location)]
        try:
            check_location(location)
        except FieldError as error:
            bad[index] = error.within(f"locations[{index}]")
    if len(bad) == len(report.locations):
        return dropped
    for index in reversed(bad):
        del report.locations[index]
    dropped += bad.values()
    for field in _LISTS:
        try:
            _check_list(field, getattr(report, field))
        except FieldError as error:
            report.ClearField(field)  # type: ignore[arg-type]
            dropped.append(error.with_traceback(None))
    return dropped


def newest_location(report: v1.Report) -> v1.Location:
    """The location that was measured last. Of several with that time, the last in the list."""
    locations = report.locations
    if len(locations) == 1:
        return locations[0]
    return max(reversed(locations), key=lambda each: nanoseconds(each.measure_time))


def last_point(report: v1.Report) -> v1.Location | None:
    """As `newest_location`, among those that have a point."""
    located = [each for each in reversed(report.locations) if each.HasField("point")]
    return max(located, key=lambda each: nanoseconds(each.measure_time), default=None)


def keep_locations(report: v1.Report, wanted: Callable[[v1.Location], bool]) -> bool:
    """Drop the others. Returns whether any is left."""
    for index in reversed(range(len(report.locations))):
        if not wanted(report.locations[index]):
            del report.locations[index]
    return bool(report.locations)


def keep_elements(location: v1.Location, elements: Collection[int]) -> None:
    """Clear every element that is not among these."""
    for element, fields in ELEMENT_FIELDS.items():
        if element not in elements:
            for field in fields:
                location.ClearField(field)  # type: ignore[arg-type]


def report_time(report: v1.Report) -> int:
    """The time of a report's newest location, in nanoseconds."""
    return max(nanoseconds(location.measure_time) for location in report.locations)
