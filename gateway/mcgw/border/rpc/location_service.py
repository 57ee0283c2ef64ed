"""LocationService on both listeners. Every RPC takes the one path of `Border.carry`."""

import secrets
import time
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial
from typing import Any

from mcgw import v1
from mcgw.border.policy import field_allowlist
from mcgw.border.rpc import history, temporary_config
from mcgw.border.rpc.limits import RateLimiter
from mcgw.border.rpc.locate import RequestCall, from_store, locate
from mcgw.border.rpc.partner_call import PartnerCall
from mcgw.border.rpc.subscribe import BorderSubscription, SubscriptionCall
from mcgw.border.rpc.tokens import TokenSeal
from mcgw.border.runtime import GatewayRuntime, suspension
from mcgw.border.session.outcomes import RequestSession
from mcgw.border.session.subscription import SubscriptionSession
from mcgw.model import flows
from mcgw.model.errors import CallError, FieldError
from mcgw.model.flows import USER, Flow, Target
from mcgw.model.ids import domain_of
from mcgw.model.requests import check_request
from mcgw.transport.carrying import Carrier, Responses, these
from mcgw.transport.fanout import merged
from mcgw.transport.forward import forward
from mcgw.transport.listener import Call

#: These carry no emergency report, so they wait until the audit log can be written.
_NEED_AUDIT = {flows.CONFIGURE_TEMPORARILY, flows.GET_HISTORY_STATUS}
#: These give nothing of a user, so only a deny rule makes their other IDs matter.
_CANCELS = {flows.CANCEL_SUBSCRIPTION, flows.CANCEL_HISTORY}
_WITH_STATUS = {v1.RESULT_OK, v1.RESULT_UNREACHABLE}


class Border(Carrier):
    """The servicer of one listener: the border's if `inbound`, else the inside's."""

    def __init__(self, runtime: GatewayRuntime, *, inbound: bool) -> None:
        self._runtime = runtime
        self._inbound = inbound
        self.limiters: dict[str, RateLimiter] = {}
        super().__init__()

    async def carry(self, flow: Flow, request: Any, call: Call, as_partner: str = "") -> Responses:
        """Identify, validate, map, decide, record, forward, check what returns, map back, record.

        With `as_partner`, the caller is an operator who looks in that partner's place.
        """
        limiter = None if as_partner else self._admit(flow, request, call)
        calls: list[PartnerCall[Any]] = []
        try:
            check_request(request)
            field_allowlist.scrub(request)
            unrouted = self._decide(flow, request, call, as_partner, calls)
            self._check_requester(request, calls)
            if flow is flows.SUBSCRIBE:
                responses = self._subscribe(request, calls, unrouted)
            else:
                responses = self._ask(flow, request, calls, unrouted)
            async with aclosing(responses):
                async for response in responses:
                    yield response
                    del response
        finally:
            for each in calls:
                each.close()
            if limiter:
                limiter.open_calls -= 1

    def _admit(self, flow: Flow, request: Any, call: Call) -> RateLimiter | None:
        runtime = self._runtime
        name = call.peer.name
        if not self._inbound:
            call.peer.require("lms", "server")
        elif runtime.is_suspended(name):
            raise suspension()
        if flow in flows.WITHIN_SYSTEM:
            text = f"{flow.name} works within one system: call your own LMS"
            raise CallError("UNIMPLEMENTED", "WITHIN_SYSTEM_ONLY", text)
        if not self._inbound:
            cancelling = flow is flows.CANCEL_SUBSCRIPTION
            if cancelling and request.subscriber_system and not request.subscriber:
                # The system does not cross, and without it this would end the requester's own.
                raise FieldError("subscriber", "is required with subscriber_system at a gateway")
            return None
        limiter = self.limiters.get(name) or self.limiters.setdefault(name, RateLimiter())
        limits = runtime.state.partners[name].settings.limits
        limiter.admit(limits, request, call.request_bytes, time.monotonic())
        limiter.open_calls += 1
        return limiter

    def _decide(
        self, flow: Flow, request: Any, call: Call, as_partner: str, calls: list[PartnerCall[Any]]
    ) -> list[Target]:
        """Add a call for each partner involved. Returns the targets that have no route."""
        runtime = self._runtime
        shares: dict[str, list[Target]] = {}
        if self._inbound:  # whatever a partner names is looked for among our users alone
            shares[as_partner or call.peer.name] = flows.targets_of(request)
        else:
            for target in flows.targets_of(request):
                owner = runtime.state.by_domain.get(domain_of(target[1]))
                shares.setdefault(owner.name if owner else "", []).append(target)
        unrouted = shares.pop("", [])
        kind = SubscriptionSession if flow is flows.SUBSCRIBE else RequestSession
        for name, targets in shares.items():
            made = PartnerCall(
                kind,
                runtime,
                flow,
                request,
                call,
                runtime.state.partners[name],
                targets,
                inbound=self._inbound,
                operator=call.peer.name if as_partner else "",
            )
            calls.append(made)
        return unrouted

    def _check_requester(self, request: Any, calls: Sequence[PartnerCall[Any]]) -> None:
        """After deciding, so that the attempt is in the audit log."""
        for first in calls[:1]:
            domains = first.session.table.authorizer.callers_domains
            for field in ("user", "functional_alias"):
                name = getattr(request.requester, field)
                if name and domain_of(name) not in domains:
                    text = f"requester.{field} is not in a domain of your system"
                    first.recorder.reason = "REQUESTER_NOT_YOURS"
                    raise CallError("PERMISSION_DENIED", first.recorder.reason, text)

    def _subscribe(
        self, request: v1.SubscribeRequest, calls: list[SubscriptionCall], unrouted: list[Target]
    ) -> Responses:
        state = self._runtime.state
        seal = None
        request.subscription_id = request.subscription_id or secrets.token_urlsafe(12)
        if self._inbound:
            owner = (calls[0].name, request.requester.user, request.subscription_id)
            seal = TokenSeal(state.keys.tokens, *owner)
            if request.resume_token:
                request.resume_token = seal.open(request.resume_token)
        subscription = BorderSubscription(request, calls, state.config.heartbeat, seal)
        subscription.settle(flows.outcome(each, v1.RESULT_UNKNOWN_TARGET) for each in unrouted)
        return subscription.stream()

    async def _ask(
        self, flow: Flow, request: Any, calls: list[RequestCall], unrouted: list[Target]
    ) -> Responses:
        """Any flow but Subscribe."""
        sources = {each.name: self._exchange(each) for each in calls}
        if unrouted:
            sources[""] = these(flows.answer(flow, unrouted, v1.RESULT_UNKNOWN_TARGET))
        async with aclosing(merged(sources)) as responses:
            async for _, response in responses:
                if flows.has_news(response):
                    flows.echo(flow, request, response)
                    yield response

    async def _exchange(self, call: RequestCall) -> Responses:
        """One partner's answers, screened."""
        flow = call.flow
        session = call.session
        table = session.table
        unaudited = bool(self._runtime.audit.error) and flow in _NEED_AUDIT
        if not table.active and unaudited and session.inbound:
            # The LMS is not asked, so this is what an unknown user gets.
            yield flows.answer(flow, [target for _, target in table.refused], v1.RESULT_UNAVAILABLE)
            return
        failure = v1.RESULT_UNAVAILABLE if unaudited else None
        if session.inbound and flow is not flows.REQUEST_LOCATION and not failure:
            failure = await _learn_people(call)
        if not table.active:
            refusals = sorted(session.refusals(), key=lambda each: each[0])
            yield flows.add_outcomes(flow.response(), [refusal for _, refusal in refusals])
            return
        if flow.lasting:
            call.on_change = partial(_end_if_changed, call, _terms_of(call))
        if failure:
            responses = these(flows.answer(flow, table.active, failure))
            screened = False
        else:
            responses, screened = _source(call)
        async with aclosing(responses):
            async for response in responses:
                if not screened:
                    call.screen(response)
                if not flow.streams and flow is not flows.CANCEL_SUBSCRIPTION:
                    _keep_body_only_with_success(response)
                yield response
                if flow.lasting and not session.inbound and response.HasField("outcome"):
                    return  # no timeout would end a stream that the partner leaves open


