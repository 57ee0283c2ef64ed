"""Each radio's emergency and link, folded from the messages of one stream. No I/O and no clock.

The comment on RadioState in location.proto is the specification. In short:

- A RadioState sets its radio's state. Until one has come, the flags of the radio's reports do.
- What was told becomes unknown when the user is no longer shown by any way, after a gap that could
  not be replayed, and when a state says `withheld`. An emergency that becomes unknown keeps
  `emergency`, so that a reader who looks at nothing else never takes it for over.
- Silence never makes it known again. It takes a new state, or a report of that radio.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from mcgw import v1
from mcgw.model.flows import USER, Target, target_of
from mcgw.model.times import seconds

Response: TypeAlias = (
    v1.SubscribeResponse | v1.RequestLocationResponse | v1.TriggerReportingResponse
)
#: Why a state is not known.
Doubt: TypeAlias = Literal["not_shared", "gap"]
EventKind: TypeAlias = (
    Literal["emergency", "emergency_ended", "no_emergency", "link_lost", "link_restored"] | Doubt
)

_SHOWN = frozenset({v1.RESULT_OK, v1.RESULT_PENDING, v1.RESULT_INTERRUPTED})
#: Where radios are asked, these say only that no position came. The user is still shown.
_SHOWN_IF_ASKED = _SHOWN | {v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE, v1.RESULT_REFUSED}
#: A server that invents labels cannot make one user grow without end.
_MOST_RADIOS = 256


@dataclass(frozen=True, slots=True)
class RadioStatus:
    """While `unknown` is set, the other fields repeat what was last told."""

    user: str
    ue_label: str = ""
    emergency: bool = False
    #: Its last emergency is known to be over.
    ended: bool = False
    #: None where the LMS has not said.
    connected: bool | None = None
    #: When `emergency` last changed, in Unix seconds, if that was told.
    change_time: float | None = None
    unknown: Doubt | None = None


@dataclass(frozen=True, slots=True)
class RadioEvent:
    """Something to tell a person, with the radio's status just after it."""

    kind: EventKind
    radio: RadioStatus


@dataclass(slots=True)
class _Radio:
    status: RadioStatus
    #: The status that the events so far add up to.
    announced: RadioStatus
    #: Whether a RadioState has come. From then on the flags of its reports count for nothing.
    stated: bool = False
    #: The latest time at which it is known to have been in an emergency.
    alarm_time: float = -math.inf


@dataclass(slots=True)
class _Ways:
    """By which ways each user is shown. The way is an alias or group, or None for their name."""

    users: dict[Target | None, set[str]] = field(default_factory=dict)

    def shows(self, user: str) -> bool:
        return any(user in users for users in self.users.values())

    def settle(self, outcome: v1.Outcome, *, shown: bool) -> Iterable[str]:
        """Returns the users who have lost a way."""
        kind, name = target_of(outcome)
        if kind != USER and shown:
            return ()
        if kind != USER:
            return self.users.pop((kind, name), ())
        users = self.users.setdefault(_via_of(outcome), set())
        if shown:
            users.add(name)
            return ()
        users.discard(name)
        return (name,)


