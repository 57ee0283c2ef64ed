"""A partner's criteria must not tell it where a radio is while the terms hide that."""

import pytest

from mcgw import v1
from mcgw.border.policy.config_bounds import narrow, revealing_events
from mcgw.border.policy.grants import Grant
from mcgw.border.policy.rules import BorderRule
from mcgw.model.geometry import Region
from mcgw.model.reporting import PARAMETER_FIELDS
from tests.border.rig import rule
from tests.client.devices import configuration, on


def box(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north)]


#: A square with a hole, and another across the antimeridian.
REGION = Region([[box(13, 45, 14, 46), box(13.7, 45.7, 13.8, 45.8)], [box(179, 0, -179, 2)]])


def grant(region=None, **terms):
    terms["configure"] = {"parameters": list(PARAMETER_FIELDS.values())}
    if region:
        terms["area"] = "incident.geojson"
    return Grant.of(BorderRule.model_validate(rule(terms=terms)), region=region)


def circle(latitude, longitude, radius):
    centre = v1.Point(latitude=latitude, longitude=longitude)
    return v1.Area(arc=v1.Arc(centre=centre, radius_metres=radius))


def polygon(*edges):
    corners = [v1.Point(latitude=y, longitude=x) for x, y in box(*edges)]
    return v1.Area(polygon=v1.Polygon(corners=corners))


def refused(terms, wanted):
    request = v1.ConfigureTemporarilyRequest(configuration=wanted)
    results = narrow(request, terms, set(), 0)
    assert all(each.status == v1.PARAMETER_STATUS_OUT_OF_BOUNDS for each in results)
    names = [PARAMETER_FIELDS[each.parameter] for each in results]
    assert not any(request.configuration.HasField(name) for name in names)
    return names


def everywhere(trigger):
    return configuration(trigger, emergency=[trigger], stored=[trigger])


@pytest.mark.parametrize(
    "trigger",
    [
        on("area_entry", area=circle(48, 13.5, 50)),
        on("area_exit", area=circle(45.5, 13.5, 200_000)),
        on("area_exit", area=circle(45.01, 13.5, 1120)),
        on("area_exit", area=circle(45.5, 13.5, 40_000_000)),
        on("area_entry", area=circle(45.75, 13.75, 50)),
        on("area_exit", area=polygon(13.6, 45.6, 13.9, 45.9)),
        on("area_exit", area=polygon(13.5, 45.1, 14.1, 45.2)),
        on("distance", distance_metres=5000),
        on("cell_change"),
        on("tracking_area_change", entering=["7"]),
        on("mbms_bearer_area_exit", leaving=["7"]),
    ],
)
def test_under_an_area_no_criterion_may_depend_on_a_place_outside_it(trigger):
    wanted = everywhere(trigger)
    assert len(refused(grant(REGION), wanted)) == 3
    assert revealing_events(grant(REGION), wanted) == {trigger.event}
    assert refused(grant(), wanted) == []


@pytest.mark.parametrize(
    "trigger",
    [
        on("area_entry", area=circle(45.3, 13.3, 5000)),
        on("area_exit", area=circle(1, -180, 5000)),
        on("area_exit", area=polygon(13.1, 45.1, 13.2, 45.2)),
        on("periodic", period=1),
        on("call_initiation"),
    ],
)
def test_under_an_area_other_criteria_are_allowed(trigger):
    assert refused(grant(REGION), everywhere(trigger)) == []
    assert revealing_events(grant(REGION), everywhere(trigger)) == set()


def test_under_an_area_the_elements_must_include_the_point():
    wanted = configuration(
        routine_elements=v1.ElementSet(elements=[v1.ELEMENT_MBMS_SAIS]),
        emergency_elements=v1.ElementSet(elements=[v1.ELEMENT_MBMS_SAIS, v1.ELEMENT_POINT]),
    )
    assert refused(grant(REGION), wanted) == ["routine_elements"]


def test_under_emergency_only_places_count_only_among_the_emergency_criteria():
    terms = grant(emergency_only=True)
    fence = everywhere(on("area_entry", area=circle(48, 13.5, 50)))
    assert refused(terms, fence) == ["routine_triggers", "storage_triggers"]
    assert refused(terms, everywhere(on("periodic", period=1))) == []
