"""What a rule's terms leave of a partner's temporary configuration."""

from collections.abc import Collection
from typing import Any

from mcgw import v1
from mcgw.border.policy.grants import Grant
from mcgw.model.reporting import PARAMETER_FIELDS, parameters_of
from mcgw.model.times import duration, seconds

#: How long a partner's configuration lasts if it does not say, and the terms allow as much.
DEFAULT_DURATION = 600.0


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
        if bounds.max_period is not None:  # a radio with none of the elements sends nothing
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
