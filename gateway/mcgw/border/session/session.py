"""One call's dealings with one partner: decide, map the request, check and map the answers."""

import time
from collections.abc import Iterable
from itertools import chain
from typing import Any

from mcgw import v1
from mcgw.border.config.snapshot import Partner
from mcgw.border.policy import field_allowlist
from mcgw.border.policy.authorizer import (
    FOREIGN_REQUESTER,
    FOREIGN_SUBSCRIBER,
    SUSPENDED,
    Authorizer,
)
from mcgw.border.recorder import CallRecorder
from mcgw.border.runtime import GatewayRuntime
from mcgw.border.session.reports import Discloser, Remarks
from mcgw.border.session.targets import TargetEntry, TargetTable
from mcgw.border.session.throttle import Pins, Throttle
from mcgw.model import flows
from mcgw.model.flows import USER, Flow, ResultCode, Target
from mcgw.model.ids import canonical, domain_of
from mcgw.transport.listener import Call

# Each of these says something of a user's state, which conditional terms keep secret.
_TELLING = {v1.RESULT_OK, v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE, v1.RESULT_REFUSED}
_KNOWN_RESULTS = set(v1.Result.values()) - {v1.RESULT_UNSPECIFIED}


class PartnerSession:
    #: Why reports were lost on the way, if any were.
    _losses: frozenset[int] = frozenset()

    def __init__(
        self,
        runtime: GatewayRuntime,
        flow: Flow,
        request: Any,
        call: Call,
        partner: Partner,
        targets: Iterable[Target],
        *,
        inbound: bool,
        operator: str = "",
    ) -> None:
        """Decides, and records the decisions. `operator` is who looks in the partner's place."""
        self.runtime = runtime
        self.flow = flow
        self.request = request
        self.call = call
        self.inbound = inbound
        self.name = partner.name
        self.link = runtime.links.lms if inbound else runtime.links.to(partner.name)
        self.recorder = CallRecorder(
            runtime, flow, call, partner.name, request.requester, inbound, operator
        )
        #: Called when the policy may have changed.
        self.on_change = self.reauthorize
        #: Outcomes that no answer carries, to go with the next message.
        self.news: list[v1.Outcome] = []
        self._partner = partner
        self._action = flows.action_of(flow, request)
        self.table = TargetTable(self._authorizer(), targets, self.recorder.decided)
        self.throttle = Throttle(
            Pins() if operator else runtime.pins, following=flow is flows.SUBSCRIBE
        )
        self._discloser = Discloser(self.table, self.throttle, history=flow.action == "history")
        runtime.sessions.add(self)

    def close(self) -> None:
        self.runtime.sessions.discard(self)
        del self.on_change
        self.tally(final=True)

    def tally(self, *, final: bool = False) -> None:
        table = self.table
        self.recorder.tally(chain(table.users.values(), table.sets.values()), final=final)

    def _authorizer(self) -> Authorizer:
        runtime = self.runtime
        self._epoch = runtime.epoch
        now = time.time()
        self._valid_until = runtime.state.rules.policy.next_change(now) or float("inf")
        partner = runtime.state.partners.get(self.name)
        self._partner = partner or self._partner
        bar = SUSPENDED if partner is None or self.name in runtime.suspended else ""
        if self.flow is flows.CANCEL_SUBSCRIPTION and self._subscriber() is None:
            bar = bar or FOREIGN_SUBSCRIBER
        requester = self.request.requester
        state = runtime.state
        domains = self._partner.settings.domains if self.inbound else state.config.domains
        if requester.functional_alias and domain_of(requester.functional_alias) not in domains:
            bar = FOREIGN_REQUESTER
        return Authorizer(
            state, self.inbound, self._partner, requester.user, self._action, now, bar
        )

    def reauthorize(self) -> None:
        """Follow a reload, a suspension or a window. Cheap when there has been none."""
        if self._epoch != self.runtime.epoch or time.time() >= self._valid_until:
            self.news += self.table.reauthorize(self._authorizer())
            if self.throttle.due != float("inf"):
                for user, entry in self.table.users.items():
                    if entry.steady:  # newer reports now go past the pacer, and would overtake
                        self.throttle.forget(user)

    def onward(self) -> Any:
        """The request for the other side: only what is allowed, under that side's IDs."""
        authorizer = self.table.authorizer
        ids = self._partner.ids
        request = flows.with_targets(self.request, list(self.table.active))
        requester = request.requester
        alias = requester.functional_alias
        if self.inbound:
            requester.system = self.name
        elif requester.user:
            if alias and ids.is_pseudonymous(requester.user) and not ids.is_pseudonymous(alias):
                alias = ""
            requester.user = authorizer.onward_requester
            requester.functional_alias = (alias and ids.to_external(alias)) or ""
        if self.flow is flows.CANCEL_SUBSCRIPTION:
            request.subscriber, request.subscriber_system = self._subscriber() or ("", "")
        return request

    def _subscriber(self) -> tuple[str, str] | None:
        """Whose subscription is to be cancelled, for the other side. None for a third party's."""
        name = self.request.subscriber
        partner = self._partner
        if not name:
            return "", ""
        if domain_of(name) in partner.settings.domains:
            return name, partner.name if self.inbound else ""
        ours = partner.ids.to_internal(name) if self.inbound else partner.ids.to_external(name)
        return (ours, "") if ours else None

    def screen(self, response: Any) -> Remarks:
        """Make an answer of the other side fit for the caller, in place."""
        self.reauthorize()
        field_allowlist.scrub(response)
        remarks = Remarks()
        if getattr(response, "reports", None):
            remarks = self._discloser.disclose(
                response, time.time(), emergencies_only=bool(self.runtime.audit.error)
            )
            if self.runtime.audit.error:  # recording a new member may just have failed
                self._keep_emergencies(response, remarks)
            if remarks.lost:
                self._losses |= {reason for _, reason in remarks.lost}
            self.recorder.disclosed(len(response.reports), remarks.dropped)
        given = flows.outcomes_of(response)
        subscribing = self.flow is flows.SUBSCRIBE
        if subscribing and (response.gaps or remarks.lost):
            self._map_gaps(response, remarks)
        if given or self.news or remarks.turned:
            outcomes = self._map_outcomes(given, remarks)
            response.ClearField("outcomes" if hasattr(response, "outcomes") else "outcome")
            flows.add_outcomes(response, outcomes)
        return remarks

    def refusals(self) -> list[v1.Outcome]:
        """The refusals not yet told."""
        refused = self.table.refused
        self.table.refused = []
        return [flows.outcome(target, v1.RESULT_DENIED) for target in refused]

    def _keep_emergencies(self, response: Any, remarks: Remarks) -> None:
        routine = [index for index, report in enumerate(response.reports) if not report.emergency]
        by_name = {entry.name: entry for entry in self.table.users.values()} if routine else {}
        for index in reversed(routine):
            entry = by_name[response.reports.pop(index).user]
            entry.crossed -= 1
            remarks.lose(entry, v1.GAP_REASON_AUDIT_UNAVAILABLE, "audit_unavailable")
            del remarks.intervals[index : index + 1]

    def _map_outcomes(self, given: Iterable[v1.Outcome], remarks: Remarks) -> list[v1.Outcome]:
        table = self.table
        subscribing = self.flow is flows.SUBSCRIBE
        outcomes = []
        told = set()
        ended: dict[Target, None] = {}
        for each in given:
            key = (each.kind or USER, _canonical(each.target))
            via = self._via(each)
            entry = table.member(key[1], via) if via and key[1] else table.active.get(key)
            if entry is None or (each.via and (via is None or key[0] != USER)):
                continue
            result = entry.result = self._result(entry, each.result, remarks)
            if result == v1.RESULT_UNKNOWN_TARGET and self.inbound:
                result = v1.RESULT_DENIED  # only the audit log has the real reason
            over = not subscribing or result not in flows.NON_TERMINAL
            if via:
                outcomes.append(flows.outcome((USER, entry.name), result, self._shown(via)))
                if over and subscribing:
                    entry.vias = tuple(other for other in entry.vias if other != via)
            elif key not in ended:
                outcomes.append(flows.outcome((key[0], entry.name), result))
                if over:
                    ended[key] = None
            if result != v1.RESULT_OK and subscribing:
                self.throttle.forget(key[1])
            told.add((entry, via and self._shown(via)))
        for entry, before in remarks.turned.items() if subscribing else ():
            for via in self._ways_to(entry) if entry.withheld != before else ():
                if (entry, via) not in told:
                    result = entry.result = v1.RESULT_WITHHELD if entry.withheld else v1.RESULT_OK
                    outcomes.append(flows.outcome((USER, entry.name), result, via))
        for key in ended:
            table.end(key)
        outcomes = self.news + outcomes
        self.news = []

        # Neither the message that a refusal comes in nor its place there may show whether the
        # policy or the LMS made it.
        if not subscribing:
            denied = [o for o in outcomes if o.result == v1.RESULT_DENIED and not o.via]
            table.refused += map(flows.target_of, denied)
            outcomes = [o for o in outcomes if o.result != v1.RESULT_DENIED or o.via]
        if subscribing or not table.active:
            outcomes += self.refusals()
        return self.in_order(outcomes)

    def in_order(self, outcomes: list[v1.Outcome]) -> list[v1.Outcome]:
        """If any is a refusal: in the request's order, with members before their set."""
        if len(outcomes) > 1 and any(o.result == v1.RESULT_DENIED for o in outcomes):
            order = {each: place for place, each in enumerate(flows.targets_of(self.request))}
            outcomes.sort(
                key=lambda o: (
                    (order[o.via_kind, o.via], 0) if o.via else (order[o.kind, o.target], 1)
                )
            )
        return outcomes

    def _result(self, entry: TargetEntry, result: ResultCode, remarks: Remarks) -> ResultCode:
        if result not in _KNOWN_RESULTS:
            return v1.RESULT_FAILED
        if entry.verdict.kind != USER:
            return result
        if self.flow is flows.SUBSCRIBE:
            return v1.RESULT_WITHHELD if result == v1.RESULT_OK and entry.withheld else result
        if self._losses and self.flow.action == "history" and result in _TELLING:
            # A history has no gap notices, so an incomplete one must not end well.
            unaudited = v1.GAP_REASON_AUDIT_UNAVAILABLE in self._losses
            return v1.RESULT_UNAVAILABLE if unaudited else v1.RESULT_FAILED
        if self.flow is flows.REQUEST_LOCATION and not entry.crossed and result in _TELLING:
            if entry.conditional and self.runtime.audit.error:  # whether or not the terms hold
                return v1.RESULT_UNAVAILABLE
            if entry.conditional or (entry.withheld and result == v1.RESULT_OK):
                return v1.RESULT_WITHHELD
            if (entry, v1.GAP_REASON_INVALID_REPORT) in remarks.lost:
                return v1.RESULT_FAILED
            if result == v1.RESULT_OK:  # its report did not cross, or never came
                return v1.RESULT_UNAVAILABLE if self.runtime.audit.error else v1.RESULT_FAILED
        return result

    def _map_gaps(self, response: v1.SubscribeResponse, remarks: Remarks) -> None:
        found = []
        for gap in response.gaps:
            user = _canonical(gap.user)
            via = self._via(gap)
            # The owner names one way to the user, which may be closed here while another is open.
            shown = self._shown(via) if via and user and self.table.member(user, via) else None
            entry = self.table.users.get(user)
            if entry and _may_have_missed(entry, gap.reason):
                count = gap.skipped_reports if gap.HasField("skipped_reports") else None
                ways = [shown] if shown else self._ways_to(entry)[:1]
                found += [(entry, way, gap.reason, count) for way in ways]
        for (entry, reason), count in remarks.lost.items():
            found += [(entry, way, reason, count) for way in self._ways_to(entry)[:1]]
        del response.gaps[:]
        for entry, via, reason, count in found:
            gap = response.gaps.add(user=entry.name, reason=reason)
            if via:
                gap.via_kind, gap.via = via
            # Under such terms, the count would be of reports that the caller may not know of.
            if count is not None and entry.steady:
                gap.skipped_reports = count
            self.recorder.skipped(count)

    def _via(self, part: v1.Outcome | v1.Gap) -> Target | None:
        via = (part.via_kind, _canonical(part.via)) if part.via else None
        return via if via in self.table.active else None

    def _shown(self, via: Target) -> Target:
        return via[0], self.table.active[via].name

    def _ways_to(self, entry: TargetEntry) -> list[Target | None]:
        """How the caller asked for this user: None for by name, and each alias or group."""
        user = entry.verdict.internal
        vias = [self._shown(via) for via in entry.vias if self.table.member(user, via)]
        return [*([None] if entry.named else []), *vias]


def _may_have_missed(entry: TargetEntry, reason: int) -> bool:
    """A slow reader misses no emergency, and that a radio sends other reports may be secret."""
    slow = reason == v1.GAP_REASON_SLOW_READER
    return any(not (slow and grant.terms.emergency_only) for grant in entry.verdict.grants)


def _canonical(text: str) -> str:
    try:
        return canonical(text)
    except ValueError:
        return ""
