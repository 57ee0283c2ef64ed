"""Where everyone is, built from a subscription's messages. No I/O, no clock.

Nothing is queued for a reader. Each change takes the next version number, and a reader asks what
changed since the version that it has. A slow one gets fewer, larger answers, never more than the
whole picture.
"""

import itertools
import math
from collections import deque
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from mcgw import v1
from mcgw.client import RadioEvent, RadioStates, RadioStatus
from mcgw.model.errors import printable
from mcgw.model.flows import NON_TERMINAL, USER, ResultCode, Target, target_of
from mcgw.model.geometry import Grid
from mcgw.model.settings import enum_word
from mcgw.model.times import seconds

#: ViewAsPartner takes no more than this.
MAX_OWN_USERS = 20_000
MAX_USERS = 30_000
MAX_RADIOS = 16
TRAIL_POINTS = 30
TRAIL_STEP_SECONDS = 2.0
#: How long a user who left every followed alias and group stays on the page.
LINGER_SECONDS = 600.0

# Under these a user is still heard from.
_HEARD = (v1.RESULT_OK, v1.RESULT_PENDING, v1.RESULT_INTERRUPTED)
_versions = itertools.count(1)
_grid = lru_cache(maxsize=64)(Grid)

Json = dict[str, Any]


@lru_cache(maxsize=64)
def _word(result: ResultCode) -> str:
    return enum_word(v1.Result, result)


@dataclass(slots=True)
class Radio:
    report_time: float = float("-inf")
    #: None while there has been nothing to say of its emergency or its link.
    status: RadioStatus | None = None
    #: When it was last in an emergency, so that a short one is not lost between two answers.
    emergency_time: float | None = None
    #: When the console last heard of one, which for a radio that was off the network is far later.
    alarm_time: float | None = None
    #: The newest location with a point, as the page gets it.
    fix: Json = field(default_factory=dict)
    #: The version that added each point, its latitude and its longitude.
    trail: deque[tuple[int, float, float]] = field(
        default_factory=lambda: deque(maxlen=TRAIL_POINTS)
    )
    trail_time: float = float("-inf")

    @property
    def emergency(self) -> bool:
        """As last told, which may no longer be known."""
        return self.status is not None and self.status.emergency

    def take_event(self, event: RadioEvent, now: float) -> None:
        if event.kind in ("emergency", "emergency_ended"):
            self.emergency_time = event.radio.change_time or now
        if self.emergency or event.kind in ("emergency", "emergency_ended"):
            self.alarm_time = now
        self.status = event.radio

    def take(self, report: v1.Report, version: int, now: float) -> None:
        time = seconds(report.locations[-1].measure_time)
        if report.emergency:
            self.emergency_time = max(time, self.emergency_time or time)
            self.alarm_time = now
        self.report_time = max(time, self.report_time)
        for location in report.locations:
            if location.HasField("point"):
                self._move(location, version)

    def _move(self, location: v1.Location, version: int) -> None:
        time, point = seconds(location.measure_time), location.point
        if self.fix and time < self.fix["time"]:
            return
        place = (round(point.latitude, 6), round(point.longitude, 6))
        self.fix = {"time": time, "at": place}
        for key, name in _MEASURES.items():
            if location.HasField(name):  # type: ignore[arg-type]
                self.fix[key] = round(getattr(location, name), 1)
        if location.precision_metres >= 1:
            self.fix["cell"] = _grid(location.precision_metres).cell(
                point.latitude, point.longitude
            )
        moved = not self.trail or self.trail[-1][1:] != place
        if moved and time >= self.trail_time + TRAIL_STEP_SECONDS:
            self.trail.append((version, *place))
            self.trail_time = time

    def describe(self, label: str, since: int) -> Json:
        told: Json = {"label": printable(label)}
        if math.isfinite(self.report_time):
            told["time"] = self.report_time
        told |= self.fix
        if self.status:
            told |= _describe_status(self.status)
        if self.emergency_time is not None:
            told["emergency_time"], told["alarm_time"] = self.emergency_time, self.alarm_time
        if self.trail and self.trail[-1][0] > since:
            told["trail"] = [point[1:] for point in self.trail if point[0] > since]
        return told


def _describe_status(status: RadioStatus) -> Json:
    if status.unknown:
        return {"unknown": status.unknown, "was_emergency": status.emergency}
    flags = {
        "emergency": status.emergency,
        "ended": status.ended,
        "link_lost": status.connected is False,
    }
    return {name: True for name, is_set in flags.items() if is_set}


_MEASURES = {
    "accuracy": "horizontal_accuracy_metres",
    "speed": "speed_metres_per_second",
    "bearing": "bearing_degrees",
    "altitude": "altitude_metres",
    "precision": "precision_metres",
}


