"""History: status, transfer and cancellation (TS 23.280 10.9.2.11 to .16, 10.9.3.9)."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import AsyncGenerator, Iterable
from contextlib import suppress

from mcgw import v1
from mcgw.lms.radios.query import Question, radio_id
from mcgw.lms.radios.registry import Radio, RadioRegistry
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage import entries as log
from mcgw.lms.storage import history_query
from mcgw.lms.storage.entries import Write, signal_part
from mcgw.lms.storage.history_index import IndexEntry
from mcgw.lms.storage.history_query import Scope
from mcgw.model.flows import USER, ResultCode, outcome
from mcgw.model.history import add_to_status
from mcgw.model.locations import keep_locations
from mcgw.model.times import nanoseconds, seconds

_REPORTS_A_READ = 200
_BYTES_A_MESSAGE = 512 << 10
#: A paced transfer looks this often whether it is still allowed.
_LOOK_SECONDS = 1.0
_MOST_DETACHED = 10_000


#: The requester's system and ID, and the user's main ID.
_Owner = tuple[str, str, str]


class _Transfer:
    def __init__(self, owner: _Owner, question: Question) -> None:
        self.owner = owner
        self.question = question
        self.radio_cancelled = False
        self.lms_cancelled = asyncio.Event()


class _Permission:
    """What a caller may have of one user's history, for as long as that does not change."""

    def __init__(self, access: Access, name: str) -> None:
        self._access = access
        self._name = name
        self.result, self.scope, self._ids = self._judge()

    def check(self) -> ResultCode:
        """OK, or why the call must end."""
        result, scope, ids = self._judge()
        if scope.user != self.scope.user:  # whose consent says nothing of the former's history
            return v1.RESULT_UNKNOWN_TARGET
        # A gateway has decided by the IDs as they were.
        changed = scope != self.scope or (self._access.requester.system and ids != self._ids)
        return v1.RESULT_UNAVAILABLE if changed and result == v1.RESULT_OK else result

    def _judge(self) -> tuple[ResultCode, Scope, list[str]]:
        directory = self._access.state.directory
        user = directory.main(self._name)
        result, blackouts = self._access.judge(self._name, user, time.time())
        holder = directory.holder(self._name) if user != self._name else None
        scope = Scope(user, blackouts=blackouts)
        if holder:
            scope = Scope(user, holder.past_until, holder.handover_time, blackouts)
        return result, scope, directory.ids_of(user)


