"""The picture, from messages alone."""

from hypothesis import given
from hypothesis import strategies as st

from mcgw import v1
from mcgw.console import picture as module
from mcgw.console.picture import LINGER_SECONDS, MAX_RADIOS, TRAIL_POINTS, Picture
from mcgw.model.flows import GROUP, USER, outcome
from mcgw.model.geometry import Grid
from tests.console.rig import ANN, BOB, report

CREW = (GROUP, "sip:crew@fire.example")


def tell(picture, *reports, now=0.0, own=True, **fields):
    picture.apply(v1.SubscribeResponse(reports=reports, **fields), own=own, now=now)


def users(picture, since=0):
    return {user["id"]: user for user in picture.changes(since)["users"]}


def radio(picture, since=0):
    (only,) = users(picture, since)[ANN]["radios"]
    return only


def test_a_reader_gets_only_what_changed_and_only_the_new_trail():
    picture = Picture()
    tell(picture, report(ANN, 1, time=10), report(BOB, 1, time=10))
    version = picture.version
    assert users(picture, version) == {}
    tell(picture, report(ANN, 2, time=20))
    assert list(users(picture, version)) == [ANN]
    assert radio(picture, version)["trail"] == [(2, 13)]
    assert radio(picture)["trail"] == [(1, 13), (2, 13)]


def test_a_late_report_neither_moves_a_unit_nor_ends_its_emergency():
    picture = Picture()
    tell(picture, report(ANN, 2, time=20, emergency=True), report(ANN, 1, time=10))
    assert (radio(picture)["at"], radio(picture)["emergency"]) == ((2, 13), True)


def test_an_emergency_that_comes_late_is_raised_and_is_still_told_when_over():
    picture = Picture()
    tell(picture, report(ANN, 2, time=5000), report(ANN, 1, time=10, emergency=True), now=5001)
    assert (radio(picture)["at"], radio(picture)["emergency"]) == ((2, 13), True)
    tell(picture, report(ANN, 2, time=5002), now=5003)
    told = radio(picture)
    assert "emergency" not in told
    assert (told["ended"], told["alarm_time"]) == (True, 5003)


def test_an_alert_with_no_fix_has_neither_a_time_nor_a_place():
    picture = Picture()
    tell(picture, radios=[v1.RadioState(user=ANN, emergency=True, connected=False)], now=7)
    times = {"emergency_time": 7, "alarm_time": 7}
    assert radio(picture) == {"label": "", "emergency": True, "link_lost": True, **times}


def test_an_emergency_stands_through_an_interruption_but_not_past_the_subscription():
    picture = Picture()
    tell(picture, report(ANN, 1, emergency=True))
    tell(picture, outcomes=[outcome((USER, ANN), v1.RESULT_INTERRUPTED)])
    assert (users(picture)[ANN]["state"], radio(picture)["emergency"]) == ("interrupted", True)
    tell(picture, outcomes=[outcome((USER, ANN), v1.RESULT_DENIED)])
    told = radio(picture)
    assert not {"emergency", "ended"} & told.keys()
    assert (told["unknown"], told["was_emergency"]) == ("not_shared", True)


def test_a_report_with_no_point_does_not_make_the_last_position_look_fresh():
    picture = Picture()
    blind = report(ANN, 0, time=99, emergency=True)
    blind.locations[0].ClearField("point")
    tell(picture, report(ANN, 1, time=10), blind)
    told = radio(picture)
    assert (told["at"], told["time"], told["emergency"]) == ((1, 13), 10, True)


def test_a_coarse_position_comes_with_the_cell_of_the_gateways_grid():
    picture, coarse = Picture(), report(ANN, 45.27)
    coarse.locations[0].precision_metres = 1000
    tell(picture, coarse)
    assert radio(picture)["cell"] == Grid(1000).cell(45.27, 13)


def test_a_groups_interruption_marks_its_members_and_those_not_named_again_have_left():
    picture = Picture()
    members = [outcome((USER, user), v1.RESULT_OK, CREW) for user in (ANN, BOB)]
    tell(picture, outcomes=[*members, outcome(CREW, v1.RESULT_OK)])
    tell(picture, outcomes=[outcome(CREW, v1.RESULT_INTERRUPTED)])
    assert {user["state"] for user in users(picture).values()} == {"interrupted"}
    tell(picture, outcomes=[members[0], outcome(CREW, v1.RESULT_OK)])
    assert [users(picture)[user]["state"] for user in (ANN, BOB)] == ["ok", "left"]
    version = picture.version
    picture.forget_leavers(LINGER_SECONDS + 1)
    assert picture.changes(version)["reset"]
    assert list(users(picture, version)) == [ANN]


def test_gaps_are_added_up():
    picture = Picture()
    tell(picture, gaps=[v1.Gap(user=ANN, skipped_reports=count) for count in (2, 3)])
    assert users(picture)[ANN]["skipped"] == 5


def test_memory_is_bounded_and_an_emergency_is_the_last_to_go():
    picture = Picture()
    tell(picture, report(ANN, 1, time=0, ue_label="first", emergency=True))
    tell(picture, *(report(ANN, 1, time=n, ue_label=str(n)) for n in range(1, 50)))
    tell(picture, *(report(BOB, n / 10, time=n * 10) for n in range(99)))
    radios = users(picture)[ANN]["radios"]
    assert (len(radios), radios[0]["label"]) == (MAX_RADIOS, "first")
    assert len(users(picture)[BOB]["radios"][0]["trail"]) == TRAIL_POINTS


def test_a_full_picture_says_so_and_still_takes_our_own_and_any_emergency(monkeypatch):
    monkeypatch.setattr(module, "MAX_USERS", 1)  # emergencies get as many again
    picture = Picture()
    names = [f"sip:{n}@police.example" for n in range(3)]
    tell(picture, report(names[0], 1), report(names[1], 1), own=False)
    tell(picture, report(names[2], 1, emergency=True), own=False)
    tell(picture, report(ANN, 1))
    assert picture.changes(0)["full"]
    assert set(users(picture)) == {names[0], names[2], ANN}


@given(st.lists(st.tuples(st.sampled_from([ANN, BOB]), st.integers(0, 80), st.booleans())))
def test_a_reader_at_any_pace_ends_with_each_newest_position(steps):
    picture, version, copy, newest = Picture(), 0, {}, {}
    for user, time, reads in steps:
        tell(picture, report(user, time, time=time))
        newest[user] = max(time, newest.get(user, 0))
        if reads:
            copy, version = copy | users(picture, version), picture.version
    copy |= users(picture, version)
    assert {name: user["radios"][0]["at"][0] for name, user in copy.items()} == newest
