"""One run: the same events go to the model and to the product, and the two are compared.

A second copy of the product, the twin, lives in a world without the spy. Its partner must get the
very same messages (invariant 4).
"""

import asyncio
import contextlib
import copy
import dataclasses
import itertools
import time
from contextlib import aclosing

from mcgw import v1
from mcgw.audit.search import who_saw
from mcgw.model import flows
from mcgw.model.errors import CallError
from mcgw.model.times import duration, timestamp
from mcgw.transport import process
from mcgw.transport.forward import follow
from tests.reference import cast
from tests.reference.cast import CHIEF, CLIENT_RADIO, SPY
from tests.reference.model import Caller, Model, Policy, Way
from tests.reference.radios import Radios, radio_id
from tests.reference.watcher import Watcher

#: The hops that each kind of caller's messages pass.
WIRES = {
    "local": {"client"},
    "border": {"lms", "border"},
    "chain": {"lms", "border", "inside", "client"},
}
LATITUDES = {"inside": 45.51234, "outside": 47.51234, "cell": None, "invalid": 95.0}
#: Long enough for every interval to run out twice, and for a lost link to be told.
SETTLE_SECONDS = 8
_MOST_STREAMS = 3
#: In seconds, when a break begins: each hop of an idle stream renews it with a heartbeat.
_OLDEST_TOKEN = 17


class Names:
    """Between our IDs and the partner's, under every key that there has been."""

    def __init__(self, world):
        self._world = world
        self._internal = {}
        #: The LMS dates some reports itself, which on a real clock is a moment after the model.
        self._time_error = 1 if world.is_real else 1e-4
        #: The positions that the partner has had.
        self.crossed = set()
        #: Those that it had under a least interval since the gateway started, each with that.
        self.paced = {}
        #: Each ID of each person of whom the partner has had a report.
        self.disclosed_under = set()
        self.learn()

    def learn(self):
        for name in (*cast.USERS, *cast.SETS, cast.COVERT):
            self._internal[self.external(name)] = name

    def external(self, name):
        return self._world.ids.to_external(name)

    def internal(self, name):
        return self._internal.get(name, name)

    def label(self, name, label):
        is_hidden = label.startswith("p-")
        return self._world.ids.label_in(name, label, ()) if is_hidden else label

    def is_time_of(self, position, time):
        return abs(position.time - time) <= (self._time_error if position.redated else 1e-5)

    def note_crossed(self, position, interval):
        """However many calls and rules, a partner gets one position of a radio in an interval.

        A radio's last one follows when twice the interval has passed.
        """
        if position not in self.crossed and interval:
            for other, its_interval in self.paced.items():
                least = min(interval, its_interval)
                is_close = other[:2] == position[:2] and 0 < position.time - other.time < least
                waited = time.time() - other.received
                assert not is_close or waited >= 2 * least, f"{position} is too soon after {other}"
            self.paced[position] = interval
        self.crossed.add(position)

    def note_disclosed(self, message, model):
        for name in {self.internal(report.user) for report in message.reports}:
            self.disclosed_under.add(name)
            if name in self.steady_owners(model):
                self.disclosed_under.add(model.main(name))

    def steady_owners(self, model):
        """The further IDs that have had just one user."""
        return {name for name, user in model.owners.items() if user and name not in model.handovers}


@dataclasses.dataclass
class Stream:
    hop: str
    watcher: Watcher
    tasks: list = dataclasses.field(default_factory=list)
    reading: asyncio.Event = dataclasses.field(default_factory=asyncio.Event)
    #: For each world, all that it was sent.
    transcripts: tuple = dataclasses.field(default_factory=lambda: ([], []))
    #: Since when it has not had all that there is.
    behind_since: float | None = None


