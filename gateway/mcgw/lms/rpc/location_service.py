"""LocationService. Every RPC takes the one path of `LocationService.carry`."""

import secrets
import time
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial
from typing import Any

from mcgw import v1
from mcgw.lms.delivery.cursor import Stamp
from mcgw.lms.delivery.messages import keep_outside
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.rpc.history import History
from mcgw.lms.rpc.locate import Locating
from mcgw.lms.rpc.restrict import restrict
from mcgw.lms.rpc.streams import Streams
from mcgw.lms.rpc.subscribe import Subscriptions
from mcgw.lms.rpc.temporary_config import configure
from mcgw.lms.rpc.trigger import Triggering
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import StoreError
from mcgw.model import flows
from mcgw.model.errors import CallError
from mcgw.model.flows import Flow, Target
from mcgw.model.locations import check_text
from mcgw.model.reporting import parameters_of
from mcgw.model.requests import check_request
from mcgw.model.rules import Windows
from mcgw.transport.carrying import Carrier, Responses, these
from mcgw.transport.fanout import Subscription, merged
from mcgw.transport.follower import Follower
from mcgw.transport.forward import follow, forward
from mcgw.transport.link import Link
from mcgw.transport.listener import Call

#: Stands for the partner if a gateway names none, so that the call never passes for a local one.
_UNNAMED = "(unnamed)"


class LocationService(Carrier):
    def __init__(
        self,
        runtime: LmsRuntime,
        streams: Streams,
        radios: RadioRegistry,
        subscriptions: Subscriptions,
    ) -> None:
        self.gateway: Link | None = None
        self._runtime = runtime
        self._streams = streams
        self._radios = radios
        self._subscriptions = subscriptions
        self._history = History(runtime, radios)
        super().__init__()

    async def carry(self, flow: Flow, request: Any, call: Call) -> Responses:
        """Identify, validate, split by owner, decide, and answer or forward."""
        await self._identify(flow, request, call)
        action = flows.action_of(flow, request)
        service = request.service if flow is flows.TRIGGER_REPORTING else None
        access = Access(self._runtime.state, request.requester, action, service)
        local, foreign, settled = self._split(flow, request, access)
        judge_again = partial(_end_if_denied, access, foreign, call)

        def follow_own_ids(names: set[str], _position: int) -> None:
            if request.requester.user in names:
                judge_again()

        if foreign and flow.lasting:
            self._runtime.policy_changed.add(judge_again)
            self._runtime.directory.ids_changed.add(follow_own_ids)
        blackouts = _blackouts_of(access, foreign)
        serve = self._subscribe if flow is flows.SUBSCRIBE else partial(self._ask, flow)
        try:
            async with aclosing(serve(request, call, access, local, foreign, settled)) as responses:
                async for response in responses:
                    if blackouts and hasattr(response, "reports"):
                        _drop_blacked_out(response.reports, blackouts)
                    yield response
        finally:
            self._runtime.policy_changed.discard(judge_again)
            self._runtime.directory.ids_changed.discard(follow_own_ids)

    async def _identify(self, flow: Flow, request: Any, call: Call) -> None:
        peer = call.peer
        requester = request.requester
        directory = self._runtime.directory
        watching = flows.action_of(flow, request) in ("request", "subscribe")
        peer.require("client", "server", "gateway", *(["operator"] if watching else []))
        peer.vouch_for(requester)
        request.DiscardUnknownFields()
        check_request(request)
        if peer.role == "gateway":
            if flow in flows.WITHIN_SYSTEM:
                text = f"{flow.name} works within one system"
                raise CallError("UNIMPLEMENTED", "WITHIN_SYSTEM_ONLY", text)
            check_text(requester.system, "requester.system")
            requester.system = requester.system or _UNNAMED
            return
        requester.ClearField("system")
        if hasattr(request, "gateway_options"):
            request.ClearField("gateway_options")
        for field in ("user", "functional_alias"):
            if (name := getattr(requester, field)) and not directory.is_local(name):
                text = f"requester.{field} is not in a domain of this system"
                raise CallError("PERMISSION_DENIED", "REQUESTER_NOT_YOURS", text)
        if peer.role == "client" and requester.functional_alias:
            await self._runtime.committer.catch_up()
            if not directory.holds(directory.main(requester.user), requester.functional_alias):
                text = "requester.user does not hold requester.functional_alias"
                raise CallError("PERMISSION_DENIED", "REQUESTER_NOT_YOURS", text)

    def _split(
        self, flow: Flow, request: Any, access: Access
    ) -> tuple[list[Target], list[Target], list[v1.Outcome]]:
        """The targets to answer here, those to send out, and the outcomes of the rest."""
        if flow is flows.RESTRICT_DISSEMINATION:
            return [(flows.USER, request.requester.user)], [], []
        local = []
        foreign = []
        settled = []
        for target in flows.targets_of(request):
            if self._runtime.directory.is_local(target[1]):
                local.append(target)
            elif request.requester.system:  # a call that came in never goes back out
                settled.append(flows.outcome(target, v1.RESULT_UNKNOWN_TARGET))
            elif flow in flows.WITHIN_SYSTEM:
                settled.append(flows.outcome(target, v1.RESULT_UNSUPPORTED))
            elif self.gateway is None:
                settled.append(flows.outcome(target, v1.RESULT_UNKNOWN_TARGET))
            elif access.decide(target, time.time(), "outbound").allowed:
                foreign.append(target)
            else:
                settled.append(flows.outcome(target, v1.RESULT_DENIED))
        return local, foreign, settled

    async def _subscribe(
        self,
        request: v1.SubscribeRequest,
        call: Call,
        access: Access,
        local: list[Target],
        foreign: list[Target],
        settled: list[v1.Outcome],
    ) -> Responses:
        request.subscription_id = request.subscription_id or secrets.token_urlsafe(12)
        stamp = Stamp(request)
        if request.resume_token:
            request.resume_token = stamp.remove(request.resume_token)
        subscription = Subscription(request, self._runtime.config.heartbeat)
        subscription.settle(settled)
        if local:
            # Our store's failure must not end a stream that carries other systems' users too.
            serve = partial(self._subscriptions.subscribe, access, movable=not foreign)
            subscription.branch("l", local, lambda share, _late: serve(share))
        if foreign and (gateway := self.gateway):
            subscription.branch(
                "g",
                foreign,
                lambda share, late: follow(gateway, Follower(share, late=late), call.request_id),
            )
        async with aclosing(subscription.stream()) as responses:
            async for response in responses:
                if token := response.resume_token:
                    response.resume_token = stamp.put(token)
                yield response

    async def _ask(
        self,
        flow: Flow,
        request: Any,
        call: Call,
        access: Access,
        local: list[Target],
        foreign: list[Target],
        settled: list[v1.Outcome],
    ) -> Responses:
        """Any flow but Subscribe."""
        sources: dict[str, Responses] = {}
        if settled:
            sources[""] = these(flows.add_outcomes(flow.response(), settled))
        if local:
            share = flows.with_targets(request, local) if foreign or settled else request
            sources["l"] = self._answer(flow, share, call, access)
        if foreign and self.gateway:
            sources["g"] = forward(self.gateway, flow, flows.with_targets(request, foreign), call)
            if local:
                sources["l"] = _or_unavailable(flow, local, sources["l"])
        async with aclosing(merged(sources)) as responses:
            async for _, response in responses:
                if response.ByteSize():  # a heartbeat stays empty
                    flows.echo(flow, request, response)
                yield response

    async def _answer(self, flow: Flow, request: Any, call: Call, access: Access) -> Responses:
        """For local targets."""
        await self._runtime.committer.catch_up()
        runtime = self._runtime
        radios = self._radios
        history = self._history
        longest = self._runtime.config.radios.answer_timeout
        timeout = min(longest, call.budget(longest) or 0)
        responses: Responses
        if flow is flows.CANCEL_SUBSCRIPTION:
            responses = these(await self._subscriptions.cancel(access, request))
        elif flow is flows.CONFIGURE_TEMPORARILY:
            responses = these(await configure(runtime, access, radios, request))
        elif flow is flows.RESTRICT_DISSEMINATION:
            responses = these(await restrict(runtime, access, request))
        elif flow is flows.GET_HISTORY_STATUS:
            responses = these(await history.status(access, request, timeout))
        elif flow is flows.CANCEL_HISTORY:
            responses = these(await history.cancel(access, request))
        elif flow is flows.REQUEST_HISTORY:
            responses = history.transfer(access, request, timeout)
        elif flow is flows.TRIGGER_REPORTING and parameters_of(request.configuration):
            responses = Triggering(runtime, radios, access, request, timeout).stream(self._streams)
        else:
            responses = self._locate(flow, request, access, timeout)
        async with aclosing(responses):
            async for response in responses:
                yield response

    async def _locate(self, flow: Flow, request: Any, access: Access, timeout: float) -> Responses:
        """RequestLocation, and TriggerReporting with no criteria."""
        requesting = flow is flows.REQUEST_LOCATION
        options = None
        if requesting and request.HasField("gateway_options"):
            options = request.gateway_options
        targets = flows.listed(request.targets)
        locating = Locating(self._runtime, self._radios, access, targets, options)
        if requesting and request.last_known_only:
            messages = these(*locating.last_known())
        else:
            messages = locating.ask(timeout)
        async with aclosing(messages):
            async for message in messages:
                # The responses give their common fields the same numbers.
                yield flow.response.FromString(message.SerializeToString())


