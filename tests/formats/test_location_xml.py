import json

import pytest
from google.protobuf.json_format import ParseDict
from hypothesis import example, given
from hypothesis import strategies as st
from lxml import etree

from mcgw import v1
from mcgw.formats.location_xml import MAX_BYTES, Body, coding, read_body, read_reports, write_body
from mcgw.formats.location_xml.json_form import from_json
from mcgw.model.errors import BadFileError
from mcgw.model.locations import check_report
from tests.support.processes import mcgw

NOW = 1_800_000_000
ANY, CODED, DEGREES = v1.XML_DIALECT_UNSPECIFIED, v1.XML_DIALECT_CODED, v1.XML_DIALECT_DEGREES
ECGI, NCGI = "999070" + "01" * 14, "999070" + "10" * 18
#: One step of the longitude code; latitude has half of it.
STEP = 360 / 2**24


def point(latitude, longitude):
    return {"latitude": latitude, "longitude": longitude}


FULL_REPORT = ParseDict(
    {
        "user": "sip:engine-1@fire.example",
        "emergency": True,
        "trigger_ids": ["<moved> & café"],
        "functional_aliases": ["sip:chief@fire.example"],
        "locations": [
            {
                "measure_time": "2026-01-01T12:00:00.250Z",
                "point": point(-41.2866, -174.7756),
                "altitude_metres": -12,
                "horizontal_accuracy_metres": 1,
                "vertical_accuracy_metres": 0,
                "speed_metres_per_second": 10,
                "bearing_degrees": 359,
                "ecgi": ECGI,
                "ncgi": NCGI,
                "mbms_sais": [7],
                "neighbour_ecgis": [ECGI, ECGI],
                "neighbour_ncgis": [NCGI],
            }
        ],
    },
    v1.Report(),
)


def trigger(event, **more):
    return {"event": f"TRIGGER_EVENT_{event.upper()}", "id": event, **more}


TRIGGERS = [
    trigger("cell_change", entering=[ECGI, NCGI], leaving=[ECGI]),
    trigger("tracking_area_change", entering=["999070" + "01" * 8, "00AB"]),
    trigger("plmn_change"),
    trigger("mbms_sai_change", entering=["1", "2"], leaving=["3"]),
    trigger("periodic", period="30s"),
    trigger("distance", distance_metres=250),
    trigger("registration"),
    trigger("call_initiation"),
    trigger("configuration_received"),
    trigger("area_entry", area={"polygon": {"corners": [point(1, 1), point(1, 2), point(-2, -2)]}}),
    trigger(
        "area_exit",
        area={
            "arc": {
                "centre": point(45.5, 13.5),
                "radius_metres": 500,
                "offset_degrees": 10,
                "included_degrees": 90,
            }
        },
    ),
]
FULL_CONFIGURATION = ParseDict(
    {
        "routine_elements": {"elements": [1, 2, 5, 6]},
        "emergency_elements": {"elements": list(range(1, 10))},
        "routine_triggers": {"triggers": TRIGGERS},
        "emergency_triggers": {"triggers": [trigger("periodic", period="1s")]},
        "min_interval": "15s",
    },
    v1.ReportingConfiguration(),
)


def full_body(service=v1.SERVICE_MCPTT):
    return Body(service, [FULL_REPORT], [v1.LocationQuery(query_id="q1")], [FULL_CONFIGURATION])


def xml(current, report='ReportType="Emergency"'):
    return (
        f'<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0"><Report {report}>'
        f"<CurrentLocation>{current}</CurrentLocation></Report></location-info>"
    ).encode()


def bare(longitude, latitude):
    axes = f"<longitude>{longitude}</longitude><latitude>{latitude}</latitude>"
    return f"<CurrentCoordinate>{axes}</CurrentCoordinate>"


@pytest.fixture(scope="module")
def schema(shared):
    """The schema, less its trap: `^` and `$` are literal characters in its patterns."""
    document = etree.parse(shared / "ts24379-location.xsd")
    for pattern in document.iter("{*}pattern"):
        pattern.set("value", pattern.get("value").replace("^", "").replace("$", ""))
    return etree.XMLSchema(document)


