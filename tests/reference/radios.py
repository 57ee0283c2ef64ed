"""The radios of one world, on one Attach stream: some scripted, and one the product's client."""

import asyncio
import contextlib
import itertools
import time

from mcgw import v1
from mcgw.client.engine import Engine
from mcgw.client.fleet import Fleet, Unit
from mcgw.client.state import State
from mcgw.model.errors import CallError
from mcgw.transport import process
from tests.reference.cast import CLIENT_RADIO

_senders = itertools.count()


def radio_id(radio):
    return v1.RadioId(user=radio[0], ue_label=radio[1])


class Radios:
    def __init__(self, world, on_sent):
        """`on_sent` is told each AttachRequest."""
        self._world = world
        self._on_sent = on_sent
        self._tasks = []
        #: The scripted radios that are switched on, each with what it would answer to a request.
        self.on = {}
        #: Each radio that was asked for its position, with who asked.
        self.asked = []
        self.warnings = []
        self.fleet = Fleet(State(), 1000, lambda _: None, lambda _: None, lambda: time.time())
        self.unit = None

    async def attach(self):
        """At the start, and after each restart of the LMS."""
        await self.close()
        self._streams = [_Stream(self._world, self._receive) for _ in ("scripted", "client")]
        self._tasks = [asyncio.create_task(each.read()) for each in self._streams]
        self._sender = f"sender-{next(_senders)}"
        self._sequence = 0
        await self.send(registrations=[v1.Registration(radio=radio_id(each)) for each in self.on])
        self.fleet.detach()
        self.fleet.attach(time.monotonic())
        self.pump()

    async def close(self):
        await process.cancel(*self._tasks)

    async def send(self, reports=(), changes=(), **fields):
        """Returns once the LMS has stored it."""
        self._sequence += 1
        batch = v1.ReportBatch(sequence=self._sequence, reports=reports, emergency_changes=changes)
        self._put(0, v1.AttachRequest(sender_id=self._sender, batch=batch, **fields))
        await self._streams[0].acknowledged(self._sequence)

    def switch_client_on(self):
        if self.unit is None:
            self.unit = Unit(Engine(*CLIENT_RADIO))
            self.fleet.add(self.unit, time.monotonic())

    def pump(self):
        """Send what the client has to say."""
        while (request := self.fleet.next_request(time.monotonic())) is not None:
            request.sender_id = self.fleet.outbox.sender_id
            self._put(1, request)

    def _put(self, stream, request):
        self._on_sent(request)
        self._streams[stream].requests.put_nowait(
            type(request).FromString(request.SerializeToString())
        )

    def _receive(self, stream, response):
        self.asked += [
            (each.radio.user, each.requester.system) for each in response.location_queries
        ]
        self.warnings += response.warnings
        if stream is self._streams[1]:
            for unit, query in self.fleet.receive(response, time.monotonic()):
                self.fleet.answer(unit, query, True, time.monotonic())
            if self.unit:
                self.fleet.step(self.unit, time.monotonic())
            self.pump()
            return
        for query in response.history_queries:
            answer = v1.HistoryAnswer(query_id=query.query_id, radio=query.radio, last=True)
            self._put(0, v1.AttachRequest(history_answers=[answer]))
        for query in response.location_queries:
            answer = v1.LocationAnswer(query_id=query.query_id, radio=query.radio)
            answer.result = self.on.get((query.radio.user, query.radio.ue_label), v1.RESULT_NO_FIX)
            self._put(0, v1.AttachRequest(location_answers=[answer]))


class _Stream:
    def __init__(self, world, receive):
        self.requests = asyncio.Queue()
        self._world = world
        self._receive = receive
        self._acknowledged = 0
        self._news = asyncio.Event()

    async def read(self):
        with contextlib.suppress(CallError):
            async with contextlib.aclosing(self._world.attach(self._requests())) as responses:
                async for response in responses:
                    self._acknowledged = max(self._acknowledged, response.acknowledged_sequence)
                    self._news.set()
                    self._receive(self, response)

    async def acknowledged(self, sequence):
        async with asyncio.timeout(30):
            while self._acknowledged < sequence:
                self._news.clear()
                await self._news.wait()

    async def _requests(self):
        while True:
            yield await self.requests.get()
