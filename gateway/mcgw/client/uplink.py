"""The Attach stream that carries radios and ready-made reports, and its coming back."""

import asyncio
import contextlib
import inspect
import math
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import grpc
from google.protobuf.message import DecodeError

from mcgw import v1
from mcgw.client.calls import Client, File
from mcgw.client.connection import explain
from mcgw.client.engine import Engine
from mcgw.client.fleet import Fleet, Permit, Sensor, Unit
from mcgw.client.outbox import BATCH_REPORTS, WINDOW, Receipt
from mcgw.client.radio import Radio
from mcgw.client.readings import mended
from mcgw.client.state import State
from mcgw.model.errors import BadFileError, CallError, FieldError
from mcgw.model.ids import canonical_field
from mcgw.model.locations import MAX_SERVICE_IDS, check_count, check_text
from mcgw.model.times import seconds
from mcgw.transport import logs, process
from mcgw.transport.options import HEARTBEAT, SILENT_BEATS
from mcgw.transport.status import from_status

_ATTACH = "/mcgw.v1.DeviceService/Attach"
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 2.0
#: An LMS that sends heartbeats but stores nothing for this long is given up for another.
_ACKNOWLEDGE_SECONDS = 30.0
_CLOSING_SECONDS = 10.0
#: Timers that are due within this time of each other share a wake-up, and so a message.
_TICK_SECONDS = 0.005
_WATCH_SECONDS = 0.25
_EXPLAIN_SECONDS = 10.0


