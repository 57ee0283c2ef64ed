"""Tracks in GPX 1.0 and 1.1, with times that a radio can replay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC
from itertools import accumulate, pairwise
from pathlib import Path

import gpxpy
from gpxpy.gpx import GPX, GPXException, GPXRoutePoint, GPXTrackPoint, GPXWaypoint
from lxml import etree

from mcgw.formats.safe_xml import local_name, parse_xml
from mcgw.formats.text import read_bytes
from mcgw.model.errors import BadFileError, printable

MAX_BYTES = 32 << 20

#: A longer pause between two recorded points is taken for the start of another outing.
_LONGEST_PAUSE_SECONDS = 3600
#: Made-up times: this speed, with each step kept within these bounds.
_METRES_A_SECOND = 10
_STEP_SECONDS = (1, 60)
_GPS_BEGAN = 1980

_POINTS = ("trkpt", "rtept", "wpt")
_KEPT = frozenset({"trk", "trkseg", "rte", "ele", "time", *_POINTS})

_Point = GPXTrackPoint | GPXRoutePoint | GPXWaypoint


@dataclass(frozen=True)
class TrackPoint:
    latitude: float
    longitude: float
    altitude_metres: float | None
    #: From the first point. It never decreases.
    offset_seconds: float


def read_track(path: Path) -> list[TrackPoint]:
    """All tracks of a file, joined in order; failing that its routes, or else its waypoints."""
    document = _parse(path)
    points: Sequence[_Point] = (
        [point for track in document.tracks for part in track.segments for point in part.points]
        or [point for route in document.routes for point in route.points]
        or document.waypoints
    )
    if not points:
        raise BadFileError(f"{path}: holds no track, route or waypoint")
    return [
        TrackPoint(point.latitude, point.longitude, point.elevation, offset)
        for point, offset in zip(points, _offsets(points), strict=True)
    ]


def _parse(path: Path) -> GPX:
    """gpxpy gets only what a replay needs, so that it sees no DTD and trips on no extension."""
    root = parse_xml(read_bytes(path, MAX_BYTES), path)
    if local_name(root).lower() != "gpx":
        raise BadFileError(f"{path}: is not GPX: its root is <{printable(local_name(root), 40)}>")
    bare = etree.Element("gpx", version="1.1")
    pending = [(root, bare)]
    while pending:
        source, target = pending.pop()
        for child in source:
            name, text = local_name(child).lower(), (child.text or "").strip()
            if name not in _KEPT or (name in ("ele", "time") and not text):
                continue
            copy = etree.SubElement(target, name)
            place = f"{path}: line {child.sourceline}"
            if name in _POINTS:
                copy.set("lat", _number(child.get("lat"), 90, f"{place}: lat"))
                copy.set("lon", _number(child.get("lon"), 180, f"{place}: lon"))
            if name == "ele":
                copy.text = _number(text, 100_000, f"{place}: ele")
            elif name == "time":
                copy.text = text.upper()
            else:
                pending.append((child, copy))
    try:
        return gpxpy.parse(etree.tostring(bare, encoding="unicode"))
    except GPXException as error:
        raise BadFileError(f"{path}: is not valid GPX: {printable(str(error))}") from None


def _number(text: str | None, most: int, place: str) -> str:
    if text is None:
        raise BadFileError(f"{place} is missing")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not -most <= value <= most:
        cure = f"must be a number from -{most} to {most}, with a point for decimals"
        raise BadFileError(f"{place} '{printable(text, 40)}' {cure}")
    return repr(value)


def _offsets(points: Sequence[_Point]) -> list[float]:
    """Steps are made up from distance, then fitted to the recorded times wherever those hold."""
    shortest, longest = _STEP_SECONDS
    steps = [
        min(max((a.distance_2d(b) or 0) / _METRES_A_SECOND, shortest), longest)
        for a, b in pairwise(points)
    ]
    timed = [
        (index, time.replace(tzinfo=time.tzinfo or UTC).timestamp())
        for index, point in enumerate(points)
        if (time := point.time) and time.year >= _GPS_BEGAN
    ]
    if len({time for _, time in timed}) > 1:  # else the recorder's clock stood still
        for (first, start), (last, end) in pairwise(timed):
            if 0 <= end - start <= _LONGEST_PAUSE_SECONDS:
                total = sum(steps[first:last])
                steps[first:last] = [step / total * (end - start) for step in steps[first:last]]
    return [round(offset, 6) for offset in accumulate(steps, initial=0.0)]
