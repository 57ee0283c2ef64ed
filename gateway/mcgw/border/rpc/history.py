"""A partner's view of history under a rule's terms.

The LMS's filters and counts would tell of reports that the terms withhold. So the gateway asks for
the whole time range, and filters and counts what is left after disclosure.
"""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from mcgw import v1
from mcgw.border.rpc.locate import RequestCall
from mcgw.border.session.targets import TargetEntry
from mcgw.border.session.throttle import Slots
from mcgw.model import flows
from mcgw.model.flows import REQUEST_HISTORY, USER
from mcgw.model.history import count_reports, selects
from mcgw.model.times import FIRST_SECOND, seconds, timestamp
from mcgw.transport.forward import forward


def is_narrowed(call: RequestCall, user: str) -> bool:
    return not call.session.table.users[user].verdict.entitlement.whole_history


def _range_to_ask(entry: TargetEntry, wanted: v1.HistoryFilter) -> v1.HistoryFilter:
    grants = entry.verdict.grants
    now = time.time()
    start = float(FIRST_SECOND)
    if wanted.HasField("start_time"):
        asked = seconds(wanted.start_time)
        slots = [asked - asked % grant.min_interval for grant in grants if grant.min_interval]
        start = min([asked, *slots]) - 0.001
    reaches = [
        max(grant.oldest_history(now) or FIRST_SECOND, grant.rule.not_before or FIRST_SECOND)
        for grant in grants
    ]
    start = max(start, min(reaches) - 0.001)
    asking = v1.HistoryFilter()
    if wanted.HasField("end_time"):
        asking.end_time.CopyFrom(wanted.end_time)
        start = min(start, seconds(wanted.end_time) - 0.001)
    if start > FIRST_SECOND:
        asking.start_time.CopyFrom(timestamp(start))
    return asking


async def narrowed_history(
    call: RequestCall, request: v1.RequestHistoryRequest
) -> AsyncGenerator[v1.RequestHistoryResponse, None]:
    """The responses, screened."""
    entry = call.session.table.users[request.user]
    conditional = entry.verdict.entitlement.conditional
    wanted = request.filter
    slots = Slots()
    asking = flows.with_targets(request, [(USER, request.user)])
    asking.filter.CopyFrom(_range_to_ask(entry, wanted))
    room = wanted.max_reports or float("inf")
    async with aclosing(forward(call.link, REQUEST_HISTORY, asking, call.call)) as answers:
        async for response in answers:
            before = entry.crossed
            intervals = call.screen(response).intervals
            pairs = zip(response.reports, intervals, strict=True)
            settled = [each for report, interval in pairs for each in slots.add(report, interval)]
            if response.HasField("outcome") and entry.verdict.grants:
                settled += slots.flush()
            chosen = [report for report in settled if selects(wanted, report)]
            chosen = chosen[: int(min(room, len(chosen)))]
            room -= len(chosen)
            entry.crossed = before + len(chosen)
            reply = v1.RequestHistoryResponse(reports=chosen)
            if not room and not response.HasField("outcome"):
                response = flows.answer(REQUEST_HISTORY, [(USER, request.user)], v1.RESULT_OK)
                call.screen(response)
            if response.HasField("outcome"):
                reply.outcome.CopyFrom(response.outcome)
                if conditional and reply.outcome.result == v1.RESULT_UNREACHABLE:
                    reply.outcome.result = v1.RESULT_OK  # whether the radio is on is secret too
                yield reply
                return
            yield reply


async def narrowed_status(
    call: RequestCall, request: v1.GetHistoryStatusRequest
) -> AsyncGenerator[v1.GetHistoryStatusResponse, None]:
    """The status of just what `narrowed_history` would send."""
    entry = call.session.table.users[request.user]
    result = v1.GetHistoryStatusResponse()
    asking = v1.RequestHistoryRequest(requester=request.requester, user=request.user)
    async with aclosing(narrowed_history(call, asking)) as answers:
        async for response in answers:
            count_reports(result.status, response.reports)
            entry.crossed = entry.recorded  # counted, and not sent
            if response.HasField("outcome"):
                result.outcome.CopyFrom(response.outcome)
    result.status.SetInParent()
    yield result
