"""The check of a whole batch must agree with `check_report`, which defines what is valid."""

import math
import random

import pytest

from mcgw import v1
from mcgw.model import batches
from mcgw.model.errors import FieldError
from mcgw.model.locations import check_report
from tests.support.messages import parts_of

ECGI, NCGI = "999070" + "01" * 14, "999070" + "10" * 18
ID = "sip:a@fire.example"
IDS = [
    *("", "a", "sip:@b", "sip:a@", "sip:a@b.", "sip:a@b..c", "SIP:a@b", "sip:a@B", "sip:%61@b"),
    *("sip:%2f@b", "sip:%2F@b", "tel:+1@b", "sip:a@b;c", "sip:ä@b", f"{ID}\n", f"{ID}\n{ID}"),
    *(f"sip:{'a' * length}@b" for length in (249, 250)),
]
TEXTS = ["", "é" * 64, "é" * 65, "a" * 128, "a" * 129, "a\n", "\x7f", "\x85", "\xa0"]
NUMBERS = [0, -0.0, -1e-9, 90, -90.1, 180, 180.1, 360, 1.7e308, math.inf, -math.inf, math.nan]
CELLS = ["", ECGI, NCGI, ECGI + "\n", ECGI[:-1] + "2", "x" + ECGI[1:], f"{ECGI},{ECGI}"]
CELLS += [ECGI[:6] + "2" + ECGI[7:], ECGI[:-1], ECGI[:-2] + "é"]
TIME, POINT = {"seconds": 1_800_000_000}, {"latitude": 45, "longitude": 13}


def lists(values, good, most=64):
    return [[good, value] for value in values] + [[good] * most, [good] * (most + 1)]


#: For each field, values on both sides of every limit. None leaves the field out.
LOCATION_VALUES = {
    "measure_time": [None, {}, {"nanos": -1}, {"nanos": 10**9}, {"seconds": 253_402_300_800}],
    "point": [None, {}, {"latitude": 1}, {"longitude": 1}]
    + [POINT | {axis: number} for axis in POINT for number in NUMBERS],
    "mbms_sais": lists([65535, 65536], 1),
    "neighbour_ecgis": lists(CELLS, ECGI),
    "neighbour_ncgis": lists(CELLS, NCGI),
    "time_estimated": [True],
    **dict.fromkeys(("ecgi", "ncgi"), CELLS),
    **{f.name: NUMBERS for f in v1.Location.DESCRIPTOR.fields if f.type == f.TYPE_DOUBLE},
}
PLAIN = {"measure_time": TIME, "point": POINT}
REPORT_VALUES = {
    "user": IDS,
    "locations": [None, *lists([{}, {"measure_time": TIME, "ecgi": ECGI}], PLAIN)]
    + [[PLAIN | {name: value}] for name, values in LOCATION_VALUES.items() for value in values],
    "trigger": [v1.TRIGGER_EVENT_DISTANCE, 99, -1],
    "ue_label": TEXTS,
    "trigger_ids": lists(TEXTS, "moved"),
    "service_ids": [*lists([{"id": each} for each in IDS], {"id": ID}, 8), [{}], [{"service": 1}]],
    **dict.fromkeys(("functional_aliases", "groups"), lists(IDS, ID)),
    "reporting_id": IDS,
    **dict.fromkeys(("emergency", "emergency_unstated", "last_known", "off_network"), (True,)),
}
CHANGES = [{name: value} for name, values in REPORT_VALUES.items() for value in values]


def message_of(changes, kind=v1.SubscribeResponse):
    return kind(reports=[{"user": ID, "locations": [PLAIN]} | change for change in changes])


def faults_of(message):
    return batches.inspect_reports(message).faults


