"""Each radio's latest position, emergency and link, as the log adds up to them.

Theory of operation. Every process applies the same entries in the same order, so all come to the
same state, and to the same transitions at the same positions.

    event                                     not in an emergency      in an emergency
    emergency report                          raises it                becomes its last report
    alert with no report                      raises it                -
    routine report, measured after the last   -                        ends it
    routine report, measured no later         -                        -
    report that does not say                  -                        becomes its last report
    end                                       -                        ends it

A report becomes the latest position unless one that was measured later is known. One radio never
changes another's state. Retention takes positions, and never a standing emergency.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from mcgw import v1
from mcgw.lms.state.clocks import LateReports
from mcgw.lms.state.status import RadioStatus, Transition, pack_statuses, unpack_statuses
from mcgw.lms.storage.entries import Fix, RadioEvent, fix_of
from mcgw.model.locations import last_point, newest_location

#: Position, seconds, nanos, emergency, and the sizes of the user, label and report that follow.
_LATEST = struct.Struct("<qqI?HHI")
_NANOS = 1_000_000_000
#: Version 1 did not keep which service ID raised an emergency. The next that speaks takes it on.
_ANY_ID = ""
_NO_STATUSES: Mapping[str, RadioStatus] = {}

# A later occurrence of a field replaces an earlier one, so these change a serialised report.
_LAST_KNOWN = v1.Report(last_known=True).SerializeToString()
_EMERGENCY = {True: v1.Report(emergency=True).SerializeToString()}
_EMERGENCY[False] = _EMERGENCY[True][:-1] + b"\0"


def as_last_known(fix: Fix, *, emergency: bool) -> Fix:
    """The flag of a last known report is that of the radio's state, and not the report's own."""
    return fix._replace(emergency=emergency, data=fix.data + _LAST_KNOWN + _EMERGENCY[emergency])


class RadioTable:
    def __init__(self) -> None:
        #: Positions up to this one are past retention.
        self.floor = 0
        #: Positions up to this one were written by version 1 of the store.
        self.migrated = 0
        #: The transitions that a replay may still meet, by position.
        self.transitions: dict[int, Transition] = {}
        self.late = LateReports()
        #: By user and UE label.
        self.statuses: dict[str, dict[str, RadioStatus]] = {}
        #: By service ID, the radios whose emergency stands under it, as user and UE label.
        self.raised_under: dict[str, set[tuple[str, str]]] = {}
        self._latest: dict[str, dict[str, Fix]] = {}

    def knows(self, user: str) -> bool:
        return user in self._latest or user in self.statuses

    def users(self) -> set[str]:
        return self._latest.keys() | self.statuses.keys()

    def statuses_of(self, user: str) -> Mapping[str, RadioStatus]:
        return self.statuses.get(user, _NO_STATUSES)

    def in_emergency(self, user: str, label: str) -> bool:
        status = self.statuses_of(user).get(label)
        return bool(status and status.emergency)

    def has_raised(self, name: str, user: str, label: str) -> bool:
        return any((user, label) in self.raised_under.get(each, ()) for each in (name, _ANY_ID))

    def is_lost(self, user: str, label: str) -> bool:
        status = self.statuses_of(user).get(label)
        return bool(status and status.lost)

    def latest(self, user: str) -> list[Fix]:
        """One for each radio, by time of measurement."""
        fixes = [fix for fix in self._latest.get(user, {}).values() if fix.position > self.floor]
        if len(fixes) > 1:
            fixes.sort(key=lambda fix: fix.time)
        return fixes

    def latest_of(self, user: str, label: str) -> Fix | None:
        fix = self._latest.get(user, {}).get(label)
        return fix if fix and fix.position > self.floor else None

    def last_known(self, user: str, horizon: int) -> list[Fix]:
        """Each radio's latest position, and then each standing emergency's last report.

        Reports that came after the position `horizon` are left out.
        """
        alarms = []
        for status in self.statuses_of(user).values():
            state = status.at(horizon)
            # If it has ended since and been raised again, `alarm` is the later emergency's.
            standing = state and status.current and state.change_time == status.current.change_time
            if standing and status.alarm and self.floor < status.alarm.position <= horizon:
                alarms.append(status.alarm)
        routine = [f for f in self.latest(user) if f.position <= horizon and f not in alarms]
        found = [as_last_known(fix, emergency=False) for fix in routine]
        return found + [as_last_known(fix, emergency=True) for fix in alarms]

    def judged_by(self, user: str, label: str) -> tuple[bytes, int]:
        """The Location that decides whether a radio is in an area, and its position in the log.

        It is the last one that had a point. In an emergency, later routine reports do not count.
        """
        status = self.statuses_of(user).get(label) or RadioStatus()
        if status.alarm or status.emergency:
            fix = status.alarm_located or status.alarm
        else:
            fix = self._last_located(user, label) or self.latest_of(user, label)
        if fix is None or fix.position <= self.floor:
            return b"", 0
        report = v1.Report.FromString(fix.data)
        return (last_point(report) or newest_location(report)).SerializeToString(), fix.position

    def _last_located(self, user: str, label: str) -> Fix | None:
        latest = self.latest_of(user, label)
        if latest and _has_point(latest):
            return latest
        status = self.statuses_of(user).get(label)
        return status.last_located if status else None

    # Applying the log

    def add_reports(self, fixes: Sequence[Fix], reports: Sequence[v1.Report], now: float) -> None:
        """This runs for every report, so all but the usual case is left to `_add_unusual`."""
        latest = self._latest
        statuses = self.statuses
        late = self.late.by_user
        for fix, report in zip(fixes, reports, strict=True):
            _, user, label, time, emergency, _ = fix
            radios = latest.get(user)
            known = radios.get(label) if radios else None
            if (
                radios
                and known
                and time >= known.time
                and not (emergency or user in late)
                and not (user in statuses and self.in_emergency(user, label))
                and report.locations[-1].HasField("point")
            ):
                radios[label] = fix
            else:
                self._add_unusual(fix, report, now)

    def add_event(self, position: int, event: RadioEvent, now: float) -> None:
        what, user, label = event[:3]
        if what in ("raised", "ended"):
            self._adopt(event.reporting_id or user, user, label)
        if what == "raised":
            self._raise_by_alert(position, event, now)
        elif what == "ended" and self._lower(event.reporting_id or user, user, label):
            self._end(position, user, label, now, self._end_report(user, label))
        elif what in ("lost", "connected") and self.is_lost(user, label) != (what == "lost"):
            emergency = self.in_emergency(user, label)
            self._change(position, user, label, now, emergency=emergency, lost=what == "lost")
        elif what == "uploaded":
            report = v1.Report.FromString(bytes.fromhex(event.report))
            self._move(fix_of(position, report), report)

    def _add_unusual(self, fix: Fix, report: v1.Report, now: float) -> None:
        _, user, label, _, _, _ = fix
        self.late.note(fix, report, now, late=not self._move(fix, report))
        standing = self.in_emergency(user, label)
        name = _ANY_ID if fix.position <= self.migrated else report.reporting_id or user
        self._adopt(name, user, label)
        has_raised = self.has_raised(name, user, label)
        if report.emergency_unstated and not has_raised:
            return
        if fix.emergency or report.emergency_unstated:
            status = self._status(user, label)
            if not standing:
                status.alarm_located = self._last_located(user, label)
            # A late one must not take the place of a newer one, unless that is no emergency's.
            if not (status.alarm and status.alarm.emergency and status.alarm.time > fix.time):
                status.alarm = fix
                if last_point(report):
                    status.alarm_located = fix
            self._note_raised(name, user, label, fix.time)
            if not standing:
                self._change(fix.position, user, label, now, emergency=True, lost=status.lost)
            return
        is_later = has_raised and fix.time > self._status(user, label).alarm_times[name]
        if is_later and self._lower(name, user, label):
            self._end(fix.position, user, label, now, b"")

    def _note_raised(self, name: str, user: str, label: str, time: int) -> None:
        times = self._status(user, label).alarm_times
        times[name] = max(time, times.get(name, time))
        self.raised_under.setdefault(name, set()).add((user, label))

    def _adopt(self, name: str, user: str, label: str) -> None:
        if name != _ANY_ID and self.has_raised(_ANY_ID, user, label):
            self._note_raised(name, user, label, self._status(user, label).alarm_times[_ANY_ID])
            self._lower(_ANY_ID, user, label)

    def _lower(self, name: str, user: str, label: str) -> bool:
        """A service ID says that it is in no emergency. Returns whether that ends the radio's."""
        if not self.has_raised(name, user, label):
            return False
        self.raised_under[name].remove((user, label))
        if not self.raised_under[name]:
            del self.raised_under[name]
        times = self._status(user, label).alarm_times
        del times[name]
        return not times

    def _move(self, fix: Fix, report: v1.Report) -> bool:
        """Returns whether it is now the radio's latest position."""
        known = self.latest_of(fix.user, fix.label)
        if known and fix.time < known.time:
            return False
        loses_point = known and not last_point(report)
        if loses_point and known and _has_point(known):
            self._status(fix.user, fix.label).last_located = known
        self._latest.setdefault(fix.user, {})[fix.label] = fix
        return True

    def _raise_by_alert(self, position: int, event: RadioEvent, now: float) -> None:
        status = self._status(event.user, event.label)
        raiser = (event.reporting_id or event.user, event.user, event.label)
        self._note_raised(*raiser, event.time)
        if status.emergency:
            return
        known = self.latest_of(event.user, event.label)
        report = b""
        status.alarm_located = self._last_located(event.user, event.label)
        if known:
            status.alarm = known._replace(emergency=False) if known.emergency else known
            self._note_raised(*raiser, known.time)
            self._latest[event.user][event.label] = status.alarm
            report = _restated(known, emergency=True, trigger=event.trigger)
        radio = (event.user, event.label)
        self._change(position, *radio, now, emergency=True, lost=status.lost, report=report)

    def _end_report(self, user: str, label: str) -> bytes:
        known = self.latest_of(user, label)
        if known is None:
            return b""
        return _restated(known, emergency=False, trigger=v1.TRIGGER_EVENT_UNSPECIFIED)

    def _end(self, position: int, user: str, label: str, now: float, report: bytes) -> None:
        status = self._status(user, label)
        self._change(position, user, label, now, emergency=False, lost=status.lost, report=report)
        status.last_end = status.current
        status.alarm = status.alarm_located = None

    def _change(
        self,
        position: int,
        user: str,
        label: str,
        now: float,
        *,
        emergency: bool,
        lost: bool,
        report: bytes = b"",
    ) -> None:
        status = self._status(user, label)
        change_time = status.current.change_time if status.current else 0.0
        if emergency != status.emergency:
            change_time = now
        location, located_at = self.judged_by(user, label)
        transition = Transition(
            position=position,
            user=user,
            label=label,
            time=now,
            emergency=emergency,
            lost=lost,
            change_time=change_time,
            ended=status.emergency and not emergency,
            location=location,
            report=report,
            located_at=located_at,
        )
        status.transitions.append(transition)
        self.transitions[position] = transition

    def _status(self, user: str, label: str) -> RadioStatus:
        statuses = self.statuses.setdefault(user, {})
        if label not in statuses:
            statuses[label] = RadioStatus()
        return statuses[label]

    # Forgetting

    def forget_transitions(self, through: int) -> None:
        """No replay will begin before this position."""
        for position in [position for position in self.transitions if position <= through]:
            gone = self.transitions.pop(position)
            if status := self.statuses_of(gone.user).get(gone.label):
                status.transitions = [e for e in status.transitions if e.position >= position]

    def expire(self, user: str) -> bool:
        """Forget what is past retention. Returns whether there was any."""
        radios = self._latest.get(user, {})
        expired = [label for label, fix in radios.items() if fix.position <= self.floor]
        for label in expired:
            del radios[label]
            self.late.forget(user, label)
        changed = bool(expired)
        statuses = self.statuses.get(user, {})
        for label, status in list(statuses.items()):
            changed |= _expire_status(status, self.floor)
            if not (status.transitions or status.last_located):
                del statuses[label]
        if not radios:
            self._latest.pop(user, None)
        if not statuses:
            self.statuses.pop(user, None)
        return changed

    # The stored form

    def pack(self, users: Sequence[str]) -> tuple[bytes, bytes]:
        """These users' latest positions, and their statuses."""
        latest = []
        for user in users:
            for fix in self._latest.get(user, {}).values():
                texts = (fix.user.encode(), fix.label.encode(), fix.data)
                time = divmod(fix.time, _NANOS)
                latest.append(_LATEST.pack(fix.position, *time, fix.emergency, *map(len, texts)))
                latest += texts
        statuses = ((user, *each) for user in users for each in self.statuses_of(user).items())
        return b"".join(latest), pack_statuses(statuses)

    def load(self, latest: Iterable[bytes], statuses: Iterable[bytes]) -> None:
        for data in latest:
            for fix in _unpack_latest(data):
                self._latest.setdefault(fix.user, {})[fix.label] = fix
        for data in statuses:
            for user, label, status in unpack_statuses(data):
                self.statuses.setdefault(user, {})[label] = status
                for name, time in list(status.alarm_times.items()):
                    self._note_raised(name, user, label, time)
                self.transitions.update((each.position, each) for each in status.transitions)

    def raise_from_flags(self, latest: bytes) -> None:
        """For a bucket from a store of version 1, where the latest report's flag was the state."""
        for fix in _unpack_latest(latest):
            if fix.emergency:
                self._add_unusual(fix, v1.Report.FromString(fix.data), fix.time / _NANOS)


