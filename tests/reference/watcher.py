"""One caller: all that it was told, held against what the model says it may and must be told."""

from collections import Counter
from typing import NamedTuple

from mcgw import v1
from tests.reference.model import Fact, Position, Way

OK, WITHHELD, RESTRICTED = v1.RESULT_OK, v1.RESULT_WITHHELD, v1.RESULT_RESTRICTED
SHOWN = (OK, v1.RESULT_PENDING, v1.RESULT_INTERRUPTED)
NON_TERMINAL = (*SHOWN, WITHHELD, RESTRICTED)


class Sighting(NamedTuple):
    """A position that a way has led to, whether or not any rule lets it cross."""

    way: Way
    position: Position
    emergency: bool
    #: Whether it came as a report of its own while the way was open.
    live: bool


class Debt(NamedTuple):
    """A fact that the caller must hear of, by the ways that the rules have allowed ever since."""

    fact: Fact
    ways: list
    #: How much the caller had heard when it happened.
    heard: int


class Heard(NamedTuple):
    #: "report", "start", "end" or "gap".
    kind: str
    #: The internal ID.
    name: str
    #: For a report its time of measurement, and for a gap its reason.
    detail: object = None


class Watcher:
    def __init__(self, names, caller, users, sets, *, interval=0, updates_only=False):
        """`names` turns the IDs and labels that a partner sees back into ours."""
        self.caller = caller
        self._names = names
        self.interval = interval
        self.updates_only = updates_only
        #: The targets that it has not been told the end of.
        self.users = set(users)
        self.sets = set(sets)
        self._asked_for = frozenset(users)

        # What it has been told, under the names that it was told.
        self.answered = False
        self.statuses = {}
        self.radios = {}
        self.has_had_states = False
        self.heard = []
        self._positions = set()
        #: The users who have been shown without labels.
        self._unlabelled = set()
        #: Those among them whose one state was withheld, and so says nothing of any link.
        self._unknown_links = set()
        #: The radios, as it knows them, of whose emergency it has ever been told.
        self._alarmed = set()
        self._copies = Counter()

        # What the model says.
        self._model = None
        self._owners = {}
        #: The named IDs that have changed hands, which ends them.
        self._handed_over = set()
        #: Those that have at some time led to nobody.
        self._unknown = set()
        self._ways = set()
        self._sightings = set()
        self._emergencies = set()
        #: The names under which several radios have been in an emergency at once.
        self._several = set()
        self._debts = []
        self._facts_seen = None
        self._facts = Counter()
        #: The policies, each with a time, under which something may have been sent that is unread.
        self._moments = []
        #: Likewise for a refusal, which a gateway makes even when it is cut off from its LMS.
        self._policies = []
        #: The reasons for which it may get a gap.
        self.excuses = set()

    # The model's side

    def ways(self, model):
        return model.ways(sorted(self.users - self._handed_over), self.sets)

    def observe(self, model, now, *, connected):
        """After each thing that happens. `connected`: no hop to the owner is broken."""
        self._model = model
        for name in self.users:
            owner = model.main(name)
            if self._owners.setdefault(name, owner) not in (owner, name):
                self._handed_over.add(name)
            self._owners[name] = owner
            if owner not in model.users:
                self._unknown.add(name)
        ways = self.ways(model)
        self._ways.update(ways)
        new_facts = model.facts[self._facts_seen :] if self._facts_seen is not None else []
        self._facts_seen = len(model.facts)
        for fact in new_facts:
            self._note_fact(fact, [way for way in ways if way.user == fact.user], model)
        for way in ways:
            for label, radio in model.radios_of(way.user).items():
                self._note_state(way, label, radio, model)
                others = model.radios_of(way.user).items()
                if any(other.emergency for each, other in others if each != label):
                    self._several.add(way.name)
        self._policies.append((model.policy, now))
        if connected:
            self._moments.append((model.policy, now))
        debts = (self._still_owed(debt, model.policy, now) for debt in self._debts)
        self._debts = [debt for debt in debts if debt.ways]

    def recall_history(self, model, now):
        """For a call that asks for all that is stored, as if it had followed the user for ever."""
        for way in self.ways(model):
            for fact in model.facts:
                is_own = fact.kind == "report" and fact.user == way.user
                if is_own and model.is_its_own(way, fact.position):
                    self._sightings.add(Sighting(way, fact.position, fact.emergency, True))
                    self._facts[fact.user, fact.position.time] += 1
                    self._debts.append(Debt(fact, [way], 0))

    def forget_the_future(self, model):
        """The store was put back from a backup."""
        self._facts_seen = len(model.facts)
        self._debts = []
        self.excuses.add(v1.GAP_REASON_REPLAY_WINDOW)
        # An ID that goes back to an earlier user may end or go on.
        self._unknown |= self._handed_over
        self._unknown |= {name for name, user in self._owners.items() if user != model.main(name)}
        self._handed_over = set()
        self._owners = {}

    def _note_fact(self, fact, ways, model):
        if fact.kind == "report":
            ways = [way for way in ways if model.is_its_own(way, fact.position)]
        if ways:
            self._debts.append(Debt(fact, ways, len(self.heard)))
        for way in ways:
            if fact.kind == "report":
                self._sightings.add(Sighting(way, fact.position, fact.emergency, True))
            else:
                self._note_emergency(way, fact.label, fact.position, fact.kind, model)
            if fact.alarm and model.is_its_own(way, fact.alarm):
                self._sightings.add(Sighting(way, fact.alarm, True, False))
        if fact.kind == "report":
            self._facts[fact.user, fact.position.time] += 1

    def _note_state(self, way, label, radio, model):
        known = radio.last_known() + [(radio.latest, radio.alarm == radio.latest)] * bool(
            radio.latest
        )
        for position, emergency in known:
            if model.is_its_own(way, position):
                self._sightings.add(Sighting(way, position, emergency, False))
        if radio.emergency:
            self._note_emergency(way, label, radio.alarm_place, "start", model)

    def _note_emergency(self, way, label, place, kind, model):
        place = place if place and model.is_its_own(way, place) else None
        self._emergencies.add((way, place, kind))
        if place:  # its end may come as a report from there
            self._sightings.add(Sighting(way, place, True, False))

    def _still_owed(self, debt, policy, now):
        fact = debt.fact
        if fact.kind == "report":
            chosen = [
                policy.position_terms(self.caller, way, now, fact.position, fact.emergency)
                for way in debt.ways
            ]
            covering = [
                policy.terms(self.caller, w, now, fact.position, fact.emergency, fact.position.time)
                for w in debt.ways
            ]
            # Where ways differ it crosses on one of their terms, which need not be the kindest.
            thinned = any(terms and terms.interval for terms in covering) or chosen != covering
            if thinned or (self.interval and not fact.emergency):
                chosen = []
        else:
            chosen = [
                policy.terms(self.caller, way, now, self._place(way, fact), True, fact.time)
                for way in debt.ways
            ]
        ways = [way for way, terms in zip(debt.ways, chosen, strict=False) if terms]
        return debt._replace(ways=ways)

    def _place(self, way, fact):
        return fact.position if (way, fact.position, fact.kind) in self._emergencies else None

    # The caller's side

    def receive(self, message, policy, now, *, is_final=False):
        """Fold a message in, and check that nothing in it is more than the caller may know.

        `is_final`: it belongs to a call whose outcomes end no stream.
        """
        self.answered = True
        moments = [(policy, now), *reversed(self._moments)]
        for each in getattr(message, "outcomes", ()):
            self._receive_outcome(each, moments, is_final)
        shown = {name for (name, _), result in self.statuses.items() if result in SHOWN}
        gaps = getattr(message, "gaps", ())
        for gap in gaps:
            self._receive_gap(gap, message)
        void = {gap.user for gap in gaps if gap.reason == v1.GAP_REASON_REPLAY_WINDOW}
        if not is_final:
            self.radios = {k: v for k, v in self.radios.items() if k[0] in shown - void}
        states = getattr(message, "radios", ())
        for each in [*states, *message.reports]:
            assert is_final or each.user in shown, f"{each.user} is not shown, and has {each}"
        keys = [(each.user, each.ue_label) for each in states]
        assert len(keys) == len(set(keys)), "a message has two states of one radio"
        for state in states:
            self._receive_state(state, moments)
        for report in message.reports:
            self._receive_report(report, moments)

    def _receive_outcome(self, outcome, moments, is_final):
        name = self._names.internal(outcome.target)
        via = outcome.via and self._names.internal(outcome.via)
        key = (outcome.target, outcome.via)
        if via:
            ways = [way for way in self._ways if (way.name, way.via) == (name, via)]
            allowed = any(p.allows(self.caller, way, now) for p, now in moments for way in ways)
            assert allowed or key in self.statuses, f"a hidden member is named: {outcome}"
        if outcome.result in NON_TERMINAL or is_final:
            self.statuses[key] = outcome.result
            return
        self.statuses = {k: v for k, v in self.statuses.items() if key not in (k, (k[1], ""))}
        if not via:
            way = Way(name, self._owners.get(name, name))
            ways = [each for each in self._ways if each.name == name and not each.via] or [way]
            moments = moments + self._policies
            denied = any(not p.allows(self.caller, w, now) for p, now in moments for w in ways)
            gone = name in self._handed_over or name in self._unknown
            assert denied or gone, f"a target ends without cause: {outcome}"
            self.users.discard(name)
            self.sets.discard(name)

    def _receive_gap(self, gap, message):
        left = {each.target for each in message.outcomes if each.result == v1.RESULT_LEFT}
        assert gap.reason in self.excuses or gap.user in left, f"a gap without cause: {gap}"
        name = self._names.internal(gap.user)
        assert any(way.name == name for way in self._ways), f"a gap of a stranger: {gap}"
        self.heard.append(Heard("gap", name, gap.reason))

    def _receive_state(self, state, moments):
        name = self._names.internal(state.user)
        key = (state.user, state.ue_label)
        self.has_had_states = True
        if state.withheld:
            told = self.radios.pop(key, (key in self._alarmed, False))
            assert state.emergency == told[0], "a withheld state tells something"
            if not state.ue_label:
                self._unknown_links.add(name)
            return
        assert not (state.HasField("last_location") or state.HasField("confirm_time"))
        kind = "start" if state.emergency else "end" if state.emergency_ended else ""
        if kind:
            allowed = any(
                policy.terms(self.caller, way, now, place, True, now)
                for way, place, own_kind in self._emergencies
                if way.name == name and own_kind == kind
                for policy, now in moments
            )
            assert allowed, f"an emergency crosses that may not, or did not happen: {state}"
            self.heard.append(Heard(kind, name))
        if not state.ue_label:
            self._unlabelled.add(name)
        lost = state.HasField("connected") and not state.connected
        self.radios[key] = (state.emergency, lost)
        if state.emergency:
            self._alarmed.add(key)

    def _receive_report(self, report, moments):
        name = self._names.internal(report.user)
        label = self._names.label(name, report.ue_label)
        assert report.locations, "a report has no location"
        for location in report.locations:
            time = location.measure_time.ToMicroseconds() / 1e6
            form = (
                location.precision_metres,
                bool(label),
                location.HasField("speed_metres_per_second"),
            )
            if self._goes_along(name, time, form, moments):
                continue
            sighting, terms = self._entitled(name, label, time, form, report, moments)
            if not terms.precision:
                latitude = location.point.latitude if location.HasField("point") else None
                assert latitude == sighting.position.latitude
            self._note_position(report, name, time, sighting, terms)

    def _note_position(self, report, name, time, sighting, terms):
        self._positions.add((report.user, time, sighting.position.label, terms.precision))
        self.heard.append(Heard("report", name, time))
        if self.caller.is_partner:
            self._names.note_crossed(sighting.position, terms.interval)
        if not report.last_known:
            self._copies[name, time] += 1
            assert self._copies[name, time] <= max(1, self._facts[sighting.way.user, time]), (
                "a repeat"
            )

    def _goes_along(self, name, time, form, moments):
        """Whether it is a report's earlier location, whose own terms allow at least this form."""
        precision, label, speed = form
        for way, position, emergency, _ in self._sightings:
            older = position.older
            if way.name == name and older and self._names.is_time_of(older, time):
                for policy, now in moments:
                    own = policy.terms(self.caller, way, now, older, emergency, time)
                    shows = own and own.label >= label and own.speed >= speed
                    if shows and own.precision <= precision:
                        return True
        return False

    def _entitled(self, name, label, time, form, report, moments):
        """What the location is, and on which terms the caller may have it in this form."""
        sightings = [each for each in self._sightings if each.way.name == name]
        # Under a least interval it gets what its partner has had, whoever asked and when.
        had = [each for each in self._names.crossed if self.caller.is_partner]
        sightings += [
            Sighting(way, position, False, False)
            for way in self._ways
            for position in had
            if way.name == name
            and way.user == position.user
            and self._model.is_its_own(way, position)
        ]
        found = []
        for each in sightings:
            if not self._names.is_time_of(each.position, time):
                continue
            if label not in ("", each.position.label) or (report.emergency and not each.emergency):
                continue
            for policy, now in moments:
                terms = policy.position_terms(
                    self.caller, each.way, now, each.position, each.emergency
                )
                if terms and (*terms[:2], terms.speed and not each.position.bare) == form:
                    found.append((each, terms))
        assert found, f"a position crosses that may not, or not in this form: {report}"
        return min(found, key=lambda each: (abs(each[0].position.time - time), each[1].interval))

    # Holding the two together, once it has read all that there is

    def check_debts(self):
        """Invariants 1 and 3: it has heard of all that it should have, or has a gap."""
        for fact, ways, heard in self._debts:
            since = self.heard[heard:]
            for name in {w.name for w in ways if w.via in self.sets or w.name in self._asked_for}:
                self._check_debt(fact, name, [each for each in since if each.name == name])
        self._debts = []
        self._moments = self._moments[-1:]
        self._policies = self._policies[-1:]

    def _check_debt(self, fact, name, since):
        gaps = {each.detail for each in since if each.kind == "gap"}
        if v1.GAP_REASON_REPLAY_WINDOW in gaps or self._may_miss(name):
            return
        if fact.kind == "report":
            times = [each.detail for each in since if each.kind == "report"]
            came = any(self._names.is_time_of(fact.position, time) for time in times)
            assert came or (gaps and not fact.emergency), f"{name} has lost {fact}"
        else:
            # Without labels, one radio's start or end does not show while another is in one.
            merged = name in self._unlabelled and name in self._several
            assert Heard(fact.kind, name) in since or merged, f"{name} has lost {fact}"

    def _may_miss(self, name):
        """Of a member who came and went within what cannot be replayed, nobody knows."""
        is_gone = all(self._names.internal(told) != name for told, _ in self.statuses)
        return is_gone and v1.GAP_REASON_REPLAY_WINDOW in self.excuses

    def expected(self, model, now, lost):
        """The statuses that a new stream would tell, and each user's radios that are covered.

        `lost` are the radios that have no link.
        """
        policy = model.policy
        statuses = {}
        radios = {}
        for via in self.sets:
            statuses[via, ""] = OK if policy.allows(self.caller, Way(via, via), now) else None
        for way in self.ways(model):
            if not policy.allows(self.caller, way, now):
                continue
            always = policy.covers_anything(self.caller, way, now) or not self.caller.is_partner
            covered = always
            for label, radio in model.radios_of(way.user).items():
                latest, place = (
                    each if each and model.is_its_own(way, each) else None
                    for each in (radio.latest, radio.alarm_place)
                )
                alarm = radio.emergency and policy.terms(self.caller, way, now, place, True, now)
                routine = latest and policy.terms(self.caller, way, now, latest, False, latest.time)
                if (alarm or routine or always) and not policy.restricted(self.caller, way.user):
                    covered = True
                    known = radios.get((way.name, label), (False, False))
                    radios[way.name, label] = (bool(alarm) or known[0], (way.user, label) in lost)
            result = OK if covered else WITHHELD
            restricted = policy.restricted(self.caller, way.user)
            statuses[way.name, way.via] = RESTRICTED if restricted else result
        return statuses, radios

    def check_emergencies(self, model, now):
        """Invariant 1: whatever the interval, it knows at once."""
        _, radios = self.expected(model, now, ())
        self._compare_radios(radios, 0, "emergencies")

    def check_convergence(self, model, now, lost, *, positions):
        """Invariant 2."""
        statuses, radios = self.expected(model, now, lost)
        statuses |= {(name, ""): None for name in self.users if (name, "") not in statuses}
        internal = self._names.internal
        told = [((internal(n), via and internal(via)), e) for (n, via), e in self.statuses.items()]
        assert sorted(told) == sorted(statuses.items(), key=str), f"told {told}, not {statuses}"
        self._compare_radios(radios, 0, "emergencies")
        self._compare_radios(radios, 1, "lost links")
        if positions and not self.updates_only:
            self.check_positions(model, now)

    def check_positions(self, model, now):
        """It has each radio's latest position and each emergency's last, as fine as it may."""
        internal = self._names.internal
        names = {internal(name): name for name, _ in self.statuses}
        wanted = {}
        for way in self.ways(model):
            for radio in model.radios_of(way.user).values():
                for position, emergency in radio.last_known():
                    asked = (self.caller, way, now, position, emergency)
                    if model.is_its_own(way, position) and model.policy.terms(
                        *asked, position.time
                    ):
                        terms = model.policy.position_terms(*asked)
                        wanted.setdefault((way.name, position), []).append(terms)
        for (name, position), terms in wanted.items():
            if all(terms):
                coarsest = max(each.precision for each in terms)
                assert any(
                    (user, label) == (names[name], position.label)
                    and self._names.is_time_of(position, time)
                    and precision <= coarsest
                    for user, time, label, precision in self._positions
                ), f"{name} lacks the last known {position}"

    def _compare_radios(self, expected, part, what):
        wanted = {key for key, state in expected.items() if state[part]}
        names = self._names
        told = {
            (names.internal(user), names.label(names.internal(user), label))
            for (user, label), state in self.radios.items()
            if state[part]
        }
        # A withheld label stands for any of the user's radios.
        unlabelled = {name for name, label in told if not label}
        wanted = {(name, "" if name in unlabelled else label) for name, label in wanted}
        told = {(name, "" if name in unlabelled else label) for name, label in told}
        for name in self._unknown_links if what == "lost links" else ():
            told = {key for key in told if key[0] != name}
            wanted = {key for key in wanted if key[0] != name}
        assert told == wanted, f"knows of the {what} {sorted(told)}, not {sorted(wanted)}"
