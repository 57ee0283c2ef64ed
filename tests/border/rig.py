"""Fire's gateway on real sockets, between a scripted LMS and the partners police and rail."""

import json
from contextlib import AsyncExitStack
from dataclasses import dataclass

import grpc
import tomlkit

from mcgw import v1
from mcgw.audit.chain import Reading
from mcgw.border.config.keys import Keys
from mcgw.border.server import Gateway
from mcgw.model import flows
from mcgw.model.settings import enum_word
from mcgw.pki.peers import Members, Partners
from mcgw.transport.listener import Listener
from mcgw.transport.status import from_status
from tests.border.owner import HERE, Owner
from tests.support.peers import SERVICE
from tests.support.pki import Pki

U1, U2, SECRET = (f"sip:u{number}@fire.internal" for number in (1001, 1002, 1099))
ENGINE_1, ENGINE_2 = "sip:engine-1@fire.example", "sip:engine-2@fire.example"
INVESTIGATOR = "sip:investigator@fire.example"
#: Has a pair, and the LMS does not know it.
GHOST = "sip:ghost@fire.example"
DISPATCH, CONTROL = "sip:dispatch@police.example", "sip:control@rail.example"
CAR, TRAIN = "sip:car-7@police.example", "sip:train-9@rail.example"
PAIRS = {U1: ENGINE_1, U2: ENGINE_2, SECRET: INVESTIGATOR, "sip:u1404@fire.internal": GHOST}
CROSSING = [each for each in flows.FLOWS.values() if each.action not in ("trigger", "restrict")]
EVERY_SECOND = v1.ReportingConfiguration(
    routine_triggers={"triggers": [{"event": v1.TRIGGER_EVENT_PERIODIC, "period": {"seconds": 1}}]}
)


def rule(name="share", effect="allow", direction="inbound", **more):
    basics = {"name": name, "effect": effect, "direction": direction}
    return {**basics, "partners": "*", "actions": "*", "targets": "*", **more}


WITHHOLD = rule("withhold", "deny", targets=SECRET)
USUAL_RULES = [rule(), WITHHOLD, rule("ask", direction="outbound")]


def request_for(flow, *users, requester=DISPATCH, aliases=(), groups=(), **fields):
    request = flow.request(requester=v1.Requester(user=requester), **fields)
    if hasattr(request, "targets"):
        request.targets.CopyFrom(v1.Targets(users=users, functional_aliases=aliases, groups=groups))
    else:
        (request.user,) = users
    if flow is flows.CONFIGURE_TEMPORARILY and "configuration" not in fields:
        request.configuration.CopyFrom(EVERY_SECOND)
    return request


def results(*messages):
    found = (outcome for message in messages for outcome in flows.outcomes_of(message))
    return {each.target: enum_word(v1.Result, each.result) for each in found}


@dataclass
class Answer:
    """All that a caller can see of one call."""

    messages: list
    error: object
    metadata: list

    @property
    def results(self):
        assert self.error is None, self.error
        return results(*self.messages)

    @property
    def reports(self):
        return [each for message in self.messages for each in getattr(message, "reports", ())]


class Stream:
    def __init__(self, call):
        self.call, self.first = call, None
        #: All that `read` has returned.
        self.messages = []

    async def until(self, condition):
        while not condition():
            message = await self.read()
            assert hasattr(message, "reports"), (message, self.messages[-3:])
        return self

    def all(self, field):
        return [each for message in self.messages for each in getattr(message, field)]

    async def read(self):
        """The next message that is no heartbeat. None at the end; the CallError if it failed."""
        try:
            while (message := await self.call.read()) is not grpc.aio.EOF:
                news = (getattr(message, field, ()) for field in ("reports", "gaps", "radios"))
                if any(news) or flows.outcomes_of(message):
                    self.messages.append(message)
                    return message
        except grpc.aio.AioRpcError as error:
            return from_status(error)


