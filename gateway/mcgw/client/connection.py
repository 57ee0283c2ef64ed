"""The link to the LMS, opened on first use, with failures that say why."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Any

from mcgw.client.settings import ClientSettings
from mcgw.model.errors import CallError
from mcgw.model.flows import Flow
from mcgw.transport.link import Link, Route
from mcgw.transport.probe import probe


async def explain(route: Route, error: CallError) -> CallError:
    """gRPC says only that it could not connect. A handshake of our own finds the cause."""
    if error.reason != "UNAVAILABLE":
        return error
    probes = await asyncio.gather(*(asyncio.to_thread(probe, route, a) for a in route.addresses))
    if not all(found.problem for found in probes):
        return CallError("UNAVAILABLE", "UNAVAILABLE", "the connection to the server was lost")
    problems = dict.fromkeys(found.problem for found in probes)
    return CallError("UNAVAILABLE", "CANNOT_CONNECT", "; ".join(problems))


class Connection:
    def __init__(self, settings: ClientSettings) -> None:
        self.route = settings.route()
        self._settings = settings
        self._link: Link | None = None
        self._closed = False

    @property
    def link(self) -> Link:
        if self._closed:
            raise CallError("CANCELLED", "CLOSED", "the client was closed")
        if self._link is None:  # a channel belongs to the loop that runs when it is made
            self._link = Link("the LMS", self.route)
        return self._link

    def reload(self) -> None:
        self.route = self._settings.route()
        if self._link and not self._closed:
            self._link.move(self.route)

    async def close(self) -> None:
        self._closed = True
        if self._link:
            await self._link.close()

    @asynccontextmanager
    async def explaining(self) -> AsyncIterator[None]:
        try:
            yield
        except CallError as error:
            raise await explain(self.route, error) from None

    async def stream(
        self, flow: Flow, request: Any, timeout: float | None
    ) -> AsyncGenerator[Any, None]:
        try:
            async with aclosing(self.link.call(flow, request, timeout)) as responses:
                async for response in responses:
                    yield response
        except CallError as error:
            raise await explain(self.route, error) from None

    async def call(self, flow: Flow, request: Any, timeout: float) -> Any:
        """All the responses to a call, merged into one."""
        merged = flow.response()
        async for response in self.stream(flow, request, timeout):
            merged.MergeFrom(response)
        return merged