def assert_agrees(message):
    expected, faults = type(message).FromString(message.SerializeToString()), {}
    for index, report in enumerate(expected.reports):
        try:
            check_report(report)
        except FieldError as error:
            faults[index] = str(error)
    batch = batches.inspect_reports(message)
    assert {index: str(error) for index, error in batch.faults.items()} == faults
    assert message.SerializeToString() == expected.SerializeToString()
    reports = expected.reports
    locations = [location for report in reports for location in report.locations]
    assert list(batch.users) == [report.user for report in reports]
    assert batch.report_fields == {f.name for each in reports for f, _ in each.ListFields()}
    assert batch.location_fields == {f.name for each in locations for f, _ in each.ListFields()}
    assert batch.triggers - {0} == {report.trigger for report in reports} - {0}
    assert batch.single == all(len(report.locations) == 1 for report in reports)
    assert batch.all_points == all(location.HasField("point") for location in locations)
    if points := batch.points():
        assert batch.single
        assert points == [(each.point.latitude, each.point.longitude) for each in locations]


def test_every_field_is_tried():
    assert set(REPORT_VALUES) == set(v1.Report.DESCRIPTOR.fields_by_name)
    assert set(LOCATION_VALUES) == set(v1.Location.DESCRIPTOR.fields_by_name)


@pytest.mark.parametrize("place", [0, 5, 11])
def test_one_odd_report_among_good_ones(place):
    for change in CHANGES:
        assert_agrees(message_of(change if index == place else {} for index in range(12)))


@pytest.mark.parametrize("kind", [v1.SubscribeResponse, v1.RequestLocationResponse, v1.ReportBatch])
def test_random_mixtures(kind):
    chance = random.Random(kind.__name__)
    valid = [change for change in CHANGES if not faults_of(message_of([change]))]
    for _ in range(300):
        changes = [chance.choice(valid) if chance.random() < 0.3 else {} for _ in range(10)]
        for _ in range(chance.randrange(3)):
            index = chance.randrange(10)
            changes[index] = changes[index] | chance.choice(CHANGES)
        assert_agrees(message_of(changes[: chance.randrange(11)], kind))


def test_an_ordinary_batch_is_not_checked_report_by_report(monkeypatch):
    monkeypatch.delattr(batches.locations, "check_report")
    rich = {"ue_label": "cab", "groups": [ID], "locations": [PLAIN | {"ecgi": ECGI}]}
    assert faults_of(message_of([{}, rich] * 8)) == {}


def test_cells_whose_lengths_make_up_for_each_other():
    for cells in ([ECGI[:-1], "0" + ECGI], [f"{ECGI},{ECGI[:9]}", ECGI[10:]]):
        assert_agrees(message_of({"locations": [PLAIN | {"ecgi": each}]} for each in cells * 2))


def test_an_unknown_field_cannot_stand_in_for_a_missing_one():
    message = message_of([{}, {}, {"locations": [PLAIN | {"point": {"longitude": 1}}]}])
    message.reports[2].locations[0].point.MergeFromString(b"\x0a\x08" + bytes(8))
    assert list(faults_of(message)) == [2]


@pytest.mark.parametrize("size", [1, 4])
def test_unknown_fields_are_dropped_wherever_they_lie(size):
    rich = {"service_ids": [{"id": ID}], "locations": [PLAIN | {"mbms_sais": [1]}] * 2}
    clean = message_of([rich] * size)
    clean.MergeFrom(v1.SubscribeResponse(outcomes=[{"target": ID}], expire_time=TIME, gaps=[{}]))
    for place, part in enumerate(parts_of(clean)):
        # A new number, and each known one with a wire type that no field of the contract has.
        strays = [b"\xfa\x07\x01x"] + [
            bytes([f.number << 3 | 5]) + b"leak" for f in part.DESCRIPTOR.fields if f.number < 16
        ]
        for stray in strays:
            message = v1.SubscribeResponse.FromString(clean.SerializeToString())
            list(parts_of(message))[place].MergeFromString(stray)
            assert message.ByteSize() > clean.ByteSize()
            assert faults_of(message) == {}
            assert message.SerializeToString() == clean.SerializeToString()
