"""A subscription that outlives its connections and takes its lease away with it."""

import asyncio
from typing import Self

from mcgw import v1
from mcgw.client.connection import Connection
from mcgw.client.radio_states import RadioEvent, RadioStates
from mcgw.model.errors import CallError
from mcgw.model.flows import (
    CANCEL_SUBSCRIPTION,
    NON_TERMINAL,
    as_targets,
    has_news,
    listed,
    target_of,
)
from mcgw.transport import process
from mcgw.transport.forward import follow

_CANCEL_SECONDS = 5.0
_UNCONFIRMED = (v1.RESULT_UNAVAILABLE, v1.RESULT_FAILED, v1.RESULT_OVER_LIMIT)


class Subscription:
    """Made by `Client.subscribe`. Enter it with `async with`, and read it with `async for`.

    Each message holds reports, outcomes, gaps or radio states; heartbeats are left out. When the
    connection breaks, every target gets RESULT_INTERRUPTED, and later RESULT_OK and what was
    missed, with no duplicates. The iteration ends when every target has ended. A timeout around a
    read is safe.
    """

    def __init__(self, connection: Connection, request: v1.SubscribeRequest, keep: bool) -> None:
        #: The lease's ID.
        self.id = request.subscription_id
        #: Covers exactly the messages read so far. Pass it, with `id`, to go on in a new process.
        self.resume_token = request.resume_token
        #: After leaving: whether the lease may live on until it lapses.
        self.lease_remains = False
        #: Each radio's emergency and link, after the messages read so far.
        self.radios = RadioStates()
        #: What the message that was read last has changed of those.
        self.radio_events: list[RadioEvent] = []
        self._connection = connection
        self._request = request
        self._keep = keep
        self._active = dict.fromkeys(listed(request.targets), v1.RESULT_PENDING)
        self._reading: asyncio.Task[v1.SubscribeResponse | None] | None = None
        self._entered = False

    @property
    def interrupted(self) -> list[str]:
        """The targets whose silence does not mean, just now, that they stand still."""
        down = (v1.RESULT_INTERRUPTED, v1.RESULT_PENDING)
        return [name for (_, name), result in self._active.items() if result in down]

    async def __aenter__(self) -> Self:
        """Returns once the server has answered. Raises CallError."""
        self._responses = follow(self._connection.link, self._request, strict=True)
        self._entered = True
        try:
            await self._peek()
        except CallError:
            await self._detach()
            raise
        except asyncio.CancelledError:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._detach()
        self.lease_remains = bool(self._active)
        if self._keep or not self._active:
            return
        request = v1.CancelSubscriptionRequest(
            requester=self._request.requester,
            targets=as_targets(self._active),
            subscription_id=self.id,
        )
        try:
            answer = await self._connection.call(CANCEL_SUBSCRIPTION, request, _CANCEL_SECONDS)
        except CallError:
            return  # an abandoned lease lapses by itself
        self.lease_remains = any(each.result in _UNCONFIRMED for each in answer.outcomes)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> v1.SubscribeResponse:
        if not self._entered:
            raise RuntimeError("read a subscription inside its `async with`")
        while (response := await self._peek()) is not None:
            self._reading = None
            self.resume_token = response.resume_token or self.resume_token
            for outcome in response.outcomes:
                if outcome.via or (target := target_of(outcome)) not in self._active:
                    continue
                if outcome.result in NON_TERMINAL:
                    self._active[target] = outcome.result
                else:
                    del self._active[target]
            if has_news(response):
                self.radio_events = self.radios.apply(response)
                return response
        raise StopAsyncIteration

    async def _peek(self) -> v1.SubscribeResponse | None:
        # The read has a task of its own, so that cancelling the caller does not end the stream.
        if self._reading is None:
            self._reading = asyncio.create_task(self._read())
        return await asyncio.shield(self._reading)

    async def _read(self) -> v1.SubscribeResponse | None:
        async with self._connection.explaining():
            return await anext(self._responses, None)

    async def _detach(self) -> None:
        self._entered = False
        if self._reading:
            await process.cancel(self._reading)
            self._reading = None
        await self._responses.aclose()