class RadioStates:
    """Give it every message of one stream, in order."""

    def __init__(self) -> None:
        self._ways = _Ways()
        #: By user and UE label. A radio of which there is nothing to say is not here.
        self._radios: dict[str, dict[str, _Radio]] = {}

    def __iter__(self) -> Iterator[RadioStatus]:
        """Each radio that has had a state or an emergency report."""
        return iter([each.status for radios in self._radios.values() for each in radios.values()])

    def get(self, user: str, ue_label: str = "") -> RadioStatus:
        """The present status of any radio. That of a user who is not shown is unknown."""
        if radio := self._radios.get(user, {}).get(ue_label):
            return radio.status
        if self._ways.shows(user):
            return RadioStatus(user, ue_label)
        return RadioStatus(user, ue_label, unknown="not_shared")

    def forget(self, user: str) -> None:
        """Free what is kept of a user who has left."""
        self._radios.pop(user, None)

    def apply(self, message: Response) -> list[RadioEvent]:
        """Returns what the message has changed. A state that is only repeated gives nothing."""
        events: list[RadioEvent] = []
        hidden = self._take_outcomes(message)
        doubted = self._void(hidden, "not_shared")
        for gap in getattr(message, "gaps", ()):
            if gap.reason == v1.GAP_REASON_REPLAY_WINDOW:
                doubted += self._void(self._users_of(gap), "gap")
        for state in message.radios:
            events += _announce(self._take_state(state))
        for report in message.reports:
            if (report.emergency or report.user in self._radios) and report.locations:
                events += _announce(self._take_report(report))
        # What came along with the end of a share is worth telling, but its end will not be told.
        doubted += self._void(hidden, "not_shared")
        # Last, so that a state which is told afresh in the same message was never in doubt.
        for radio in doubted:
            events += _announce(radio)
        return events

    def _take_outcomes(self, message: Response) -> list[str]:
        """Returns the users who are no longer shown."""
        results = _SHOWN_IF_ASKED
        if isinstance(message, v1.SubscribeResponse):
            results = _SHOWN
        losers: set[str] = set()
        for outcome in message.outcomes:
            losers.update(self._ways.settle(outcome, shown=outcome.result in results))
        if isinstance(message, v1.RequestLocationResponse):
            return []  # an answer is of one moment, so nothing in it goes out of date
        return sorted(user for user in losers if not self._ways.shows(user))

    def _users_of(self, gap: v1.Gap) -> list[str]:
        if gap.user:
            return [gap.user]
        return sorted(self._ways.users.get(_via_of(gap), ()))

    def _void(self, users: Iterable[str], doubt: Doubt) -> list[_Radio]:
        """Returns the radios whose state is now unknown."""
        doubted = []
        for user in users:
            for label, radio in self._radios.pop(user, {}).items():
                status = radio.status
                if not (status.emergency or status.connected is False or status.unknown):
                    continue  # as at the start, there is nothing to say of it
                radio.stated = False
                if status.unknown != "not_shared":  # which says more than a gap does
                    radio.status = replace(status, unknown=doubt)
                self._radios.setdefault(user, {})[label] = radio
                doubted.append(radio)
        return doubted

    def _take_state(self, state: v1.RadioState) -> _Radio:
        radio = self._radio(state.user, state.ue_label)
        radio.stated = True
        before = radio.status
        if state.withheld:
            emergency = before.emergency or state.emergency
            radio.status = replace(before, emergency=emergency, unknown="not_shared")
            return radio
        followed = not before.unknown and (before.emergency or before.ended)
        change_time = None
        if state.HasField("change_time"):
            change_time = seconds(state.change_time)
        elif state.emergency == before.emergency and not before.unknown:
            change_time = before.change_time
        if state.emergency and change_time:
            radio.alarm_time = max(radio.alarm_time, change_time)
        radio.status = RadioStatus(
            user=state.user,
            ue_label=state.ue_label,
            emergency=state.emergency,
            ended=not state.emergency and (state.emergency_ended or followed),
            connected=state.connected if state.HasField("connected") else None,
            change_time=change_time,
        )
        return radio

    def _take_report(self, report: v1.Report) -> _Radio | None:
        measured = max(seconds(each.measure_time) for each in report.locations)
        if report.emergency:
            alarmed = self._radio(report.user, report.ue_label)
            if not alarmed.status.emergency:  # its clock may have stepped back since the last one
                alarmed.alarm_time = measured
            alarmed.alarm_time = max(alarmed.alarm_time, measured)
            if not alarmed.stated:
                alarmed.status = RadioStatus(report.user, report.ue_label, emergency=True)
            return alarmed
        radio = self._radios[report.user].get(report.ue_label)
        if radio is None or radio.stated or report.emergency_unstated:
            return None
        before = radio.status
        # An end that has no report of its own repeats the last position, marked `last_known`.
        repeats = report.last_known and measured == radio.alarm_time
        is_over = before.emergency and (measured > radio.alarm_time or repeats)
        if is_over or (before.unknown and not before.emergency):
            radio.status = RadioStatus(report.user, report.ue_label, ended=not before.unknown)
        return radio

    def _radio(self, user: str, label: str) -> _Radio:
        radios = self._radios.setdefault(user, {})
        if label not in radios:
            if len(radios) >= _MOST_RADIOS:
                del radios[min(radios, key=lambda each: radios[each].status.emergency)]
            normal = RadioStatus(user, label)
            radios[label] = _Radio(normal, normal)
        return radios[label]


def keep_last_states(merged: v1.RequestLocationResponse) -> None:
    """For answers that were merged: a message holds at most one state of a radio."""
    last = {(each.user, each.ue_label): index for index, each in enumerate(merged.radios)}
    kept = set(last.values())
    for index in reversed(range(len(merged.radios))):
        if index not in kept:
            del merged.radios[index]


def _via_of(told: v1.Outcome | v1.Gap) -> Target | None:
    if not told.via:
        return None
    return told.via_kind, told.via


def _announce(radio: _Radio | None) -> list[RadioEvent]:
    if radio is None:
        return []
    before = radio.announced
    radio.announced = radio.status
    return [RadioEvent(kind, radio.status) for kind in _differences(before, radio.status)]


def _differences(before: RadioStatus, after: RadioStatus) -> Iterator[EventKind]:
    if after.unknown:
        if after.unknown != before.unknown:
            yield after.unknown
        return
    # A new time with the same state: an emergency ended or began in between, unseen.
    is_another = before.change_time is not None and after.change_time != before.change_time
    is_news = is_another or before.unknown is not None
    lost = after.connected is False
    if after.emergency:
        if is_news or not before.emergency:
            yield "emergency"
    elif after.ended:
        if is_news or not before.ended:
            yield "emergency_ended"
    elif before.unknown:
        yield "no_emergency"
    if lost and (before.unknown or before.connected is not False):
        yield "link_lost"
    elif after.connected and before.connected is False:
        yield "link_restored"
