"""A scripted LocationService behind a real listener, and links to it."""

import asyncio
from contextlib import AsyncExitStack, aclosing

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.flows import CANCEL_SUBSCRIPTION, SUBSCRIBE, answer, listed
from mcgw.model.times import duration
from mcgw.pki.peers import Members
from mcgw.transport.link import Link
from mcgw.transport.listener import Listener
from mcgw.v1 import location_service_pb2
from tests.support.pki import Pki
from tests.support.relay import Relay

SERVICE = location_service_pb2.DESCRIPTOR.services_by_name["LocationService"]
ANN, BOB = "sip:ann@fire.example", "sip:bob@fire.example"


def subscription(*users, **fields):
    targets = v1.Targets(users=users or [ANN])
    return v1.SubscribeRequest(targets=targets, **{"subscription_id": "s", **fields})


def results(message):
    return {each.target: each.result for each in message.outcomes}


async def ask(link, timeout=20):
    """One short call. Returns the name under which the server knows the caller."""
    request = v1.CancelSubscriptionRequest(targets=v1.Targets(users=[ANN]))
    (response,) = [each async for each in link.call(CANCEL_SUBSCRIPTION, request, timeout)]
    return response.subscriber


async def answers(link):
    try:
        return await ask(link)
    except CallError:
        return None


async def failure_of(stream):
    """Read a stream to its end, which must be an error."""
    try:
        async for _ in stream:
            pass
    except CallError as error:
        return error
    raise AssertionError("the stream ended well")


class Feed:
    """Serves a numbered log of reports. The token is the count of those that were sent."""

    def __init__(self, heartbeat=None):
        self.heartbeat = heartbeat
        self.log, self.requests, self.calls = [], [], []
        self.open = 0
        self._news = asyncio.Event()

    def publish(self, user=ANN, label=None):
        self.log.append(v1.Report(user=user, ue_label=label or str(len(self.log))))
        self._news.set()
        self._news = asyncio.Event()

    async def CancelSubscription(self, request, call):
        self.calls.append(call)
        return v1.CancelSubscriptionResponse(subscriber=call.peer.name)

    async def Subscribe(self, request, call):
        self.requests.append(request)
        self.open += 1
        try:
            first = answer(SUBSCRIBE, listed(request.targets), v1.RESULT_OK)
            if self.heartbeat:
                first.heartbeat_interval.CopyFrom(duration(self.heartbeat))
            yield first
            sent = int(request.resume_token or 0)
            while True:
                while sent < len(self.log):
                    report, sent = self.log[sent], sent + 1
                    if report.user in request.targets.users:
                        yield v1.SubscribeResponse(reports=[report], resume_token=b"%d" % sent)
                try:
                    async with asyncio.timeout(self.heartbeat):
                        await self._news.wait()
                except TimeoutError:
                    yield v1.SubscribeResponse()
        finally:
            self.open -= 1


class Net(AsyncExitStack):
    """Makes listeners, relays and links under one CA, and closes them."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.pki = Pki(folder, "fire")
        self.server, self.caller = self.pki.role("lms"), self.pki.role("server")
        self.door = Members(self.pki.trust, {})

    async def listen(self, servicer=None, *, issued=None, door=None, at="127.0.0.1:0", **options):
        listener = Listener(at, (issued or self.server).credentials, door or self.door, **options)
        listener.add(SERVICE, servicer or Feed())
        self.push_async_callback(listener.stop, 0)
        await listener.start()
        return listener

    async def relay(self, listener):
        return await self.enter_async_context(Relay(listener.address))

    def route(self, *ends, issued=None):
        return self.pki.route(issued or self.caller, *(end.address for end in ends))

    def link(self, *ends, issued=None, route=None):
        link = Link("peer", route or self.route(*ends, issued=issued))
        self.push_async_callback(link.close)
        return link

    async def hold(self, stream):
        """Read a stream's first message, and keep it open."""
        await self.enter_async_context(aclosing(stream))
        await anext(stream)
        return stream

    async def subscribe(self, link, *users):
        return await self.hold(link.call(SUBSCRIBE, subscription(*users)))
