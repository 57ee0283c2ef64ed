"""What makes a location and a report valid (TS 23.280 table 10.9.2.2-4, note 4)."""

import math
import re
from collections.abc import Collection, Mapping, Sized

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

is_ecgi = re.compile("[0-9]{6}[01]{28}").fullmatch
is_ncgi = re.compile("[0-9]{6}[01]{36}").fullmatch
_has_control = re.compile("[\x00-\x1f\x7f-\x9f]").search


def check_text(text: str, field: str) -> None:
    if len(text.encode()) > MAX_TEXT_BYTES:
        raise FieldError(field, f"is longer than {MAX_TEXT_BYTES} bytes")
    if _has_control(text):
        raise FieldError(field, "holds a control character")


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


def check_location(location: v1.Location) -> None:
    if not location.HasField("measure_time"):
        raise FieldError("measure_time", "is required")
    check_timestamp(location.measure_time, "measure_time")
    if location.HasField("point"):
        check_point(location.point, "point")
    elif not has_element(location):
        raise FieldError("point", "a location needs a point or another element")
    for field, (low, high, words) in RANGES.items():
        if not low <= getattr(location, field) <= high:
            raise FieldError(field, f"must be {words}")
    for field, is_cell, bits in (("ecgi", is_ecgi, 28), ("ncgi", is_ncgi, 36)):
        serving, neighbours = getattr(location, field), getattr(location, f"neighbour_{field}s")
        shape = f"must be 6 decimal digits and then {bits} binary digits"
        if serving and not is_cell(serving):
            raise FieldError(field, shape)
        check_count(neighbours, f"neighbour_{field}s")
        if not all(map(is_cell, neighbours)):
            raise FieldError(f"neighbour_{field}s", shape)
    check_count(location.mbms_sais, "mbms_sais")
    if max(location.mbms_sais, default=0) > 0xFFFF:
        raise FieldError("mbms_sais", "must each be from 0 to 65535")


def check_report(report: v1.Report) -> None:
    """Make the report's IDs canonical, or raise FieldError."""
    report.user = canonical_field(report.user, "user")
    if not report.locations:
        raise FieldError("locations", "a report needs at least one")
    check_count(report.locations, "locations")
    for index, location in enumerate(report.locations):
        try:
            check_location(location)
        except FieldError as error:
            raise error.within(f"locations[{index}]") from None
    check_text(report.ue_label, "ue_label")
    for field, ids in (
        ("functional_aliases", report.functional_aliases),
        ("groups", report.groups),
    ):
        check_count(ids, field)
        for index, text in enumerate(ids):
            ids[index] = canonical_field(text, f"{field}[{index}]")
    check_count(report.service_ids, "service_ids", MAX_SERVICE_IDS)
    for index, service_id in enumerate(report.service_ids):
        service_id.id = canonical_field(service_id.id, f"service_ids[{index}].id")
    check_count(report.trigger_ids, "trigger_ids")
    for index, text in enumerate(report.trigger_ids):
        check_text(text, f"trigger_ids[{index}]")


def keep_elements(location: v1.Location, elements: Collection[int]) -> None:
    """Clear every element that is not among these."""
    for element, fields in ELEMENT_FIELDS.items():
        if element not in elements:
            for field in fields:
                location.ClearField(field)  # type: ignore[arg-type]


def report_time(report: v1.Report) -> int:
    """The time of a report's newest location, in nanoseconds."""
    return max(nanoseconds(location.measure_time) for location in report.locations)