class Uplink:
    """Carries reports to the LMS, each stored once, whatever becomes of the connection.

    Entering the `async with` does not wait for the LMS, since a radio may start with no link.
    Use it from its event loop's thread only.
    """

    def __init__(
        self,
        client: Client,
        *,
        state: File | None = None,
        on_receipt: Callable[[Receipt], object] | None = None,
        on_warning: Callable[[v1.Rejection], object] | None = None,
        capacity: int = 200_000,
        off_network_after: float = 30.0,
    ) -> None:
        """`state` is a file that keeps configurations and undelivered reports through a restart.

        `on_warning` hears of each bad value that was dropped, here or by the LMS.
        At most `capacity` routine reports wait, and as many are stored. After `off_network_after`
        seconds with no link, the radios that are configured to store count as off-network.
        """
        if capacity < 1:
            raise FieldError("capacity", "must be 1 or more")
        #: Why there is no link, if an attempt has failed.
        self.problem: CallError | None = None
        self._connection = client._connection
        self._on_receipt = on_receipt
        self._on_warning = on_warning
        self._off_network_after = off_network_after
        self._state = State(None if state is None else Path(state))
        try:
            self._fleet = Fleet(self._state, capacity, self._tell, self._warn, time.time)
        except (DecodeError, FieldError, TypeError, ValueError):
            self._state.close()
            raise BadFileError(f"{state}: is damaged: move it away to start afresh") from None
        self._outbox = self._fleet.outbox
        self._work, self._unsaved, self._progress = (asyncio.Event() for _ in range(3))
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = self._patience = math.inf
        self._connected = self._running = self._closed = False
        self._heard = self._acknowledged = self._down_since = time.monotonic()

    @property
    def connected(self) -> bool:
        return self._connected

    @property
    def unacknowledged(self) -> int:
        """How many reports and emergency changes are waiting or in flight."""
        return self._outbox.unacknowledged

    @property
    def stored(self) -> int:
        """How many reports radios stored off-network, and keep until the LMS holds them."""
        return self._fleet.archive.count

    async def __aenter__(self) -> Self:
        self._check_open()
        self._running = True
        for work in (self._stay_attached(), self._save(), self._watch_link()):
            self._spawn(work)
        self._stir()
        return self

    async def __aexit__(self, *_: object) -> None:
        """Waits while acknowledgements keep coming. The rest stays in `state`, or is dropped."""
        self._running = False
        if self._timer:
            self._timer.cancel()
        try:
            with contextlib.suppress(TimeoutError):
                while (left := self.unacknowledged) and not self.problem:
                    async with asyncio.timeout(_CLOSING_SECONDS):
                        await self._until(lambda: self.unacknowledged < left or bool(self.problem))
        finally:
            self._closed = True
            self._progress.set()
            await process.cancel(*self._tasks)
            for unit in self._fleet.units.values():
                unit.removed = True
            await self._state.commit()
            if self._state.path is None or self._state.dirty:
                self._outbox.abandon()
                self._fleet.archive.abandon()
            self._state.close()

    def radio(
        self,
        user: str,
        *,
        ue_label: str = "",
        service_ids: Iterable[v1.ServiceId] = (),
        permit: Permit | None = None,
        sensor: Sensor | None = None,
        sensor_period: float = 1.0,
        stagger: float = 0,
    ) -> Radio:
        """Switch a radio on.

        `permit` decides each on-demand request, and may be async. `sensor` stands in for
        `Radio.move`: it is asked before each report, and every `sensor_period` while criteria
        depend on movement. `stagger`, from 0 up to 1, shifts periodic reports by that part of their
        period, so that a fleet does not report in step.
        """
        self._check_open()
        check_text(ue_label, "ue_label")
        ids = tuple(
            v1.ServiceId(service=each.service, id=canonical_field(each.id, "service_ids.id"))
            for each in service_ids
        )
        check_count(ids, "service_ids", MAX_SERVICE_IDS)
        if not 0 <= stagger < 1:
            raise FieldError("stagger", "must be from 0 up to but not 1")
        if not sensor_period > 0:
            raise FieldError("sensor_period", "must be more than 0")
        engine = Engine(canonical_field(user, "user"), ue_label, ids, stagger)
        unit = Unit(engine, sensor, sensor_period, permit)
        self._fleet.add(unit, time.monotonic())
        self._stir()
        return Radio(self._fleet, unit, self._stir)

    def submit(self, reports: Iterable[v1.Report]) -> None:
        """Hand in ready-made reports, at once. Past `capacity`, old routine ones are dropped."""
        self._check_open()
        for report in reports:
            self._add(report, may_drop=True)
        self._stir()

    async def send(self, reports: Iterable[v1.Report]) -> None:
        """As `submit`, but routine reports wait for room, so that none is dropped.

        A sequence's emergencies go at once. An iterator is read only as there is room.
        """
        room = min(self._outbox.capacity, 2 * WINDOW * BATCH_REPORTS)
        self._check_open()
        if isinstance(reports, Sequence):
            reports = self._add_urgent(reports)
        for report in reports:
            if self._outbox.waiting >= room and not report.emergency:
                self._stir()
                await self._until(lambda: self._outbox.waiting < room)
            self._add(report, may_drop=False)
        self._stir()

    async def flush(self) -> None:
        """Wait until no report is unacknowledged, for however long the link is down."""
        await self._until(lambda: not self.unacknowledged)

    def _add(self, report: v1.Report, *, may_drop: bool) -> None:
        own, warning = mended(report)
        if warning:
            radio = v1.RadioId(user=report.user, ue_label=report.ue_label)
            self._warn(v1.Rejection(radio=radio, description=warning))
        self._outbox.add(own, may_drop=may_drop, warning=warning)

    def _add_urgent(self, reports: Sequence[v1.Report]) -> list[v1.Report]:
        """Queues each emergency and its user's earlier reports. Returns the others."""
        last = {report.user: index for index, report in enumerate(reports) if report.emergency}
        others = []
        for index, report in enumerate(reports):
            if index <= last.get(report.user, -1):
                self._add(report, may_drop=False)
            else:
                others.append(report)
        return others

    def _check_open(self) -> None:
        if self._closed:
            raise CallError("CANCELLED", "CLOSED", "the uplink was closed")

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._check_open()
            self._progress.clear()
            await self._progress.wait()

    def _spawn(self, work: Any) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _tell(self, receipt: Receipt) -> None:
        if receipt.fate != "acknowledged":
            event = "radio rejected"
            if receipt.reports:
                event = f"reports {receipt.fate}"
            elif receipt.emergency_changes:
                event = f"emergency changes {receipt.fate}"
            logs.recurring(event, "", reports=len(receipt.reports), why=receipt.description)
        if self._on_receipt:
            try:
                self._on_receipt(receipt)
            except Exception as error:
                logs.recurring("on_receipt failed", "", **logs.describe(error))

    def _warn(self, warning: v1.Rejection) -> None:
        logs.recurring("value dropped", "", why=warning.description)
        if self._on_warning:
            try:
                self._on_warning(warning)
            except Exception as error:
                logs.recurring("on_warning failed", "", **logs.describe(error))

    def _stir(self) -> None:
        """Something has changed: there may be more to send, to save, or to wake up for."""
        self._work.set()
        if self._state.dirty:
            self._unsaved.set()
        due = self._fleet.due
        if due < self._timer_due and self._running:
            if self._timer:
                self._timer.cancel()
            self._timer_due, wait = due, due - time.monotonic()
            delay = max(wait, _TICK_SECONDS) if wait > 0 else 0
            self._timer = asyncio.get_running_loop().call_later(delay, self._tick)

    def _tick(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self._fleet.tick(time.monotonic())
        self._stir()

    async def _save(self) -> None:
        while True:
            await self._unsaved.wait()
            self._unsaved.clear()
            await self._state.commit()

    async def _watch_link(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            if not self._connected and now - self._down_since >= self._off_network_after:
                self._fleet.strand(True, now)
            self._stir()

    async def _stay_attached(self) -> None:
        delay, turn, explained = _FIRST_DELAY, 0, -math.inf
        while True:
            route, began = self._connection.route, time.monotonic()
            try:
                await self._attach(route.open(route.addresses[turn % len(route.addresses)]))
                continue
            except CallError as error:
                failure = error.with_traceback(None)
            except Exception as error:
                logs.error("uplink failed", **logs.describe(error))
                failure = CallError("INTERNAL", "INTERNAL", "the uplink failed; the log says where")
            if self._down_since > began + 1:  # it had held
                delay, explained = _FIRST_DELAY, -math.inf
            turn += 1
            if turn % len(route.addresses):
                continue
            if failure.reason != "UNAVAILABLE" or not self.problem:
                explained = -math.inf
            if time.monotonic() > explained + _EXPLAIN_SECONDS:
                explained = time.monotonic()
                self.problem = await explain(route, failure)
                self._progress.set()
                logs.recurring("no link", self.problem.reason, why=self.problem.message)
                with contextlib.suppress(BadFileError):  # they may have been renewed
                    self._connection.reload()
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(delay * 2, _LONGEST_DELAY)

    async def _attach(self, channel: grpc.aio.Channel) -> None:
        """One stream. Raises CallError, or returns if another should follow at once."""
        call: Any = channel.stream_stream(_ATTACH)()
        self._heard = self._acknowledged = time.monotonic()
        self._patience = HEARTBEAT * SILENT_BEATS
        route = self._connection.route
        reader = asyncio.create_task(self._read(call))
        writer = asyncio.create_task(self._write(call))
        try:
            watched = {reader, writer}
            while not reader.done():
                await asyncio.wait(watched, timeout=_WATCH_SECONDS, return_when="FIRST_COMPLETED")
                if writer in watched and writer.done():
                    watched.remove(writer)
                    writer.result()
                self._check_alive(time.monotonic())
                if self._connection.route.credentials != route.credentials:
                    return
            reader.result()
        finally:
            if self._connected:
                self._connected, self._down_since = False, time.monotonic()
                self._fleet.detach()
            call.cancel()
            await process.cancel(reader, writer)
            await channel.close()

    def _check_alive(self, now: float) -> None:
        if not self._outbox.in_flight:
            self._acknowledged = now
        if now - self._heard > self._patience:
            raise CallError("UNAVAILABLE", "SILENT", "the LMS fell silent")
        if now - self._acknowledged > _ACKNOWLEDGE_SECONDS:
            raise CallError("UNAVAILABLE", "SILENT", "the LMS acknowledges nothing")

    async def _read(self, call: Any) -> None:
        sender_id = self._outbox.sender_id
        while sender_id == self._outbox.sender_id:
            try:
                data = await call.read()
                if data is grpc.aio.EOF:
                    raise CallError("UNAVAILABLE", "ENDED", "the LMS ended the stream")
                response = v1.AttachResponse.FromString(data)
            except grpc.aio.AioRpcError as error:
                raise from_status(error) from None
            except DecodeError:
                text = "the answer cannot be read"
                raise CallError("INTERNAL", "MALFORMED_RESPONSE", text) from None
            self._heard = now = time.monotonic()
            if not self._connected:
                promised = seconds(response.heartbeat_interval)
                self._patience = max(promised * SILENT_BEATS, 0.5) if promised > 0 else math.inf
                self._connected, self.problem = True, None
                self._fleet.attach(now)
                logs.info("attached", radios=len(self._fleet.units))
            if response.acknowledged_sequence:
                self._acknowledged = now
            for unit, query in self._fleet.receive(response, now):
                self._ask_user(unit, query)
            self._progress.set()
            self._stir()

    async def _write(self, call: Any) -> None:
        """Ends quietly when the stream does: the reader learns why."""
        sender_id = self._outbox.sender_id
        request: v1.AttachRequest | None = v1.AttachRequest(sender_id=sender_id)
        while True:
            if request is not None:
                if request.HasField("batch"):
                    self._progress.set()
                    await self._state.commit()
                try:
                    await call.write(request.SerializeToString())
                except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
                    return
            if sender_id != self._outbox.sender_id:
                return
            self._work.clear()
            now = time.monotonic()
            request = self._fleet.next_request(now) if self._connected else None
            if request is None:
                wait = self._fleet.upload_due - now if self._connected else math.inf
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(max(wait, 0.001) if wait < math.inf else None):
                        await self._work.wait()

    def _ask_user(self, unit: Unit, query: v1.LocationQuery) -> None:
        try:
            verdict = unit.permit is None or unit.permit(query)
        except Exception as error:  # no answer from the user is no consent
            logs.recurring("permit failed", "", **logs.describe(error))
            verdict = False
        if inspect.isawaitable(verdict):
            self._spawn(self._await_user(unit, query, verdict))
        else:
            self._fleet.answer(unit, query, verdict, time.monotonic())

    async def _await_user(
        self, unit: Unit, query: v1.LocationQuery, verdict: Awaitable[bool]
    ) -> None:
        try:
            permitted = await asyncio.wait_for(verdict, _ACKNOWLEDGE_SECONDS)
        except Exception as error:
            logs.recurring("permit failed", "", **logs.describe(error))
            permitted = False
        self._fleet.answer(unit, query, permitted, time.monotonic())
        self._stir()
