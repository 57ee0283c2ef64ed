"""One call's dealings with one partner: decide, map the request, check and map the answers.

Theory of operation. A session is a state machine with no I/O, no clock and no audit write. Its
driver hands it the policy, the owner's messages and the time, and takes back messages for the
caller and decisions for the audit log.

    reauthorize(policy)    every verdict is made again
    receive(message)       notes who is who: people, members, and the owner's statuses
    (the driver writes `table.decisions` to the audit log)
    disclose(received)     judges radio states and reports, and derives what to tell

Nothing is patched event by event. The table holds what is known and what was told, and a message
is the difference. `subscription.py` derives the statuses of a stream, and `outcomes.py` the final
outcomes of any other call.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from mcgw import v1
from mcgw.border.policy import field_allowlist
from mcgw.border.policy.authorizer import (
    FOREIGN_REQUESTER,
    FOREIGN_SUBSCRIBER,
    SUSPENDED,
    Authorizer,
    BorderPolicy,
    PartnerView,
)
from mcgw.border.session.radios import Cover
from mcgw.border.session.reports import Discloser, Remarks
from mcgw.border.session.states import RadioTracker, fallback_of
from mcgw.border.session.targets import TargetEntry, TargetTable, Way
from mcgw.border.session.throttle import Pins, Throttle
from mcgw.model import flows
from mcgw.model.batches import Batch, inspect_and_repair
from mcgw.model.errors import FieldError
from mcgw.model.flows import ALIAS, GROUP, USER, Flow, ResultCode, Target
from mcgw.model.ids import canonical, domain_of
from mcgw.model.locations import check_location, is_text
from mcgw.model.times import check_timestamp, nanoseconds

#: Only the LMS itself gives these, and no hop on the way.
_OWN_RESULTS = (v1.RESULT_OK, v1.RESULT_RESTRICTED)
_KNOWN_RESULTS = set(v1.Result.values()) - {v1.RESULT_UNSPECIFIED}
_BY_USER = attrgetter("user")


@dataclass(frozen=True)
class Circumstances:
    """All that decides a call, besides the call itself."""

    policy: BorderPolicy
    partner: PartnerView
    #: By an operator, or because the partner is no longer in the file.
    suspended: bool
    now: float


@dataclass(slots=True)
class Received:
    """A message of the owner's, with all taken out of it that must not cross as it is."""

    message: Any
    #: Of its reports, if it has any.
    batch: Batch | None
    #: Each with its entry and way, and a result that we know.
    outcomes: list[tuple[TargetEntry, Way, ResultCode, bool]]
    states: list[tuple[TargetEntry, v1.RadioState]]
    context: v1.GatewayContext | None