def test_every_sample_gives_its_expected_value(shared):
    expected = json.loads((shared / "xml" / "expected.json").read_text())
    assert set(expected) == {path.name for path in (shared / "xml").glob("*.xml")}
    for name, wanted in expected.items():
        data = (shared / "xml" / name).read_bytes()
        if "error" in wanted:
            with pytest.raises(BadFileError, match=r"ambiguous.*dialect"):
                read_body(data, ANY, NOW)
            continue
        found = summary(read_body(data, ANY, NOW)[0])
        assert {key: found.get(key) for key in wanted} == pytest.approx(wanted, abs=STEP), name


def summary(body):
    """In the words of expected.json."""
    if body.requests:
        return {"note": "a request"}
    for configuration in body.configurations:
        [only] = configuration.routine_triggers.triggers
        found = {"trigger": only.id, "distance_metres": only.distance_metres}
        return found | {"minimum_interval_seconds": configuration.min_interval.seconds}
    [report] = body.reports
    [location] = report.locations
    if not location.HasField("point"):
        return {"ecgi": location.ecgi, "note": "no point, and not 0,0"}
    found = point(location.point.latitude, location.point.longitude)
    return found | {"emergency": report.emergency, "trigger": " ".join(report.trigger_ids)}


@pytest.mark.parametrize("service", [v1.SERVICE_MCPTT, v1.SERVICE_MCDATA, v1.SERVICE_MCVIDEO])
def test_all_that_xml_can_hold_comes_back(service):
    data, unwritten = write_body(full_body(service))
    body, unread = read_body(data, ANY, NOW)
    assert unwritten == unread == []
    body.configurations[0].routine_triggers.triggers.sort(
        key=lambda found: [each["id"] for each in TRIGGERS].index(found.id)
    )
    assert body == full_body(service)


def test_what_is_written_validates(schema):
    schema.assertValid(root := etree.fromstring(write_body(full_body())[0]))
    next(root.iter("{*}threebytes")).text = "-1"
    assert not schema.validate(root)


@given(st.lists(st.sampled_from(TRIGGERS), max_size=8), st.sets(st.integers(1, 9)), st.booleans())
def test_any_configuration_validates(schema, triggers, elements, emergency):
    case = "emergency" if emergency else "routine"
    given = {f"{case}_triggers": {"triggers": triggers}}
    given[f"{case}_elements"] = {"elements": sorted(elements)}
    body = Body(configurations=[ParseDict(given, v1.ReportingConfiguration())])
    schema.assertValid(etree.fromstring(write_body(body)[0]))


@pytest.mark.parametrize(("north", "east"), [(1, 1), (1, -1), (-1, 1), (-1, -1)])
@given(latitude=st.floats(0, 90), longitude=st.floats(0, 180))
@example(latitude=90, longitude=180)
@example(latitude=0, longitude=0)
def test_coordinates_round_trip_in_each_hemisphere(north, east, latitude, longitude):
    report = v1.Report(locations=[{"point": point(north * latitude, east * longitude)}])
    data = write_body(Body(reports=[report]))[0]
    [back], _ = read_reports(data, ANY, NOW)
    found = back.locations[0].point
    assert abs(found.latitude - north * latitude) <= STEP
    assert abs((found.longitude - east * longitude + 180) % 360 - 180) <= STEP
    assert write_body(Body(reports=[back]))[0] == data


@given(st.floats(0, 1_000_000))
def test_accuracy_is_never_written_as_better_than_it_is(metres):
    code = coding.accuracy_code(metres, coding.HORIZONTAL_METRES)
    assert metres - 0.005 <= 10 * (1.1**code - 1) <= metres * 1.1 + 1.01


@pytest.mark.parametrize(
    ("dialect", "numbers", "wanted"),
    [
        (DEGREES, (9, 45), (9, 45)),
        (CODED, (9, 45), (9 * STEP, 22.5 * STEP)),
        (ANY, (-9, 45), (-9, 45)),
        (ANY, ("9.0", 45), (9, 45)),
        (ANY, (2**22, 2**23 + 2**22), (90, -45)),
    ],
)
def test_bare_numbers_follow_the_dialect(dialect, numbers, wanted):
    found = read_reports(xml(bare(*numbers)), dialect, NOW)[0][0].locations[0].point
    assert (found.longitude, found.latitude) == pytest.approx(wanted, abs=STEP)


