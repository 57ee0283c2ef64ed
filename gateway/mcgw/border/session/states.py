"""Following each radio's position, emergency and link, as far as the terms depend on them."""

from collections.abc import Callable, Sequence

from mcgw import v1
from mcgw.border.policy.grants import Entitlement, Grant
from mcgw.border.session.radios import LONG_AGO, NO_COVER, Cover, Radio, Radios
from mcgw.border.session.targets import TargetEntry, TargetTable
from mcgw.model.times import nanoseconds, seconds

#: An owner that invents labels cannot make one user grow without end.
_MOST_RADIOS = 256


def cover_of(entry: TargetEntry, choose: Callable[[Entitlement], Grant | None]) -> Cover:
    return {way.via: grant for way in entry.ways if (grant := choose(way.entitlement))}


def fallback_of(entry: TargetEntry) -> Cover:
    return cover_of(entry, lambda entitlement: entitlement.fallback)


class RadioTracker:
    def __init__(self, table: TargetTable) -> None:
        self._table = table

    def note_position(self, entry: TargetEntry, label: str, location: v1.Location) -> bool:
        """Returns whether it is the radio's latest."""
        radio = self._radio(entry, label)
        time = nanoseconds(location.measure_time)
        if time < radio.time:
            return False
        radio.time = time
        radio.cover = cover_of(entry, lambda each: each.choose(location, False))
        return True

    def note_flag(
        self, entry: TargetEntry, label: str, location: v1.Location | None, now: float
    ) -> None:
        """A report that is marked as an emergency. `location` is None if it has no usable one."""
        radio = self._radio(entry, label)
        # A partner's flags pass as they are: a state made of them could not be ended after a break.
        if not (radio.emergency or radio.stated) and (
            self._table.authorizer.inbound or not location
        ):
            self._raise(radio)
        if not radio.emergency:
            return
        if location and nanoseconds(location.measure_time) >= radio.alarm_time:
            radio.alarm_time = nanoseconds(location.measure_time)
            if radio.alarm is None or location.HasField("point"):
                radio.alarm = _copy(location)
        if not radio.stated:  # the report's own time is then all that is known
            radio.held_at = (
                seconds(location.measure_time) if location else now,
                *radio.held_at[:1],
            )
        self._cover_alarm(entry, radio)

    def note_routine(self, entry: TargetEntry, label: str, location: v1.Location) -> None:
        """From an owner that sends no states, a later routine report is the end."""
        radio = self._radio(entry, label)
        is_later = nanoseconds(location.measure_time) > radio.alarm_time
        if radio.emergency and is_later and not radio.stated:
            self._end(radio, radio.alarm_cover)

    def note_state(self, entry: TargetEntry, state: v1.RadioState, now: float) -> None:
        radio = self._radio(entry, state.ue_label)
        radio.stated = True
        radio.withheld = state.withheld
        location = state.last_location if state.HasField("last_location") else None
        until = seconds(state.confirm_time) if state.HasField("confirm_time") else now
        changed = seconds(state.change_time) if state.HasField("change_time") else None
        if location and nanoseconds(location.measure_time) > radio.time:
            self.note_position(entry, state.ue_label, location)
        if any(way.entitlement.is_open_at(until) for way in entry.ways):
            radio.connected = state.connected if state.HasField("connected") else None
        if state.emergency and not radio.emergency:
            self._raise(radio)
        if not (radio.emergency or state.emergency_ended):
            return
        if location:
            radio.alarm = _copy(location)
            radio.alarm_time = nanoseconds(location.measure_time)
        radio.change_time = changed if changed and _cover_at(entry, radio, [changed]) else None
        # An emergency crosses if the terms cover it at its start, or at the last time that it
        # held. Its end crosses if they cover its own time, or the caller knows of the emergency.
        if state.emergency:
            radio.held_at = (until, changed or until)
            self._cover_alarm(entry, radio)
        elif radio.alarm_cover:
            self._end(radio, _cover_at(entry, radio, [changed or until, until, *radio.held_at]))
        else:
            self._end(radio, _cover_at(entry, radio, [changed or until]))

    def void(self, entry: TargetEntry) -> None:
        """The owner will tell the user's radio states afresh, and so shall we."""
        entry.radios = None
        entry.derive_fast_path()
        self._table.dirty[entry] = None

    def judge_again(self, entry: TargetEntry, *, keep_positions: bool) -> None:
        """Under new terms. Positions are not kept here, so the LMS is asked for them again.

        `keep_positions` is for an LMS that cannot tell them: what held stays until the next report.
        """
        for radio in entry.radios.known.values() if entry.radios else ():
            if not keep_positions:
                radio.time = LONG_AGO
                radio.cover = NO_COVER
            if radio.emergency:
                radio.alarm_cover = _cover_at(entry, radio, radio.held_at)

    def _radio(self, entry: TargetEntry, label: str) -> Radio:
        if entry.radios is None:
            entry.radios = Radios()
            entry.fast = None
        self._table.dirty[entry] = None
        known = entry.radios.known
        if label not in known and len(known) >= _MOST_RADIOS:
            calm = next((each for each in known if not known[each].emergency), None)
            del known[next(iter(known)) if calm is None else calm]
        return entry.radios.radio(label)

    def _raise(self, radio: Radio) -> None:
        radio.emergency = True
        radio.ended = False
        radio.change_time = None
        radio.held_at = ()
        radio.alarm = None
        radio.alarm_time = LONG_AGO

    def _cover_alarm(self, entry: TargetEntry, radio: Radio) -> None:
        radio.alarm_cover = _cover_at(entry, radio, radio.held_at)
        radio.crossing = radio.alarm_cover or radio.crossing

    def _end(self, radio: Radio, cover: Cover) -> None:
        radio.emergency = False
        radio.alarm_cover = NO_COVER
        radio.crossing = cover
        radio.ended = bool(cover)


def _cover_at(entry: TargetEntry, radio: Radio, times: Sequence[float]) -> Cover:
    """What covers a radio's emergency at the first of these times at which anything does."""

    def choose(entitlement: Entitlement) -> Grant | None:
        chosen = (entitlement.choose(radio.alarm, True, time) for time in times)
        return next(filter(None, chosen), None)

    return cover_of(entry, choose)


def _copy(location: v1.Location) -> v1.Location:
    """The original is about to be redacted, and keeps its whole message in memory."""
    return v1.Location.FromString(location.SerializeToString())
