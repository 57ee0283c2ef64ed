"""One mutual-TLS port: identifies each caller, and is the one error boundary.

A servicer is a plain object with a method for each RPC, `(request, call)`: a coroutine for a
unary response, an async generator for a stream. It raises CallError and never sees gRPC.
"""

import asyncio
import math
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Any

import grpc
from cryptography import x509
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health_pb2

from mcgw.model.errors import CallError, FieldError, McgwError
from mcgw.model.requests import is_handle
from mcgw.pki.peers import Authenticator, Peer
from mcgw.pki.tls import CertificateError, Credentials
from mcgw.transport import logs, process, reflection
from mcgw.transport.health import Health
from mcgw.transport.options import server_options
from mcgw.transport.status import REQUEST_ID, to_status

#: The leaf, and whatever chain came with it, in PEM.
_Presented = tuple[bytes, bytes]
#: Told of each ended call: the RPC's name, the call, the status's name and the seconds it took.
Observer = Callable[[str, "Call", str, float], None]

DRAINING = CallError("UNAVAILABLE", "DRAINING", "this server is stopping: use another")
_REFUSALS = {
    "CERTIFICATE_EXPIRED": "your certificate has expired",
    "CERTIFICATE_REVOKED": "your certificate is revoked",
    "CERTIFICATE_REFUSED": "your certificate is not accepted here; the server's log says why",
}
_MALFORMED = (
    ValueError,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)


class Call:
    """What a servicer knows of the call that it serves."""

    def __init__(self, peer: Peer, request_id: str = "", timeout: float | None = None) -> None:
        self.peer = peer
        self.request_id = request_id or secrets.token_hex(8)
        #: The size of the request on the wire.
        self.request_bytes = 0
        self.streams = False
        self.ending: CallError | None = None
        self._deadline = None if timeout is None else time.monotonic() + timeout
        self._task = asyncio.current_task()
        self._opening = False

    def budget(self, default: float | None) -> float | None:
        """Seconds to allow the next hop: enough less than ours to still report its failure."""
        if self._deadline is None:
            return default
        left = max(0.0, self._deadline - time.monotonic())
        return left - min(0.25, left / 8)

    def end(self, error: CallError) -> None:
        """End the call from outside, wherever it is waiting."""
        if self.ending is None and self._task:
            self.ending = error
            if not self._opening:
                self._task.cancel()

    async def _open_with(self, send: Callable[[Any], Awaitable[None]], what: object) -> None:
        """Send the headers. Were that cancelled, gRPC would never send the status."""
        if self.ending:
            await asyncio.sleep(0)  # the servicer ended its own call: take the cancellation here
        self._opening = True
        try:
            await send(what)
        finally:
            self._opening = False
        if self.ending:
            raise self.ending.with_traceback(None)


