"""Radios and a dispatcher on the client library of whichever release PYTHONPATH names.

It reads one JSON request a line, and writes one answer a line. It uses only what the first
release's library has, and nothing else of this folder.
"""

import asyncio
import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import AsyncExitStack
from typing import Any

import mcgw
from mcgw import v1
from mcgw.client import CallError, Client, Radio, Receipt, Subscription, Uplink

#: The arguments of a Client.
Access = dict[str, Any]

_PATIENCE_SECONDS = 30


def _location(latitude: float) -> v1.Location:
    location = v1.Location(point=v1.Point(latitude=latitude, longitude=13.7))
    location.measure_time.FromNanoseconds(time.time_ns())
    return location


def _digest(messages: Iterable[Any]) -> dict[str, Any]:
    """What these responses say, as JSON."""
    found: dict[str, Any] = {"reports": [], "states": [], "gaps": [], "results": {}, "text": ""}
    for message in messages:
        found["text"] += str(message)
        found["gaps"] += [each.user for each in getattr(message, "gaps", ())]
        found["states"] += [each.emergency for each in getattr(message, "radios", ())]
        is_history = isinstance(message, v1.RequestHistoryResponse)
        for outcome in [message.outcome] if is_history else message.outcomes:
            if outcome.target:
                found["results"][outcome.target] = v1.Result.Name(outcome.result)
        for report in message.reports:
            location = report.locations[-1]
            flags = [report.emergency, report.last_known]
            found["reports"].append([location.point.latitude, *flags, location.precision_metres])
    return found


class Agent:
    """Each public method is a request. Uplinks and streams go by the names that it is given."""

    def __init__(self) -> None:
        self._open: defaultdict[str, AsyncExitStack] = defaultdict(AsyncExitStack)
        self._uplinks: dict[str, Uplink] = {}
        self._radios: dict[str, Radio] = {}
        self._acknowledged: dict[str, list[float]] = {}
        self._streams: dict[str, tuple[Subscription, list[Any]]] = {}

    async def source(self) -> str:
        return mcgw.__file__

    async def close(self, name: str) -> None:
        await self._open.pop(name).aclose()

    async def close_all(self) -> None:
        for name in list(self._open):
            await self.close(name)

    async def affiliate(self, access: Access, group: str, users: list[str]) -> str:
        """Returns the status code."""
        action = v1.DIRECTORY_ACTION_AFFILIATE
        async with Client(**access) as client:
            try:
                await client.update_directory(
                    v1.DirectoryChange(action=action, user=user, group=group) for user in users
                )
            except CallError as error:
                return error.code
        return "OK"

    async def attach(self, name: str, access: Access, state: str | None = None) -> None:
        acknowledged = self._acknowledged[name] = []

        def note(receipt: Receipt) -> None:
            if receipt.fate == "acknowledged":
                acknowledged.extend(each.locations[-1].point.latitude for each in receipt.reports)

        stack = self._open[name]
        client = await stack.enter_async_context(Client(**access))
        uplink = Uplink(client, state=state, on_receipt=note)
        self._uplinks[name] = await stack.enter_async_context(uplink)

    async def submit(self, name: str, user: str, latitude: float, emergency: bool = False) -> None:
        report = v1.Report(user=user, emergency=emergency, locations=[_location(latitude)])
        self._uplinks[name].submit([report])

    async def flush(self, name: str) -> None:
        await self._uplinks[name].flush()

    async def acknowledged(self, name: str) -> list[float]:
        return self._acknowledged[name]

    async def switch_on(self, name: str, user: str) -> None:
        radio = self._radios[user] = self._uplinks[name].radio(user)
        while not (radio.registered and radio.configuration):
            await asyncio.sleep(0.01)

    async def move(self, user: str, latitude: float) -> None:
        self._radios[user].move(_location(latitude))

    async def act(self, user: str, method: str) -> None:
        getattr(self._radios[user], method)()

    async def locate(self, access: Access, **targets: Any) -> dict[str, Any]:
        async with Client(**access) as client:
            return _digest([await client.locate(**targets)])

    async def history(self, access: Access, user: str) -> dict[str, Any]:
        async with Client(**access) as client:
            return _digest([each async for each in client.history(user)])

    async def subscribe(self, name: str, access: Access, token: str = "", **targets: Any) -> None:
        stack = self._open[name]
        client = await stack.enter_async_context(Client(**access))
        subscription = client.subscribe(
            **targets, keep=True, subscription_id=name, resume_token=bytes.fromhex(token)
        )
        await stack.enter_async_context(subscription)
        messages: list[Any] = []
        self._streams[name] = (subscription, messages)

        async def read() -> None:
            async for message in subscription:
                messages.append(message)

        stack.callback(asyncio.create_task(read()).cancel)

    async def seen(self, name: str) -> dict[str, Any]:
        subscription, messages = self._streams[name]
        return _digest(messages) | {"token": subscription.resume_token.hex()}


async def _serve() -> None:
    agent = Agent()
    while line := await asyncio.to_thread(sys.stdin.readline):
        method, arguments = json.loads(line)
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                answer = {"value": await getattr(agent, method)(**arguments)}
        except Exception as error:
            answer = {"error": f"{method}: {error!r}"}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    asyncio.run(_serve())
