import pytest

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.history import count_reports, selects
from mcgw.model.requests import check_request
from mcgw.model.settings import parse_distance, parse_duration, parse_time

ID = "sip:a@fire.example"
ONE = {"users": [ID]}


def test_ids_become_canonical_and_count_once():
    request = v1.RequestLocationRequest(
        requester={"user": "SIP:D@Police.Example"}, targets={"users": [ID, "sip:%61@FIRE.example"]}
    )
    check_request(request)
    assert (request.requester.user, request.targets.users) == ("sip:D@police.example", [ID])


def configuring(**trigger):
    configuration = {"routine_triggers": {"triggers": [trigger]}}
    return v1.ConfigureTemporarilyRequest(user=ID, configuration=configuration)


TRIGGER = "configuration.routine_triggers.triggers[0]"


@pytest.mark.parametrize(
    ("message", "field"),
    [
        (v1.RequestLocationRequest(), "targets"),
        (v1.RequestLocationRequest(targets={"groups": [ID, "b"]}), "targets.groups[1]"),
        (v1.SubscribeRequest(targets=ONE, interval={"seconds": -1}), "interval"),
        (v1.SubscribeRequest(targets=ONE, subscription_id="a b"), "subscription_id"),
        (v1.SubscribeRequest(targets=ONE, resume_token=b"x"), "resume_token"),
        (configuring(event=v1.TRIGGER_EVENT_ON_DEMAND), f"{TRIGGER}.event"),
        (configuring(event=v1.TRIGGER_EVENT_PERIODIC), f"{TRIGGER}.period"),
        (configuring(event=v1.TRIGGER_EVENT_AREA_EXIT, area={}), f"{TRIGGER}.area"),
        (
            configuring(event=v1.TRIGGER_EVENT_DISTANCE, distance_metres=float("nan")),
            f"{TRIGGER}.distance_metres",
        ),
    ],
)
def test_a_bad_request_names_its_field(message, field):
    with pytest.raises(FieldError) as raised:
        check_request(message)
    assert raised.value.field == field


def test_history_bounds_are_inclusive():
    reports = [v1.Report(locations=[{"measure_time": {"seconds": each}}]) for each in range(5)]
    wanted = v1.HistoryFilter(start_time={"seconds": 1}, end_time={"seconds": 3})
    status = v1.HistoryStatus()
    count_reports(status, (report for report in reports if selects(wanted, report)))
    assert (status.report_count, status.start_time.seconds, status.end_time.seconds) == (3, 1, 3)


def test_quantities_need_their_unit_and_times_their_zone():
    assert (parse_duration("1.5 H"), parse_distance("1km")) == (5400, 1000)
    assert parse_time("1970-01-01T01:00:10+01:00") == 10
    for parse, text in (
        (parse_duration, 30),
        (parse_distance, "1,5km"),
        (parse_time, "2026-01-01"),
    ):
        with pytest.raises(ValueError, match="needs a"):
            parse(text)
