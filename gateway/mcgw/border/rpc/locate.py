"""Asking our own LMS for a partner, such that no hidden radio is asked.

Who belongs to an alias or group, and which IDs are one person's, is known only to the LMS. So that
is settled from its store first, and then the radios of those who may be shown are asked by name.
The answers are put together as if the LMS had answered the request as it was.
"""

from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing

from mcgw import v1
from mcgw.border.rpc.partner_call import PartnerCall
from mcgw.border.session.outcomes import RequestSession
from mcgw.border.session.targets import TargetEntry
from mcgw.model import flows
from mcgw.model.flows import ALIAS, REQUEST_LOCATION, USER, ResultCode, Target
from mcgw.transport.fanout import Merge, merged
from mcgw.transport.forward import forward

RequestCall = PartnerCall[RequestSession]
Responses = AsyncGenerator[v1.RequestLocationResponse, None]

#: Well within what one request may hold.
_USERS_A_REQUEST = 5000
_REFUSALS = (v1.RESULT_UNKNOWN_TARGET, v1.RESULT_DENIED)


def from_store(call: RequestCall, requester: v1.Requester, targets: Sequence[Target]) -> Responses:
    """The last known positions, with the members and people. No radio is asked."""
    request = v1.RequestLocationRequest(
        requester=requester, targets=flows.as_targets(targets), last_known_only=True
    )
    request.gateway_options.SetInParent()
    return forward(call.link, REQUEST_LOCATION, request, call.call)


def locate(call: RequestCall, request: v1.RequestLocationRequest) -> Responses:
    """Stands in for the plain forwarding of an inbound call. The responses are not yet screened."""
    table = call.session.table
    if request.last_known_only:
        return from_store(call, request.requester, list(table.active))
    if table.has_sets:
        return _settle_and_ask(call, request)
    users = list(table.users.values())
    if table.authorizer.has_denials:
        return _ask_unless_linked(call, request, users)
    return _ask(call, request.requester, users)


def _ask(
    call: RequestCall,
    requester: v1.Requester,
    users: Sequence[TargetEntry],
    *,
    defer_linked: bool = False,
) -> Responses:
    names = [entry.verdict.internal for entry in users]
    request = v1.RequestLocationRequest(requester=requester, targets=v1.Targets(users=names))
    options = request.gateway_options
    options.SetInParent()
    options.defer_linked_users = defer_linked
    for entry in users:
        ways = entry.open_ways
        emergency_only = all(way.entitlement.emergency_only for way in ways)
        vias = sorted(way.via for way in ways if way.via)  # an alias comes before a group
        if vias or emergency_only:
            hint = options.hints.add(user=entry.verdict.internal, emergency_only=emergency_only)
            hint.via_kind, hint.via = vias[0] if vias else (v1.TARGET_KIND_UNSPECIFIED, "")
    return forward(call.link, REQUEST_LOCATION, request, call.call)


async def _ask_unless_linked(
    call: RequestCall, request: v1.RequestLocationRequest, users: Sequence[TargetEntry]
) -> Responses:
    """Most users have one ID, and cost no second call. A deny rule may name another's other ID."""
    async with aclosing(_ask(call, request.requester, users, defer_linked=True)) as responses:
        async for response in responses:
            if deferred := _take_deferred(call, response):
                break
            yield response
        else:
            return
        # The rest of the first call must not keep these waiting, nor they the rest.
        async with aclosing(Merge[v1.RequestLocationResponse]()) as merge:
            merge.add("", responses)
            while True:
                if deferred:
                    merge.add(deferred[0].name, _ask(call, request.requester, deferred))
                yield response
                entry = None
                while not (entry or merge.finished):
                    entry = await merge.next()
                if entry is None:
                    return
                name, response = entry
                deferred = [] if name else _take_deferred(call, response)


def _take_deferred(call: RequestCall, response: v1.RequestLocationResponse) -> list[TargetEntry]:
    """Those whom the LMS has not asked, and who may still be shown now that their IDs are known."""
    if not response.HasField("gateway_context"):
        return []
    call.session.learn(response.gateway_context.people)
    pending = [each.target for each in response.outcomes if each.result == v1.RESULT_PENDING]
    others = [each for each in response.outcomes if each.result != v1.RESULT_PENDING]
    rest = v1.RequestLocationResponse(outcomes=others).outcomes
    response.ClearField("outcomes")
    response.outcomes.extend(rest)
    entries = map(call.session.table.users.get, pending)
    return [entry for entry in entries if entry and entry.open_ways]


async def _settle_and_ask(call: RequestCall, request: v1.RequestLocationRequest) -> Responses:
    table = call.session.table
    results: dict[Target, ResultCode] = {}
    # These are not asked again: their refusal would come later than one by a rule, and show why.
    refused: dict[TargetEntry, v1.Outcome] = {}
    async with aclosing(from_store(call, request.requester, list(table.active))) as responses:
        async for response in responses:
            response.ClearField("reports")
            response.ClearField("radios")
            for entry, _, result, _ in call.session.receive(response).outcomes:
                if entry.verdict.kind != USER:
                    results[entry.verdict.kind, entry.verdict.internal] = result
                elif result in _REFUSALS and not any(way.via for way in entry.ways):
                    refused[entry] = flows.outcome((USER, entry.verdict.internal), result)
    call.record_decisions()

    users = [each for each in table.users.values() if each.open_ways and each not in refused]
    users.sort(key=lambda each: each.name)
    members = _Members(results, users)
    yield v1.RequestLocationResponse(outcomes=[*refused.values(), *members.settled_sets()])
    shares = (users[at : at + _USERS_A_REQUEST] for at in range(0, len(users), _USERS_A_REQUEST))
    sources = {some[0].name: _ask(call, request.requester, some) for some in shares}
    async with aclosing(merged(sources)) as answers:
        async for _, response in answers:
            members.restore_ways(response)
            yield response


class _Members:
    """Turns the answers for users who were asked by name into answers for their ways."""

    def __init__(self, results: dict[Target, ResultCode], users: Iterable[TargetEntry]) -> None:
        self._results = results
        self._vias = {each.verdict.internal: [w.via for w in each.open_ways] for each in users}
        self._unsettled = dict.fromkeys(results, 0)
        for vias in self._vias.values():
            for via in filter(None, vias):
                self._unsettled[via] = self._unsettled.get(via, 0) + 1

    def settled_sets(self) -> list[v1.Outcome]:
        """Each once, when all its members have their outcomes."""
        done = [via for via, count in self._unsettled.items() if not count]
        for via in done:
            del self._unsettled[via]
        return [flows.outcome(via, self._results.get(via, v1.RESULT_FAILED)) for via in done]

    def restore_ways(self, response: v1.RequestLocationResponse) -> None:
        for report in response.reports:
            for kind, name in filter(None, self._vias.get(report.user, ())):
                names = report.functional_aliases if kind == ALIAS else report.groups
                if name not in names:
                    names.append(name)
        outcomes = []
        for each in response.outcomes:
            for via in self._vias.pop(each.target, ()):
                outcomes.append(flows.outcome((USER, each.target), each.result, via))
                if via:
                    self._unsettled[via] -= 1
        response.ClearField("outcomes")
        response.outcomes.extend(outcomes + self.settled_sets())
