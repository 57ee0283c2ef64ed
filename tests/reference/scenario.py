"""One run: each event goes to the model and to the product, and then the two are compared."""

import asyncio
import copy
import dataclasses
import itertools
import time

from mcgw import v1
from mcgw.model import flows
from mcgw.model.times import duration, timestamp
from mcgw.transport import process
from mcgw.transport.forward import follow
from tests.reference import cast
from tests.reference.cast import CHIEF, CLIENT_RADIO, SPY
from tests.reference.comparison import SETTLE_SECONDS, WIRES, Comparison, Stream, call
from tests.reference.model import Caller, Way
from tests.reference.names import Names
from tests.reference.radios import Radios, radio_id

LATITUDES = {"inside": 45.51234, "outside": 47.51234, "cell": None, "invalid": 95.0}
_MOST_STREAMS = 3


class Scenario(Comparison):
    def __init__(self, worlds):
        super().__init__(worlds)
        self._backup = None
        self._lags = itertools.count(600, 13)
        self._callers = []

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
        elif oddity == "bare" and place != "cell":
            report.locations[0].ClearField("ecgi")
            report.locations[0].ClearField("speed_metres_per_second")
        elif oddity in LATITUDES and clock == "right" and place != "invalid":  # an earlier place
            report.locations.insert(0, self._report(radio, oddity, kind, 0.01).locations[0])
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

    async def send_backlog(self, radio, place):
        """In two batches, with times that advance about as much as the wait between them."""
        began = time.time() - next(self._lags)
        for offsets in ((0, 1, 2), (3, 4)):
            lags = [time.time() - began - each for each in offsets]
            await self._send(
                radio, reports=[self._report(radio, place, "routine", e) for e in lags]
            )
            await self.wait(2)

    async def use_device(self, name, event, arguments):
        """A device that speaks under a further ID, with the label of one of Ann's radios."""
        if self.model.main(name) != name:
            await getattr(self, event)((name, "hand"), *arguments)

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
        await self.use_client("inside")
        await asyncio.sleep(self.world.moment)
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
            self._callers.append(asyncio.create_task(call(world.server, flow, request)))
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
            await call(world.server, flows.RESTRICT_DISSEMINATION, request)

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
            await self.wait(self.world.reattach_seconds)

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
        await self.wait(self.world.reattach_seconds)

    async def back_up_or_restore(self, which):
        await getattr(self, which)()

    async def back_up(self):
        for world in self.worlds:
            await world.back_up()
        self._backup = copy.deepcopy(self.model)
        await self.belong(
            cast.ours("spare"), cast.CAT, True
        )  # in the twin too, a backup lacks something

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
        for stream in self.streams:
            stream.watcher.forget_the_future(self.model)
        self._observe()
        await asyncio.gather(*(world.restore() for world in self.worlds))
        await asyncio.gather(*(radios.attach() for radios in self.radios))
        await self.wait(self.world.reattach_seconds)

    async def wait(self, seconds):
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

    # Plumbing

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
