"""The way to one peer: its addresses, with fail-over, over mutual TLS."""

import asyncio
import time
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import grpc
from google.protobuf.message import DecodeError
from pydantic import Field

from mcgw.model.errors import CallError
from mcgw.model.flows import SUBSCRIBE, Flow
from mcgw.model.settings import Address, OneOrMany, Section
from mcgw.model.times import seconds
from mcgw.pki.tls import Credentials, Trust
from mcgw.transport import process
from mcgw.transport.options import HEARTBEAT, SILENT_BEATS, channel_options
from mcgw.transport.status import REQUEST_ID, from_status

# Many servers allow 100 streams a connection, and calls past that queue silently. So lasting
# streams get connections of their own, and no connection gets more than this.
_STREAMS_A_CONNECTION = 90
_SHUNNED_SECONDS = 3.0
_State = grpc.ChannelConnectivity


class LinkSettings(Section):
    addresses: Annotated[tuple[Address, ...], OneOrMany, Field(min_length=1)]
    #: The name that the peer's certificate must bear. By default, each address's host.
    server_name: str | None = None


@dataclass(frozen=True)
class Route:
    """All that goes into a connection. If any of it changes, the link moves to new ones."""

    addresses: Sequence[str]
    credentials: Credentials
    trust: Trust
    server_name: str | None = None
    proxy: str | None = None

    def open(self, address: str, *, spare: bool = False) -> grpc.aio.Channel:
        secured = grpc.ssl_channel_credentials(
            self.trust.roots_pem, self.credentials.key_pem, self.credentials.chain_pem
        )
        options = channel_options(self.server_name, self.proxy, spare=spare)
        return grpc.aio.secure_channel(f"dns:///{address}", secured, options)


class _Connection:
    def __init__(self, channel: grpc.aio.Channel) -> None:
        self.channel = channel
        self.calls: set[_Attempt] = set()
        self._stubs: dict[str, Any] = {}

    def stub(self, flow: Flow) -> Any:
        # On the wire a unary response is a stream of one, so one kind of call serves all.
        if flow.name not in self._stubs:
            self._stubs[flow.name] = self.channel.unary_stream(flow.path)
        return self._stubs[flow.name]


class _Replica:
    def __init__(self, route: Route, address: str) -> None:
        self.address = address
        self.short = _Connection(route.open(address))
        self.lasting: list[_Connection] = []
        self.shunned_until = 0.0
        #: Why this address may not be used, whatever its state.
        self.barred = ""
        self._route = route

    def state(self) -> grpc.ChannelConnectivity:
        return self.short.channel.get_state(try_to_connect=True)

    def connection(self, flow: Flow) -> _Connection:
        if not flow.lasting:
            return self.short
        for connection in self.lasting:
            if len(connection.calls) < _STREAMS_A_CONNECTION:
                return connection
        self.lasting.append(_Connection(self._route.open(self.address, spare=bool(self.lasting))))
        return self.lasting[-1]

    def interrupt(self, error: CallError, *, short_too: bool) -> None:
        for connection in [*self.lasting, *([self.short] if short_too else [])]:
            for attempt in list(connection.calls):
                attempt.abandon(error)

    async def close(self, grace: float) -> None:
        until = time.monotonic() + grace
        while self.short.calls and time.monotonic() < until:
            await asyncio.sleep(0.05)
        for connection in [self.short, *self.lasting]:
            await connection.channel.close()


class _Attempt:
    """One call on one connection, with a watch on its silence."""

    def __init__(self, call: Any) -> None:
        self.call = call
        self.abandoned: CallError | None = None
        self.patience: float | None = None
        self.waiting_since: float | None = None
        self._timer: asyncio.TimerHandle | None = None

    def abandon(self, error: CallError) -> None:
        self.abandoned = error
        self.release()

    def release(self) -> None:
        """A call that is still referred to keeps its connection open, even on a closed channel."""
        self.watch(None)
        if self.call is not None:
            self.call.cancel()
            self.call = None

    def watch(self, patience: float | None) -> None:
        self.patience = patience
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if patience is None:
            return
        waited = 0.0 if self.waiting_since is None else time.monotonic() - self.waiting_since
        if waited >= patience:
            self.abandon(CallError("UNAVAILABLE", "SILENT", "the stream fell silent"))
        else:
            delay = max(patience - waited, 0.01)
            self._timer = asyncio.get_running_loop().call_later(delay, self.watch, patience)


