"""LocationService on both listeners. Every RPC takes the one path of `Border.carry`."""

import secrets
import time
from contextlib import aclosing
from functools import partial
from typing import Any

from mcgw import v1
from mcgw.border.config.schema import BorderRule
from mcgw.border.identity.pseudonyms import TokenSeal
from mcgw.border.limits import RateLimiter
from mcgw.border.policy import field_allowlist
from mcgw.border.rpc import history, temporary_config
from mcgw.border.rpc.subscribe import BorderSubscription, sealed
from mcgw.border.runtime import GatewayRuntime, suspension
from mcgw.border.session.session import PartnerSession
from mcgw.model import flows
from mcgw.model.errors import CallError, FieldError
from mcgw.model.flows import Flow, Target
from mcgw.model.ids import domain_of
from mcgw.model.requests import check_request
from mcgw.transport.carrying import Carrier, Responses, these
from mcgw.transport.fanout import merged
from mcgw.transport.forward import forward
from mcgw.transport.listener import Call

#: These carry no emergency report, so they wait until the audit log can be written.
_NEED_AUDIT = {flows.CONFIGURE_TEMPORARILY, flows.GET_HISTORY_STATUS}
_WITH_STATUS = {v1.RESULT_OK, v1.RESULT_UNREACHABLE}


