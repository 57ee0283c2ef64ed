"""The partner on a port: it serves, follows its scripts and keeps a record."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from cryptography import x509

from mcgw import v1
from mcgw.conformance.cases import Case
from mcgw.conformance.config import PartnerConfig
from mcgw.conformance.partner.judging import Record
from mcgw.conformance.partner.radios import Users
from mcgw.conformance.partner.scripts import SCRIPTS, Visit
from mcgw.conformance.partner.service import Responses, Service
from mcgw.conformance.results import Run
from mcgw.model.errors import FieldError
from mcgw.model.flows import FLOWS, SUBSCRIBE, Flow, targets_of
from mcgw.model.requests import check_request
from mcgw.pki.peers import Peer
from mcgw.pki.tls import CLIENT_AUTH, SERVER_AUTH, Credentials, Trust, subject_of
from mcgw.transport import process
from mcgw.transport.listener import Call, Listener

#: A client in a tight loop cannot make the record grow without end.
_MOST_VISITS = 100_000
_MOST_FAULTS = 5


@dataclass(frozen=True)
class AnyoneUnder:
    """Lets in every certificate of these CAs."""

    trust: Trust

    @property
    def roots_pem(self) -> bytes:
        return self.trust.roots_pem

    def identify(self, chain: Sequence[x509.Certificate], now: float) -> Peer:
        return Peer("partner", subject_of(chain[0]), (), self.trust.verify(chain, CLIENT_AUTH, now))


@asynccontextmanager
async def serving(
    listener: Listener, users: Users, serve: Callable[[Flow, Any], Responses]
) -> AsyncIterator[None]:
    """Every RPC goes to `serve`, and the radios report meanwhile."""

    def method(flow: Flow) -> Callable[[Any, Call], Any]:
        async def unary(request: Any, call: Call) -> Any:
            return [response async for response in serve(flow, request)][-1]

        return (lambda request, call: serve(flow, request)) if flow.streams else unary

    servicer = SimpleNamespace(**{name: method(flow) for name, flow in FLOWS.items()})
    listener.add(v1.SubscribeRequest.DESCRIPTOR.file.services_by_name["LocationService"], servicer)
    await listener.start()
    radios = asyncio.create_task(users.keep_reporting())
    try:
        yield
    finally:
        await process.cancel(radios)
        await listener.stop(grace=0.2)


class _Stage:
    def __init__(self, domain: str) -> None:
        self.service, self.record = Service(Users(domain, SCRIPTS)), Record()
        self.open = True
        self._scripts = {self.service.users.id(name): name for name in SCRIPTS}
        self._counts = Counter[tuple[str, Flow]]()

    def observe(self, rpc: str, call: Call, status: str, seconds: float) -> None:
        """Catches what is refused before or after `serve` has checked it."""
        if status == "INVALID_ARGUMENT" and not any(f.startswith(rpc) for f in self.record.faults):
            self._fault(f"{rpc} was answered with INVALID_ARGUMENT")

    def _fault(self, text: str) -> None:
        if text not in self.record.faults and len(self.record.faults) < _MOST_FAULTS:
            self.record.faults.append(text)

    async def serve(self, flow: Flow, request: Any) -> Responses:
        try:
            check_request(request)
        except FieldError as error:
            self._fault(f"{flow.name}: {error.message}")
            raise
        targets = [] if flow.action == "restrict" else targets_of(request)
        script = next((self._scripts[name] for _, name in targets if name in self._scripts), "")
        visit = Visit(flow, request, script, self._counts[script, flow])
        self._counts[script, flow] += 1
        if len(self.record.visits) < _MOST_VISITS:
            self.record.visits.append(visit)
        try:
            async with aclosing(self.service.serve(flow, request)) as good:
                async for response in SCRIPTS[script](visit, good) if script else good:
                    if flow is SUBSCRIBE:
                        visit.subscription_id = visit.subscription_id or response.subscription_id
                        visit.last_token = response.resume_token or visit.last_token
                    yield response
                    visit.sent_since += bool(visit.struck)
        except (asyncio.CancelledError, GeneratorExit):
            visit.abandoned = self.open
            raise
        finally:
            visit.ended = time.monotonic()


async def play(
    config: PartnerConfig,
    cases: Sequence[Case],
    run: Run,
    stop: asyncio.Event,
    listening: Callable[[str], object],
) -> None:
    """Serve until the duration is up or `stop` is set, then add a verdict on every case."""
    credentials, stage = Credentials.load(config.cert, config.key), _Stage(config.domain)
    credentials.check(config.cert, (SERVER_AUTH,), time.time())
    authenticator = AnyoneUnder(Trust.load(config.ca))
    listener = Listener(config.listen, credentials, authenticator, stage.observe)
    async with serving(listener, stage.service.users, stage.serve):
        listening(listener.address)
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), config.duration)
        stage.open, stage.record.closed = False, time.monotonic()
    for case in cases:
        with run.judging(case):
            case.check(stage.record)
