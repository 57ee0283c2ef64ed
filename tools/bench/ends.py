"""The two ends of the traffic: a scripted LMS, and a subscriber that keeps what it gets.

They share the machine with the process under test, so they do little while it is measured.
Messages are serialised beforehand and checked afterwards.
"""

import asyncio
import secrets
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from typing import Any

import grpc
from fleet import Fleet, View, WrongDelivery
from rig import Rig

from mcgw import v1
from mcgw.model.flows import REQUEST_LOCATION, SUBSCRIBE
from mcgw.transport import process
from mcgw.transport.options import server_options

#: With no progress for this many seconds, the rest is taken for lost.
PATIENCE = 60.0


async def until(remaining: Callable[[], int], what: str, patience: float = PATIENCE) -> None:
    """Wait until a count is down to zero. Raises TimeoutError if it stands still."""
    last, since = remaining(), time.monotonic()
    while (left := remaining()) > 0:
        if left != last:
            last, since = left, time.monotonic()
        elif time.monotonic() - since > patience:
            raise TimeoutError(f"{left:,} {what} did not come")
        await asyncio.sleep(0.005)


async def share_out(jobs: Iterable[Coroutine[Any, Any, None]], at_once: int) -> None:
    waiting = iter(jobs)

    async def work() -> None:
        for job in waiting:
            await job

    await asyncio.gather(*(work() for _ in range(at_once)))


class Background:
    """Readers of streams, which end with the rig."""

    def __init__(self, rig: Rig) -> None:
        self._tasks: list[asyncio.Task[None]] = []
        self._failure: BaseException | None = None
        rig.stack.push_async_callback(lambda: process.cancel(*self._tasks))

    def start(self, reader: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(reader))
        self._tasks[-1].add_done_callback(self._ended)

    def _ended(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled():
            self._failure = task.exception() or WrongDelivery("a stream ended early")

    def check(self) -> None:
        if self._failure:
            raise self._failure


def notification(fleet: Fleet, users: Iterable[int]) -> bytes:
    message = v1.SubscribeResponse(resume_token=secrets.token_bytes(16))
    for user in users:
        fleet.add_report(message.reports, user)
    return message.SerializeToString()


class ScriptedLms:
    """Stands in for fire's LMS. Whoever subscribes through it writes the notifications."""

    def __init__(self, rig: Rig) -> None:
        self.address, self._rig = rig.address(), rig
        #: Streams that nobody has taken yet, by the least of their targets.
        self._streams: dict[str, Any] = {}
        #: The answer to RequestLocation, by target.
        self._answers: dict[str, bytes] = {}

    async def start(self) -> None:
        server, certs = grpc.aio.server(options=server_options()), self._rig.fire.certs
        handlers: dict[str, Any] = {
            flow.name: grpc.unary_stream_rpc_method_handler(handle, flow.request.FromString)
            for flow, handle in ((SUBSCRIBE, self._subscribe), (REQUEST_LOCATION, self._locate))
        }
        service = grpc.method_handlers_generic_handler("mcgw.v1.LocationService", handlers)
        server.add_generic_rpc_handlers([service])
        cert, key, ca = (path.read_bytes() for path in (*certs.files("lms"), certs.ca))
        server.add_secure_port(self.address, grpc.ssl_server_credentials([(key, cert)], ca, True))
        await server.start()
        self._rig.stack.push_async_callback(server.stop, 0)

    def take_stream(self, fleet: Fleet, users: Iterable[int]) -> Any:
        """The context of the stream that was last opened for these users."""
        return self._streams.pop(min(fleet.internal[user] for user in users))

    def prepare_answer(self, fleet: Fleet, user: int, requester: str) -> None:
        answer = v1.RequestLocationResponse(requester=v1.Requester(user=requester))
        fleet.add_report(answer.reports, user)
        answer.outcomes.append(_granted(fleet.internal[user]))
        self._answers[fleet.internal[user]] = answer.SerializeToString()

    async def _subscribe(self, request: v1.SubscribeRequest, context: Any) -> None:
        first = v1.SubscribeResponse(
            outcomes=map(_granted, request.targets.users),
            requester=request.requester,
            subscription_id=request.subscription_id,
        )
        self._streams[min(request.targets.users)] = context
        await context.write(first.SerializeToString())
        await asyncio.Future()

    async def _locate(self, request: v1.RequestLocationRequest, context: Any) -> None:
        await context.write(self._answers[request.targets.users[0]])


def _granted(user: str) -> v1.Outcome:
    return v1.Outcome(target=user, result=v1.RESULT_OK, kind=v1.TARGET_KIND_USER)


class Subscriber:
    def __init__(self, rig: Rig, view: View) -> None:
        self.view = view
        self._readers = Background(rig)
        #: Reports since the last `take`, and those that gaps said were left out.
        self.received = self.skipped = 0
        self._messages: list[tuple[float, bytes]] = []

    async def subscribe(self, channel: grpc.aio.Channel, users: Sequence[int]) -> None:
        """Returns when every target is granted."""
        request = v1.SubscribeRequest(updates_only=True)
        request.requester.user = self.view.requester
        request.targets.users.extend(self.view.names[user] for user in users)
        stub: Any = channel.unary_stream(SUBSCRIBE.path)
        call = stub(request.SerializeToString())
        waiting = set(request.targets.users)
        # A user who is covered only within an area counts as withheld until seen there.
        granted = (v1.RESULT_OK, v1.RESULT_WITHHELD)
        async with asyncio.timeout(PATIENCE):
            while waiting:
                for outcome in v1.SubscribeResponse.FromString(await call.read()).outcomes:
                    if outcome.result in granted:
                        waiting.discard(outcome.target)
                    elif outcome.result not in (v1.RESULT_PENDING, v1.RESULT_INTERRUPTED):
                        raise WrongDelivery(f"{outcome.target}: {v1.Result.Name(outcome.result)}")
        self._readers.start(self._read(call))

    async def _read(self, call: Any) -> None:
        while (data := await call.read()) is not grpc.aio.EOF:
            now, message = time.time(), v1.SubscribeResponse.FromString(data)
            if count := len(message.reports):
                self.received += count
                self._messages.append((now, data))
            for gap in message.gaps:
                self.skipped += gap.skipped_reports

    async def wait_for(self, count: int, patience: float = PATIENCE) -> None:
        def remaining() -> int:
            self._readers.check()
            return count - self.received - self.skipped

        await until(remaining, "reports", patience)

    def take(self) -> Iterator[tuple[float, v1.Report]]:
        """Each report since the last time, and when it came."""
        messages, self._messages = self._messages, []
        self.received = self.skipped = 0
        return (
            (arrival, report)
            for arrival, data in messages
            for report in v1.SubscribeResponse.FromString(data).reports
        )

    def check(self, sent: Iterable[int]) -> int:
        return self.view.check_all(sent, (report for _, report in self.take()))
