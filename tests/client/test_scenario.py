"""Scenario files and courses."""

from pathlib import Path

import pytest

from mcgw.client import BadFileError
from mcgw.client.course import Course, along, patrol, spread
from mcgw.client.scenario import MAX_RADIOS, Radios, Scenario
from mcgw.formats.config import load_config
from mcgw.formats.gpx import TrackPoint
from mcgw.model.geometry import distance_metres
from mcgw.model.locations import check_location

SAMPLE = Path(__file__).with_name("scenario-v1.toml")
ONE = '[[radios]]\nuser = "sip:u1@fire.example"\n'


def test_the_version_1_sample_is_read():
    engine, handheld, crews = load_config(SAMPLE, Scenario).radios
    assert (engine.interval, engine.emergency[0].duration, len(engine.route)) == (0.2, 0.3, 2)
    assert (handheld.user, handheld.refuse) == (engine.user, True)
    assert list(crews.users()) == [f"sip:u{n}@fire.example" for n in (2000, 2001, 2002)]


@pytest.mark.parametrize(
    ("first", "second"),
    [("u009", "u010"), ("a1-99b", "a1-100b"), ("7%20a", "8%20a"), ("a%201", "a%202")],
)
def test_the_last_number_of_the_name_counts_up(first, second):
    users = Radios(user=f"sip:{first}@fire1.example", count=2).users()
    assert list(users) == [f"sip:{name}@fire1.example" for name in (first, second)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "radios: is missing"),
        (ONE + "intervall = '1s'", "did you mean interval"),
        (ONE + "interval = 5", "needs a number and a unit"),
        (ONE + "interval = '1ms'", "at least 0.01s"),
        (ONE + "count = 100_001", "100000"),
        (ONE + "count = 100_000\n" + ONE, "more than 100,000"),
        (ONE.replace("u1", "ann") + "count = 2", "a user with a number"),
        (ONE + ONE, "its own ue_label"),
        (f"{ONE}interval = '1s'\n{ONE}interval = '2s'\nue_label = 'b'", "two intervals"),
        (ONE + "route = [{latitude = 91, longitude = 0}]", r"route\[1\].latitude"),
        (ONE + "track = 'a.gpx'\nroute = [{latitude = 0, longitude = 0}]", "not both"),
        (ONE + "emergency = [{every = '1s'}]", "needs a duration"),
        (ONE + "emergency = [{event = 'periodic'}]", "one of emergency_alert"),
        ("version = 2\n" + ONE, "upgrade mcgw"),
    ],
)
def test_a_bad_scenario_names_the_key_and_the_cure(tmp_path, text, words):
    (path := tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(BadFileError, match=words):
        load_config(path, Scenario)


def test_a_track_is_followed_point_by_point_and_back():
    course = Course([TrackPoint(n + 0.123456789012, 0, None, 10 * n) for n in range(3)])
    seen = [course.at(elapsed).point.latitude for elapsed in range(5, 55, 10)]
    assert seen == [n + 0.123456789012 for n in (0, 1, 2, 1, 0)]


def test_a_route_crosses_the_antimeridian_the_short_way():
    course = along([(0, 179.99), (0, 179.99), (0, -179.99)])
    there, back = course.at(course.length * 0.75), course.at(course.length * 1.25)
    assert there.point.longitude == back.point.longitude == pytest.approx(-179.995)
    assert (there.bearing_degrees, back.bearing_degrees) == (90, 270)


def test_a_route_of_one_point_stands_still():
    location = along([(1, 2)]).at(99)
    assert (location.point.latitude, location.speed_metres_per_second) == (1, 0)


def test_our_own_route_is_valid_and_has_no_jump_for_any_radio():
    course = patrol()
    for shift in (spread(0), spread(MAX_RADIOS)):
        for elapsed in range(0, int(2 * course.length), 7):
            here, there = course.at(elapsed, shift), course.at(elapsed + 7, shift)
            here.measure_time.SetInParent()
            check_location(here)
            assert 50 < distance_metres(here.point, there.point) < 90
