"""What an LMS and its border should let each caller know. This is the specification.

It keeps everything and recomputes everything. It knows nothing of logs, tokens, queues or hops:
`Model` holds what is true, and `Policy` says what one caller may have of it by one way.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from mcgw import v1

#: The one area that rules can name lies between these latitudes.
AREA = (45, 46)


@dataclass(frozen=True)
class Rule:
    allow: bool
    #: IDs of users, aliases and groups. Empty: all.
    targets: tuple = ()
    #: Empty: any.
    requester: str = ""
    members: bool = False
    start: float | None = None
    end: float | None = None
    area: bool = False
    emergency_only: bool = False
    precision: int = 0
    interval: int = 0
    label: bool = True
    speed: bool = True

    def matches(self, requester, names):
        named = not self.targets or any(name in self.targets for name in names)
        return named and self.requester in ("", requester)

    def in_force(self, time):
        return (self.start or time) <= time < (self.end or time + 1)

    def holds(self, position, emergency, time):
        """Its conditions."""
        inside = position is not None and position.inside
        started = time >= (self.start or time)
        return started and (inside or not self.area) and (emergency or not self.emergency_only)


OPEN = Rule(allow=True)


class Terms(NamedTuple):
    precision: int
    label: bool
    speed: bool
    interval: int


class Caller(NamedTuple):
    requester: str
    is_partner: bool


class Way(NamedTuple):
    """A name leads to a person: because it was asked for, or through an alias or group."""

    name: str
    user: str
    via: str = ""


class Position(NamedTuple):
    user: str
    label: str
    time: float
    #: None for a report that has a cell and no point.
    latitude: float | None
    #: How many things had happened when it came.
    number: int
    #: Whether the time is that of its receipt, since the radio's clock is wrong.
    redated: bool
    received: float
    #: It has a point and nothing else.
    bare: bool
    #: An earlier location of the same report.
    older: "Position | None" = None

    @property
    def last_point(self):
        return self if self.latitude is not None else self.older

    @property
    def inside(self):
        return self.latitude is not None and AREA[0] < self.latitude < AREA[1]


class Fact(NamedTuple):
    """Something that those who follow a radio at the time should hear of."""

    #: "report", "start" or "end".
    kind: str
    user: str
    label: str
    time: float
    #: The report's own, or the one on which a start or an end is judged.
    position: Position | None
    emergency: bool = True
    #: For a start: the position that is given as the emergency's.
    alarm: Position | None = None


@dataclass(frozen=True)
class Policy:
    """All that is judged as it is now, however old the report."""

    gateway_rules: tuple = ()
    #: These concern the system's own callers. It leaves partners to its gateway.
    lms_rules: tuple = (OPEN,)
    #: Each further ID with its user, and each name that a partner has for somebody with their ID.
    other_names: frozenset = frozenset()
    #: Each user with whom they hide from: a requester, or "" for everybody.
    restrictions: frozenset = frozenset()
    suspended: bool = False

    def _rules(self, caller):
        return self.gateway_rules if caller.is_partner else self.lms_rules

    def _allowing(self, caller, name, now):
        rules = [rule for rule in self._rules(caller) if rule.allow and rule.in_force(now)]
        return [rule for rule in rules if rule.matches(caller.requester, [name])]

    def _denying(self, caller, way):
        """A deny rule holds under any name of the person, and for the alias or group."""
        names = {way.name, way.user, way.via}
        names |= {name for name, user in self.other_names if user == way.user}
        rules = [rule for rule in self._rules(caller) if not rule.allow]
        return [rule for rule in rules if rule.matches(caller.requester, names)]

    def grants(self, caller, way, now):
        """The rules of the alias or group, and those of the person. Either empty means no."""
        if caller.is_partner and self.suspended:
            return [], []
        if any(rule.in_force(now) for rule in self._denying(caller, way)):
            return [], []
        of_set = self._allowing(caller, way.via, now) if way.via else [OPEN]
        own = self._allowing(caller, way.name, now) + [rule for rule in of_set if rule.members]
        return of_set, [rule for rule in self._rules(caller) if rule in own]

    def allows(self, caller, way, now):
        return all(self.grants(caller, way, now))

    def restricted(self, caller, user):
        return bool({(user, ""), (user, caller.requester)} & self.restrictions)

    def blackouts(self, caller, way, now):
        return [rule for rule in self._denying(caller, way) if rule.end and rule.end <= now]

    def terms(self, caller, way, now, position, emergency, time):
        """On which terms something of that time crosses by this way. None if it does not."""
        hidden = any(rule.in_force(time) for rule in self.blackouts(caller, way, now))
        if hidden or self.restricted(caller, way.user):
            return None
        chosen = [
            next((rule for rule in rules if rule.holds(position, emergency, time)), None)
            for rules in self.grants(caller, way, now)
        ]
        if not all(chosen):
            return None
        precision = max(rule.precision for rule in chosen)
        return Terms(
            precision=precision,
            label=all(rule.label for rule in chosen),
            speed=all(rule.speed for rule in chosen) and not precision,
            interval=0 if emergency else max(rule.interval for rule in chosen),
        )

    def position_terms(self, caller, way, now, position, emergency):
        """As `terms`. A report without a point has nothing left once its cell is withheld."""
        terms = self.terms(caller, way, now, position, emergency, position.time)
        return terms if terms and (position.latitude is not None or terms.speed) else None

    def covers_anything(self, caller, way, now):
        """Whether the terms cover a radio of which nothing is known."""
        at_any_time = not self.blackouts(caller, way, now)
        return at_any_time and self.terms(caller, way, now, None, False, float("-inf")) is not None


@dataclass
class Radio:
    latest: Position | None = None
    #: The last position that had a point.
    located: Position | None = None
    emergency: bool = False
    #: In an emergency: its last report, the position that it is judged on, and each ID that has
    #: raised it, with the time after which a routine report takes that back.
    alarm: Position | None = None
    alarm_place: Position | None = None
    raised: dict = field(default_factory=dict)
    #: In an emergency: when the newest of its own reports was measured.
    newest_report: float = 0
    registered: bool = False
    #: Its late reports in a row, each as its time and that of its receipt.
    late: list = field(default_factory=list)

    def last_known(self):
        """Each position, with whether it is given as an emergency's."""
        routine = [(self.latest, False)] if self.latest not in (None, self.alarm) else []
        return routine + ([(self.alarm, True)] if self.alarm else [])


