"""DeviceService: the streams of radios, and reports in location XML."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator
from functools import partial

from mcgw import v1
from mcgw.formats.location_xml import read_reports
from mcgw.lms.radios.ingest import Ingest
from mcgw.lms.radios.links import LinkMonitor
from mcgw.lms.radios.registry import Radio, RadioRegistry, SendQueue
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import StoreError
from mcgw.model.errors import BadFileError, FieldError
from mcgw.model.requests import is_handle
from mcgw.model.times import duration
from mcgw.pki.peers import Peer
from mcgw.transport import process
from mcgw.transport.listener import Call

#: A stream is read no further while this many of its messages wait for the disk.
_MOST_PENDING = 16
#: Or this many of its reports. Streams take turns by the message, so without this, one with large
#: batches would starve one that sends emergencies singly.
_MOST_PENDING_REPORTS = 1500
_REJECTIONS_A_MESSAGE = 1000
_MOST_NOTES = 100


class DeviceService:
    def __init__(self, runtime: LmsRuntime, radios: RadioRegistry, links: LinkMonitor) -> None:
        self._runtime = runtime
        self._links = links
        self._radios = radios

    async def Attach(
        self, requests: AsyncIterator[v1.AttachRequest], call: Call
    ) -> AsyncGenerator[v1.AttachResponse, None]:
        call.peer.require("client", "server")
        runtime = self._runtime
        if runtime.committer.failing:
            raise StoreError("")
        send_queue = SendQueue(runtime.sessions.open())
        self._radios.send_queues[send_queue.session] = send_queue
        stream = _Stream(runtime, self._radios, self._links, call.peer, send_queue)
        reader = asyncio.create_task(stream.read(requests))
        reader.add_done_callback(lambda _: send_queue.wakeup.set())
        try:
            heartbeat = runtime.config.heartbeat
            yield v1.AttachResponse(heartbeat_interval=duration(heartbeat))
            while (response := await stream.next_response(reader, heartbeat)) is not None:
                yield response
        finally:
            del self._radios.send_queues[send_queue.session]
            runtime.sessions.close(send_queue.session)
            stream.close()
            await process.cancel(reader)

    async def SubmitXmlReport(
        self, request: v1.SubmitXmlReportRequest, call: Call
    ) -> v1.SubmitXmlReportResponse:
        call.peer.require("client", "server")
        if request.dialect not in v1.XmlDialect.values():
            raise FieldError("dialect", "is unknown")
        try:
            found, notes = await asyncio.to_thread(
                read_reports, request.body, request.dialect, time.time()
            )
        except BadFileError as error:
            raise FieldError("body", str(error).removeprefix("body").lstrip(":, ")) from None
        batch = v1.ReportBatch(reports=found)
        ingest = Ingest(self._runtime, call.peer, "", time.time())
        for report in batch.reports:
            report.user = request.radio.user or report.user
            report.ue_label = request.radio.ue_label or report.ue_label
            if not report.user:
                raise FieldError("radio.user", "is required, since the body names no user")
        try:
            notes += ingest.take_unnumbered(batch)
        except FieldError as fault:
            if fault.field in ("user", "ue_label"):
                raise fault.within("radio") from None
            raise FieldError("body", fault.message) from None
        await self._runtime.committer.commit(ingest.write)
        return v1.SubmitXmlReportResponse(reports=batch.reports, warnings=notes[:_MOST_NOTES])


class _Stream:
    def __init__(
        self,
        runtime: LmsRuntime,
        radios: RadioRegistry,
        links: LinkMonitor,
        peer: Peer,
        send_queue: SendQueue,
    ) -> None:
        self._runtime = runtime
        self._radios = radios
        self._links = links
        self._peer = peer
        self._send_queue = send_queue
        self._pending: deque[asyncio.Future[bool]] = deque()
        self._rejections: deque[v1.Rejection] = deque()
        self._warnings: deque[v1.Rejection] = deque()
        #: The radios that are on this stream.
        self._present: set[Radio] = set()
        self._closed = False
        self._room = asyncio.Event()
        self._acknowledged = self._pending_reports = 0
        self._failed = False

    def close(self) -> None:
        self._closed = True
        self._links.leave(self._send_queue.session, self._present)

    async def read(self, requests: AsyncIterator[v1.AttachRequest]) -> None:
        sender = ""
        async for request in requests:
            if not sender:
                if not is_handle(request.sender_id):
                    raise FieldError("sender_id", "must be 1 to 64 letters, digits, '-' or '_'")
                # So that no radio can have another's batches taken for repeats.
                owner = min(self._peer.users) if self._peer.role == "client" else "server"
                sender = f"{owner} {request.sender_id}"
            if request.departures:  # whether they are ours may rest on a waiting registration
                await self._until_fewer(1)
            # Were a later batch stored after one that failed, that one would pass for a repeat.
            if self._failed or any(each.done() and not each.result() for each in self._pending):
                return
            ingest = Ingest(self._runtime, self._peer, self._send_queue.session, time.time())
            ingest.take(request, sender)
            self._pending.append(stored := self._runtime.committer.submit(ingest.write))
            self._pending_reports += (reports := len(request.batch.reports))
            stored.add_done_callback(partial(self._stored, ingest, reports))
            # A report under an ID that is not yet stored would make a new user of that ID.
            await self._until_fewer(1 if ingest.screen.draft.moves_ids else _MOST_PENDING)

    async def next_response(
        self, reader: "asyncio.Task[None]", heartbeat: float
    ) -> v1.AttachResponse | None:
        """None at the end of the stream."""
        send_queue = self._send_queue
        response = v1.AttachResponse()
        beat = time.monotonic() + heartbeat
        while True:
            send_queue.wakeup.clear()
            for _ in range(min(len(self._rejections), _REJECTIONS_A_MESSAGE)):
                response.rejections.append(self._rejections.popleft())
            for _ in range(min(len(self._warnings), _REJECTIONS_A_MESSAGE)):
                response.warnings.append(self._warnings.popleft())
            if not (self._rejections or self._warnings):
                response.acknowledged_sequence = self._acknowledged
                self._acknowledged = 0
                self._room.set()
            self._radios.fill(send_queue, response)
            if response.ByteSize():
                return response
            if self._failed or (self._runtime.committer.failing and self._runtime.committer.shared):
                raise StoreError("")
            if reader.done() and not self._pending:
                return reader.result()
            if (left := beat - time.monotonic()) <= 0:
                return response
            timer = asyncio.get_running_loop().call_later(max(left, 0.001), send_queue.wakeup.set)
            try:
                await send_queue.wakeup.wait()
            finally:
                timer.cancel()

    async def _until_fewer(self, pending: int) -> None:
        while (
            len(self._pending) >= pending
            or self._pending_reports >= _MOST_PENDING_REPORTS
            or len(self._rejections) + len(self._warnings) > _REJECTIONS_A_MESSAGE
        ):
            self._room.clear()
            await self._room.wait()

    def _stored(self, ingest: Ingest, reports: int, stored: "asyncio.Future[bool]") -> None:
        send_queue = self._send_queue
        self._pending.popleft()
        self._pending_reports -= reports
        if stored.result() and not self._failed:
            self._rejections.extend(ingest.rejections)
            self._warnings.extend(ingest.warnings)
            if ingest.write.batch:
                self._acknowledged = max(self._acknowledged, ingest.write.batch.sequence)
            if not self._closed:
                self._note_presence(ingest)
            self._radios.answer(ingest.answers)
        else:  # a position is still of use to whoever asked for it
            self._failed = True
            self._radios.answer(e for e in ingest.answers if isinstance(e, v1.LocationAnswer))
        send_queue.wakeup.set()
        self._room.set()

    def _note_presence(self, ingest: Ingest) -> None:
        session = self._send_queue.session
        self._present.difference_update(ingest.departed)
        self._links.leave(session, ingest.departed)
        for radio, record in ingest.registered.items():
            self._present.add(radio)
            self._links.arrive(radio, record)
            self._radios.configure_afresh(session, radio)
