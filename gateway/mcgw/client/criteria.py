"""A reporting configuration (TS 23.280 table 10.9.2.1-1), arranged for the trigger engine.

One Criteria serves every radio that has that configuration.
"""

import math
from collections.abc import Iterable

from mcgw import v1
from mcgw.model.geometry import Fence
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.reporting import AREA_EVENTS, SHORTEST_PERIOD, TAG_PREFIX
from mcgw.model.times import seconds

EMERGENCY_EVENTS = (
    v1.TRIGGER_EVENT_EMERGENCY_ALERT,
    v1.TRIGGER_EVENT_EMERGENCY_CALL,
    v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL,
)
#: The events that a radio notices only by looking at where it is.
_MOVEMENT_EVENTS = AREA_EVENTS | {
    v1.TRIGGER_EVENT_DISTANCE,
    v1.TRIGGER_EVENT_CELL_CHANGE,
    v1.TRIGGER_EVENT_PLMN_CHANGE,
    v1.TRIGGER_EVENT_MBMS_SAI_CHANGE,
}


class Triggers:
    """The criteria that hold in one state of the radio."""

    def __init__(self, triggers: Iterable[v1.Trigger]) -> None:
        self.by_event: dict[int, list[v1.Trigger]] = {}
        for trigger in triggers:
            self.by_event.setdefault(trigger.event, []).append(trigger)
        self.periods = [
            (max(seconds(each.period), SHORTEST_PERIOD), each.id)
            for each in self.by_event.get(v1.TRIGGER_EVENT_PERIODIC, ())
        ]
        self.period = min((period for period, _ in self.periods), default=math.inf)
        self.distances = self.by_event.get(v1.TRIGGER_EVENT_DISTANCE, [])
        self.distance = min((each.distance_metres for each in self.distances), default=math.inf)
        #: Each area trigger, with its key in Criteria.fences.
        self.areas = [
            (each, each.area.SerializeToString())
            for event in sorted(AREA_EVENTS)
            for each in self.by_event.get(event, ())
        ]
        self.watch_movement = not _MOVEMENT_EVENTS.isdisjoint(self.by_event)


class Criteria:
    def __init__(self, configuration: v1.ReportingConfiguration | None = None) -> None:
        """With no configuration yet, the start of an emergency is reported, and nothing else."""
        self.configuration = configuration
        given = v1.ReportingConfiguration() if configuration is None else configuration
        #: Note 1. Nothing else keeps an emergency from being reported.
        self.cancelled = configuration is not None and not configuration.ListFields()
        routine = list(given.routine_triggers.triggers)
        emergency = []
        if not self.cancelled:
            # With the routine criteria among its own, an emergency never reports less often.
            starts = [v1.Trigger(event=event) for event in EMERGENCY_EVENTS]
            emergency = [*given.emergency_triggers.triggers, *routine, *starts]
        own = given.HasField("storage_triggers")
        stored = list(given.storage_triggers.triggers)
        #: By whether the radio is in an emergency, and whether it stores (note 2).
        self.triggers = {
            (False, False): Triggers(routine),
            (True, False): Triggers(emergency),
            (False, True): Triggers(stored if own else routine),
            (True, True): Triggers([*emergency, *stored]),
        }
        routine_elements = frozenset(given.routine_elements.elements or ELEMENT_FIELDS)
        emergency_elements = frozenset(given.emergency_elements.elements or ELEMENT_FIELDS)
        #: By whether the report is an emergency's, which never holds less.
        self.elements = {False: routine_elements, True: emergency_elements | routine_elements}
        self.min_interval = seconds(given.min_interval)
        self.storage_cases = frozenset(given.storage.cases)
        areas = {key: each.area for state in self.triggers.values() for each, key in state.areas}
        self.fences = {key: Fence(area) for key, area in areas.items()}

    def as_asked(self) -> v1.ReportingConfiguration | None:
        """A copy of the configuration, without the IDs that the LMS made up."""
        if self.configuration is None:
            return None
        copy = v1.ReportingConfiguration()
        copy.CopyFrom(self.configuration)
        for chosen in (copy.routine_triggers, copy.emergency_triggers, copy.storage_triggers):
            for trigger in chosen.triggers:
                if trigger.id.startswith(TAG_PREFIX):
                    trigger.ClearField("id")
        return copy


UNCONFIGURED = Criteria()