def _source(call: RequestCall) -> tuple[Responses, bool]:
    """The owner's answers, and whether they are screened already."""
    flow = call.flow
    request = call.session.onward()
    if call.session.inbound:
        if flow is flows.REQUEST_LOCATION:
            return locate(call, request), False
        if flow is flows.CONFIGURE_TEMPORARILY:
            return temporary_config.configure(call, request), False
        if flow is flows.REQUEST_HISTORY and history.is_narrowed(call, request.user):
            return history.narrowed_history(call, request), True
        if flow is flows.GET_HISTORY_STATUS and history.is_narrowed(call, request.user):
            return history.narrowed_status(call, request), True
    return forward(call.link, flow, request, call.call), False


async def _learn_people(call: RequestCall) -> flows.ResultCode | None:
    """Deny rules and the audit log hold for the person, and these answers do not say who that is.

    Returns the result for every target if the LMS could not be asked.
    """
    session = call.session
    users = [target for target in session.table.active if target[0] == USER]
    if not users or (call.flow in _CANCELS and not session.table.authorizer.has_denials):
        return None
    failure = None
    async with aclosing(from_store(call, session.onward().requester, users)) as responses:
        async for response in responses:
            session.learn(response.gateway_context.people)
            for each in response.outcomes:
                if each.result in (v1.RESULT_UNAVAILABLE, v1.RESULT_FAILED, v1.RESULT_OVER_LIMIT):
                    failure = each.result
    call.record_decisions()
    session.end_refused()
    return failure


def _keep_body_only_with_success(response: Any) -> None:
    result = response.outcome.result
    with_status = isinstance(response, v1.GetHistoryStatusResponse) and result in _WITH_STATUS
    if result != v1.RESULT_OK and not with_status:
        for field, _ in response.ListFields():
            if field.name != "outcome":
                response.ClearField(field.name)


def _terms_of(call: RequestCall) -> list[object]:
    table = call.session.table
    terms_of = table.authorizer.state.rules.terms_of
    return [terms_of(entry.ways[0].entitlement) for entry in table.active.values()]


def _end_if_changed(call: RequestCall, before: list[object]) -> None:
    """A history transfer may be waiting on its pace. Under new terms it must be asked for anew."""
    call.reauthorize()
    if _terms_of(call) != before:
        text = "the policy has changed, and no longer allows this transfer as it was"
        call.call.end(CallError("PERMISSION_DENIED", "POLICY_CHANGED", text))
