import csv
import io
import json

import gpxpy
import pytest
from google.protobuf.json_format import Parse

from mcgw import v1
from mcgw.formats.writers import CSV_COLUMNS, open_writer

CELL = "9990700001101000101011001111000100"
USER = "sip:engine-1@fire.example"


def at(second, latitude, longitude, **more):
    point = {"latitude": latitude, "longitude": longitude}
    return {"measure_time": {"seconds": second}, "point": point, **more}


REPORTS = [
    v1.Report(user=USER, locations=[at(20, -41.5, -0.00001, altitude_metres=-3)], emergency=True),
    v1.Report(user=USER, locations=[at(10, 0, 180)]),
    v1.Report(user=USER, locations=[{"measure_time": {"seconds": 5}, "ecgi": CELL}]),
]


def written(format, reports=REPORTS):
    stream = io.StringIO()
    with open_writer(format, stream) as writer:
        for report in reports:
            writer.write(report)
    return stream.getvalue()


def test_json_lines_lose_nothing():
    assert [Parse(line, v1.Report()) for line in written("jsonl").splitlines()] == REPORTS


def test_geojson_puts_longitude_first_and_invents_no_point():
    features = json.loads(written("geojson"))["features"]
    assert [each["geometry"] and each["geometry"]["coordinates"] for each in features] == [
        [-0.00001, -41.5, -3],
        [180, 0],
        None,
    ]
    assert [each["properties"]["emergency"] for each in features] == [True, False, False]
    assert features[2]["properties"]["ecgi"] == CELL


def test_gpx_has_waypoints_as_they_came_and_a_track_in_order_of_time():
    document = gpxpy.parse(text := written("gpx"))
    assert [point.name for point in document.waypoints] == [f"EMERGENCY {USER}", USER]
    points = document.tracks[0].segments[0].points
    assert [(p.latitude, p.longitude) for p in points] == [(0, -180), (-41.5, -0.00001)]
    assert 'lon="-0.00001"' in text and CELL in text


def test_csv_keeps_numbers_as_numbers_and_cells_as_text():
    rows = list(csv.DictReader(io.StringIO(written("csv"))))
    assert [(row["latitude"], row["longitude"], row["emergency"]) for row in rows] == [
        ("-41.5", "-0.00001", "true"),
        ("0.0", "180.0", "false"),
        ("", "", "false"),
    ]
    assert rows[2]["ecgi"] == f"'{CELL}"


def test_csv_has_a_column_for_every_field():
    fields = {f.name for kind in (v1.Report, v1.Location, v1.Point) for f in kind.DESCRIPTOR.fields}
    # The columns are released, and the LMS has settled `emergency` for a report that did not say.
    assert set(CSV_COLUMNS) == fields - {"locations", "point", "emergency_unstated", "reporting_id"}


@pytest.mark.parametrize(
    ("label", "cell"),
    [("=1+1", "'=1+1"), ("@A1", "'@A1"), ("a;=1", "a;'=1"), ("007", "'007"), ('cab, "2"', None)],
)
def test_a_label_stays_text_in_a_spreadsheet(label, cell):
    report = v1.Report(user=USER, ue_label=label, locations=[at(1, 1, 1)])
    [row] = csv.DictReader(io.StringIO(written("csv", [report])))
    assert row["ue_label"] == (cell or label)


def test_a_label_stays_text_in_gpx():
    label = "--></name><&é"
    report = v1.Report(user=USER, ue_label=label, locations=[at(1, 1, 1), *REPORTS[2].locations])
    [point] = gpxpy.parse(written("gpx", [report])).waypoints
    assert point.name == f"{USER} ({label})"


@pytest.mark.parametrize("format", ["geojson", "gpx"])
def test_an_interrupted_file_is_complete(format):
    stream = io.StringIO()
    with pytest.raises(KeyboardInterrupt), open_writer(format, stream) as writer:
        writer.write(REPORTS[0])
        raise KeyboardInterrupt
    assert stream.getvalue() == written(format, REPORTS[:1])