async def _or_unavailable(flow: Flow, targets: Sequence[Target], source: Responses) -> Responses:
    """Our store's failure does not cost the targets of other systems."""
    try:
        async with aclosing(source):
            async for response in source:
                yield response
    except StoreError:
        yield flows.answer(flow, targets, v1.RESULT_UNAVAILABLE)


def _blackouts_of(access: Access, foreign: Sequence[Target]) -> dict[Target, Windows]:
    if not access.state.policy.has_denials:
        return {}
    now = time.time()
    decisions = ((target, access.decide(target, now, "outbound")) for target in foreign)
    return {target: decision.blackouts for target, decision in decisions if decision.blackouts}


def _drop_blacked_out(reports: list[v1.Report], blackouts: dict[Target, Windows]) -> None:
    """What was measured while an outbound deny rule held stays hidden afterwards."""
    for index in reversed(range(len(reports))):
        report = reports[index]
        targets = [(flows.USER, report.user)]
        targets += [(flows.ALIAS, name) for name in report.functional_aliases]
        targets += [(flows.GROUP, name) for name in report.groups]
        windows = tuple(each for target in targets for each in blackouts.get(target, ()))
        if not keep_outside(report, windows):
            del reports[index]


def _end_if_denied(access: Access, foreign: Sequence[Target], call: Call) -> None:
    """A subscriber attaches again with its token, and is then told which targets are denied."""
    if not all(access.decide(target, time.time(), "outbound").allowed for target in foreign):
        call.end(CallError("UNAVAILABLE", "POLICY_CHANGED", "the rules have changed: call again"))