class History:
    def __init__(self, runtime: LmsRuntime, radios: RadioRegistry) -> None:
        self._runtime = runtime
        self._radios = radios
        self._transfers: set[_Transfer] = set()
        #: Transfers that were cancelled at the LMS alone, whose radios may still be uploading.
        self._detached: deque[_Transfer] = deque(maxlen=_MOST_DETACHED)
        runtime.message_received[log.HISTORY_CANCEL].add(self._hear_cancel)

    async def status(
        self, access: Access, request: v1.GetHistoryStatusRequest, timeout: float
    ) -> v1.GetHistoryStatusResponse:
        target = (USER, request.user)
        permission = _Permission(access, request.user)
        if permission.result != v1.RESULT_OK:
            return v1.GetHistoryStatusResponse(outcome=outcome(target, permission.result))
        scope = permission.scope
        status = v1.HistoryStatus()
        with Question(self._runtime, self._radios) as question:
            # A radio counts all that it holds. Where some of that is hidden, we count it ourselves.
            if not scope.is_whole:
                transfer = _Transfer(("", "", scope.user), question)
                result = await self._upload(transfer, v1.RequestHistoryRequest(), timeout)
            found = await self._find(scope, v1.HistoryFilter())
            found.sort(key=lambda entry: entry.trigger)
            for trigger, group in itertools.groupby(found, lambda entry: entry.trigger):
                times = [entry.time for entry in group]
                add_to_status(status, trigger, len(times), times[-1], times[0])
            if scope.is_whole:
                result = await self._add_radios_status(question, scope.user, status, timeout)
        if (refusal := permission.check()) != v1.RESULT_OK:
            return v1.GetHistoryStatusResponse(outcome=outcome(target, refusal))
        return v1.GetHistoryStatusResponse(outcome=outcome(target, result), status=status)

    async def transfer(
        self, access: Access, request: v1.RequestHistoryRequest, timeout: float
    ) -> AsyncGenerator[v1.RequestHistoryResponse, None]:
        permission = _Permission(access, request.user)
        if permission.result != v1.RESULT_OK:
            yield v1.RequestHistoryResponse(
                outcome=outcome((USER, request.user), permission.result)
            )
            return
        owner = (request.requester.system, request.requester.user, permission.scope.user)
        with Question(self._runtime, self._radios) as question:
            transfer = _Transfer(owner, question)
            self._transfers.add(transfer)
            try:
                result = await self._upload(transfer, request, timeout)
                pause = 0.0
                stop = None
                async for message in self._messages(permission.scope, request):
                    if stop := await self._hold(transfer, permission, pause):
                        break
                    yield message
                    pause = seconds(request.pace)
                result = stop or await self._hold(transfer, permission, 0) or result
            finally:
                self._transfers.remove(transfer)
                if not transfer.lms_cancelled.is_set():
                    self._stop_upload(question)
                elif question.waiting:
                    self._detached.append(transfer)
        yield v1.RequestHistoryResponse(outcome=outcome((USER, request.user), result))

    async def cancel(
        self, access: Access, request: v1.CancelHistoryRequest
    ) -> v1.CancelHistoryResponse:
        user, result = access.admit(request.user, time.time())
        response = v1.CancelHistoryResponse(outcome=outcome((USER, request.user), result))
        if result == v1.RESULT_OK:
            response.type = request.type or v1.CANCELLATION_TYPE_BOTH
            order = v1.CancelHistoryRequest(
                requester=request.requester, user=user, type=response.type
            )
            if self._runtime.committer.shared:
                signal = signal_part(log.HISTORY_CANCEL, "", order)
                await self._runtime.committer.commit(Write(parts=[signal]))
            else:
                self._hear_cancel("", order.SerializeToString())
        return response

    async def _find(self, scope: Scope, wanted: v1.HistoryFilter) -> list[IndexEntry]:
        state = self._runtime.state
        unsaved = state.index.unsaved(scope.user)
        committer = self._runtime.committer
        return await history_query.find(committer, unsaved, state.radios.floor, scope, wanted)

    async def _ask(self, question: Question, user: str, query: v1.HistoryQuery) -> bool:
        """Ask the user's radios about what we lack. Returns whether all are there to be asked."""
        held = await self._runtime.committer.read(history_query.held, user)
        labels = self._radios.connected(user)
        queries = [v1.HistoryQuery(radio=radio_id((user, e)), held=held.get(e)) for e in labels]
        for each in queries:
            each.MergeFrom(query)
        question.ask(queries)
        return len(labels) == len(self._radios.known(user))

    async def _add_radios_status(
        self, question: Question, user: str, status: v1.HistoryStatus, timeout: float
    ) -> ResultCode:
        whole = await self._ask(question, user, v1.HistoryQuery(action=v1.HISTORY_ACTION_STATUS))
        until = time.monotonic() + timeout
        unheard = set(question.waiting)
        while unheard:
            answers, lost = await question.next(until)
            whole &= not lost
            unheard.difference_update(lost)
            for answer in answers:
                if (radio := (user, answer.radio.ue_label)) in unheard:
                    unheard.remove(radio)
                    _add_status(status, answer.status)
        return v1.RESULT_OK if whole else v1.RESULT_UNREACHABLE

    async def _upload(
        self, transfer: _Transfer, request: v1.RequestHistoryRequest, timeout: float
    ) -> ResultCode:
        """All of it comes first, since only then is it known which report is the newest."""
        question = transfer.question
        _, _, user = transfer.owner
        before = await self._runtime.committer.read(history_query.held, user)
        query = v1.HistoryQuery(action=v1.HISTORY_ACTION_UPLOAD, filter=request.filter)
        if pace := seconds(request.pace):
            query.pace.CopyFrom(request.pace)
        whole = await self._ask(question, user, query)
        until = time.monotonic() + timeout
        while question.waiting:
            if transfer.radio_cancelled:
                self._stop_upload(question)
                return v1.RESULT_CANCELLED
            if transfer.lms_cancelled.is_set():
                return v1.RESULT_CANCELLED
            answers, lost = await question.next(until)
            if answers:
                until = time.monotonic() + timeout + pace
            self._cancel_at(question.id, lost)
            whole &= not lost
        if before != await self._runtime.committer.read(history_query.held, user):
            # Any query tells the radios what they may now delete.
            notice = v1.HistoryQuery(action=v1.HISTORY_ACTION_STATUS)
            await self._ask(Question(self._runtime, self._radios), user, notice)
        return v1.RESULT_OK if whole else v1.RESULT_UNREACHABLE

    async def _messages(
        self, scope: Scope, request: v1.RequestHistoryRequest
    ) -> AsyncGenerator[v1.RequestHistoryResponse, None]:
        found = await self._find(scope, request.filter)
        paced = nanoseconds(request.pace)
        for start in range(0, len(found), _REPORTS_A_READ):
            some = found[start : start + _REPORTS_A_READ]
            message = v1.RequestHistoryResponse()
            size = 0
            for report in await self._runtime.committer.read(history_query.fetch, scope.user, some):
                if not scope.is_whole:  # its newest location is not hidden, but an older may be
                    keep_locations(report, lambda each: not scope.hides(seconds(each.measure_time)))
                report.user = request.user
                message.reports.append(report)
                size += report.ByteSize()
                if paced or size >= _BYTES_A_MESSAGE:
                    yield message
                    message = v1.RequestHistoryResponse()
                    size = 0
            if size:
                yield message

    async def _hold(
        self, transfer: _Transfer, permission: _Permission, pause: float
    ) -> ResultCode | None:
        """Wait out the pace. Returns why the transfer must end, if it must."""
        until = time.monotonic() + pause
        while not transfer.lms_cancelled.is_set():
            if (result := permission.check()) != v1.RESULT_OK:
                return result
            if (left := until - time.monotonic()) <= 0:
                return None
            with suppress(TimeoutError):
                await asyncio.wait_for(transfer.lms_cancelled.wait(), min(left, _LOOK_SECONDS))
        return v1.RESULT_CANCELLED

    def _stop_upload(self, question: Question) -> None:
        self._cancel_at(question.id, question.waiting)
        question.waiting.clear()

    def _cancel_at(self, query_id: str, radios: Iterable[Radio]) -> None:
        action = v1.HISTORY_ACTION_CANCEL
        self._radios.ask(
            v1.HistoryQuery(query_id=query_id, radio=radio_id(each), action=action)
            for each in radios
        )

    def _hear_cancel(self, _address: str, data: bytes) -> None:
        order = v1.CancelHistoryRequest.FromString(data)
        owner = (order.requester.system, order.requester.user, order.user)
        for transfer in self._detached if order.type != v1.CANCELLATION_TYPE_LMS else ():
            if transfer.owner == owner:
                self._stop_upload(transfer.question)
        for transfer in self._transfers:
            if transfer.owner == owner:
                if order.type != v1.CANCELLATION_TYPE_LMS:
                    transfer.radio_cancelled = True
                if order.type != v1.CANCELLATION_TYPE_RADIO:
                    transfer.lms_cancelled.set()
                transfer.question.wake()


def _add_status(status: v1.HistoryStatus, more: v1.HistoryStatus) -> None:
    for each in more.triggers:
        if each.report_count:
            first = nanoseconds(each.start_time)
            last = nanoseconds(each.end_time)
            add_to_status(status, each.trigger, each.report_count, first, last)