class Scenario:
    def __init__(self, worlds):
        """The first world is compared with the model. A second one is its twin."""
        self.worlds = worlds
        self.world = worlds[0]
        self.model = Model(Policy(other_names=frozenset({(cast.BOB_OUTSIDE, cast.BOB)})))
        self.streams = []
        self.radios = []
        self._broken = set()
        self._backup = None
        self._terms_changed = 0
        self._restored = False
        self._lags = itertools.count(600, 13)
        self._callers = []
        self._client_in_emergency = None

    async def start(self, rules):
        for world in self.worlds:
            await world.start()
        self.radios = [Radios(self.world, self._note_sent)]
        self.radios += [Radios(twin, lambda request: None) for twin in self.worlds[1:]]
        self.names = Names(self.world)
        await self.change_lms_rules(self.model.policy.lms_rules)
        await self.change_rules(rules)
        for radios in self.radios:
            await radios.attach()
        for user in (cast.ANN, cast.BOB, cast.CAT):
            await self.enrol(user, ())
        await self.enrol(SPY, [cast.COVERT])
        await self.wait(0.25)  # so that no event falls on the edge of a window

    async def stop(self):
        await process.cancel(
            *(task for each in self.streams for task in each.tasks), *self._callers
        )
        for radios in self.radios:
            await radios.close()
        for world in self.worlds:
            await world.stop()

    async def step(self, name, arguments):
        while self.world.is_real and self._has_edge_within(0, 2):
            await self.wait(2)  # a real process may take an event after an edge, and we before
        await getattr(self, name)(*arguments)
        self._observe()
        await self._eventually(self._check_at_once)
        await self.wait(self.world.step_seconds)

    # Events: radios

    async def report(self, radio, place, kind, clock="right", oddity=None):
        """`kind` is "routine", "emergency" or "unstated"."""
        lag = {"right": 0, "late": next(self._lags), "future": -3600}[clock]
        report = self._report(radio, place, kind, lag)
        if oddity == "bad bearing":
            report.locations[0].bearing_degrees = 360
        before = len(self.radios[0].warnings)
        await self._send(radio, reports=[report])
        if oddity == "bad bearing" and place != "invalid":
            assert len(self.radios[0].warnings) > before, "the sender is not told what was dropped"

    async def burst(self, radio, places, emergency_at):
        """Several reports in one batch, a few milliseconds apart."""
        reports = [
            self._report(
                radio, place, "emergency" if n == emergency_at else "routine", 0.5 - n / 20
            )
            for n, place in enumerate(places)
        ]
        await self._send(radio, reports=reports)

    async def step_clock_back(self, radio, place):
        lag = next(self._lags)
        for _ in range(3):
            await self._send(radio, reports=[self._report(radio, place, "routine", lag)])
            await self.wait(1)

    async def change_emergency(self, radio, emergency):
        change = v1.EmergencyChange(radio=radio_id(radio), emergency=emergency)
        await self._send(radio, changes=[change])

    async def switch(self, radio, answer):
        """On, with what it answers to a request, or off."""
        for radios in self._sharing(radio[0], self.radios):
            if answer:
                radios.on[radio] = answer
                await radios.send(registrations=[v1.Registration(radio=radio_id(radio))])
            elif radios.on.pop(radio, None):
                await radios.send(departures=[radio_id(radio)])

    async def use_client(self, action):
        """The product's own radio moves, loses its fix, or raises or ends an emergency."""
        for radios in self.radios:
            radios.switch_client_on()
            fleet, unit = radios.fleet, radios.unit
            if action in LATITUDES:
                location = self._report(CLIENT_RADIO, action, "routine", 0).locations[0]
                location.bearing_degrees = 360
                fleet.move(unit, location)
                fleet.step(unit, time.monotonic())
            elif action == "lose fix":
                unit.engine.lose_fix()
            elif action == "start":
                fleet.start_emergency(unit, v1.TRIGGER_EVENT_EMERGENCY_ALERT, time.monotonic())
            else:
                fleet.end_emergency(unit, time.monotonic())
            radios.pump()
        if action in ("start", "end"):
            self._client_in_emergency = action == "start"

    async def configure(self, parameter, as_trigger):
        """A dispatcher changes something of the client's reporting, for a few seconds."""
        slow = v1.Trigger(event=v1.TRIGGER_EVENT_PERIODIC, period=duration(3600))
        values = {"triggers": {"triggers": [slow]}, "elements": {"elements": [v1.ELEMENT_ALTITUDE]}}
        wanted = v1.ReportingConfiguration(**{parameter: values[parameter.split("_")[1]]})
        fields = {"requester": {"user": cast.DISPATCH}, "configuration": wanted}
        fields["duration"] = duration(6.5)
        flow, request = flows.CONFIGURE_TEMPORARILY, v1.ConfigureTemporarilyRequest(user=cast.CAT)
        if as_trigger:
            flow = flows.TRIGGER_REPORTING
            request = v1.TriggerReportingRequest(targets={"users": [cast.CAT]})
        request.MergeFrom(flow.request(**fields))
        for world in self.worlds:
            self._callers.append(asyncio.create_task(_call(world.server, flow, request)))
        await asyncio.sleep(self.world.moment)

    # Events: the directory

    async def belong(self, via, name, belongs):
        word = "ACTIVATE_ALIAS" if via == CHIEF else "AFFILIATE"
        if belongs == "alone" and via == CHIEF and name != SPY:
            word = "TAKE_OVER_ALIAS"
        action = v1.DirectoryAction.Value(f"DIRECTORY_ACTION_{'' if belongs else 'DE'}{word}")
        field = "functional_alias" if via == CHIEF else "group"
        await self._change_directory(v1.DirectoryChange(action=action, user=name, **{field: via}))

    async def enrol(self, user, further):
        ids = [v1.ServiceId(id=name) for name in (user, *further)]
        change = v1.DirectoryChange(action=v1.DIRECTORY_ACTION_ENROL, user=user, service_ids=ids)
        await self._change_directory(change)

    async def restrict(self, user, against, restricted):
        request = v1.RestrictDisseminationRequest(requester={"user": user}, restrict=restricted)
        request.users.extend(filter(None, [against]))
        policy = self.model.policy
        if not policy.allows(Caller(user, False), Way(user, user), time.time()):
            return
        kept = {
            each
            for each in policy.restrictions
            if each[0] != user or (against and each[1] != against)
        }
        restrictions = policy.restrictions | {(user, against)} if restricted else kept
        self._set_policy(restrictions=frozenset(restrictions))
        for world in self._sharing(user, self.worlds):
            await _call(world.server, flows.RESTRICT_DISSEMINATION, request)

    # Events: the owner's policy

    async def change_rules(self, rules):
        rules = (*self._dated(rules), cast.HIDE_THE_SPY)
        self._set_policy(gateway_rules=rules)
        for world in self.worlds:
            await world.set_gateway_rules(rules)

    async def add_rule(self, rule):
        """In front of the others, which keep their windows."""
        rules = (*self._dated([rule]), *self.model.policy.gateway_rules)
        self._set_policy(gateway_rules=rules)
        for world in self.worlds:
            await world.set_gateway_rules(rules)

    async def change_lms_rules(self, rules):
        rules = self._dated(rules)
        self._set_policy(lms_rules=rules)
        for world in self.worlds:
            await world.set_lms_rules(rules)

    async def rotate_keys(self):
        for world in self.worlds:
            await world.rotate_keys()
        self.names.learn()
        self._terms_changed = time.time()

    async def suspend(self, suspended):
        self._set_policy(suspended=suspended)
        for world in self.worlds:
            await world.suspend(suspended)

    # Events: callers

    async def subscribe(self, hop, requester, targets, interval, updates_only):
        if len(self.streams) == _MOST_STREAMS:
            await process.cancel(*self.streams.pop(0).tasks)
        watcher, request = self._caller(hop, requester, targets, v1.SubscribeRequest)
        watcher.interval = interval
        watcher.updates_only = request.updates_only = updates_only
        request.interval.CopyFrom(duration(interval))
        request.subscription_id = f"stream-{next(self._lags)}"
        stream = Stream(hop, watcher)
        stream.reading.set()
        self.streams.append(stream)
        for index, world in enumerate(self.worlds[: 1 if hop == "local" else None]):
            messages = follow(await world.link(hop), request)
            stream.tasks.append(asyncio.create_task(self._read(stream, index, messages)))

    async def pause(self, index, paused):
        """A subscriber stops reading, or goes on."""
        for stream in self.streams[index : index + 1]:
            if paused:
                stream.reading.clear()
            else:
                stream.reading.set()

    async def locate(self, hop, requester, targets, last_known_only):
        if WIRES[hop] & self._broken:
            return
        watcher, request = self._caller(hop, requester, targets, v1.RequestLocationRequest)
        request.last_known_only = last_known_only
        messages = await self._ask(hop, flows.REQUEST_LOCATION, request, watcher)
        now = time.time()
        statuses, _ = watcher.expected(self.model, now, ())
        allowed = {key for key, result in statuses.items() if result}
        told = {
            (self.names.internal(each.target), each.via and self.names.internal(each.via))
            for message in messages
            for each in message.outcomes
            if each.result not in (v1.RESULT_DENIED, v1.RESULT_UNKNOWN_TARGET)
        }
        assert told == allowed, f"a request has outcomes for {told}, not {allowed}"
        watcher.check_emergencies(self.model, now)
        if last_known_only and not any(rule.interval for rule in self.model.policy.gateway_rules):
            watcher.check_positions(self.model, now)

    async def ask_history(self, hop, requester, name):
        if WIRES[hop] & self._broken:
            return
        watcher, located = self._caller(hop, requester, [name], v1.RequestLocationRequest)
        request = v1.RequestHistoryRequest(
            requester=located.requester, user=located.targets.users[0]
        )
        watcher.recall_history(self.model, time.time())
        await self._ask(hop, flows.REQUEST_HISTORY, request, watcher)
        watcher.check_debts()

    # Events: faults

    async def damage(self, wire, state):
        self._broken.add(wire)
        for world in self.worlds:
            world.damage(wire, state)

    async def mend(self):
        for world in self.worlds:
            for wire in sorted(self._broken):
                world.mend(wire)
        if self._broken:
            self._broken.clear()
            await self.wait(self.world.reattach_seconds, checked=False)

    async def blip(self, wire, name, arguments):
        """Something changes during a short break."""
        await self.damage(wire, "cut")
        await self.step(name, arguments)
        await self.mend()

    async def restart(self, name, saved):
        for world in self.worlds if saved else ():
            await world.checkpoint()
        if name == "fire gateway":
            self.names.paced.clear()
        await asyncio.gather(*(world.restart(name) for world in self.worlds))
        if name == "fire lms":
            await asyncio.gather(*(radios.attach() for radios in self.radios))
        await self.wait(self.world.reattach_seconds, checked=False)

    async def back_up(self):
        for world in self.worlds:
            await world.back_up()
        self._backup = copy.deepcopy(self.model)
        await self.enrol(cast.CAT, ())  # in the twin too, a backup lacks something

    async def restore(self):
        if self._backup is None:
            return
        # The files are not in the store, and stay as they are.
        stored = self._backup.policy
        policy = dataclasses.replace(
            self.model.policy, other_names=stored.other_names, restrictions=stored.restrictions
        )
        self.model = dataclasses.replace(copy.deepcopy(self._backup), policy=policy)
        self._restored = True
        if not self._client_in_emergency:  # its end is lost with the rest
            self._client_in_emergency = None
        for stream in self.streams:
            stream.watcher.forget_the_future(self.model)
        self._observe()
        await asyncio.gather(*(world.restore() for world in self.worlds))
        await asyncio.gather(*(radios.attach() for radios in self.radios))
        await self.wait(self.world.reattach_seconds, checked=False)

    async def wait(self, seconds, checked=True):
        """The model looks at each time at which a rule's window opens or closes."""
        self._observe()
        until = time.time() + seconds
        policy = self.model.policy
        edges = {
            e for rule in policy.gateway_rules + policy.lms_rules for e in (rule.start, rule.end)
        }
        for edge in sorted(each for each in edges if each and time.time() < each <= until):
            await asyncio.sleep(edge - time.time() + self.world.moment)
            self._observe()
            for world in self.worlds:
                world.follow_windows()
        await asyncio.sleep(until - time.time())
        self._observe()

    async def settle(self):
        """Mend everything, let all be quiet, and compare in full."""
        for stream in self.streams:
            stream.reading.set()
        await self.mend()
        await self.wait(0 if self.world.is_real else SETTLE_SECONDS)
        while self._has_edge_within(-SETTLE_SECONDS, 0):
            await self.wait(SETTLE_SECONDS)
        await self._eventually(self._check_convergence)
        await self._check_the_owner_is_told()

    # The comparisons

    def _check_at_once(self):
        now = time.time()
        for stream in self.streams:
            for task in stream.tasks:
                assert not task.done() or task.result() is None
            if self._is_flowing(stream):
                assert stream.watcher.answered or not self._is_served(stream), "no answer comes"
                stream.watcher.check_emergencies(self.model, now)
                stream.watcher.check_debts()
                stream.watcher.excuses.clear()
                stream.behind_since = None
                if len(stream.tasks) > 1:
                    _assert_same(*stream.transcripts)
                stream.transcripts = ([], [])
        assert (SPY, "police") not in self.radios[0].asked, "a partner's call asks a hidden radio"
        if self._client_in_emergency is not None:
            known = self.model.radios.get(CLIENT_RADIO)
            told = bool(known and known.emergency)
            assert told == self._client_in_emergency, "the client keeps its emergency to itself"

    def _check_convergence(self):
        self._check_at_once()
        on = {*self.radios[0].on, CLIENT_RADIO}
        lost = {
            key for key, radio in self.model.radios.items() if radio.registered and key not in on
        }
        # A least interval may have given the partner a position that the store no longer has.
        positions = not self._restored
        for stream in self.streams:
            stream.watcher.check_convergence(self.model, time.time(), lost, positions=positions)

    async def _check_the_owner_is_told(self):
        """Invariant 5."""
        records = await self.world.audit_records()
        for name in self.names.disclosed_under:
            assert any(each.reports for each in who_saw(records, name)), f"who-saw misses {name}"
        caller = Caller(cast.PARTNERS_USERS[0], True)
        names = [*cast.SETS, cast.ANN, cast.BOB, cast.CAT]
        request = v1.ExplainRequest(
            direction="inbound", partner="police", requester=caller.requester, action="subscribe"
        )
        request.targets.CopyFrom(_targets(map(self.names.external, names), self.names))
        # It goes by the file alone, which does not say whose the further IDs are.
        pair = frozenset({(cast.BOB_OUTSIDE, cast.BOB)})
        policy = dataclasses.replace(self.model.policy, other_names=pair)
        for verdict in (await self.world.explain(request)).verdicts:
            way = Way(verdict.internal_id, verdict.internal_id)
            assert verdict.allowed == policy.allows(caller, way, time.time()), verdict

    async def _eventually(self, check):
        """A simulated world has done all that it will do after a moment. A real one may be slow."""
        until = time.monotonic() + (30 if self.world.is_real else 0)
        while True:
            await asyncio.sleep(self.world.moment)
            self._observe()
            try:
                return check()
            except AssertionError:
                if time.monotonic() >= until:
                    raise

    # Plumbing

    def _observe(self):
        now = time.time()
        for stream in self.streams:
            watcher = stream.watcher
            connected = not WIRES[stream.hop] & self._broken
            watcher.observe(self.model, now, connected=connected)
            if not self._is_flowing(stream):
                stream.behind_since = stream.behind_since or now
            if stream.behind_since:
                watcher.excuses.add(v1.GAP_REASON_SLOW_READER)
                away = now - stream.behind_since
                if not watcher.answered or away > cast.REPLAY_WINDOW - _OLDEST_TOKEN:
                    watcher.excuses.add(v1.GAP_REASON_REPLAY_WINDOW)
            # Radio states that were told under other terms are voided by a gap.
            since = (stream.behind_since or now) - _OLDEST_TOKEN
            other_terms = self._terms_changed > since or self._has_edge_within(since - now, 0)
            if stream.hop != "local" and other_terms and watcher.has_had_states:
                watcher.excuses.add(v1.GAP_REASON_REPLAY_WINDOW)
            if self.world.thins_bursts:
                watcher.excuses.add(v1.GAP_REASON_SLOW_READER)

    def _is_flowing(self, stream):
        return stream.reading.is_set() and not WIRES[stream.hop] & self._broken

    def _is_served(self, stream):
        return stream.hop == "local" or not self.model.policy.suspended

    def _has_edge_within(self, start, end):
        policy = self.model.policy
        edges = (
            e for rule in policy.gateway_rules + policy.lms_rules for e in (rule.start, rule.end)
        )
        return any(edge and start < edge - time.time() <= end for edge in edges)

    async def _read(self, stream, index, messages):
        async with aclosing(messages):
            async for message in messages:
                if flows.has_news(message):
                    stream.transcripts[index].append(message)
                    if index == 0:
                        self._receive(stream.watcher, message)
                await stream.reading.wait()

    def _receive(self, watcher, message, *, is_final=False):
        self._observe()
        if watcher.caller.is_partner:
            clear = copy.deepcopy(message)
            if hasattr(clear, "resume_token"):
                clear.ClearField("resume_token")
            for secret in (b"sip:bob@", b"bob-1", b"covert"):
                assert secret not in clear.SerializeToString(), f"a partner sees {secret}"
            if getattr(message, "reports", None):
                self.names.note_disclosed(message, self.model)
        watcher.receive(message, self.model.policy, time.time(), is_final=is_final)

    async def _ask(self, hop, flow, request, watcher):
        links = [await world.link(hop) for world in self.worlds]
        answers = await asyncio.gather(*(_call(link, flow, request) for link in links))
        if hop != "local" and len(answers) > 1:
            _assert_same(*answers)
        watcher.observe(self.model, time.time(), connected=True)
        for message in answers[0]:
            self._receive(watcher, message, is_final=True)
        return answers[0]

    def _caller(self, hop, requester, targets, kind):
        is_partner = hop != "local"
        caller = Caller(cast.PARTNERS_USERS[requester] if is_partner else cast.DISPATCH, is_partner)
        users = [name for name in targets if name not in cast.SETS]
        watcher = Watcher(self.names, caller, users, set(targets) - set(users))
        watcher.observe(self.model, time.time(), connected=False)
        named = map(self.names.external, targets) if is_partner else targets
        return watcher, kind(
            requester={"user": caller.requester}, targets=_targets(named, self.names)
        )

    def _report(self, radio, place, kind, lag):
        location = v1.Location(measure_time=timestamp(time.time() - lag), ecgi="219010" + "01" * 14)
        location.speed_metres_per_second = 3
        if LATITUDES[place] is not None:
            location.point.CopyFrom(v1.Point(latitude=LATITUDES[place], longitude=13.51234))
        report = v1.Report(user=radio[0], ue_label=radio[1], locations=[location])
        report.emergency = kind == "emergency"
        report.emergency_unstated = kind == "unstated"
        return report

    async def _send(self, radio, **fields):
        await asyncio.gather(*(e.send(**fields) for e in self._sharing(radio[0], self.radios)))

    async def _change_directory(self, change):
        self.model.change_directory(change, time.time())
        self._observe()
        request = v1.UpdateDirectoryRequest(changes=[change])
        worlds = self._sharing(change.user, self.worlds)
        await asyncio.gather(*(world.update_directory(copy.deepcopy(request)) for world in worlds))

    def _note_sent(self, request):
        self.model.receive(request, time.time())
        self._observe()

    def _set_policy(self, **changes):
        self.model.policy = dataclasses.replace(self.model.policy, **changes)
        self._terms_changed = time.time()
        self._observe()

    def _dated(self, rules):
        """A rule's window is drawn in seconds from now."""
        now = int(time.time())

        def at(offset):
            return None if offset is None else now + offset

        return tuple(dataclasses.replace(e, start=at(e.start), end=at(e.end)) for e in rules)

    def _sharing(self, user, each_worlds):
        """What concerns the spy does not happen in the twin."""
        return each_worlds[:1] if user == SPY else each_worlds


def _targets(names, known):
    kinds = {CHIEF: flows.ALIAS, cast.CREW: flows.GROUP, cast.RESERVE: flows.GROUP}
    return flows.as_targets((kinds.get(known.internal(name), flows.USER), name) for name in names)


async def _call(link, flow, request):
    """The messages. A call that is refused whole, or broken off, has none."""
    messages = []
    with contextlib.suppress(CallError):
        async for message in link.call(flow, request, 20):
            messages.append(message)
    return messages


def _assert_same(ours, twins):
    """Invariant 4. Tokens are encrypted afresh, so only their lengths count."""

    def plain(message):
        message = copy.deepcopy(message)
        if hasattr(message, "resume_token"):
            message.resume_token = bytes(len(message.resume_token))
        return message

    for one, other in itertools.zip_longest(ours, twins):
        assert one and other and plain(one) == plain(other), (
            f"with the spy:\n{one}\nwithout:\n{other}"
        )
