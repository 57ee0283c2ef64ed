import json

import pytest

from mcgw.formats.geojson import area_geometry, read_area
from mcgw.model.errors import BadFileError


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings, **more):
    return {"type": "Polygon", "coordinates": list(rings), **more}


def feature(geometry):
    return {"type": "Feature", "properties": {"name": "Višnjan"}, "geometry": geometry}


SQUARE = box(13, 45, 14, 46)
SAME_AREA = {
    "polygon": polygon(SQUARE),
    "clockwise": polygon(SQUARE[::-1]),
    "not closed": polygon(SQUARE[:-1]),
    "with heights": polygon([[*corner, 200] for corner in SQUARE]),
    "named WGS 84": polygon(SQUARE, crs={"properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}),
    "feature": feature(polygon(SQUARE)),
    "halves": {
        "type": "FeatureCollection",
        "features": [
            feature(polygon(box(13, 45, 13.6, 46))),
            feature(None),
            feature({"type": "MultiPolygon", "coordinates": [[box(13.4, 45, 14, 46)]]}),
        ],
    },
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("value", SAME_AREA.values(), ids=SAME_AREA)
def test_each_form_gives_the_same_area(saved, value, encoding):
    area = read_area(saved(json.dumps(value, ensure_ascii=False), encoding))
    inside = [area.contains(45.5, longitude) for longitude in (12.9, 13, 13.5, 13.9, 14.1)]
    assert inside == [False, True, True, True, False]
    assert not area.contains(13.5, 45.5)


def test_a_hole_is_outside(saved):
    area = read_area(saved(json.dumps(polygon(SQUARE, box(13.4, 45.4, 13.6, 45.6)))))
    assert area.contains(45.2, 13.2) and not area.contains(45.5, 13.5)


@pytest.mark.parametrize("east", [-179, 181])
def test_an_area_across_the_antimeridian_is_read_and_written(saved, east):
    area = read_area(saved(json.dumps(polygon(box(179, -17, east, -16)))))
    geometry = area_geometry(area)
    assert geometry["type"] == "MultiPolygon"
    for each in (area, read_area(saved(json.dumps(geometry)))):
        inside = [each.contains(-16.5, x) for x in (178, 179.5, 180, -180, -179.5, -178, 0)]
        assert inside == [False, True, True, True, True, False, False]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("", "is empty"),
        ('{"type": "Polygon",}', "remove the comma"),
        ('{"type": "Polygon", "type": "Point"}', "comes twice"),
        ('{"type": "Polygon", "coordinates": [[[NaN, 1]]]}', "NaN is not a number"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ([], "is not GeoJSON"),
        ({"type": "FeatureCollection", "features": []}, "the area is empty"),
        (feature({"type": "Point", "coordinates": [1, 2]}), "encloses no area"),
        (polygon([[0, 0], [1, 1], [2, 2]]), "on one line"),
        (polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "crosses itself"),
        (polygon(box(-41, 174, -40, 175)), "look swapped"),
        (polygon(box(400_000, 5_000_000, 410_000, 5_010_000)), "looks projected"),
        (polygon(SQUARE, crs={"properties": {"name": "EPSG:3857"}}), "in EPSG:3857"),
        (polygon(box("13", 45, 14, 46)), r"coordinates\[0\]\[0\]: .* without quotes"),
        ({"type": "Polygon", "coordinates": SQUARE}, "brackets missing"),
    ],
)
def test_a_doubtful_area_is_refused(saved, value, message):
    with pytest.raises(BadFileError, match=message):
        read_area(saved(value if isinstance(value, str) else json.dumps(value)))