@dataclass(slots=True)
class User:
    own: bool
    version: int = 0
    #: The status of each way by which the user is followed: by name (None), alias or group.
    routes: dict[Target | None, ResultCode] = field(default_factory=dict)
    radios: dict[str, Radio] = field(default_factory=dict)
    aliases: tuple[str, ...] = ()
    #: Reports that will not come, and whether more may be missing than were counted.
    skipped: int = 0
    gap: bool = False
    left_time: float | None = None

    @property
    def result(self) -> ResultCode:
        """The most hopeful of the routes."""
        results = self.routes.values()
        if not results or v1.RESULT_OK in results:
            return v1.RESULT_OK
        return min(results, key=lambda result: (result not in NON_TERMINAL, result not in _HEARD))

    def radio(self, label: str) -> Radio:
        radios = self.radios
        if label not in radios:
            if len(radios) >= MAX_RADIOS:
                del radios[min(radios, key=lambda k: (radios[k].emergency, radios[k].report_time))]
            radios[label] = Radio()
        return radios[label]

    def describe(self, name: str, since: int) -> Json:
        radios = [radio.describe(label, since) for label, radio in self.radios.items()]
        told = {"id": name, "own": self.own, "state": _word(self.result), "radios": radios}
        if self.aliases:
            told["aliases"] = self.aliases
        if self.gap:
            told["skipped"] = self.skipped
        return told


class Picture:
    def __init__(self) -> None:
        #: A reader whose version is older than this starts afresh.
        self._base = self.version = next(_versions)
        #: In order of version.
        self._users: dict[str, User] = {}
        #: The status of each alias and group that is followed.
        self._collectives: dict[Target, ResultCode] = {}
        self._states = RadioStates()
        self._full = False

    def apply(self, message: v1.SubscribeResponse, *, own: bool, now: float) -> None:
        # An alias or group speaks for all of its members, so it goes before any one of them.
        for outcome in sorted(message.outcomes, key=lambda each: bool(each.via)):
            kind, name = target = target_of(outcome)
            if kind != USER:
                self._settle_collective(target, outcome.result, now)
            elif user := self._touch(name, own):
                via = (outcome.via_kind, outcome.via) if outcome.via else None
                _settle(user, via, outcome.result, now)
        for report in message.reports:
            if report.locations and (user := self._touch(report.user, own, report.emergency)):
                user.radio(report.ue_label).take(report, user.version, now)
                user.aliases = tuple(report.functional_aliases)
                if user.left_time is not None:
                    self._rejoin(user, report, now)
        for gap in message.gaps:
            if gap.user and (user := self._touch(gap.user, own)):
                user.gap = True
                user.skipped += gap.skipped_reports
        for event in self._states.apply(message):
            status = event.radio
            if user := self._touch(status.user, own, status.emergency):
                user.radio(status.ue_label).take_event(event, now)

    def forget_leavers(self, now: float) -> None:
        gone = [
            name
            for name, user in self._users.items()
            if user.left_time is not None and now - user.left_time > LINGER_SECONDS
        ]
        for name in gone:
            del self._users[name]
            self._states.forget(name)
        if gone:
            self._base = self.version = next(_versions)
            self._full = False

    def changes(self, since: int) -> Json:
        """What a reader at version `since` lacks; 0 for one that has nothing."""
        reset = since < self._base
        since = 0 if reset else since
        changed = itertools.takewhile(
            lambda entry: entry[1].version > since, reversed(self._users.items())
        )
        return {
            "reset": reset,
            "users": [user.describe(name, since) for name, user in changed],
            "collectives": [
                {"id": name, "state": _word(result)}
                for (_, name), result in self._collectives.items()
            ],
            "full": self._full,
        }

    def _touch(self, name: str, own: bool, emergency: bool = False) -> User | None:
        user = self._users.pop(name, None)
        room = MAX_USERS * (2 if emergency else 1)
        if user is None and not own and len(self._users) >= room:
            self._full = True
            return None
        user = self._users[name] = user or User(own)
        user.version = self.version = next(_versions)
        return user

    def _settle_collective(self, target: Target, result: ResultCode, now: float) -> None:
        if self._collectives.get(target) == result:
            return
        self._collectives[target] = result
        # When it is back, its members are named again. Whoever is not has left meanwhile.
        passed_on = v1.RESULT_LEFT if result == v1.RESULT_OK else result
        for name, user in list(self._users.items()):
            if user.routes.get(target, v1.RESULT_LEFT) != v1.RESULT_LEFT:
                self._touch(name, user.own)
                _settle(user, target, passed_on, now)

    def _rejoin(self, user: User, report: v1.Report, now: float) -> None:
        for via in user.routes:
            if via and via[1] in (*report.functional_aliases, *report.groups):
                _settle(user, via, v1.RESULT_OK, now)


def _settle(user: User, via: Target | None, result: ResultCode, now: float) -> None:
    user.routes[via] = result
    left = all(each == v1.RESULT_LEFT for each in user.routes.values())
    user.left_time = now if left else None
