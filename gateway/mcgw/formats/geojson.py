"""Areas in GeoJSON (RFC 7946). An area decides what is shared, so what is doubtful is refused."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from mcgw.formats.safe_json import parse_values
from mcgw.formats.text import read_text
from mcgw.model.errors import BadFileError, printable
from mcgw.model.geometry import Region, Ring, flatten

MAX_BYTES = 16 << 20

_MEMBERS = {"featurecollection": "features", "geometrycollection": "geometries"}
_NO_SURFACE = ("point", "multipoint", "linestring", "multilinestring")
_EXPORT = "export it in WGS 84 (EPSG:4326)"
# WGS 84 under its names, and ETRS89, which is within a metre of it.
_is_degrees = re.compile(r"(?:CRS:?84h?|\b(?:4326|4979|4258))$", re.IGNORECASE).search


class _Fault(Exception):
    def __init__(self, place: str, text: str) -> None:
        super().__init__(f"{place.lstrip('.')}: {text}" if place else text)


def read_area(path: Path) -> Region:
    """The union of all polygons of a geometry, a Feature or a FeatureCollection."""
    values = parse_values(read_text(path, MAX_BYTES), path)
    try:
        polygons = [polygon for value in values for polygon in _polygons(value, "")]
    except _Fault as fault:
        raise BadFileError(f"{path}: {printable(str(fault))}") from None
    except RecursionError:
        raise BadFileError(f"{path}: is nested too deeply") from None
    if not polygons:
        raise BadFileError(f"{path}: the area is empty: draw at least one polygon")
    return Region(polygons)


def area_geometry(region: Region) -> dict[str, Any]:
    """A Polygon or MultiPolygon, cut at the antimeridian and wound as RFC 7946 3.1.6 asks."""
    import shapely

    parts = shapely.get_parts(shapely.intersection(region.shape, shapely.box(-180, -90, 180, 90)))
    polygons = [part for part in parts if isinstance(part, shapely.Polygon)]
    whole = polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)
    # No edge may be so long that its short way round is the other way.
    outline = shapely.orient_polygons(shapely.segmentize(whole, 120))
    geometry: dict[str, Any] = json.loads(shapely.to_geojson(outline))
    return geometry


def _polygons(value: Any, place: str) -> Iterator[list[Ring]]:
    if not isinstance(value, dict) or not isinstance(value.get("type"), str):
        raise _Fault(place, 'is not GeoJSON: it needs an object with a "type", such as "Polygon"')
    _check_crs(value.get("crs"), f"{place}.crs")
    kind = value["type"].strip().lower()
    if kind in _MEMBERS:
        place = f"{place}.{_MEMBERS[kind]}"
        for index, member in enumerate(_list(value.get(_MEMBERS[kind]), place)):
            yield from _polygons(member, f"{place}[{index}]")
    elif kind == "feature":
        if "geometry" not in value:
            raise _Fault(f"{place}.geometry", "is missing")
        if value["geometry"] is not None:
            yield from _polygons(value["geometry"], f"{place}.geometry")
    elif kind == "polygon":
        yield _polygon(value.get("coordinates"), f"{place}.coordinates")
    elif kind == "multipolygon":
        for index, rings in enumerate(_list(value.get("coordinates"), f"{place}.coordinates")):
            yield _polygon(rings, f"{place}.coordinates[{index}]")
    elif kind in _NO_SURFACE:
        cure = "remove it, or draw a polygon round it"
        raise _Fault(place, f"is a {value['type']}, which encloses no area: {cure}")
    else:
        raise _Fault(place, f"has the type {value['type'][:40]!r}: use Polygon or MultiPolygon")


def _check_crs(crs: Any, place: str) -> None:
    """GeoJSON before RFC 7946 could name its coordinate system, and GIS programs still do."""
    if crs is not None:
        details = crs.get("properties") if isinstance(crs, dict) else None
        name = str(details.get("name", details.get("code")) if isinstance(details, dict) else crs)
        if not _is_degrees(name):
            raise _Fault(place, f"the coordinates are in {name[:60]}: {_EXPORT}")


def _list(value: Any, place: str) -> list[Any]:
    if not isinstance(value, list):
        raise _Fault(place, "is missing" if value is None else "must be a list")
    return value


def _polygon(value: Any, place: str) -> list[Ring]:
    import shapely  # brings numpy, which a process with no areas need not load

    rings = [_ring(ring, f"{place}[{index}]") for index, ring in enumerate(_list(value, place))]
    if not rings:
        raise _Fault(place, "the area is empty: a polygon needs a ring of corners")
    shape = flatten(rings)
    if shape.convex_hull.area == 0:
        raise _Fault(place, "the area is empty: its corners lie on one line")
    if not shape.is_valid:
        cause, _, where = str(shapely.is_valid_reason(shape)).rstrip("]").partition("[")
        what = "a ring crosses itself or another" if "intersection" in cause else cause.lower()
        raise _Fault(place, f"{what} near [{where.replace(' ', ', ')}]: draw it again")
    return rings


def _ring(value: Any, place: str) -> Ring:
    corners = [_corner(item, f"{place}[{index}]") for index, item in enumerate(_list(value, place))]
    if len(set(corners)) < 3:
        raise _Fault(place, "the area is empty: a ring needs at least three different corners")
    if corners[0] != corners[-1]:
        corners.append(corners[0])
    if all(abs(longitude) <= 180 for longitude, _ in corners):
        return corners
    # Web maps count on past 180 when one draws across the antimeridian.
    if any(abs(a[0] - b[0]) >= 180 for a, b in pairwise(corners)):
        raise _Fault(place, "an edge spans half the globe or more: add a corner along it")
    return [(x if abs(x) <= 180 else (x + 180) % 360 - 180, y) for x, y in corners]


def _corner(value: Any, place: str) -> tuple[float, float]:
    if not (isinstance(value, list) and len(value) >= 2):
        raise _Fault(place, "must be [longitude, latitude]: is a pair of brackets missing?")
    longitude, latitude = value[:2]
    if not {type(longitude), type(latitude)} <= {int, float}:
        raise _Fault(place, "must be [longitude, latitude], as numbers without quotes")
    if abs(longitude) <= 90 < abs(latitude) <= 180:
        cure = "the two look swapped, and GeoJSON puts longitude first"
        raise _Fault(place, f"{latitude} is not a latitude: {cure}")
    if abs(longitude) > 360 or abs(latitude) > 90:
        raise _Fault(place, f"is not in degrees, and looks projected: {_EXPORT}")
    return float(longitude), float(latitude)