class Caller:
    def __init__(self, channel, requester):
        self.channel, self.requester = channel, requester

    def start(self, flow, request, timeout=60):
        method = self.channel.unary_stream(
            flow.path, flow.request.SerializeToString, flow.response.FromString
        )
        return method(request, timeout=timeout, metadata=(("x-request-id", "test"),))

    async def send(self, flow, request, timeout=60):
        """A subscription is read up to its first message only, unless nothing is left of it."""
        call, messages, error, trailers = self.start(flow, request, timeout), [], None, ()
        try:
            async for message in call:
                messages.append(message)
                if flow is flows.SUBSCRIBE and message.HasField("expire_time"):
                    call.cancel()
                    break
            else:
                trailers = await call.trailing_metadata()
        except grpc.aio.AioRpcError as failure:
            error, trailers = from_status(failure), failure.trailing_metadata()
        return Answer(messages, error, [*(await call.initial_metadata() or ()), *(trailers or ())])

    async def ask(self, flow, *users, **fields):
        fields.setdefault("requester", self.requester)
        return await self.send(flow, request_for(flow, *users, **fields))

    async def locate(self, *users, **fields):
        return await self.ask(flows.REQUEST_LOCATION, *users, **fields)

    async def watch(self, *users, **fields):
        fields.setdefault("requester", self.requester)
        stream = Stream(self.start(flows.SUBSCRIBE, request_for(flows.SUBSCRIBE, *users, **fields)))
        stream.first = await stream.read()
        return stream


class Rig(AsyncExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.path = folder, folder / "gateway.toml"
        self.pki = {name: Pki(folder / "certs", name) for name in ("fire", "police", "rail")}
        self.certs = {name: pki.role("gateway") for name, pki in self.pki.items()}
        self.lms = Owner([U1, U2, SECRET])
        self.far = {"police": Owner([CAR]), "rail": Owner([TRAIN])}
        self.listeners = {}
        self.keys = Keys.generate()
        self.keys.save(folder / "keys.json")

    async def prepare(self):
        """Everything but the gateway."""
        fire, own = self.pki["fire"], self.certs["fire"]
        self.operator = fire.role("operator")
        await self._listen("lms", self.lms, fire.role("lms"), Members(fire.trust, {}))
        door = Partners({"fire": ("dns:gateway.fire.example", fire.trust)}, b"")
        self.partners = {}
        for name, owner in self.far.items():
            self.partners[name] = {
                "name": name,
                "domains": f"{name}.example",
                "san": f"dns:gateway.{name}.example",
                "ca": str(self.pki[name].ca),
                "addresses": await self._listen(name, owner, self.certs[name], door),
                "mapping": {"pairs": PAIRS},
            }
        listener = {"listen": "127.0.0.1:0", "cert": str(own.cert), "key": str(own.key)}
        self.config = {
            "system": "fire",
            "domains": ["fire.internal"],
            "inside": {**listener, "ca": str(fire.ca)},
            "border": dict(listener),
            "lms": {"addresses": self.listeners["lms"].address},
            "rules": USUAL_RULES,
        }
        self.save()

    async def start(self):
        self.save()
        self.gateway = await self.enter_async_context(Gateway(self.path))
        self.police = self.caller(self.certs["police"], DISPATCH)
        self.rail = self.caller(self.certs["rail"], CONTROL)
        inside = self.gateway.inside.address
        self.inside = self.caller(self.pki["fire"].role("lms"), U1, inside)
        self.admin = v1.AdminServiceStub(self.caller(self.operator, "", inside).channel)

    async def _listen(self, name, owner, issued, door):
        listener = self.listeners[name] = Listener("127.0.0.1:0", issued.credentials, door)
        listener.add(SERVICE, owner)
        await listener.start()
        self.push_async_callback(listener.stop, 0)
        return listener.address

    def caller(self, issued, requester=DISPATCH, address=None):
        address = address or self.gateway.border.address
        channel = self.pki["fire"].route(issued, address).open(address)
        self.push_async_callback(channel.close)
        return Caller(channel, requester)

    def save(self, *rules):
        self.config["rules"] = list(rules) or self.config["rules"]
        whole = {**self.config, "partners": list(self.partners.values())}
        self.path.write_text(tomlkit.dumps(whole))

    async def reload(self, *rules):
        self.save(*rules)
        await self.gateway.reload("test")

    def area(self, centre=HERE, reach=0.01):
        """The name of a GeoJSON file with a square around `centre`."""
        corners = [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]
        ring = [[centre[1] + x * reach, centre[0] + y * reach] for x, y in corners]
        path = self.folder / "incident.geojson"
        path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
        return path.name

    def audited(self, event):
        reading = Reading(self.folder / "audit", self.keys.audit)
        records = [record for record in reading.records() if record["event"] == event]
        assert not reading.faults
        return records
