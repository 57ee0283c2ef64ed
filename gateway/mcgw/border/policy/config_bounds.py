"""What a rule's terms leave of a partner's temporary configuration."""

from collections.abc import Collection
from typing import Any

from geographiclib.geodesic import Geodesic

from mcgw import v1
from mcgw.border.policy.grants import Grant
from mcgw.model.geometry import Region, Ring, flatten
from mcgw.model.reporting import AREA_EVENTS, NETWORK_EVENTS, PARAMETER_FIELDS, parameters_of
from mcgw.model.times import duration, seconds

#: How long a partner's configuration lasts if it does not say, and the terms allow as much.
DEFAULT_DURATION = 600.0

#: The events that fire because of where a radio is.
_PLACE_EVENTS = AREA_EVENTS | NETWORK_EVENTS | {v1.TRIGGER_EVENT_DISTANCE}
#: A polygon of so many corners, this much further out, encloses a circle.
_CIRCLE_CORNERS = 64
_CIRCLE_MARGIN = 1.01
_SHORTEST_DEGREE_METRES = 110_000


def revealing_events(grant: Grant, configuration: v1.ReportingConfiguration) -> set[int]:
    """The events of those criteria that would say where a radio is while the grant hides it."""
    return {
        trigger.event
        for field, value in configuration.ListFields()
        if isinstance(value, v1.TriggerSet)
        for trigger in value.triggers
        if _reveals(grant, field.number, trigger)
    }


def _reveals(grant: Grant, parameter: int, trigger: v1.Trigger) -> bool:
    """A report that is withheld still shows when it was made, if it is the first such one.

    It also restarts the period and the distance, which shows in the next report that crosses.
    """
    if trigger.event not in _PLACE_EVENTS:
        return False
    # All but the emergency's own criteria stay in force once the emergency is over.
    if grant.terms.emergency_only and parameter != v1.PARAMETER_EMERGENCY_TRIGGERS:
        return True
    if grant.region is None:
        return False
    # A distance or a cell may reach beyond any area.
    return trigger.event not in AREA_EVENTS or not _lies_within(trigger.area, grant.region)


def _lies_within(area: v1.Area, region: Region) -> bool:
    import shapely  # the region has loaded it

    outline: Ring = [(corner.longitude, corner.latitude) for corner in area.polygon.corners]
    if area.HasField("arc"):
        centre = area.arc.centre
        radius = area.arc.radius_metres * _CIRCLE_MARGIN
        # Near a pole, edges that are straight in degrees would cut into the circle.
        if abs(centre.latitude) + 2 * radius / _SHORTEST_DEGREE_METRES >= 90:
            return False
        ends = [
            Geodesic.WGS84.Direct(centre.latitude, centre.longitude, bearing, radius)
            for bearing in (360 * step / _CIRCLE_CORNERS for step in range(_CIRCLE_CORNERS))
        ]
        outline = [(end["lon2"], end["lat2"]) for end in ends]
    return bool(region.shape.covers(shapely.make_valid(flatten([outline]))))


def judge_parameter(
    grant: Grant, parameter: int, value: Any, hidden_events: Collection[int]
) -> v1.ParameterStatus.ValueType:
    bounds = grant.terms.configure
    longest = float("inf") if bounds.max_period is None else bounds.max_period
    if parameter not in bounds.parameters:
        return v1.PARAMETER_STATUS_DENIED
    fits = True
    if isinstance(value, v1.ElementSet):
        fits = grant.redactor.elements.issuperset(value.elements)
        # A radio with none of the elements sends nothing. So without the point it could be
        # silenced, or made to report only where it has, say, MBMS coverage.
        if bounds.max_period is not None or grant.region is not None:
            fits = fits and v1.ELEMENT_POINT in value.elements
    elif isinstance(value, v1.TriggerSet):
        periods = [seconds(each.period) for each in value.triggers if each.HasField("period")]
        distances = [e.distance_metres for e in value.triggers if e.HasField("distance_metres")]
        # With a longest period, criteria that have none would silence the radio.
        soonest = min(periods, default=float("inf"))
        fits = (
            max(bounds.min_period, grant.min_interval) <= soonest <= longest
            and all(distance >= bounds.min_distance for distance in distances)
            and not any(each.event in hidden_events for each in value.triggers)
            and not any(_reveals(grant, parameter, each) for each in value.triggers)
        )
    elif parameter == v1.PARAMETER_MIN_INTERVAL:
        fits = seconds(value) <= longest
    return v1.PARAMETER_STATUS_ACCEPTED if fits else v1.PARAMETER_STATUS_OUT_OF_BOUNDS


def narrow(
    request: v1.ConfigureTemporarilyRequest,
    grant: Grant,
    hidden_events: Collection[int],
    now: float,
) -> list[v1.ParameterResult]:
    """Cut the request down to what the grant allows. Returns what was taken out."""
    refused = []
    for parameter in parameters_of(request.configuration):
        field: Any = PARAMETER_FIELDS[parameter]
        value = getattr(request.configuration, field)
        status = judge_parameter(grant, parameter, value, hidden_events)
        if status != v1.PARAMETER_STATUS_ACCEPTED:
            request.configuration.ClearField(field)
            refused.append(v1.ParameterResult(parameter=parameter, status=status))
    length = min(seconds(request.duration) or DEFAULT_DURATION, grant.terms.configure.max_duration)
    if grant.rule.not_after is not None:
        length = min(length, max(grant.rule.not_after - now, 0.001))
    request.duration.CopyFrom(duration(length))
    return refused
