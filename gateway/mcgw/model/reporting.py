"""The reporting parameters of TS 23.280 table 10.9.2.1-1, and what makes them valid."""

import math
from collections.abc import Mapping

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.locations import ELEMENT_FIELDS, check_count, check_point, check_text
from mcgw.model.times import check_duration, seconds

SHORTEST_PERIOD = 0.01
MAX_CORNERS = 256
#: How the IDs begin that an LMS gives to criteria for its own use (see Trigger.id).
TAG_PREFIX = "lms~"

#: Each parameter's field in ReportingConfiguration, which is also its name in files.
PARAMETER_FIELDS: Mapping[v1.Parameter.ValueType, str] = {
    v1.Parameter.ValueType(field.number): field.name
    for field in v1.ReportingConfiguration.DESCRIPTOR.fields
}

AREA_EVENTS = frozenset({v1.TRIGGER_EVENT_AREA_ENTRY, v1.TRIGGER_EVENT_AREA_EXIT})
NETWORK_EVENTS = frozenset(
    {
        v1.TRIGGER_EVENT_CELL_CHANGE,
        v1.TRIGGER_EVENT_TRACKING_AREA_CHANGE,
        v1.TRIGGER_EVENT_PLMN_CHANGE,
        v1.TRIGGER_EVENT_MBMS_SAI_CHANGE,
        v1.TRIGGER_EVENT_MBMS_SESSION_CHANGE,
        v1.TRIGGER_EVENT_MBMS_BEARER_AREA_EXIT,
    }
)
CRITERIA = frozenset(v1.TriggerEvent.values()) - {
    v1.TRIGGER_EVENT_UNSPECIFIED,
    v1.TRIGGER_EVENT_ON_DEMAND,
    v1.TRIGGER_EVENT_UNDISCLOSED,
}


def parameters_of(configuration: v1.ReportingConfiguration) -> list[v1.Parameter.ValueType]:
    """The parameters that are present, in order of number."""
    return [v1.Parameter.ValueType(field.number) for field, _ in configuration.ListFields()]


def check_configuration(configuration: v1.ReportingConfiguration, field: str) -> None:
    for descriptor, value in configuration.ListFields():
        where = f"{field}.{descriptor.name}"
        if isinstance(value, v1.ElementSet):
            _check_elements(value, f"{where}.elements")
        elif isinstance(value, v1.TriggerSet):
            check_count(value.triggers, f"{where}.triggers")
            for index, trigger in enumerate(value.triggers):
                try:
                    _check_trigger(trigger)
                except FieldError as error:
                    raise error.within(f"{where}.triggers[{index}]") from None
        elif isinstance(value, v1.StorageSet):
            check_count(value.cases, f"{where}.cases")
            if not set(value.cases) <= {v1.STORAGE_CASE_OFF_NETWORK, v1.STORAGE_CASE_IOPS}:
                raise FieldError(f"{where}.cases", "holds an unknown case")
        else:
            check_duration(value, where)


def _check_elements(chosen: v1.ElementSet, field: str) -> None:
    check_count(chosen.elements, field)
    if not set(chosen.elements) <= ELEMENT_FIELDS.keys():
        raise FieldError(field, "holds an unknown element")
    if not set(chosen.elements) - {v1.ELEMENT_ACCURACY}:
        raise FieldError(field, "needs at least one element besides accuracy")


def _check_trigger(trigger: v1.Trigger) -> None:
    if trigger.event not in CRITERIA:
        raise FieldError("event", "is required, and must be an event that a radio can watch for")
    check_text(trigger.id, "id")
    for field, present, needed in (
        ("period", trigger.HasField("period"), trigger.event == v1.TRIGGER_EVENT_PERIODIC),
        (
            "distance_metres",
            trigger.HasField("distance_metres"),
            trigger.event == v1.TRIGGER_EVENT_DISTANCE,
        ),
        ("area", trigger.HasField("area"), trigger.event in AREA_EVENTS),
    ):
        if present != needed:
            raise FieldError(field, f"is {'required' if needed else 'not allowed'} for this event")
    if trigger.HasField("period"):
        check_duration(trigger.period, "period")
        if seconds(trigger.period) < SHORTEST_PERIOD:
            raise FieldError("period", f"must be at least {SHORTEST_PERIOD} s")
    if trigger.HasField("distance_metres") and not 0 < trigger.distance_metres < math.inf:
        raise FieldError("distance_metres", "must be finite, and more than 0")
    if trigger.HasField("area"):
        _check_area(trigger.area)
    for field, values in (("entering", trigger.entering), ("leaving", trigger.leaving)):
        if values and trigger.event not in NETWORK_EVENTS:
            raise FieldError(field, "is not allowed for this event")
        check_count(values, field)
        for value in values:
            check_text(value, field)


def _check_area(area: v1.Area) -> None:
    if area.HasField("polygon"):
        if not 3 <= len(area.polygon.corners) <= MAX_CORNERS:
            raise FieldError("area.polygon.corners", f"needs 3 to {MAX_CORNERS} corners")
        for index, corner in enumerate(area.polygon.corners):
            check_point(corner, f"area.polygon.corners[{index}]")
    elif area.HasField("arc"):
        arc = area.arc
        check_point(arc.centre, "area.arc.centre")
        if not 0 <= arc.inner_radius_metres < arc.radius_metres < math.inf:
            raise FieldError("area.arc.radius_metres", "must be more than the inner radius")
        if not 0 <= arc.offset_degrees < 360:
            raise FieldError("area.arc.offset_degrees", "must be from 0 up to but not 360")
        if arc.HasField("included_degrees") and not 0 < arc.included_degrees <= 360:
            raise FieldError("area.arc.included_degrees", "must be more than 0, and at most 360")
    else:
        raise FieldError("area", "needs a polygon or an arc")
