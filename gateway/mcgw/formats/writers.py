"""Reports as JSON Lines, GeoJSON, GPX or CSV, written as they come.

Each report is flushed at once. Leaving the `with` block, by an exception too, completes the file.
"""

import csv
import json
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from types import TracebackType
from typing import Any, Self, TextIO
from xml.sax.saxutils import escape

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from mcgw import v1
from mcgw.model.errors import printable
from mcgw.model.times import seconds, timestamp

FORMATS = ("jsonl", "geojson", "gpx", "csv")


class Writer:
    #: How many locations this format could not show, for want of a point.
    without_point = 0

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __enter__(self) -> Self:
        self._begin()
        self._stream.flush()
        return self

    def write(self, report: v1.Report) -> None:
        self._report(report)
        self._stream.flush()

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        # If the stream itself has failed, the first error is the one to tell.
        with suppress(*([OSError] if kind else [])):
            self._end()
            self._stream.flush()

    def _begin(self) -> None:
        pass

    def _report(self, report: v1.Report) -> None:
        raise NotImplementedError

    def _end(self) -> None:
        pass


def open_writer(format: str, text_stream: TextIO) -> Writer:
    """A context manager with `write(report)`. It leaves the stream open."""
    kinds = {"jsonl": _JsonLines, "geojson": _GeoJson, "gpx": _Gpx, "csv": _Csv}
    return kinds[format](text_stream)


def _as_dict(message: Message) -> dict[str, Any]:
    return MessageToDict(message, preserving_proto_field_name=True)


def _flat(report: v1.Report) -> Iterator[dict[str, Any]]:
    """For each location, its fields together with those of its report."""
    common: dict[str, Any] = {
        "user": report.user,
        "emergency": report.emergency,
        **_as_dict(report),
    }
    for location in common.pop("locations", [{}]):
        yield common | location


def _decimal(number: float) -> str:
    """Every digit, and no exponent."""
    return format(Decimal(repr(number)), "f")


class _JsonLines(Writer):
    def _report(self, report: v1.Report) -> None:
        self._stream.write(json.dumps(_as_dict(report)) + "\n")


class _GeoJson(Writer):
    """One Feature a location. Without a point its geometry is null (RFC 7946 3.2)."""

    def _begin(self) -> None:
        self._stream.write('{"type": "FeatureCollection", "features": [')
        self._comma = ""

    def _report(self, report: v1.Report) -> None:
        for properties in _flat(report):
            geometry = None
            if point := properties.pop("point", None):
                position = [point["longitude"], point["latitude"]]
                if "altitude_metres" in properties:
                    position.append(properties["altitude_metres"])
                geometry = {"type": "Point", "coordinates": position}
            if report.emergency:
                properties["marker-color"] = "#d00000"  # simplestyle, which web maps honour
            feature = {"type": "Feature", "geometry": geometry, "properties": properties}
            self._stream.write(f"{self._comma}\n{json.dumps(feature)}")
            self._comma = ","

    def _end(self) -> None:
        self._stream.write("\n]}\n")


