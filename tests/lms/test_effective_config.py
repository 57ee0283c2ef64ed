"""The layers of a radio's configuration."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcgw import v1
from mcgw.client.criteria import EMERGENCY_EVENTS, Criteria
from mcgw.lms.radios.effective_config import Layers, Temporary, layered, tagged
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.reporting import check_configuration
from mcgw.model.times import duration, seconds
from tests.client.devices import configuration, on

Configuration = v1.ReportingConfiguration
POINT, SPEED, CELL = v1.ELEMENT_POINT, v1.ELEMENT_SPEED, v1.ELEMENT_ECGI


def every(period, **more):
    return configuration(on("periodic", period=period), **more)


def elements(*chosen):
    return v1.ElementSet(elements=chosen)


def calls(count, name="c"):
    return [on("call_initiation", id=f"{name}{number}") for number in range(count)]


def periods(triggers):
    return sorted(seconds(each.period) for each in triggers if each.HasField("period"))


def in_emergency(sent):
    """The criteria as a radio of the first release reads them, which adds the least."""
    routine = list(sent.routine_triggers.triggers)
    if sent.HasField("emergency_triggers"):
        starts = [each for each in routine if each.event in EMERGENCY_EVENTS]
        return [*sent.emergency_triggers.triggers, *starts]
    if sent.HasField("routine_triggers"):
        return [*routine, *(v1.Trigger(event=event) for event in EMERGENCY_EVENTS)]
    return []


@pytest.mark.parametrize("original", [every(5), Configuration()])
def test_an_original_that_needs_nothing_is_sent_as_it_is(original):
    assert layered(original, []) == original


@pytest.mark.parametrize(
    ("original", "temporaries", "expected"),
    [
        (every(5), [every(3600)], [5, 3600]),
        (every(5), [Configuration(routine_triggers={})], [5]),
        (every(30), [every(1)], [1, 30]),
        (every(5, emergency=[on("periodic", period=9)]), [], [5, 9]),
        (every(5), [configuration(emergency=[on("periodic", period=9)])], [5, 9]),
        (every(5), [configuration(emergency=[]), every(60)], [5, 60]),
        (configuration(emergency_elements=elements(POINT)), [], []),
    ],
)
def test_an_emergency_keeps_its_start_and_the_routine_criteria(original, temporaries, expected):
    criteria = in_emergency(layered(original, temporaries))
    assert periods(criteria) == expected
    assert {each.event for each in criteria} >= set(EMERGENCY_EVENTS)


@pytest.mark.parametrize(
    ("routine", "expected"), [(None, set(ELEMENT_FIELDS)), (elements(CELL), {POINT, SPEED, CELL})]
)
def test_an_emergency_keeps_the_routine_elements_of_the_original(routine, expected):
    original = every(5, routine_elements=routine, emergency_elements=elements(POINT))
    result = layered(original, [configuration(routine_elements=elements(SPEED))])
    assert set(result.emergency_elements.elements) == expected
    assert result.routine_elements == elements(SPEED)


def test_a_triggers_criteria_have_no_minimum_time_unless_it_names_one():
    original = every(30, min_interval=20)
    assert seconds(layered(original, [], [every(1)]).min_interval) == 0
    assert layered(original, [], [configuration(emergency=[])]).min_interval == duration(20)


def test_tagging_names_each_criterion_that_has_no_name_and_the_radio_hides_that():
    wanted = configuration(on("cell_change"), *calls(1), emergency=[on("cell_change")])

    def ids(tag):
        result = tagged(wanted, tag)
        check_configuration(result, "tagged")
        assert Criteria(result).as_asked() == wanted
        triggers = [*result.routine_triggers.triggers, *result.emergency_triggers.triggers]
        return {each.id for each in triggers}

    assert ids("a") == ids("a")
    assert (len(ids("a") - {""}), ids("a") & ids("b" * 500)) == (3, {"c0"})


def test_room_is_kept_for_what_returns_when_a_temporary_configuration_expires():
    layers = Layers(configuration(*calls(40)), [Temporary(every(1), 10)])
    assert layers.has_room_for_trigger(configuration(*calls(24, "t")))
    assert not layers.has_room_for_trigger(configuration(*calls(25, "t")))


def test_a_temporary_configuration_may_not_crowd_out_an_emergencys_criteria():
    layers = Layers(configuration(*calls(32), emergency=calls(32, "e")))
    assert not layers.has_room_for_temporary(every(1))
    assert layers.has_room_for_temporary(configuration(min_interval=5))


def test_a_layer_that_has_lost_its_room_is_left_out_whole_and_named():
    triggers = {"big": configuration(*calls(5, "t")), "small": every(1)}
    layers = Layers.admit(configuration(*calls(60)), {}, triggers)
    assert layers.left_out == {"big"}
    assert len(layers.configuration("", 0).routine_triggers.triggers) == 61


SETS = st.none() | st.builds(calls, st.sampled_from([0, 1, 20, 31, 61, 64]), st.sampled_from("abc"))
LAYERS = st.builds(
    lambda routine, emergency: configuration(*routine or (), emergency=emergency), SETS, SETS
)


@settings(max_examples=150, deadline=None)
@given(
    LAYERS, st.lists(st.tuples(LAYERS, st.integers(1, 3)), max_size=3), st.lists(LAYERS, max_size=3)
)
def test_no_criterion_of_an_admitted_layer_is_ever_dropped(original, temporaries, triggers):
    named = {f"t{n}": Temporary(*each) for n, each in enumerate(temporaries)}
    layers = Layers.admit(original, named, {f"s{n}": each for n, each in enumerate(triggers)})
    for now in range(4):
        sent = layers.configuration("", now)
        check_configuration(sent, "sent")
        routine = {each.id for each in sent.routine_triggers.triggers}
        emergency = routine | {each.id for each in sent.emergency_triggers.triggers}
        assert emergency >= {each.id for each in original.routine_triggers.triggers}
        stated = [original, *(e.configuration for e in layers.temporaries if e.expires > now)]
        winner = [each for each in stated if each.HasField("emergency_triggers")][-1:]
        for layer in (*winner, *layers.triggers):
            assert emergency >= {each.id for each in layer.emergency_triggers.triggers}
        for layer in layers.triggers:
            assert routine >= {each.id for each in layer.routine_triggers.triggers}


def following(layers, label=""):
    return [
        (start, *periods(later.routine_triggers.triggers))
        for start, later in layers.successors(label, 0)
    ]


def test_successors_are_the_changes_that_expiries_bring_to_that_radio():
    hidden = Temporary(every(1), 5)
    cars = Temporary(every(3), 10, label="car")
    layers = Layers(every(30), [hidden, Temporary(every(2), 20), cars])
    assert following(layers, "car") == [(10, 2), (20, 30)]
    assert following(layers, "hand") == [(20, 30)]


def test_of_very_many_successors_the_last_is_the_original_and_none_comes_late():
    layers = Layers(every(300), [Temporary(every(n), n) for n in range(60, 0, -1)])
    assert following(layers) == [*((n, n + 1) for n in range(1, 16)), (16, 300)]


def test_the_stored_form_of_a_temporary_configuration():
    stored = {
        "configuration": "KgIIBQ==",
        "expires": 9.5,
        "system": "x",
        "label": "",
        "lifted": ["a"],
    }
    temporary = Temporary.from_json(stored)
    assert temporary == Temporary(configuration(min_interval=5), 9.5, "x", "", ("a",))
    assert temporary.to_json() == stored