class PartnerSession(ABC):
    def __init__(
        self,
        flow: Flow,
        request: Any,
        targets: Iterable[Target],
        circumstances: Circumstances,
        pins: Pins,
        *,
        inbound: bool,
    ) -> None:
        """`flow` says which message type `request` and the answers have."""
        self.flow = flow
        self.request = request
        self.inbound = inbound
        self._action = flows.action_of(flow, request)
        self.table = TargetTable(self._authorizer(circumstances), targets)
        self.throttle = Throttle(pins, following=flow is flows.SUBSCRIBE)
        self._tracker = RadioTracker(self.table)
        history = flow.action == "history"
        self._discloser = Discloser(self.table, self._tracker, self.throttle, history=history)

    def reauthorize(self, circumstances: Circumstances) -> None:
        for entry in self.table.reauthorize(self._authorizer(circumstances)):
            self._terms_changed(entry)

    def onward(self) -> Any:
        """The request for the other side: only what is allowed, under that side's IDs."""
        authorizer = self.table.authorizer
        ids = authorizer.partner.ids
        request = flows.with_targets(self.request, list(self.table.active))
        requester = request.requester
        alias = requester.functional_alias
        if self.inbound:
            requester.system = authorizer.partner.name
        elif requester.user:
            if alias and ids.is_pseudonymous(requester.user) and not ids.is_pseudonymous(alias):
                alias = ""
            requester.user = authorizer.onward_requester
            requester.functional_alias = (alias and ids.to_external(alias)) or ""
        if self.flow is flows.CANCEL_SUBSCRIPTION:
            subscriber = self._subscriber(authorizer.partner)
            request.subscriber, request.subscriber_system = subscriber or ("", "")
        return request

    def learn(self, people: Iterable[v1.Person]) -> None:
        """Our own LMS says which IDs belong together."""
        for person in people:
            ids = tuple(filter(None, map(canonical_or_empty, person.ids)))
            if person.HasField("handover_time"):
                self.table.handovers[person.user] = nanoseconds(person.handover_time)
            if entry := self.table.link(canonical_or_empty(person.user), ids):
                self._terms_changed(entry)

    def receive(self, message: Any) -> Received:
        table = self.table
        context = None
        if hasattr(message, "gateway_context") and message.HasField("gateway_context"):
            context = v1.GatewayContext.FromString(message.gateway_context.SerializeToString())
            if self.inbound:
                if context.afresh:
                    table.doubt_people()
                self.learn(context.people)
            else:
                context = None  # a partner has no say in who is who
        outcomes = self._take_outcomes(message)
        states = self._take_states(message) if getattr(message, "radios", None) else []
        field_allowlist.scrub(message)
        batch = None
        if getattr(message, "reports", None):
            batch = inspect_and_repair(message, table.users)
            if table.has_sets:
                self._join_by_reports(message.reports, batch)
        return Received(message, batch, outcomes, states, context)

    @abstractmethod
    def disclose(self, received: Received, now: float, *, audited: bool) -> Remarks:
        """Make the message fit for the caller, in place. Unaudited, only emergencies cross."""

    def refusals(self) -> list[tuple[int, v1.Outcome]]:
        """The refusals not yet told, each with its place in the request."""
        refused = self.table.refused
        self.table.refused = []
        return [(order, flows.outcome(target, v1.RESULT_DENIED)) for order, target in refused]

    def _terms_changed(self, entry: TargetEntry) -> None:
        self._tracker.judge_again(entry, keep_positions=False)

    def _authorizer(self, circumstances: Circumstances) -> Authorizer:
        policy = circumstances.policy
        partner = circumstances.partner
        requester = self.request.requester
        bar = SUSPENDED if circumstances.suspended else ""
        if self.flow is flows.CANCEL_SUBSCRIPTION and self._subscriber(partner) is None:
            bar = bar or FOREIGN_SUBSCRIBER
        domains = partner.domains if self.inbound else policy.domains
        if requester.functional_alias and domain_of(requester.functional_alias) not in domains:
            bar = FOREIGN_REQUESTER
        now = circumstances.now
        return Authorizer(policy, self.inbound, partner, requester.user, self._action, now, bar)

    def _subscriber(self, partner: PartnerView) -> tuple[str, str] | None:
        """Whose subscription is to be cancelled, for the other side. None for a third party's."""
        name = self.request.subscriber
        if not name:
            return "", ""
        if domain_of(name) in partner.domains:
            return name, partner.name if self.inbound else ""
        ours = partner.ids.to_internal(name) if self.inbound else partner.ids.to_external(name)
        return (ours, "") if ours else None

    def _take_outcomes(self, message: Any) -> list[tuple[TargetEntry, Way, ResultCode, bool]]:
        given = flows.outcomes_of(message)
        if not given:
            return []
        found = []
        for each in given:
            kind = each.kind or USER
            name = canonical_or_empty(each.target)
            result = each.result if each.result in _KNOWN_RESULTS else v1.RESULT_FAILED
            if name in self.table.doubted and kind == USER and result in _OWN_RESULTS:
                self.learn([v1.Person(user=name)])  # the LMS would have named any other IDs
            if each.via:
                via = (each.via_kind, canonical_or_empty(each.via))
                if kind == USER and (joined := self.table.join(name, via)):
                    found.append((*joined, result, False))
            elif entry := self.table.active.get((kind, name)):
                found.append((entry, entry.ways[0], result, each.members_complete))
        message.ClearField("outcomes" if hasattr(message, "outcomes") else "outcome")
        return found

    def _take_states(self, message: Any) -> list[tuple[TargetEntry, v1.RadioState]]:
        """A bad part of a state costs that part, and never the emergency."""
        found = []
        for given in message.radios:
            state = v1.RadioState.FromString(given.SerializeToString())
            user = canonical_or_empty(state.user)
            self._join_by_tags(user, state)
            entry = self.table.users.get(user)
            if entry is None or not entry.open_ways:
                continue
            if not is_text(state.ue_label):
                state.ue_label = ""
            for name in ("change_time", "confirm_time", "last_location"):
                if not _is_usable(state, name, inbound=self.inbound):
                    state.ClearField(name)
            found.append((entry, state))
        message.ClearField("radios")
        return found

    def _join_by_reports(self, reports: Iterable[v1.Report], batch: Batch) -> None:
        """A member's reports may come before their outcome."""
        owners = list(batch.owners)
        for index, report in enumerate(reports):
            known = owners[index]
            if not (known and known.fast) and index not in batch.faults:
                self._join_by_tags(batch.users[index], report)
                owners[index] = self.table.users.get(batch.users[index])
        batch.owners = owners

    def _join_by_tags(self, user: str, tagged: v1.Report | v1.RadioState) -> None:
        entry = self.table.users.get(user)
        if entry and entry.ways and (self.inbound or self.flow is flows.SUBSCRIBE):
            return  # the owner has told its members, and a radio can put an alias in its report
        for kind, names in ((ALIAS, tagged.functional_aliases), (GROUP, tagged.groups)):
            for name in names[:]:
                self.table.join(user, (kind, canonical_or_empty(name)))

    def _disclose_reports(
        self, received: Received, now: float, remarks: Remarks, *, audited: bool
    ) -> None:
        """Radio states first, since each says what held before the reports that come with it."""
        for entry, state in received.states:
            self._tracker.note_state(entry, state, now)
        if batch := received.batch:
            reports = received.message.reports
            self._discloser.disclose(reports, batch, now, remarks, emergencies_only=not audited)

    def _tell_states(
        self, message: Any, entry: TargetEntry, remarks: Remarks, *, may_withhold: bool
    ) -> None:
        radios = entry.radios
        if radios is None:
            return
        discloser = self._discloser
        differences = radios.differences(
            fallback_of(entry),
            lambda label: discloser.label_of(entry, label),
            may_withhold=may_withhold,
        )
        for state, cover in differences:
            state.user = entry.name
            self._add_tags(state, entry, cover)
            message.radios.append(state)
            entry.states_crossed += 1
        has_ended = any(state.emergency_ended for state, _ in differences)
        for label, radio in radios.known.items() if has_ended else ():
            alarm = radio.alarm if radio.ended and (entry, label) not in remarks.routine else None
            if alarm and (report := discloser.end_report(entry, label, alarm)):
                message.reports.append(report)

    def _add_tags(self, state: v1.RadioState, entry: TargetEntry, cover: Cover) -> None:
        """A state that is withheld has no cover, and goes by the ways that are open."""
        vias = cover or [way.via for way in entry.open_ways]
        for via in sorted(filter(None, vias)):
            names = state.functional_aliases if via[0] == ALIAS else state.groups
            names.append(self.table.sets[via].name)

    def _hide_order(self, message: Any, batch: Batch | None) -> None:
        """The LMS may list by internal ID, which would link pseudonyms and give names away."""
        if not self.inbound or self.flow.action == "history":
            return
        if len(getattr(message, "radios", ())) > 1:
            message.radios.sort(key=_BY_USER)
        if len(getattr(message, "reports", ())) > 1:
            listed = batch is None or "last_known" in batch.report_fields
            if listed or self.table.authorizer.partner.ids.has_pseudonyms:
                message.reports.sort(key=_BY_USER)  # stable, so each user's keep their order


def canonical_or_empty(text: str) -> str:
    try:
        return canonical(text)
    except ValueError:
        return ""


def _is_usable(state: v1.RadioState, field: str, *, inbound: bool) -> bool:
    try:
        if field == "last_location":
            check_location(state.last_location)
        else:
            check_timestamp(getattr(state, field), field)
    except FieldError:
        return False
    return inbound or field == "change_time"