class Border(Carrier):
    """The servicer of one listener: the border's if `inbound`, else the inside's."""

    def __init__(self, runtime: GatewayRuntime, *, inbound: bool) -> None:
        self._runtime = runtime
        self._inbound = inbound
        super().__init__()

    async def carry(self, flow: Flow, request: Any, call: Call, as_partner: str = "") -> Responses:
        """Identify, validate, map, decide, record, forward, check what returns, map back, record.

        With `as_partner`, the caller is an operator who looks in that partner's place.
        """
        limiter = None if as_partner else self._admit(flow, request, call)
        sessions: list[PartnerSession] = []
        try:
            check_request(request)
            field_allowlist.scrub(request)
            unrouted = self._decide(flow, request, call, as_partner, sessions)
            self._check_requester(request, sessions)
            if flow is flows.SUBSCRIBE:
                responses = self._subscribe(request, sessions, unrouted)
            else:
                responses = self._ask(flow, request, sessions, unrouted)
            async with aclosing(responses):
                async for response in responses:
                    yield response
                    del response
        finally:
            for session in sessions:
                session.close()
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
        limiter = runtime.limiters.get(name) or runtime.limiters.setdefault(name, RateLimiter())
        limits = runtime.state.partners[name].settings.limits
        limiter.admit(limits, request, call.request_bytes, time.monotonic())
        limiter.open_calls += 1
        return limiter

    def _decide(
        self, flow: Flow, request: Any, call: Call, as_partner: str, sessions: list[PartnerSession]
    ) -> list[Target]:
        """Add a passage for each partner involved. Returns the targets that have no route."""
        runtime = self._runtime
        inbound = self._inbound
        shares: dict[str, list[Target]] = {}
        if inbound:  # whatever a partner names is looked for among our users, and nowhere else
            shares[as_partner or call.peer.name] = flows.targets_of(request)
        else:
            for target in flows.targets_of(request):
                owner = runtime.state.by_domain.get(domain_of(target[1]))
                shares.setdefault(owner.name if owner else "", []).append(target)
        unrouted = shares.pop("", [])
        operator = call.peer.name if as_partner else ""
        for name, targets in shares.items():
            partner = runtime.state.partners[name]
            sessions.append(
                PartnerSession(
                    runtime,
                    flow,
                    request,
                    call,
                    partner,
                    targets,
                    inbound=inbound,
                    operator=operator,
                )
            )
        return unrouted

    def _check_requester(self, request: Any, sessions: list[PartnerSession]) -> None:
        """After deciding, so that the attempt is in the audit log."""
        for session in sessions[:1]:
            domains = session.table.authorizer.callers_domains
            for field in ("user", "functional_alias"):
                name = getattr(request.requester, field)
                if name and domain_of(name) not in domains:
                    text = f"requester.{field} is not in a domain of your system"
                    session.recorder.reason = "REQUESTER_NOT_YOURS"
                    raise CallError("PERMISSION_DENIED", session.recorder.reason, text)

    def _subscribe(
        self, request: v1.SubscribeRequest, sessions: list[PartnerSession], unrouted: list[Target]
    ) -> Responses:
        state = self._runtime.state
        seal = None
        request.subscription_id = request.subscription_id or secrets.token_urlsafe(12)
        if self._inbound:
            owner = (sessions[0].name, request.requester.user, request.subscription_id)
            seal = TokenSeal(state.keys.tokens, *owner)
            if request.resume_token:
                request.resume_token = seal.open(request.resume_token)
        subscription = BorderSubscription(request, sessions, state.config.heartbeat)
        subscription.settle(flows.outcome(each, v1.RESULT_UNKNOWN_TARGET) for each in unrouted)
        return sealed(subscription.stream(), seal) if seal else subscription.stream()

    async def _ask(
        self, flow: Flow, request: Any, sessions: list[PartnerSession], unrouted: list[Target]
    ) -> Responses:
        """Any flow but Subscribe."""
        sources = {session.name: self._exchange(session) for session in sessions}
        if unrouted:
            sources[""] = these(flows.answer(flow, unrouted, v1.RESULT_UNKNOWN_TARGET))
        async with aclosing(merged(sources)) as responses:
            async for _, response in responses:
                if flows.outcomes_of(response) or getattr(response, "reports", None):
                    flows.echo(flow, request, response)
                    yield response

    async def _exchange(self, session: PartnerSession) -> Responses:
        """One partner's answers, screened."""
        flow = session.flow
        table = session.table
        unaudited = bool(self._runtime.audit.error) and flow in _NEED_AUDIT
        if not table.active and unaudited and session.inbound:
            # The LMS is not asked, so this is what an unknown user gets.
            yield flows.answer(flow, table.refused, v1.RESULT_UNAVAILABLE)
            return
        if not table.active:
            yield flows.add_outcomes(flow.response(), session.in_order(session.refusals()))
            return
        if flow.lasting:
            session.on_change = partial(_end_if_changed, session, _rules_of(session))
        request = session.onward()
        screened = False
        inbound = session.inbound
        narrowed = inbound and flow.action == "history"
        narrowed = narrowed and history.is_narrowed(table.users[request.user])
        if unaudited:
            responses = these(flows.answer(flow, table.active, v1.RESULT_UNAVAILABLE))
        elif inbound and flow is flows.CONFIGURE_TEMPORARILY:
            responses = temporary_config.configure(session, request)
        elif narrowed and flow is flows.REQUEST_HISTORY:
            responses = history.narrowed_history(session, request)
            screened = True
        elif narrowed and flow is flows.GET_HISTORY_STATUS:
            responses = history.narrowed_status(session, request)
            screened = True
        else:
            responses = forward(session.link, flow, request, session.call)
        async with aclosing(responses):
            async for response in responses:
                if not screened:
                    session.screen(response)
                if not flow.streams and flow is not flows.CANCEL_SUBSCRIPTION:
                    _keep_body_only_with_success(response)
                yield response
                if flow.lasting and not inbound and response.HasField("outcome"):
                    return  # no timeout would end a stream that the partner leaves open


def _keep_body_only_with_success(response: Any) -> None:
    result = response.outcome.result
    with_status = isinstance(response, v1.GetHistoryStatusResponse) and result in _WITH_STATUS
    if result != v1.RESULT_OK and not with_status:
        for field, _ in response.ListFields():
            if field.name != "outcome":
                response.ClearField(field.name)


def _rules_of(session: PartnerSession) -> list[BorderRule]:
    return [grant.rule for e in session.table.active.values() for grant in e.verdict.grants]


def _end_if_changed(session: PartnerSession, before: list[BorderRule]) -> None:
    """A history transfer may be waiting on its pace. Under new terms it must be asked for anew."""
    session.reauthorize()
    if _rules_of(session) != before:
        text = "the policy has changed, and no longer allows this transfer as it was"
        session.call.end(CallError("PERMISSION_DENIED", "POLICY_CHANGED", text))
