"""History: status, transfer and cancellation (TS 23.280 10.9.2.11 to .16, 10.9.3.9)."""

import asyncio
import itertools
import time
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
from mcgw.model.flows import USER, ResultCode, outcome
from mcgw.model.history import add_to_status
from mcgw.model.times import nanoseconds, seconds

_REPORTS_A_READ = 200
_BYTES_A_MESSAGE = 512 << 10
#: A paced transfer looks this often whether it is still allowed.
_LOOK_SECONDS = 1.0


class _Transfer:
    def __init__(self, owner: tuple[str, str, str], question: Question) -> None:
        #: The requester's system and ID, and the user's main ID.
        self.owner = owner
        self.question = question
        self.radio_cancelled = False
        self.lms_cancelled = asyncio.Event()


class History:
    def __init__(self, runtime: LmsRuntime, radios: RadioRegistry) -> None:
        self._runtime = runtime
        self._radios = radios
        self._transfers: set[_Transfer] = set()
        runtime.on_signal[log.HISTORY_CANCEL] = self._hear_cancel

    async def status(
        self, access: Access, request: v1.GetHistoryStatusRequest, timeout: float
    ) -> v1.GetHistoryStatusResponse:
        user, result = access.judge(request.user)
        status = v1.HistoryStatus()
        if result == v1.RESULT_OK:
            marks = await history_query.find(self._runtime, user, v1.HistoryFilter())
            marks.sort(key=lambda mark: mark.trigger)
            for trigger, group in itertools.groupby(marks, lambda mark: mark.trigger):
                times = [mark.time for mark in group]
                add_to_status(status, trigger, len(times), times[-1], times[0])
            with Question(self._runtime, self._radios) as question:
                whole = await self._ask(question, user, v1.HISTORY_ACTION_STATUS)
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
            result = _judge_again(access, request.user, user)
            if result == v1.RESULT_OK:
                result = v1.RESULT_OK if whole else v1.RESULT_UNREACHABLE
                settled = outcome((USER, request.user), result)
                return v1.GetHistoryStatusResponse(outcome=settled, status=status)
        return v1.GetHistoryStatusResponse(outcome=outcome((USER, request.user), result))

    async def transfer(
        self, access: Access, request: v1.RequestHistoryRequest, timeout: float
    ) -> AsyncGenerator[v1.RequestHistoryResponse, None]:
        user, result = access.judge(request.user)
        if result != v1.RESULT_OK:
            yield v1.RequestHistoryResponse(outcome=outcome((USER, request.user), result))
            return
        with Question(self._runtime, self._radios) as question:
            transfer = _Transfer((request.requester.system, request.requester.user, user), question)
            self._transfers.add(transfer)
            try:
                result = await self._upload(transfer, user, request.filter, timeout)
                pause = 0.0
                stop = None
                async for message in self._messages(user, request):
                    if stop := await self._hold(transfer, access, request.user, pause):
                        break
                    yield message
                    pause = seconds(request.pace)
                result = stop or await self._hold(transfer, access, request.user, 0) or result
            finally:
                self._transfers.remove(transfer)
                if not transfer.lms_cancelled.is_set():
                    self._stop_upload(question)
        yield v1.RequestHistoryResponse(outcome=outcome((USER, request.user), result))

    async def cancel(
        self, access: Access, request: v1.CancelHistoryRequest
    ) -> v1.CancelHistoryResponse:
        user, result = access.admit(request.user)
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

    async def _ask(
        self,
        question: Question,
        user: str,
        action: v1.HistoryAction.ValueType,
        wanted: v1.HistoryFilter | None = None,
    ) -> bool:
        """Ask the user's radios about what we lack. Returns whether all are there to be asked."""
        held = await self._runtime.committer.read(history_query.held, user)
        labels = self._radios.connected(user)
        question.ask(
            v1.HistoryQuery(
                radio=radio_id((user, label)), action=action, filter=wanted, held=held.get(label)
            )
            for label in labels
        )
        return len(labels) == len(self._radios.known(user))

    async def _upload(
        self, transfer: _Transfer, user: str, wanted: v1.HistoryFilter, timeout: float
    ) -> ResultCode:
        """All of it comes first, since only then is it known which report is the newest."""
        question = transfer.question
        before = await self._runtime.committer.read(history_query.held, user)
        whole = await self._ask(question, user, v1.HISTORY_ACTION_UPLOAD, wanted)
        until = time.monotonic() + timeout
        while question.waiting:
            if transfer.radio_cancelled:
                self._stop_upload(question)
                return v1.RESULT_CANCELLED
            if transfer.lms_cancelled.is_set():
                return v1.RESULT_CANCELLED
            answers, lost = await question.next(until)
            if answers:
                until = time.monotonic() + timeout
            self._cancel_at(question.id, lost)
            whole &= not lost
        if before != await self._runtime.committer.read(history_query.held, user):
            # Any query tells the radios what they may now delete.
            await self._ask(Question(self._runtime, self._radios), user, v1.HISTORY_ACTION_STATUS)
        return v1.RESULT_OK if whole else v1.RESULT_UNREACHABLE

    async def _messages(
        self, user: str, request: v1.RequestHistoryRequest
    ) -> AsyncGenerator[v1.RequestHistoryResponse, None]:
        marks = await history_query.find(self._runtime, user, request.filter)
        paced = nanoseconds(request.pace)
        for start in range(0, len(marks), _REPORTS_A_READ):
            some = marks[start : start + _REPORTS_A_READ]
            message = v1.RequestHistoryResponse()
            size = 0
            for report in await self._runtime.committer.read(history_query.fetch, user, some):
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
        self, transfer: _Transfer, access: Access, name: str, pause: float
    ) -> ResultCode | None:
        """Wait out the pace. Returns why the transfer must end, if it must."""
        until = time.monotonic() + pause
        while not transfer.lms_cancelled.is_set():
            if (result := _judge_again(access, name, transfer.owner[2])) != v1.RESULT_OK:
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
        for transfer in self._transfers:
            if transfer.owner == (order.requester.system, order.requester.user, order.user):
                if order.type != v1.CANCELLATION_TYPE_LMS:
                    transfer.radio_cancelled = True
                if order.type != v1.CANCELLATION_TYPE_RADIO:
                    transfer.lms_cancelled.set()
                transfer.question.wake()


def _judge_again(access: Access, name: str, user: str) -> ResultCode:
    """The ID may have passed to another user, whose consent says nothing of this one's history."""
    now, result = access.judge(name)
    return result if now == user else v1.RESULT_UNKNOWN_TARGET


def _add_status(status: v1.HistoryStatus, more: v1.HistoryStatus) -> None:
    for each in more.triggers:
        if each.report_count:
            first = nanoseconds(each.start_time)
            last = nanoseconds(each.end_time)
            add_to_status(status, each.trigger, each.report_count, first, last)