@dataclass
class Model:
    policy: Policy = field(default_factory=Policy)
    users: set = field(default_factory=set)
    #: Each further ID's user, or "" once it is given up.
    owners: dict = field(default_factory=dict)
    #: For an ID that came to its user from another: how many things had happened, and the time.
    handovers: dict = field(default_factory=dict)
    #: Each alias or group with each of its members.
    memberships: set = field(default_factory=set)
    radios: dict = field(default_factory=dict)
    facts: list = field(default_factory=list)

    def main(self, name):
        return name if name in self.users else self.owners.get(name) or name

    def ways(self, users, sets):
        named = [Way(name, self.main(name)) for name in users if self.main(name) in self.users]
        return named + [Way(u, u, via) for via, u in sorted(self.memberships) if via in sets]

    def radios_of(self, user):
        return {label: radio for (owner, label), radio in self.radios.items() if owner == user}

    def is_its_own(self, way, position):
        """An ID that changes hands does not bring its new owner's past."""
        since, time = self.handovers.get(way.name, (0, 0))
        return way.name == way.user or (position.number >= since and position.time >= time)

    def change_directory(self, change, now):
        user = self.main(change.user)
        self.users.add(user)
        via = change.group or change.functional_alias
        if change.action == v1.DIRECTORY_ACTION_TAKE_OVER_ALIAS:
            self.memberships = {each for each in self.memberships if each[0] != via}
        if change.action in (v1.DIRECTORY_ACTION_DEAFFILIATE, v1.DIRECTORY_ACTION_DEACTIVATE_ALIAS):
            self.memberships.discard((via, user))
        elif via:
            self.memberships.add((via, user))
        elif change.service_ids:
            names = {each.id for each in change.service_ids} - {user}
            for name, owner in self.owners.items():
                if owner == user and name not in names:
                    self.owners[name] = ""
            for name in names:
                self._link(name, user, now)
        linked = {(name, owner) for name, owner in self.owners.items() if owner}
        kept = {each for each in self.policy.other_names if each[0] not in self.owners}
        self.policy = replace(self.policy, other_names=frozenset(kept | linked))

    def _link(self, name, user, now):
        if self.owners.get(name, user) != user:
            self.handovers[name] = (len(self.facts), now)
        self.owners[name] = user
        # An ID that was taken for a user before it was linked hands its memberships to its person.
        self.users.discard(name)
        self.memberships = {(via, user if u == name else u) for via, u in self.memberships}

    def receive(self, request, now):
        """What radios send."""
        for each in request.registrations:
            self._radio(each.radio).registered = True
        changes = request.batch.emergency_changes
        for index in range(len(request.batch.reports) + 1):
            for change in changes:
                if change.after_reports == index:
                    self._change_emergency(change, now)
            for report in request.batch.reports[index : index + 1]:
                self._report(report, now)
        for answer in request.location_answers:
            if answer.result == v1.RESULT_OK:
                self._report(answer.report, now)

    def _radio(self, named):
        user = self.main(named.user)
        self.users.add(user)
        return self.radios.setdefault((user, named.ue_label), Radio())

    def _report(self, report, now):
        radio = self._radio(report)
        key = (self.main(report.user), report.ue_label)
        location = report.locations[-1]
        time = location.measure_time.ToMicroseconds() / 1e6
        if abs(location.point.latitude) > 90:  # a report that cannot be used is still an alert
            if report.emergency:
                self._raise(key, report.user, now, min(time, now))
            return
        redated = time > now + 5 or self._has_stepped_back(radio, report, time, now)
        position = None
        for each in report.locations:
            time = now if redated else each.measure_time.ToMicroseconds() / 1e6
            latitude = each.point.latitude if each.HasField("point") else None
            number = len(self.facts)
            position = Position(*key, time, latitude, number, redated, now, not each.ecgi, position)
        if radio.latest is None or time >= radio.latest.time:
            radio.latest = position
            radio.located = position.last_point or radio.located
        emergency = report.emergency or (report.emergency_unstated and report.user in radio.raised)
        self.facts.append(Fact("report", *key, now, position, emergency))
        if emergency:
            self._raise(key, report.user, now, time, position)
        elif not report.emergency_unstated:
            self._lower(report.user, report.ue_label, now, time)

    def _has_stepped_back(self, radio, report, time, now):
        """Its reports keep coming at a steady offset, where a backlog comes in a burst."""
        if report.last_known:
            return False
        if radio.latest is None or time >= radio.latest.time:
            radio.late = []
            return False
        steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise([*radio.late[-2:], (time, now)])]
        steady = len(steps) == 2 and all(abs(it - we) < min(it / 2, 5) for it, we in steps)
        # A guess must not end an emergency.
        if steady and (report.emergency or not radio.emergency or radio.latest.redated):
            return True
        radio.late.append((time, now))
        return False

    def _change_emergency(self, change, now):
        named = change.radio
        self._radio(named)
        if change.emergency:
            time = change.change_time.ToMicroseconds() / 1e6 or now
            self._raise((self.main(named.user), named.ue_label), named.user, now, time)
        else:
            self._lower(named.user, named.ue_label, now, float("inf"))

    def _raise(self, key, name, now, time, position=None):
        radio = self.radios[key]
        starts = not radio.emergency
        if starts:
            radio.emergency = True
            radio.alarm = None if position else radio.latest
            radio.alarm_place = radio.located
            radio.newest_report = 0
            radio.raised[name] = radio.alarm.time if radio.alarm else time
        radio.raised[name] = max(radio.raised.get(name, time), time)
        if position and time >= radio.newest_report:
            radio.newest_report = time
            radio.alarm = position
            radio.alarm_place = position.last_point or radio.alarm_place
        if starts:
            self.facts.append(Fact("start", *key, now, radio.alarm_place, alarm=radio.alarm))

    def _lower(self, name, label, now, time):
        """Only the ID that raised an emergency ends it, whoever has that ID now."""
        for key, radio in self.radios.items():
            if key[1] == label and time > radio.raised.get(name, time):
                del radio.raised[name]
                if not radio.raised:
                    self.facts.append(Fact("end", *key, now, radio.alarm_place))
                    radio.emergency = False
                    radio.alarm = radio.alarm_place = None
