"""What a case works with: the cast, calls that are remembered, and undoing them afterwards."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import grpc

from mcgw import v1
from mcgw.conformance.cases import Mismatch, expect, preparing
from mcgw.conformance.endpoint import Endpoint
from mcgw.conformance.exchange import Exchange
from mcgw.model import flows
from mcgw.model.flows import Flow
from mcgw.model.times import duration

T = TypeVar("T")

#: Of each lease and temporary configuration, so that they end even if the harness is killed.
LIFETIME = 60.0
#: How far the endpoint's clock and its radios' may be from ours, in seconds.
CLOCK_SKEW = 30.0

_FLOW_OF = {flow.request: flow for flow in flows.FLOWS.values()}
#: After these a call has changed nothing.
_REJECTIONS = {"INVALID_ARGUMENT", "UNIMPLEMENTED", "PERMISSION_DENIED", "UNAUTHENTICATED"}
_MAY_HAVE_CONFIGURED = {v1.RESULT_OK, v1.RESULT_UNAVAILABLE, v1.RESULT_FAILED}
_GONE = {v1.RESULT_OK, v1.RESULT_NOT_SUBSCRIBED}


def new_id() -> str:
    return f"conformance-{secrets.token_hex(6)}"


class Trial:
    def __init__(self, endpoint: Endpoint, channel: grpc.aio.Channel) -> None:
        self.endpoint, self.config, self.cast = endpoint, endpoint.config, endpoint.config.cast
        #: The two users who keep reporting.
        self.one, self.two = self.cast.moving
        #: What a user who does not exist gets here.
        self.no_such_user = (
            "RESULT_DENIED" if self.config.endpoint == "border" else "RESULT_UNKNOWN_TARGET"
        )
        #: Requests that put back what the case changed, besides leases and configurations.
        self.undo: list[Any] = []
        self._channel = channel
        self._exchanges: list[Exchange] = []

    def request(self, flow: Flow, *users: str, by: str | None = None, **fields: Any) -> Any:
        """A request for these users, by the usual requester unless `by` names another."""
        made: Any = flow.request(**fields)
        if not made.HasField("requester"):
            made.requester.user = self.cast.requester if by is None else by
        if hasattr(made, "targets"):
            made.targets.users.extend(users)
        elif users:
            (made.user,) = users
        if flow is flows.SUBSCRIBE:
            made.subscription_id = fields.get("subscription_id", new_id())
            made.lease_duration.CopyFrom(fields.get("lease_duration", duration(LIFETIME)))
        elif flow is flows.CONFIGURE_TEMPORARILY:
            made.duration.CopyFrom(fields.get("duration", duration(LIFETIME)))
        return made

    def send(
        self,
        request: Any,
        *,
        flow: Flow | None = None,
        deadline: float | None = None,
        channel: grpc.aio.Channel | None = None,
    ) -> Exchange:
        flow, patience = flow or _FLOW_OF[type(request)], self.config.patience
        exchange = Exchange(channel or self._channel, flow, request, patience, deadline)
        self._exchanges.append(exchange)
        return exchange

    def start(self, flow: Flow, *users: str, **fields: Any) -> Exchange:
        return self.send(self.request(flow, *users, **fields))

    async def ask(self, flow: Flow, *users: str, **fields: Any) -> Exchange:
        """A call that must end by itself, with status OK."""
        exchange = await self.start(flow, *users, **fields).ended("OK")
        count = len(exchange.messages)
        expect(count == 1 or (count and flow.streams), f"an answer to {flow.name}", exchange)
        return exchange

    async def locate(self, *users: str, **fields: Any) -> Exchange:
        return await self.ask(flows.REQUEST_LOCATION, *users, **fields)

    def subscribe(self, *users: str, **fields: Any) -> Exchange:
        return self.start(flows.SUBSCRIBE, *users, **fields)

    async def following(self, *users: str, **fields: Any) -> Exchange:
        """A subscription that stands, for a case that is about what comes next."""
        stream = self.subscribe(*users, **fields)
        with preparing():
            for _, target in flows.listed(stream.request.targets):
                await stream.settled(target, "RESULT_OK")
        return stream

    async def cancel(self, stream: Exchange, *users: str, **fields: Any) -> Exchange:
        """Cancel a stream's lease: for these users, or else for all its targets."""
        fields.setdefault("subscription_id", stream.request.subscription_id)
        fields.setdefault("by", stream.request.requester.user)
        if not users:
            fields.setdefault("targets", stream.request.targets)
        return await self.ask(flows.CANCEL_SUBSCRIPTION, *users, **fields)

    async def eventually(self, attempt: Callable[[], Awaitable[T]], extra: float = 0) -> T:
        """Repeat until there is no mismatch, for what takes effect in its own time."""
        limit, pause = time.monotonic() + self.config.patience + extra, 0.1
        while True:
            try:
                return await attempt()
            except Mismatch:
                if time.monotonic() > limit:
                    raise
            await asyncio.sleep(pause)
            pause = min(pause * 1.5, 1)

    def expect_secrets_kept(self) -> None:
        for exchange in self._exchanges:
            for secret in self.config.secrets:
                leaked = secret.encode().lower() in exchange.received.lower()
                got = f"one in the answer to {exchange.flow.name}"
                expect(not leaked, "no text from `secrets` in any answer", got)

    async def clean_up(self) -> list[str]:
        """End every call and undo every change. Returns what may be left."""
        for exchange in self._exchanges:
            await exchange.close()
        requests = [*self.undo, *filter(None, map(_undoing, self._exchanges))]
        left = []
        for request in {each.SerializeToString(): each for each in requests}.values():
            answer = self.send(request)
            try:
                await answer.ended("OK")
                results = {each.result for each in answer.outcomes}
                expect(results and results <= _GONE, "RESULT_OK", answer)
            except Mismatch as error:
                left.append(f"undoing it with {answer.flow.name} gave {error.got}")
            finally:
                await answer.close()
        return left


def _undoing(exchange: Exchange) -> Any:
    """The request that takes back what a call may have set up, if anything."""
    request, messages = exchange.request, exchange.messages
    if not messages and exchange.code in _REJECTIONS:
        return None
    if isinstance(request, v1.ConfigureTemporarilyRequest):
        unheard = messages and messages[0].outcome.result not in _MAY_HAVE_CONFIGURED
        if unheard or not request.configuration.ListFields():
            return None
        return v1.ConfigureTemporarilyRequest(requester=request.requester, user=request.user)
    if not isinstance(request, v1.SubscribeRequest):
        return None
    # With no ID at all this cancels every lease of the requester, who is ours alone.
    lease = (messages and messages[0].subscription_id) or request.subscription_id
    latest = {flows.target_of(each): each.result for each in exchange.outcomes if not each.via}
    living = [target for target, result in latest.items() if result in flows.NON_TERMINAL]
    targets = flows.as_targets(living) if latest else request.targets
    if not targets.ListFields():
        return None
    return v1.CancelSubscriptionRequest(
        requester=request.requester, targets=targets, subscription_id=lease
    )
