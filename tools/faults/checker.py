"""Compares what radios had acknowledged with what a subscriber received. No I/O, no clock.

A report is known by its user and its time of measurement, which rises for each user. Each user has
one radio, so an emergency starts or ends wherever a report's flag differs from the one before.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mcgw import v1
from mcgw.model.flows import NON_TERMINAL

#: What the policy lets a subscriber have of one user.
Right = Literal["all", "coarse", "emergencies"]
Kind = Literal[
    "lost without a gap",
    "emergency lost",
    "start of an emergency not told",
    "end of an emergency not told",
    "radio state without cause",
    "gap within the replay window",
    "out of order",
    "duplicate",
    "altered",
    "against policy",
    "ended without cause",
    "end not announced",
]


class Finding(NamedTuple):
    kind: Kind
    subscriber: str
    user: str
    #: The report's time of measurement in Unix microseconds, or 0.
    time: int = 0


@dataclass(slots=True)
class Sent:
    emergency: bool
    latitude: float
    longitude: float
    acknowledged: bool = False


def time_of(report: v1.Report) -> int:
    return report.locations[-1].measure_time.ToMicroseconds()


class Ledger:
    """What the radios sent, by user and time."""

    def __init__(self) -> None:
        self.users: defaultdict[str, dict[int, Sent]] = defaultdict(dict)
        #: For each user, the times of the reports that start and end emergencies, in turn.
        self.changes: defaultdict[str, list[int]] = defaultdict(list)

    def sent(self, report: v1.Report) -> None:
        point = report.locations[-1].point
        entry = Sent(report.emergency, point.latitude, point.longitude)
        self.users[report.user][time_of(report)] = entry
        changes = self.changes[report.user]
        if report.emergency != bool(len(changes) % 2):
            changes.append(time_of(report))

    def acknowledged(self, report: v1.Report) -> None:
        self.users[report.user][time_of(report)].acknowledged = True


@dataclass
class _Track:
    #: For each report received, by its time, the number of its message.
    received: dict[int, int] = field(default_factory=dict)
    newest: int = 0
    #: The number of each gap's message, and the count that it gave.
    gaps: list[tuple[int, float]] = field(default_factory=list)
    #: How many starts and ends of emergencies were told, and the message with the last of them.
    changes: int = 0
    changed_in: int = 0
    #: The message that first said whether the user is shown, and whether a break came before it.
    answered_in: int = 0
    broke_early: bool = False
    ended: bool = False
    may_end: bool = False
    #: No report that was made after this may come.
    forbidden_after: float = float("inf")


class Checker:
    """Of one subscription, which began before the first report and was never away for as long as
    the default replay window."""

    def __init__(
        self, name: str, ledger: Ledger, rights: Mapping[str, Right], known_as: Mapping[str, str]
    ) -> None:
        """`known_as` gives the owner's ID for each that the subscriber may be shown."""
        self.name = name
        self.reports = 0
        #: Starts and ends of emergencies.
        self.changes = 0
        self.gaps: Counter[str] = Counter()
        self._ledger, self._rights, self._known_as = ledger, rights, known_as
        self._tracks: defaultdict[str, _Track] = defaultdict(_Track)
        self._findings: list[Finding] = []
        self._messages = 0
        self._rules_have_changed = False

    def change_rules(self) -> None:
        """From now on, a stream that resumes may repeat each user's last known position."""
        self._rules_have_changed = True

    def may_end(self, user: str) -> None:
        """A cancel, restriction or denial is on its way, and may or may not take effect."""
        self._tracks[user].may_end = True

    def must_end(self, user: str, confirmed: int) -> None:
        self._tracks[user].may_end = True
        self._tracks[user].forbidden_after = confirmed

    def receive(self, message: v1.SubscribeResponse) -> None:
        self._messages += 1
        for outcome in message.outcomes:
            self._outcome(outcome)
        for gap in message.gaps:
            self._gap(gap)
        for state in message.radios:
            self._state(state)
        for report in message.reports:
            self._report(report)

    def findings(self, *, complete: bool = True) -> list[Finding]:
        """Losses count only once the stream is `complete`: it has had time to catch up."""
        found = list(self._findings)
        for user in self._rights if complete else ():
            found += self._missing(user)
            found += self._untold(user)
        return found

    def _find(self, kind: Kind, user: str, time: int = 0) -> None:
        self._findings.append(Finding(kind, self.name, user, time))

    def _outcome(self, outcome: v1.Outcome) -> None:
        if (user := self._known_as.get(outcome.target)) is None:
            return self._find("against policy", outcome.target)
        track = self._tracks[user]
        if not track.answered_in:
            track.broke_early |= outcome.result == v1.RESULT_INTERRUPTED
            if outcome.result not in (v1.RESULT_PENDING, v1.RESULT_INTERRUPTED):
                track.answered_in = self._messages
        # The run never lifts a restriction, so it is an end too.
        if outcome.result not in NON_TERMINAL or outcome.result == v1.RESULT_RESTRICTED:
            if track.may_end:
                track.ended = True
            elif user in self._rights:
                self._find("ended without cause", user)

    def _gap(self, gap: v1.Gap) -> None:
        self.gaps[v1.GapReason.Name(gap.reason).removeprefix("GAP_REASON_").lower()] += 1
        user = self._known_as.get(gap.user, "")
        if user not in self._rights:
            return self._find("against policy", gap.user)
        if gap.reason == v1.GAP_REASON_REPLAY_WINDOW:
            track = self._tracks[user]
            if track.broke_early and track.answered_in == self._messages:
                return None  # it is owed, and excuses nothing: no report had been sent by then
            self._find("gap within the replay window", user)
        count = gap.skipped_reports if gap.HasField("skipped_reports") else float("inf")
        self._tracks[user].gaps.append((self._messages, count))

    def _state(self, state: v1.RadioState) -> None:
        user = self._known_as.get(state.user, "")
        track = self._tracks[user]
        is_private = state.HasField("last_location") or state.HasField("confirm_time")
        if user not in self._rights or track.ended or is_private:
            return self._find("against policy", state.user)
        # These radios never register, so nothing can be known of their links.
        if state.HasField("connected") or (state.withheld and not track.may_end):
            return self._find("radio state without cause", user)
        if state.emergency == bool(track.changes % 2):
            # A state may be repeated. After a gap, an end may be that of an emergency within it.
            if state.emergency_ended and track.gaps and track.gaps[-1][0] == self._messages:
                track.changed_in = self._messages
            return None
        changes = self._ledger.changes[user]
        if track.changes >= len(changes) or state.emergency == state.emergency_ended:
            return self._find("radio state without cause", user)
        if changes[track.changes] > track.forbidden_after:
            self._find("against policy", user, changes[track.changes])
        self.changes += 1
        track.changes += 1
        track.changed_in = self._messages

    def _report(self, report: v1.Report) -> None:
        self.reports += 1
        user, time = self._known_as.get(report.user, ""), time_of(report)
        if (right := self._rights.get(user)) is None:
            return self._find("against policy", report.user, time)
        if (sent := self._ledger.users[user].get(time)) is None:
            return self._find("altered", user, time)
        track, location = self._tracks[user], report.locations[-1]
        exact = (location.point.latitude, location.point.longitude) == (
            sent.latitude,
            sent.longitude,
        )
        if (
            track.ended
            or time > track.forbidden_after
            or (right == "emergencies" and not sent.emergency)
            or (right == "coarse" and (exact or location.HasField("speed_metres_per_second")))
        ):
            self._find("against policy", user, time)
        is_last_known = report.last_known and time >= track.newest
        # Where the report that ended an emergency does not cross, its last position says so.
        has_just_ended = track.changed_in == self._messages and not track.changes % 2
        tells_end = is_last_known and has_just_ended and not report.emergency
        if tells_end and time not in track.received:
            self._find("emergency lost", user, time)  # it never came as an emergency's
        if (report.emergency != sent.emergency and not tells_end) or not (
            exact or right == "coarse"
        ):
            self._find("altered", user, time)
        if time in track.received:
            # The latest position follows a gap, even if nothing turns out to have been missed.
            if not (is_last_known and (track.gaps or tells_end or self._rules_have_changed)):
                self._find("duplicate", user, time)
        elif time < track.newest:
            self._find("out of order", user, time)
        track.received.setdefault(time, self._messages)
        track.newest = max(track.newest, time)

    def _missing(self, user: str) -> Iterator[Finding]:
        track = self._tracks[user]
        if track.forbidden_after < float("inf") and not track.ended:
            yield Finding("end not announced", self.name, user)
        gaps = [[at, count] for at, count in track.gaps]
        hole: list[int] = []
        since = 0
        for time, sent in self._ledger.users[user].items():
            if track.ended and time > track.newest:
                break
            if time in track.received:
                if not sent.emergency:  # emergencies are kept in the midst of what is skipped
                    yield from self._unexplained(user, hole, gaps, since, track.received[time])
                    hole, since = [], track.received[time]
            elif sent.acknowledged and sent.emergency:
                yield Finding("emergency lost", self.name, user, time)
            elif sent.acknowledged and self._rights[user] != "emergencies":
                hole.append(time)
        yield from self._unexplained(user, hole, gaps, since, self._messages)

    def _untold(self, user: str) -> Iterator[Finding]:
        """No gap excuses these. Which of several is missing is not known, so the last is named."""
        track = self._tracks[user]
        changes = self._ledger.changes[user]
        for number, time in enumerate(changes[track.changes :], track.changes):
            is_owed = not (track.ended and time > track.newest)
            if is_owed and self._ledger.users[user][time].acknowledged:
                if number % 2:
                    yield Finding("end of an emergency not told", self.name, user, time)
                else:
                    yield Finding("start of an emergency not told", self.name, user, time)

    def _unexplained(
        self, user: str, hole: list[int], gaps: list[list[float]], first: int, last: int
    ) -> Iterator[Finding]:
        """A gap explains only a hole that it arrived beside, and only as many as it counted."""
        for time in hole:
            if gap := next((g for g in gaps if first <= g[0] <= last and g[1] > 0), None):
                gap[1] -= 1
            else:
                yield Finding("lost without a gap", self.name, user, time)