class Listener:
    def __init__(
        self,
        address: str,
        credentials: Credentials,
        authenticator: Authenticator,
        observe: Observer | None = None,
    ) -> None:
        self.address = address
        self._observe = observe
        self._server = grpc.aio.server(options=server_options())
        self._services: list[reflection.Service] = []
        self._open: dict[_Presented, set[Call]] = {}
        self._draining = False
        self._health = Health()
        self._watcher: asyncio.Task[None] | None = None
        self._authenticator = authenticator
        self._verdicts: dict[_Presented, Peer] = {}
        self._next_expiry = math.inf
        self._last_presented = (b"", b"")
        self.replace(credentials, authenticator)

    @property
    def open_calls(self) -> int:
        return sum(map(len, self._open.values()))

    def add(self, service: reflection.Service, servicer: object) -> None:
        self._services.append(service)
        self._health.services.add(service.full_name)
        self._register(service, servicer)

    async def start(self) -> None:
        """Afterwards `address` holds the real port, if 0 was asked for."""
        health = health_pb2.DESCRIPTOR.services_by_name["Health"]
        self._register(health, self._health, always=True)
        mirror = reflection.Reflection([*self._services, health])
        for name in (reflection.V1ALPHA.full_name, reflection.version_1().full_name):
            self._register(reflection.V1ALPHA, mirror, name=name)
        secured = grpc.dynamic_ssl_server_credentials(
            self._tls, self._fresh_tls, require_client_authentication=True
        )
        try:
            port = self._server.add_secure_port(self.address, secured)
        except RuntimeError:
            raise McgwError(
                f"cannot listen on {self.address}: the port is taken, or the address is not "
                "this machine's"
            ) from None
        self.address = f"{self.address.rpartition(':')[0]}:{port}"
        await self._server.start()
        self._watcher = asyncio.create_task(self._watch_expiry())

    def replace(self, credentials: Credentials, authenticator: Authenticator) -> None:
        """Use these from now on, and end the open calls of whoever is no longer welcome."""
        if authenticator != self._authenticator:  # verifying thousands of radios anew takes seconds
            self._authenticator, self._verdicts = authenticator, {}
        self._tls = grpc.ssl_server_certificate_configuration(
            [(credentials.key_pem, credentials.chain_pem)], authenticator.roots_pem
        )
        self._tls_in_use: object = None
        self._judge_open_calls()

    def drain(self) -> None:
        """Report NOT_SERVING, refuse new calls, and send open streams elsewhere."""
        self._draining = True
        self._health.stop_serving()
        for calls in self._open.values():
            for call in calls:
                if call.streams:
                    call.end(DRAINING)

    async def stop(self, grace: float = 3.0) -> None:
        self.drain()
        if self._watcher:
            await process.cancel(self._watcher)
        await self._server.stop(grace)

    def _fresh_tls(self) -> Any:
        """gRPC asks at each handshake, from a thread of its own. None means no change."""
        tls, used = self._tls, self._tls_in_use
        self._tls_in_use = tls
        return None if tls is used else tls

    def _presented(self, context: Any) -> _Presented:
        """Successive calls under one certificate share one copy of it, and its hash."""
        auth = context.auth_context()
        leaf, chain = auth.get("x509_pem_cert", ()), auth.get("x509_pem_cert_chain", ())
        if (presented := (b"".join(leaf), b"".join(chain))) != self._last_presented:
            self._last_presented = presented
        return self._last_presented

    def _identify(self, presented: _Presented) -> Peer:
        now = time.time()
        peer = self._verdicts.get(presented)
        if peer is None or now > peer.valid_until:
            try:
                chain = x509.load_pem_x509_certificates(b"\n".join(presented))
                peer = self._authenticator.identify(chain, now)
            except (CertificateError, *_MALFORMED) as error:
                reason = (
                    error.reason if isinstance(error, CertificateError) else "CERTIFICATE_REFUSED"
                )
                why = str(error)
                logs.recurring("certificate refused", why, listener=self.address, why=why)
                raise CallError("UNAUTHENTICATED", reason, _REFUSALS[reason]) from None
            if len(self._verdicts) > 200_000:
                self._verdicts.clear()
            self._verdicts[presented] = peer
            self._next_expiry = min(self._next_expiry, peer.valid_until)
        return peer

    def _judge_open_calls(self) -> None:
        for presented, calls in self._open.items():
            try:
                peer = self._identify(presented)
            except CallError as error:
                for call in calls:
                    call.end(error)
                continue
            known = next(iter(calls)).peer
            if (peer.role, peer.name) != (known.role, known.name):
                for call in calls:
                    call.end(CallError("UNAVAILABLE", "ROLE_CHANGED", "call again"))

    async def _watch_expiry(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if (now := time.time()) > self._next_expiry:
                self._judge_open_calls()
                expiries = (peer.valid_until for peer in self._verdicts.values())
                self._next_expiry = min((at for at in expiries if at >= now), default=math.inf)

    def _register(
        self, service: reflection.Service, servicer: object, name: str = "", always: bool = False
    ) -> None:
        handlers = {
            method.name: self._handler(method, getattr(servicer, method.name), always)
            for method in service.methods
            if hasattr(servicer, method.name)
        }
        generic = grpc.method_handlers_generic_handler(name or service.full_name, handlers)
        self._server.add_generic_rpc_handlers([generic])

    def _handler(self, method: MethodDescriptor, serve: Callable[..., Any], always: bool) -> Any:
        request_type = GetMessageClass(method.input_type)
        # Requests that end by themselves within seconds are left to finish during a drain.
        lasting = method.server_streaming and method.name != "RequestLocation" and not always

        def parse(data: bytes) -> Any:
            try:
                return request_type.FromString(data)
            except DecodeError:
                raise FieldError("request", f"is not a {method.input_type.name}") from None

        async def parse_each(stream: AsyncIterator[bytes]) -> AsyncIterator[Any]:
            async for data in stream:
                yield parse(data)

        async def respond(data: Any, context: Any, call: Call) -> bytes | None:
            if self._draining and not always:
                raise DRAINING.with_traceback(None)
            call.streams = lasting
            if method.client_streaming:
                request = parse_each(data)
            else:
                call.request_bytes, request = len(data or b""), parse(data or b"")
            if not method.server_streaming:
                return (await serve(request, call)).SerializeToString()  # type: ignore[no-any-return]
            # A short call saves an operation by sending its headers with its first message.
            if opened := lasting:
                await call._open_with(context.send_initial_metadata, ())
            async with aclosing(serve(request, call)) as responses:
                async for response in responses:
                    if opened:
                        await context.write(response.SerializeToString())
                    else:
                        opened = True
                        await call._open_with(context.write, response.SerializeToString())
                    del response
            return None

        async def handle(data: Any, context: Any) -> bytes | None:
            result = await self._guard(method.name, respond, data, context)
            if result is None and not method.server_streaming:
                # Were this to return, gRPC would send an empty message ahead of the error.
                await context.abort(context.code(), context.details(), context.trailing_metadata())
            return result

        if method.client_streaming:
            return grpc.stream_stream_rpc_method_handler(handle)
        if method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(handle)
        return grpc.unary_unary_rpc_method_handler(handle)

    async def _guard(self, rpc: str, respond: Any, data: Any, context: Any) -> bytes | None:
        began, presented = time.monotonic(), self._presented(context)
        given = next((v for k, v in context.invocation_metadata() if k == REQUEST_ID), "")
        call = Call(_STRANGER, given if is_handle(given) else "", context.time_remaining())
        status = "CANCELLED"
        try:
            call.peer = self._identify(presented)
            self._open.setdefault(presented, set()).add(call)
            result: bytes | None = await respond(data, context, call)
            status = "OK"
            return result
        except asyncio.CancelledError as error:
            task: Any = asyncio.current_task()
            if not task.cancelling():  # something that the servicer awaited was cancelled
                failure = _internal(rpc, call, error)
            elif call.ending is None or task.uncancel():
                raise
            else:
                failure = call.ending
            status = failure.code
        except CallError as error:
            failure, status = error, error.code
        except grpc.aio.InternalError:
            raise asyncio.CancelledError from None  # the caller went away during a write
        except Exception as error:
            failure, status = _internal(rpc, call, error), "INTERNAL"
        finally:
            calls = self._open.get(presented)
            if calls is not None:
                calls.discard(call)
                if not calls:
                    del self._open[presented]
            if self._observe:
                self._observe(rpc, call, status, time.monotonic() - began)
        # No context.abort here: its exception would hold these frames in a cycle until the next GC.
        code, text, trailers = to_status(failure, call.request_id)
        del failure
        context.set_code(code)
        context.set_details(text)
        context.set_trailing_metadata(trailers)
        return None


def _internal(rpc: str, call: Call, error: BaseException) -> CallError:
    logs.error("call failed", rpc=rpc, request_id=call.request_id, **logs.describe(error))
    return CallError("INTERNAL", "INTERNAL", f"internal error; quote request ID {call.request_id}")


_STRANGER = Peer("unknown", "unknown")