class Link:
    def __init__(self, name: str, route: Route) -> None:
        self.name = name
        self.route = route
        self._replicas = [_Replica(route, address) for address in route.addresses]
        self._closing: dict[asyncio.Task[None], _Replica] = {}
        self._closed = False

    def states(self) -> dict[str, grpc.ChannelConnectivity]:
        return {replica.address: replica.state() for replica in self._replicas}

    def channel(self) -> grpc.aio.Channel:
        """The best channel just now, for the stubs of the other services."""
        return (self._candidates() or self._replicas)[0].short.channel

    def bar(self, address: str, why: str) -> None:
        """Keep off an address, for example because its certificate is revoked. '' lifts it."""
        for replica in [*self._replicas, *self._closing.values()]:
            if replica.address == address:
                replica.barred = why
                if why:
                    replica.interrupt(CallError("UNAVAILABLE", "BARRED", why), short_too=True)

    def move(self, route: Route) -> None:
        """Connect anew. Short calls finish where they are; subscriptions attach again."""
        old, before = self._replicas, self.route
        self.route = route
        if self._closed or _connection_key(route) == _connection_key(before):
            return
        self._replicas = [_Replica(route, address) for address in route.addresses]
        for replica in old:
            self.bar(replica.address, replica.barred)
            replica.interrupt(CallError("UNAVAILABLE", "MOVED", "reconnecting"), short_too=False)
            task = asyncio.create_task(replica.close(grace=20))
            self._closing[task] = replica
            task.add_done_callback(self._closing.pop)

    async def close(self) -> None:
        self._closed = True
        replicas = [*self._replicas, *self._closing.values()]
        for replica in replicas:
            replica.interrupt(_closed(), short_too=True)
            await replica.close(grace=0)
        await process.cancel(*self._closing)

    async def call(
        self, flow: Flow, request: Any, timeout: float | None = None, request_id: str = ""
    ) -> AsyncGenerator[Any, None]:
        """The responses to one call, from the first address that answers. Raises CallError.

        The request may be serialised already.
        """
        if self._closed:
            raise _closed()
        data = request if isinstance(request, bytes) else request.SerializeToString()
        metadata = ((REQUEST_ID, request_id),) if request_id else None
        deadline = None if timeout is None else time.monotonic() + timeout
        failure = CallError("UNAVAILABLE", "UNAVAILABLE", f"cannot connect to {self.name}")
        candidates = self._candidates()
        tried: tuple[str, ...] = ()
        while candidates:
            replica = candidates.pop(0)
            connection = replica.connection(flow)
            left = None if deadline is None else deadline - time.monotonic()
            attempt = _Attempt(connection.stub(flow)(data, timeout=left, metadata=metadata))
            connection.calls.add(attempt)
            answered = False
            try:
                if flow is SUBSCRIBE:
                    attempt.watch(HEARTBEAT * SILENT_BEATS)
                while (response := await _read(attempt, flow)) is not None:
                    # Some servers send an empty message ahead of a unary call's error.
                    if not flow.streams and await _read(attempt, flow) is not None:
                        raise _malformed()
                    if flow is SUBSCRIBE and not answered:
                        promised = seconds(response.heartbeat_interval)
                        attempt.watch(max(promised * SILENT_BEATS, 0.5) if promised > 0 else None)
                    answered = True
                    yield response
                    del response
                return
            except CallError as error:
                if error.code != "UNAVAILABLE" or error.reason == "MOVED":
                    raise
                replica.shunned_until = time.monotonic() + _SHUNNED_SECONDS
                if answered or error.reason == "SILENT":
                    raise
                failure = error.with_traceback(None)
                tried += (replica.address,)
                # Meanwhile the link may have moved or closed, or an address been barred.
                fresh = [] if self._closed else self._candidates()
                candidates = [each for each in fresh if each.address not in tried]
            finally:
                attempt.release()
                connection.calls.discard(attempt)
        raise failure

    def _candidates(self) -> list[_Replica]:
        """Connected ones first, in the configured order; none that is known to be down."""
        now = time.monotonic()
        ranked = [
            (replica.shunned_until > now, state is not _State.READY, index)
            for index, replica in enumerate(self._replicas)
            if not replica.barred and (state := replica.state()) is not _State.TRANSIENT_FAILURE
        ]
        return [self._replicas[index] for *_, index in sorted(ranked)]


def _closed() -> CallError:
    return CallError("CANCELLED", "CLOSED", "the link was closed")


def _malformed() -> CallError:
    return CallError("INTERNAL", "MALFORMED_RESPONSE", "the answer cannot be read")


def _connection_key(route: Route) -> tuple[object, ...]:
    authorities = route.trust.authorities
    return tuple(route.addresses), route.credentials, authorities, route.server_name, route.proxy


async def _read(attempt: _Attempt, flow: Flow) -> Any:
    failure = None
    if attempt.call is not None:
        attempt.waiting_since = time.monotonic()
        try:
            data = await attempt.call.read()
            return None if data is grpc.aio.EOF else flow.response.FromString(data)
        except grpc.aio.AioRpcError as error:
            failure = from_status(error)
        except asyncio.CancelledError:
            # gRPC raises this for a call that we cancelled, too.
            if asyncio.current_task().cancelling():  # type: ignore[union-attr]
                raise
        except DecodeError:
            failure = _malformed()
        finally:
            attempt.waiting_since = None
    # Raised out here, so that it does not hold gRPC's error, and through that the call.
    raise attempt.abandoned or failure or CallError("UNAVAILABLE", "MOVED", "reconnecting")
