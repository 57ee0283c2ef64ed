"""The base of a LocationService whose RPCs all take one path."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Any

from mcgw.model.flows import FLOWS, Flow
from mcgw.transport.listener import Call

Responses = AsyncGenerator[Any, None]


class Carrier(ABC):
    def __init__(self) -> None:
        for flow in FLOWS.values():
            setattr(self, flow.name, partial(self.carry if flow.streams else self._unary, flow))

    @abstractmethod
    def carry(self, flow: Flow, request: Any, call: Call) -> Responses:
        """The responses to one call. Those of a unary call are merged into one."""

    async def _unary(self, flow: Flow, request: Any, call: Call) -> Any:
        whole = flow.response()
        async with aclosing(self.carry(flow, request, call)) as parts:
            async for part in parts:
                whole.MergeFrom(part)
        return whole


async def these(*responses: Any) -> Responses:
    for response in responses:
        yield response