def _unpack_latest(data: bytes) -> Iterator[Fix]:
    at = 0
    while at < len(data):
        position, seconds, nanos, emergency, *sizes = _LATEST.unpack_from(data, at)
        at += _LATEST.size
        user, label, report = struct.unpack_from("{}s{}s{}s".format(*sizes), data, at)
        at += sum(sizes)
        yield Fix(
            position, user.decode(), label.decode(), seconds * _NANOS + nanos, emergency, report
        )


def _has_point(fix: Fix) -> bool:
    return last_point(v1.Report.FromString(fix.data)) is not None


def _restated(fix: Fix, *, emergency: bool, trigger: int) -> bytes:
    """The last position, as the report of a start or an end. It repeats no older location."""
    report = v1.Report.FromString(fix.data)
    restated = v1.Report(
        user=report.user,
        ue_label=report.ue_label,
        locations=[newest_location(report)],
        service_ids=report.service_ids,
        trigger=v1.TriggerEvent.ValueType(trigger),
        emergency=emergency,
        last_known=True,
    )
    return restated.SerializeToString()


def _expire_status(status: RadioStatus, floor: int) -> bool:
    """Drop the positions that are past retention, and a state that says nothing any more."""
    before = replace(status)
    if status.current and status.current.position <= floor and not status.emergency:
        status.transitions = []
    status.transitions = [
        each._replace(location=b"", report=b"") if each.located_at <= floor else each
        for each in status.transitions
    ]
    if status.last_end and status.last_end.located_at <= floor and status.last_end.location:
        status.last_end = status.last_end._replace(location=b"", report=b"")
    if status.alarm and status.alarm.position <= floor:
        status.alarm = None
    if status.alarm_located and status.alarm_located.position <= floor:
        status.alarm_located = None
    if status.last_located and status.last_located.position <= floor:
        status.last_located = None
    return status != before
