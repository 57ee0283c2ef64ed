"""A running LMS for tests, with callers and radios that speak the bare contract over mTLS."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack

import grpc
import tomlkit

from mcgw import v1
from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig
from mcgw.lms.server import Server
from mcgw.model.flows import FLOWS
from mcgw.model.times import duration, timestamp
from mcgw.transport.status import from_status
from mcgw.v1.device_service_pb2_grpc import DeviceServiceStub
from mcgw.v1.directory_service_pb2_grpc import DirectoryServiceStub
from mcgw.v1.location_service_pb2_grpc import LocationServiceStub

ANN, BOB, CAT, DISPATCH = (f"sip:{name}@fire.example" for name in ("ann", "bob", "cat", "dispatch"))
CHIEF, CREW = "sip:chief@fire.example", "sip:crew@fire.example"
NOBODY, FOREIGN = "sip:nobody@fire.example", "sip:car-1@police.example"
PATIENCE = 30
_senders = itertools.count()


def rule(name, effect="allow", direction="local", actions="*", targets="*", **more):
    named = {"name": name, "effect": effect, "direction": direction}
    return {**named, "actions": actions, "targets": targets, **more}


OPEN = [rule(each, direction=each) for each in ("local", "inbound", "outbound")]


def report(user, number=0, at=None, **fields):
    """`number` is its altitude, by which tests know it again."""
    measured = timestamp(time.time() if at is None else at)
    point = v1.Point(latitude=45.27, longitude=13.71)
    location = v1.Location(measure_time=measured, point=point, altitude_metres=number)
    return v1.Report(user=user, locations=[location], **fields)


def numbers(reports):
    return [round(each.locations[-1].altitude_metres) for each in reports]


def periodic(seconds, **more):
    trigger = v1.Trigger(event=v1.TRIGGER_EVENT_PERIODIC, period=duration(seconds))
    return v1.ReportingConfiguration(routine_triggers=v1.TriggerSet(triggers=[trigger]), **more)


def word(result):
    return v1.Result.Name(result).removeprefix("RESULT_")


def results(outcomes):
    """The last word on each target, keyed by its ID, or by ID and via."""
    return {(o.target, o.via) if o.via else o.target: word(o.result) for o in outcomes}


def state_words(state):
    """A radio state as its user, its label if it has one, and what is unusual about it."""
    flags = {
        "emergency": state.emergency,
        "ended": state.emergency_ended,
        "lost": state.HasField("connected") and not state.connected,
        "withheld": state.withheld,
    }
    words = " ".join(name for name, is_set in flags.items() if is_set) or "normal"
    return (state.user, state.ue_label, words) if state.ue_label else (state.user, words)


def alert(user, emergency=True, label="", **fields):
    radio = v1.RadioId(user=user, ue_label=label)
    return v1.EmergencyChange(radio=radio, emergency=emergency, **fields)


def service_ids(**by_service):
    """For example `service_ids(mcptt=ANN, mcvideo=CAMERA)`."""
    return [{"service": f"SERVICE_{key.upper()}", "id": name} for key, name in by_service.items()]


class Stream:
    """Reads only when asked, and keeps all that it has read."""

    def __init__(self, call):
        self.call, self.messages, self.ended = call, [], False

    async def read(self):
        try:
            message = await asyncio.wait_for(self.call.read(), PATIENCE)
        except grpc.aio.AioRpcError as error:
            raise from_status(error) from None
        self.ended = message is grpc.aio.EOF
        if not self.ended:
            self.messages.append(message)
            return message

    async def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert not self.ended and time.monotonic() < deadline, self.messages[-5:]
            await self.read()
        return self

    async def to_end(self):
        return await self.until(lambda: self.ended)

    async def has(self, number):
        return await self.until(lambda: number in self.numbers)

    async def says(self, target, result):
        return await self.until(lambda: self.results.get(target) == result)

    def all(self, field):
        return [each for message in self.messages for each in getattr(message, field)]

    @property
    def reports(self):
        return self.all("reports")

    @property
    def numbers(self):
        return numbers(self.reports)

    @property
    def results(self):
        return results(self.all("outcomes"))

    @property
    def states(self):
        return [state_words(each) for each in self.all("radios")]

    @property
    def resumption(self):
        """Closes the stream. Returns the fields with which to go on."""
        self.call.cancel()
        token = next(m.resume_token for m in reversed(self.messages) if m.resume_token)
        return {"subscription_id": self.messages[0].subscription_id, "resume_token": token}


class Radio(Stream):
    """One Attach stream."""

    def __init__(self, call, sender):
        super().__init__(call)
        self.sender, self.sequence = sender, 0

    async def write(self, **fields):
        await self.call.write(v1.AttachRequest(sender_id=self.sender, **fields))

    async def register(self, user, label="", **fields):
        radio = v1.RadioId(user=user, ue_label=label)
        await self.write(registrations=[v1.Registration(radio=radio, **fields)])
        return await self.next("configurations")

    async def send(self, *reports, sequence=None, changes=()):
        """Returns the rejections, once the batch is acknowledged."""
        self.sequence = sequence = sequence or self.sequence + 1
        start = len(self.messages)
        batch = v1.ReportBatch(sequence=sequence, reports=reports, emergency_changes=changes)
        await self.write(batch=batch)
        await self.until(
            lambda: any(m.acknowledged_sequence >= sequence for m in self.messages[start:])
        )
        return [each for message in self.messages[start:] for each in message.rejections]

    async def next(self, field):
        """The oldest item of this field that has not been taken yet."""
        await self.until(lambda: self.all(field))
        items = next(getattr(m, field) for m in self.messages if getattr(m, field))
        item = type(items[0]).FromString(items[0].SerializeToString())
        del items[0]
        return item

    async def configuration(self):
        return (await self.next("configurations")).configuration

    async def answer(self, result=v1.RESULT_OK, number=0):
        query = await self.next("location_queries")
        answer = v1.LocationAnswer(query_id=query.query_id, radio=query.radio, result=result)
        if result == v1.RESULT_OK:
            answer.report.CopyFrom(report(query.radio.user, number))
        await self.write(location_answers=[answer])
        return query


class Caller:
    def __init__(self, channel):
        self.locations = LocationServiceStub(channel)
        self.devices = DeviceServiceStub(channel)
        self.directory = DirectoryServiceStub(channel)

    def start(self, rpc, *users, aliases=(), groups=(), by=None, **fields):
        request = FLOWS[rpc].request(**fields)
        if by:
            request.requester.user = by
        if hasattr(request, "targets"):
            targets = v1.Targets(users=users, functional_aliases=aliases, groups=groups)
            request.targets.CopyFrom(targets)
        elif users:
            (request.user,) = users
        call = getattr(self.locations, rpc)(request)
        return Stream(call) if FLOWS[rpc].streams else call

    async def ask(self, rpc, *users, **fields):
        """A whole call."""
        call = self.start(rpc, *users, **fields)
        return await (call.to_end() if FLOWS[rpc].streams else answered(call))

    async def subscribe(self, *users, **fields):
        stream = self.start("Subscribe", *users, **fields)
        await stream.read()
        return stream

    async def last_known(self, *users, **fields):
        return await self.ask("RequestLocation", *users, last_known_only=True, **fields)

    async def cancel(self, *users, **fields):
        return results((await self.ask("CancelSubscription", *users, **fields)).outcomes)

    async def history(self, user, **wanted):
        return await self.ask("RequestHistory", user, filter=v1.HistoryFilter(**wanted))

    async def restrict(self, user, restrict=True, users=(), aliases=()):
        request = v1.RestrictDisseminationRequest(
            requester={"user": user}, restrict=restrict, users=users, functional_aliases=aliases
        )
        return await answered(self.locations.RestrictDissemination(request))

    async def update(self, action, user, **fields):
        change = v1.DirectoryChange(action=f"DIRECTORY_ACTION_{action}", user=user, **fields)
        await answered(self.directory.UpdateDirectory(v1.UpdateDirectoryRequest(changes=[change])))

    async def attach(self, *users, sender=None):
        radio = Radio(self.devices.Attach(), sender or f"sender-{next(_senders)}")
        await radio.read()
        for user in users:
            await radio.register(user)
        return radio


async def answered(call):
    try:
        return await asyncio.wait_for(call, PATIENCE)
    except grpc.aio.AioRpcError as error:
        raise from_status(error) from None


class System(AsyncExitStack):
    """The LMS processes of one system, on one store."""

    def __init__(self, folder, pki, store=None):
        super().__init__()
        self.folder, self.pki, self.store = folder, pki, store or {"path": "lms.db"}
        self.path, self.running, self._own = folder / "lms.toml", [], pki.role("lms")

    def write(self, **settings):
        own = self._own
        inside = {"cert": str(own.cert), "key": str(own.key), "ca": str(self.pki.ca)}
        document = {
            "system": "fire",
            "domains": ["fire.example"],
            "users": [ANN, BOB, CAT],
            "rules": OPEN,
            "inside": {"listen": settings.pop("listen", "127.0.0.1:0"), **inside},
            **settings,
            "store": {**self.store, **settings.get("store", {})},
        }
        self.path.write_text(tomlkit.dumps(document))
        return load_config(self.path, LmsConfig)

    async def start(self, **settings):
        """Returns an MC service server that calls the new LMS."""
        self.lms = await Server(self.write(**settings)).__aenter__()
        self.running.append(self.lms)
        return self.caller("server")

    async def stop(self):
        while self.running:
            server = self.running.pop()
            failures = [chore.exception() for chore in server.background_tasks if chore.done()]
            await server.__aexit__()
            assert not failures

    async def restart(self, **settings):
        await self.stop()
        return await self.start(**settings)

    async def save_buckets(self):
        """Put all that waits into the index, as the LMS would within a minute."""
        await self.lms.services.maintenance.save_buckets(2**62, 100)

    def reload(self, **settings):
        self.lms.reload(self.write(**settings))

    def caller(self, who, address=None):
        """`who` is a role, or the ID of a user with a client certificate."""
        issued = self.pki.client(who) if ":" in who else self.pki.role(who)
        address = address or self.lms.address
        channel = self.pki.route(issued, address).open(address)
        self.push_async_callback(channel.close)
        return Caller(channel)
