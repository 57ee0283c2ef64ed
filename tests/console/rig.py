"""The console in this process, in front of a scripted LMS and gateway on real listeners."""

import asyncio
import time as clock
from urllib.parse import urlsplit

import aiohttp

from mcgw import v1
from mcgw.console.config import ConsoleConfig
from mcgw.console.guard import SUBPROTOCOL
from mcgw.console.server import serving
from mcgw.model.errors import CallError
from mcgw.model.flows import SUBSCRIBE, answer, listed
from mcgw.model.times import timestamp
from mcgw.pki.peers import Members
from mcgw.transport.listener import Listener
from mcgw.v1 import admin_service_pb2, directory_service_pb2
from tests.support.peers import ANN, BOB, SERVICE
from tests.support.pki import Pki

__all__ = ["ANN", "BOB", "Rig", "Tab", "report"]


def report(user, latitude, longitude=13, *, time=None, **fields):
    location = v1.Location(
        measure_time=timestamp(clock.time() if time is None else time),
        point=v1.Point(latitude=latitude, longitude=longitude),
    )
    return v1.Report(user=user, locations=[location], **fields)


class System:
    """What the console asks of an LMS and of a gateway."""

    def __init__(self):
        self.users, self.page_size = [ANN], 2
        self.refusal = None
        #: The open subscriptions, and every one that was made or cancelled.
        self.streams, self.subscribed, self.cancelled = {}, [], []
        #: Each ViewAsPartner call, and what the open one is to send.
        self.looks, self.view = [], asyncio.Queue()

    def publish(self, *reports):
        for queue, request in self.streams.items():
            users = set(request.targets.users)
            queue.put_nowait(v1.SubscribeResponse(reports=[r for r in reports if r.user in users]))

    def tell(self, **fields):
        """Send a message as it is, on every stream."""
        for queue in self.streams:
            queue.put_nowait(v1.SubscribeResponse(**fields))

    @property
    def followed(self):
        return sorted(user for each in self.streams.values() for user in each.targets.users)

    async def ListUsers(self, request, call):
        start = int(request.page_token or 0)
        end = start + self.page_size
        page = [v1.DirectoryEntry(user=user) for user in self.users[start:end]]
        more = str(end) if end < len(self.users) else ""
        return v1.ListUsersResponse(users=page, next_page_token=more)

    async def Subscribe(self, request, call):
        if self.refusal:
            raise self.refusal
        queue = asyncio.Queue()
        self.streams[queue] = request
        self.subscribed.append(request)
        try:
            yield answer(SUBSCRIBE, listed(request.targets), v1.RESULT_OK)
            while True:
                if isinstance(message := await queue.get(), CallError):
                    raise message
                yield message
        finally:
            del self.streams[queue]

    async def CancelSubscription(self, request, call):
        self.cancelled.append(request.subscription_id)
        return v1.CancelSubscriptionResponse()

    async def GetStatus(self, request, call):
        return v1.GetStatusResponse(system="fire")

    async def ViewAsPartner(self, request, call):
        self.looks.append(request)
        while True:
            yield await self.view.get()

    async def Explain(self, request, call):
        raise CallError("PERMISSION_DENIED", "WRONG_ROLE", "this needs an operator")


class Rig:
    def __init__(self, folder, stack):
        self.pki, self.system, self._stack = Pki(folder, "fire"), System(), stack
        self.listener = None

    async def start_system(self):
        address = self.listener.address if self.listener else "127.0.0.1:0"
        credentials = self.pki.role("lms").credentials
        self.listener = Listener(address, credentials, Members(self.pki.trust, {}))
        self.listener.add(SERVICE, self.system)
        for module in (admin_service_pb2, directory_service_pb2):
            self.listener.add(*module.DESCRIPTOR.services_by_name.values(), self.system)
        self._stack.push_async_callback(self.listener.stop, 0)
        await self.listener.start()

    def console(self, **settings):
        operator, link = self.pki.role("operator"), {"addresses": self.listener.address}
        files = {"cert": operator.cert, "key": operator.key, "ca": self.pki.ca}
        data = {name: str(path) for name, path in files.items()}
        data |= {"listen": "127.0.0.1:0", "gateway": link, "lms": link, **settings}
        return serving(ConsoleConfig.model_validate(data, context={"folder": self.pki.folder}))


class Tab:
    """What the page does, without a browser."""

    def __init__(self, link):
        parts = urlsplit(link)
        self.origin, self.token = f"http://{parts.netloc}", parts.query.removeprefix("token=")
        self.bearer = {"Authorization": f"Bearer {self.token}"}
        self.session = aiohttp.ClientSession(self.origin)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.session.close()

    async def ask(self, path, **query):
        async with self.session.get(f"/api/{path}", params=query, headers=self.bearer) as response:
            return response.status, await response.json()

    async def feed(self, path="live", **query):
        protocols = [SUBPROTOCOL, self.token]
        return Feed(
            await self.session.ws_connect(f"/api/{path}", params=query, protocols=protocols)
        )


class Feed:
    def __init__(self, socket):
        self.socket, self.frame, self.users, self.reply = socket, {}, {}, ""

    async def until(self, condition):
        """Read frames until `condition()` holds. `frame` has the last value of each key."""
        async with asyncio.timeout(60):
            while not (self.frame and condition()):
                self.frame |= await self.socket.receive_json()
                await self.socket.send_str(self.reply)
                if picture := self.frame.pop("picture", None):
                    kept = {} if picture["reset"] else self.users
                    self.users = kept | {user["id"]: user for user in picture["users"]}

    def state(self, user):
        return self.users.get(user, {}).get("state")

    def radio(self, user):
        return next(iter(self.users.get(user, {}).get("radios", [])), {})