def test_a_bad_detail_is_noted_and_the_emergency_position_still_arrives():
    details = "<CurrentServingEcgi>12</CurrentServingEcgi><locTimestamp>noon</locTimestamp><Fuel/>"
    body, notes = read_body(xml(details + bare(9.5, 45.5)), ANY, NOW)
    [report] = body.reports
    [location] = report.locations
    assert report.emergency and location.point.latitude == 45.5
    assert location.time_estimated and location.measure_time.seconds == NOW
    assert [note.split()[2] for note in notes] == [
        "<CurrentServingEcgi>",
        "<locTimestamp>",
        "<Fuel>",
    ]
    report.user = "sip:a@b.example"
    check_report(report)


def test_what_xml_cannot_hold_is_noted():
    report = v1.Report(ue_label="cab", locations=[{"point": point(1, 1), "bearing_degrees": 5}])
    configuration = v1.ReportingConfiguration(storage={"cases": [v1.STORAGE_CASE_IOPS]})
    notes = " ".join(write_body(Body(reports=[report], configurations=[configuration]))[1])
    assert "ue_label" in notes and "bearing_degrees" in notes and "storage" in notes


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"<gpx/>", "is not location XML"),
        (b"<location-info><Request/></location-info>", "holds no <Report>"),
        (xml(bare(0, 0)), "no fix"),
        (xml(bare(9.5, 95.25)), "<latitude> must be a number from -90 to 90$"),
        (xml(bare("9,5", "45,5")), "with a point for decimals"),
        (xml(bare(9.5, "NaN")), "<latitude> must be a number"),
        (xml(bare(9.5, 45.5), 'ReportType="Urgent"'), "neither Emergency nor NonEmergency"),
        (xml(bare(1, 2).replace("<longitude", '<longitude type="Encrypted"')), "have the keys"),
        (b'<!-- a --><!DOCTYPE a [<!ENTITY b "c">]>' + xml(bare(9.5, 45.5)), "has a DTD"),
        ('<!DOCTYPE a SYSTEM "a.dtd"><a/>'.encode("utf-16"), "has a DTD"),
        pytest.param(xml(" " * MAX_BYTES), "larger than the limit", id="large"),
        pytest.param(xml("<a>" * 5000 + "</a>" * 5000), "not well-formed|too deeply", id="deep"),
    ],
)
def test_a_bad_body_is_refused(data, message):
    with pytest.raises(BadFileError, match=message):
        read_reports(data.replace(b'"Emergency"', b'"NonEmergency"'), ANY, NOW)


@pytest.mark.parametrize("time", ["1970-01-01 00:00:09z", "1970-01-01T01:00:09+0100"])
def test_json_may_spell_a_time_loosely(time):
    text = json.dumps({"locations": [{"measure_time": time, "point": point(1, 2)}]})
    assert from_json(text, "file")[0].reports[0].locations[0].measure_time.seconds == 9


def test_the_command_converts_both_ways(saved):
    data = write_body(full_body(v1.SERVICE_MCVIDEO))[0]
    as_json = mcgw("convert", "--to", "json", saved(data))
    assert json.loads(as_json.stdout)["reports"][0]["user"] == FULL_REPORT.user
    back = mcgw("convert", "--to", "xml", "-", input=as_json.stdout)
    assert (back.stdout.encode(), back.stderr) == (data, "")


def test_the_command_asks_for_the_dialect(saved):
    path = saved(xml(bare(9, 45)))
    refused = mcgw("convert", path)
    assert refused.returncode == 2 and "--dialect degrees" in refused.stderr
    [report] = json.loads(mcgw("convert", path, "--dialect", "degrees").stdout)["reports"]
    assert report["locations"][0]["point"] == point(45, 9)


def test_an_emergency_keeps_its_mark_when_the_attribute_has_a_prefix():
    marked = 'xmlns:m="urn:3gpp:ns:mcpttLocationInfo:1.0" m:ReportType="Emergency"'
    assert read_reports(xml(bare(9.5, 45.5), marked), ANY, NOW)[0][0].emergency


def test_reporting_in_emergencies_alone_is_not_written_as_a_cancellation():
    data, _ = write_body(Body(configurations=[v1.ReportingConfiguration(routine_triggers={})]))
    [read] = read_body(data, ANY, NOW)[0].configurations
    assert {each.event for each in read.emergency_triggers.triggers} == {
        v1.TRIGGER_EVENT_EMERGENCY_ALERT,
        v1.TRIGGER_EVENT_EMERGENCY_CALL,
        v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL,
    }
