import re
from itertools import pairwise

import pytest

from mcgw.formats.gpx import TrackPoint, read_track
from mcgw.model.errors import BadFileError


def gpx(*times, encoding="UTF-8"):
    points = "".join(
        f'\n<trkpt lat="45.00{index}" lon="-13.5"><ele>2.5</ele><time>{time}</time></trkpt>'
        for index, time in enumerate(times)
    )
    return (
        f'<?xml version="1.0" encoding="{encoding}"?>'
        '<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
        f"<trk><name>Café</name><trkseg>{points}</trkseg></trk></gpx>"
    )


def offsets(path):
    return [point.offset_seconds for point in read_track(path)]


NOON, LATER = "2024-05-01T12:00:00Z", "2024-05-01T14:00:30+02:00"


@pytest.mark.parametrize("name", ["Mojstrovka", "korita-zbevnica", "around-visnjan-with-car"])
def test_recorded_tracks_keep_every_point_and_can_be_replayed(shared, name):
    path = shared / "gpx" / f"{name}.gpx"
    recorded = re.findall(r'<trkpt lat="(.*?)" lon="(.*?)"', path.read_text())
    track = read_track(path)
    assert [(p.latitude, p.longitude) for p in track] == [(float(a), float(b)) for a, b in recorded]
    assert track[0].offset_seconds == 0 and track[-1].offset_seconds > 60
    assert all(0 <= after - before <= 3600 for before, after in pairwise(offsets(path)))


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [("UTF-8", "utf-8"), ("UTF-8", "utf-8-sig"), ("UTF-8", "utf-16"), ("windows-1252", "cp1252")],
)
def test_recorded_times_are_kept_in_any_encoding(saved, declared, encoding):
    assert read_track(saved(gpx(NOON, LATER, encoding=declared), encoding)) == [
        TrackPoint(45.0, -13.5, 2.5, 0),
        TrackPoint(45.001, -13.5, 2.5, 30),
    ]


def test_a_point_without_a_time_is_placed_between_its_neighbours(saved):
    assert offsets(saved(gpx(NOON, "", LATER))) == pytest.approx([0, 15, 30], abs=0.01)


@pytest.mark.parametrize(
    "times",
    [
        ("", ""),
        ("1901-12-13T20:45:52Z", "1901-12-13T20:45:53Z"),
        (NOON, NOON),
        (LATER, NOON),
        (NOON, "2024-06-01T12:00:00Z"),
    ],
)
def test_useless_times_are_made_up_from_distance(saved, times):
    assert offsets(saved(gpx(*times))) == pytest.approx([0, 11.1], abs=0.1)


@pytest.mark.parametrize("body", ['<rte><rtept lat="1" lon="2"/></rte>', '<wpt lat="1" lon="2"/>'])
def test_routes_and_waypoints_will_do(saved, body):
    assert read_track(saved(f"<gpx>{body}</gpx>")) == [TrackPoint(1, 2, None, 0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<gpx/>", "holds no track"),
        ("<kml/>", "its root is <kml>"),
        (gpx(NOON)[:-3], "not well-formed"),
        (gpx(NOON).replace("45.000", "45,000"), "line 2: lat '45,000' .* point for decimals"),
        (gpx(NOON).replace("-13.5", "nan"), "line 2: lon"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "has a DTD"),
    ],
)
def test_a_bad_track_is_refused(saved, content, message):
    with pytest.raises(BadFileError, match=message):
        read_track(saved(content))
