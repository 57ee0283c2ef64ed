"""One radio (location management client), as its software sees it."""

import time
from collections.abc import Callable, Iterable

from mcgw import v1
from mcgw.client.criteria import EMERGENCY_EVENTS
from mcgw.client.fleet import Fleet, Unit
from mcgw.model.errors import CallError, FieldError


class Radio:
    """Made by `Uplink.radio`. Tell it what happens; the LMS's criteria decide when it reports."""

    __slots__ = ("_fleet", "_stir", "_unit")

    def __init__(self, fleet: Fleet, unit: Unit, stir: Callable[[], None]) -> None:
        self._fleet = fleet
        self._unit = unit
        self._stir = stir

    @property
    def user(self) -> str:
        return self._unit.engine.user

    @property
    def ue_label(self) -> str:
        return self._unit.engine.ue_label

    @property
    def registered(self) -> bool:
        """Whether the LMS knows just now that this radio is on the network."""
        return self._unit.registered

    @property
    def rejection(self) -> str:
        """Why the LMS refused to register it. Empty if it did not."""
        return self._unit.rejection

    @property
    def configuration(self) -> v1.ReportingConfiguration | None:
        """A copy of the configuration in force. None before the first."""
        return self._unit.engine.criteria.as_asked()

    @property
    def emergency(self) -> bool:
        """Whether it is in an emergency, which may be one from before a restart."""
        return self._unit.engine.emergency

    def move(self, location: v1.Location) -> None:
        """A new measurement, of now if it has no time. Its cells and SAIs count for triggers.

        A bad side value is dropped with a warning. A bad point or time raises FieldError.
        """
        self._check_open()
        self._fleet.move(self._unit, location)
        self._step()

    def lose_fix(self) -> None:
        """Until the next `move`, requests are answered with RESULT_NO_FIX and triggers wait."""
        self._check_open()
        self._unit.engine.lose_fix()

    def set_network(
        self,
        *,
        tracking_area: str | None = None,
        plmn: str | None = None,
        mbms_sessions: Iterable[str] | None = None,
        mbms_bearer_areas: Iterable[str] | None = None,
    ) -> None:
        """What serves the radio now, beyond what a Location says. None leaves a value as it is."""
        for event, value in (
            (v1.TRIGGER_EVENT_TRACKING_AREA_CHANGE, tracking_area),
            (v1.TRIGGER_EVENT_PLMN_CHANGE, plmn),
            (v1.TRIGGER_EVENT_MBMS_SESSION_CHANGE, mbms_sessions),
            (v1.TRIGGER_EVENT_MBMS_BEARER_AREA_EXIT, mbms_bearer_areas),
        ):
            if value is not None:
                self._unit.engine.see_network(event, [value] if isinstance(value, str) else value)
        self._step()

    def start_call(self) -> None:
        self._unit.engine.happen(v1.TRIGGER_EVENT_CALL_INITIATION)
        self._step()

    def start_emergency(
        self, event: v1.TriggerEvent.ValueType = v1.TRIGGER_EVENT_EMERGENCY_ALERT
    ) -> None:
        """An emergency alert, an emergency call or an imminent peril call begins."""
        if event not in EMERGENCY_EVENTS:
            raise FieldError("event", "must be an emergency alert or call, or imminent peril call")
        self._check_open()
        self._fleet.start_emergency(self._unit, event, time.monotonic())
        self._stir()

    def end_emergency(self) -> None:
        """Tells the LMS, even if this radio knows of no emergency."""
        self._check_open()
        self._fleet.end_emergency(self._unit, time.monotonic())
        self._stir()

    def leave_network(self, case: v1.StorageCase.ValueType = v1.STORAGE_CASE_OFF_NETWORK) -> None:
        """Go off-network, or into isolated operation. Reports are stored if so configured."""
        if case not in (v1.STORAGE_CASE_OFF_NETWORK, v1.STORAGE_CASE_IOPS):
            raise FieldError("case", "must be STORAGE_CASE_OFF_NETWORK or STORAGE_CASE_IOPS")
        self._set_away(case)

    def join_network(self) -> None:
        self._set_away(None)

    def close(self) -> None:
        """Switch the radio off. What it has reported is still delivered."""
        self._fleet.remove(self._unit)
        self._stir()

    def _set_away(self, case: v1.StorageCase.ValueType | None) -> None:
        self._check_open()
        self._fleet.set_away(self._unit, case, time.monotonic())
        self._stir()

    def _step(self) -> None:
        self._check_open()
        self._fleet.step(self._unit, time.monotonic())
        self._stir()

    def _check_open(self) -> None:
        if self._unit.removed:
            raise CallError("CANCELLED", "CLOSED", "the radio was closed")