class _Gpx(Writer):
    """One waypoint a location, and at the end a track for each radio with several.

    Radios interleave and history comes newest first, so tracks cannot be written sooner.
    """

    def _begin(self) -> None:
        self._stream.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<gpx version="1.1" creator="mcgw" xmlns="http://www.topografix.com/GPX/1/1">\n'
        )
        #: By radio: time, latitude, longitude and altitude (or NaN) of each point, end to end.
        self._tracks: dict[str, array[float]] = {}

    def _report(self, report: v1.Report) -> None:
        radio = f"{report.user} ({report.ue_label})" if report.ue_label else report.user
        name = _xml_text(f"EMERGENCY {radio}" if report.emergency else radio)
        for location, fields in zip(report.locations, _flat(report), strict=False):
            if not location.HasField("point"):
                self.without_point += 1
                comment = f"no point for {name}: {json.dumps(fields)}".replace("--", "-\\u002d")
                self._stream.write(f"<!-- {comment} -->\n")
                continue
            altitude = fields.get("altitude_metres", float("nan"))
            point = location.point
            fix = (seconds(location.measure_time), point.latitude, point.longitude, altitude)
            self._tracks.setdefault(radio, array("d")).extend(fix)
            rest = (f"{key}={_text(value)}" for key, value in fields.items() if key not in _IN_GPX)
            details = f"<name>{name}</name>"
            if description := _xml_text(", ".join(rest)):
                details += f"<desc>{description}</desc>"
            if report.emergency:
                details += "<sym>Danger Area</sym><type>emergency</type>"
            self._stream.write(_gpx_point("wpt", details, *fix))

    def _end(self) -> None:
        for radio, numbers in self._tracks.items():
            fixes = sorted(zip(*[iter(numbers)] * 4, strict=True), key=lambda fix: fix[0])
            if len(fixes) > 1:
                self._stream.write(f"<trk><name>{_xml_text(radio)}</name><trkseg>\n")
                self._stream.writelines(_gpx_point("trkpt", "", *fix) for fix in fixes)
                self._stream.write("</trkseg></trk>\n")
        self._stream.write("</gpx>\n")


_IN_GPX = frozenset({"user", "ue_label", "emergency", "point", "altitude_metres", "measure_time"})


def _gpx_point(tag: str, details: str, *fix: float) -> str:
    time, latitude, longitude, altitude = fix
    longitude = -180.0 if longitude == 180 else longitude  # GPX stops short of 180
    height = f"<ele>{_decimal(altitude)}</ele>" if altitude == altitude else ""
    return (
        f'<{tag} lat="{_decimal(latitude)}" lon="{_decimal(longitude)}">{height}'
        f"<time>{timestamp(time).ToJsonString()}</time>{details}</{tag}>\n"
    )


def _xml_text(text: str) -> str:
    """In ASCII, so that it is right whatever the stream's encoding."""
    return escape(printable(text, 1 << 16)).encode("ascii", "xmlcharrefreplace").decode()


def _text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    if isinstance(value, dict):
        return "=".join(map(_text, value.values()))
    if isinstance(value, bool):
        return str(value).lower()
    return _decimal(value) if isinstance(value, float) else str(value)


CSV_COLUMNS = (
    *("user", "measure_time", "latitude", "longitude", "emergency", "trigger", "ue_label"),
    *("horizontal_accuracy_metres", "altitude_metres", "vertical_accuracy_metres"),
    *("speed_metres_per_second", "bearing_degrees", "precision_metres"),
    *("ecgi", "ncgi", "mbms_sais", "neighbour_ecgis", "neighbour_ncgis"),
    *("time_estimated", "last_known", "off_network"),
    *("functional_aliases", "groups", "service_ids", "trigger_ids"),
)
_FLAGS = dict.fromkeys(("time_estimated", "last_known", "off_network"), False)
# Where a formula could begin: at the start, or after a semicolon, at which some locales split.
_FORMULA = re.compile("(^|;)(?=[ \"]*[-=+@'\uff0b\uff0d\uff1d\uff20])")
# What a spreadsheet would turn into another number or a date: 007, 1-2, 1e5, a cell identity.
_is_mangled = re.compile(r"(?![1-9]\d{0,10}$|0$)\d[\d.,/:eE+%-]*").fullmatch


class _Csv(Writer):
    """One row a location."""

    def _begin(self) -> None:
        self._rows = csv.writer(self._stream, lineterminator="\n")
        self._rows.writerow(CSV_COLUMNS)

    def _report(self, report: v1.Report) -> None:
        for fields in _flat(report):
            cells = _FLAGS | fields | fields.get("point", {})
            self._rows.writerow(_cell(cells.get(column, "")) for column in CSV_COLUMNS)


def _cell(value: Any) -> str:
    """An apostrophe keeps text as text in a spreadsheet. Numbers need none, negative or not."""
    if isinstance(value, float):
        return _decimal(value)
    text = printable(_text(value), 1 << 16)
    return f"'{text}" if _is_mangled(text) else _FORMULA.sub(r"\1'", text)
