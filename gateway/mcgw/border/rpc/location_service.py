"""LocationService on both listeners. Every RPC takes the one path of `Border.carry`."""

import secrets
import time
from contextlib import aclosing
from functools import partial
from typing import Any

from mcgw import v1
from mcgw.border.config.schema import BorderRule
from mcgw.border.identity.pseudonyms import TokenSeal
from mcgw.border.limits import Allowance
from mcgw.border.policy import field_allowlist
from mcgw.border.rpc import history, temporary_config
from mcgw.border.rpc.subscribe import BorderSubscription, sealed
from mcgw.border.runtime import Station, suspension
from mcgw.border.session.session import Passage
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

    def __init__(self, station: Station, *, inbound: bool) -> None:
        self._station, self._inbound = station, inbound
        super().__init__()

    async def carry(self, flow: Flow, request: Any, call: Call, as_partner: str = "") -> Responses:
        """Identify, validate, map, decide, record, forward, check what returns, map back, record.

        With `as_partner`, the caller is an operator who looks in that partner's place.
        """
        allowance = None if as_partner else self._admit(flow, request, call)
        passages: list[Passage] = []
        try:
            check_request(request)
            field_allowlist.scrub(request)
            unrouted = self._decide(flow, request, call, as_partner, passages)
            self._check_requester(request, passages)
            if flow is flows.SUBSCRIBE:
                responses = self._subscribe(request, passages, unrouted)
            else:
                responses = self._ask(flow, request, passages, unrouted)
            async with aclosing(responses):
                async for response in responses:
                    yield response
                    del response
        finally:
            for passage in passages:
                passage.close()
            if allowance:
                allowance.open_calls -= 1

    def _admit(self, flow: Flow, request: Any, call: Call) -> Allowance | None:
        station, name = self._station, call.peer.name
        if not self._inbound:
            call.peer.require("lms", "server")
        elif station.is_suspended(name):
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
        allowance = station.allowances.get(name) or station.allowances.setdefault(name, Allowance())
        limits = station.state.partners[name].settings.limits
        allowance.admit(limits, request, call.request_bytes, time.monotonic())
        allowance.open_calls += 1
        return allowance

    def _decide(
        self, flow: Flow, request: Any, call: Call, as_partner: str, passages: list[Passage]
    ) -> list[Target]:
        """Add a passage for each partner involved. Returns the targets that have no route."""
        station, inbound = self._station, self._inbound
        shares: dict[str, list[Target]] = {}
        if inbound:  # whatever a partner names is looked for among our users, and nowhere else
            shares[as_partner or call.peer.name] = flows.targets_of(request)
        else:
            for target in flows.targets_of(request):
                owner = station.state.by_domain.get(domain_of(target[1]))
                shares.setdefault(owner.name if owner else "", []).append(target)
        unrouted, operator = shares.pop("", []), call.peer.name if as_partner else ""
        for name, targets in shares.items():
            partner = station.state.partners[name]
            passages.append(
                Passage(
                    station,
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

    def _check_requester(self, request: Any, passages: list[Passage]) -> None:
        """After deciding, so that the attempt is in the audit log."""
        for passage in passages[:1]:
            domains = passage.roster.judge.callers_domains
            for field in ("user", "functional_alias"):
                name = getattr(request.requester, field)
                if name and domain_of(name) not in domains:
                    text = f"requester.{field} is not in a domain of your system"
                    passage.ledger.reason = "REQUESTER_NOT_YOURS"
                    raise CallError("PERMISSION_DENIED", passage.ledger.reason, text)

    def _subscribe(
        self, request: v1.SubscribeRequest, passages: list[Passage], unrouted: list[Target]
    ) -> Responses:
        state, seal = self._station.state, None
        request.subscription_id = request.subscription_id or secrets.token_urlsafe(12)
        if self._inbound:
            owner = (passages[0].name, request.requester.user, request.subscription_id)
            seal = TokenSeal(state.keys.tokens, *owner)
            if request.resume_token:
                request.resume_token = seal.open(request.resume_token)
        subscription = BorderSubscription(request, passages, state.config.heartbeat)
        subscription.settle(flows.outcome(each, v1.RESULT_UNKNOWN_TARGET) for each in unrouted)
        return sealed(subscription.stream(), seal) if seal else subscription.stream()

    async def _ask(
        self, flow: Flow, request: Any, passages: list[Passage], unrouted: list[Target]
    ) -> Responses:
        """Any flow but Subscribe."""
        sources = {passage.name: self._exchange(passage) for passage in passages}
        if unrouted:
            sources[""] = these(flows.answer(flow, unrouted, v1.RESULT_UNKNOWN_TARGET))
        async with aclosing(merged(sources)) as responses:
            async for _, response in responses:
                if flows.outcomes_of(response) or getattr(response, "reports", None):
                    flows.echo(flow, request, response)
                    yield response

    async def _exchange(self, passage: Passage) -> Responses:
        """One partner's answers, screened."""
        flow, roster = passage.flow, passage.roster
        unaudited = bool(self._station.audit.error) and flow in _NEED_AUDIT
        if not roster.living and unaudited and passage.inbound:
            # The LMS is not asked, so this is what an unknown user gets.
            yield flows.answer(flow, roster.refused, v1.RESULT_UNAVAILABLE)
            return
        if not roster.living:
            yield flows.add_outcomes(flow.response(), passage.in_order(passage.refusals()))
            return
        if flow.lasting:
            passage.on_change = partial(_end_if_changed, passage, _rules_of(passage))
        request, screened = passage.onward(), False
        inbound = passage.inbound
        narrowed = inbound and flow.action == "history"
        narrowed = narrowed and history.is_narrowed(roster.users[request.user])
        if unaudited:
            responses = these(flows.answer(flow, roster.living, v1.RESULT_UNAVAILABLE))
        elif inbound and flow is flows.CONFIGURE_TEMPORARILY:
            responses = temporary_config.configure(passage, request)
        elif narrowed and flow is flows.REQUEST_HISTORY:
            responses, screened = history.narrowed_history(passage, request), True
        elif narrowed and flow is flows.GET_HISTORY_STATUS:
            responses, screened = history.narrowed_status(passage, request), True
        else:
            responses = forward(passage.link, flow, request, passage.call)
        async with aclosing(responses):
            async for response in responses:
                if not screened:
                    passage.screen(response)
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


def _rules_of(passage: Passage) -> list[BorderRule]:
    return [grant.rule for e in passage.roster.living.values() for grant in e.verdict.grants]


def _end_if_changed(passage: Passage, before: list[BorderRule]) -> None:
    """A history transfer may be waiting on its pace. Under new terms it must be asked for anew."""
    passage.judge_again()
    if _rules_of(passage) != before:
        text = "the policy has changed, and no longer allows this transfer as it was"
        passage.call.end(CallError("PERMISSION_DENIED", "POLICY_CHANGED", text))
