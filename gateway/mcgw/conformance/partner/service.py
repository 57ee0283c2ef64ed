"""A well-behaved border, in memory. It passes every case that applies to a border."""

import asyncio
import math
import secrets
import time
import zlib
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any

from mcgw import v1
from mcgw.conformance.partner.radios import TICK, Layer, Users
from mcgw.model import flows
from mcgw.model.errors import CallError, FieldError
from mcgw.model.flows import ALIAS, NON_TERMINAL, USER, Flow, ResultCode, Target, outcome
from mcgw.model.history import count_reports, selects
from mcgw.model.reporting import parameters_of
from mcgw.model.requests import check_request
from mcgw.model.times import duration, seconds, timestamp

Responses = AsyncGenerator[Any, None]

HEARTBEAT = 1.0
_DEFAULT_LIFETIME = 60.0
_BATCH = 1000


@dataclass
class Lease:
    results: dict[Target, ResultCode]
    #: Where in the journal it began.
    start: int
    lifetime: float
    streams: int = 0
    until: float = math.inf


@dataclass
class Feed:
    """What one stream has sent."""

    requester: str
    results: dict[Target, ResultCode]
    cursor: int
    interval: float = 0.0
    told: dict[tuple[Target, Target | None], ResultCode] = field(default_factory=dict)
    #: For each user: the newest report that waits for the interval, and when that is up.
    held: dict[str, v1.Report] = field(default_factory=dict)
    due: dict[str, float] = field(default_factory=dict)
    #: The users who were told as in an emergency.
    alarmed: set[str] = field(default_factory=set)


def _has_name(user: str, name: str) -> bool:
    return user.startswith(f"sip:{name}@")


def _shown_users(ways: dict[tuple[Target, Target | None], ResultCode]) -> set[str]:
    shown = (target for (target, _), result in ways.items() if result == v1.RESULT_OK)
    return {name for kind, name in shown if kind == USER}


class Service:
    no_such_user = v1.RESULT_DENIED

    def __init__(self, users: Users) -> None:
        self.users = users
        #: By requester and subscription ID.
        self.leases: dict[tuple[str, str], Lease] = {}
        #: For each running history transfer, its requester and user.
        self.transfers: dict[asyncio.Event, tuple[str, str]] = {}

    async def serve(self, flow: Flow, request: Any) -> Responses:
        """A unary RPC gives one response."""
        check_request(request)
        request.requester.system = ""
        if not hasattr(self, flow.name):
            raise CallError("UNIMPLEMENTED", "WITHIN_SYSTEM_ONLY", f"a border has no {flow.name}")
        first = True
        async with aclosing(getattr(self, flow.name)(request)) as responses:
            async for response in responses:
                if first or flow is not flows.SUBSCRIBE:
                    response.requester.CopyFrom(request.requester)
                first = False
                yield response

    def decide(self, requester: str, target: Target) -> ResultCode:
        kind, name = target
        users = self.users
        if _has_name(requester, "forbidden") or _has_name(name, "forbidden"):
            return v1.RESULT_DENIED
        exists = kind == USER and (name in users.radios or name in users.lost)
        return v1.RESULT_OK if exists or target in users.members else self.no_such_user

    def expand(
        self, requester: str, results: dict[Target, ResultCode]
    ) -> dict[tuple[Target, Target | None], ResultCode]:
        """The result of each (target, via): members first, and none who is forbidden."""
        found: dict[tuple[Target, Target | None], ResultCode] = {}
        for target, result in results.items():
            result = self.decide(requester, target) if result in NON_TERMINAL else result
            for user in self.users.members.get(target, ()) if result == v1.RESULT_OK else ():
                if (own := self.decide(requester, (USER, user))) != v1.RESULT_DENIED:
                    found[(USER, user), target] = own
            found[target, None] = result
        return found

    def shown(self, report: v1.Report, ways: Iterable[tuple[Target, Target | None]]) -> v1.Report:
        """A copy that names each alias and group that yielded its user."""
        copy = v1.Report.FromString(report.SerializeToString())
        for target, via in ways:
            if via and target[1] == report.user:
                (copy.functional_aliases if via[0] == ALIAS else copy.groups).append(via[1])
        return copy

    def stored(self, user: str) -> list[v1.Report]:
        """The last known position, if there is one."""
        found = [self.shown(report, ()) for report in self.users.history(user)[:1]]
        for report in found:
            report.last_known = True
        return found

    def states(self, users: set[str], alarmed: set[str]) -> list[v1.RadioState]:
        """What has changed for these users. Updates `alarmed`, which is what was told."""
        alarmed &= users  # whoever is shown again is told afresh
        states = []
        for user in sorted(users):
            emergency = self.users.in_emergency(user)
            if emergency != (user in alarmed):
                alarmed ^= {user}
                state = v1.RadioState(user=user, emergency=emergency, emergency_ended=not emergency)
                states.append(state)
        return states

    async def RequestLocation(self, request: v1.RequestLocationRequest) -> Responses:
        asked = dict.fromkeys(flows.listed(request.targets), v1.RESULT_OK)
        ways, response = self.expand(request.requester.user, asked), v1.RequestLocationResponse()
        reports: dict[str, list[v1.Report]] = {}
        for ((kind, user), via), result in ways.items():
            if kind == USER and result == v1.RESULT_OK:
                if request.last_known_only:
                    reports[user] = self.stored(user)
                    result = result if reports[user] else v1.RESULT_NO_FIX
                elif radio := self.users.radios.get(user):
                    reports[user] = [radio.measure(v1.TRIGGER_EVENT_ON_DEMAND)]
                else:
                    result = self.users.lost[user]
            response.outcomes.append(outcome((kind, user), result, via))
        response.radios.extend(self.states(_shown_users(ways), set()))
        response.reports.extend(self.shown(r, ways) for found in reports.values() for r in found)
        yield response

    def living_leases(self) -> dict[tuple[str, str], Lease]:
        now = time.time()
        self.leases = {key: e for key, e in self.leases.items() if e.streams or now < e.until}
        return self.leases

    def token(self, requester: str, cursor: int) -> bytes:
        return b"%d %d" % (zlib.crc32(requester.encode()), cursor)

    def cursor_of(self, request: v1.SubscribeRequest) -> int:
        digits = request.resume_token.rpartition(b" ")[2][:12]
        cursor = int(digits) if digits.isdigit() else 0
        if request.resume_token != self.token(request.requester.user, cursor):
            raise FieldError("resume_token", "was not given to this requester")
        return cursor

    async def Subscribe(self, request: v1.SubscribeRequest) -> Responses:
        requester, targets = request.requester.user, flows.listed(request.targets)
        key = requester, request.subscription_id or secrets.token_hex(8)
        cursor = self.cursor_of(request) if request.resume_token else None
        lease = self.living_leases().get(key)
        begin = lease is None and not request.updates_only
        if lease is None:
            results = {
                target: self.decide(requester, target) if cursor is None else v1.RESULT_EXPIRED
                for target in targets
            }
            lifetime = seconds(request.lease_duration) or _DEFAULT_LIFETIME
            lease = Lease(results, len(self.users.journal), lifetime)
            if NON_TERMINAL.intersection(results.values()):
                self.leases[key] = lease
        feed = Feed(requester, {}, cursor or lease.start, seconds(request.interval))
        head = v1.SubscribeResponse(
            subscription_id=key[1],
            heartbeat_interval=duration(HEARTBEAT),
            expire_time=timestamp(time.time() + lease.lifetime),
        )
        lease.streams, sent = lease.streams + 1, -math.inf
        try:
            while True:
                feed.results = {t: lease.results.get(t, v1.RESULT_NOT_SUBSCRIBED) for t in targets}
                response, begin = self.news(feed, begin), False
                if response.ListFields() or time.monotonic() >= sent + HEARTBEAT - 2 * TICK:
                    response.MergeFrom(head)
                    response.resume_token = self.token(requester, feed.cursor)
                    head, sent = v1.SubscribeResponse(), time.monotonic()
                    yield response
                if not NON_TERMINAL.intersection(feed.results.values()):
                    return
                await asyncio.sleep(TICK)
        finally:
            lease.streams, lease.until = lease.streams - 1, time.time() + lease.lifetime

    def news(self, feed: Feed, with_stored: bool = False) -> v1.SubscribeResponse:
        """What has changed and what was reported since the last look."""
        ways, now = self.expand(feed.requester, feed.results), time.monotonic()
        changes = [
            outcome(t, r, via) for (t, via), r in ways.items() if feed.told.get((t, via)) != r
        ]
        open_ways = [way for way, result in ways.items() if result == v1.RESULT_OK]
        users = _shown_users(ways)
        for each in changes:
            each.members_complete = each.kind != USER and each.result == v1.RESULT_OK
        batch = self.users.journal[feed.cursor : feed.cursor + _BATCH]
        feed.told, feed.cursor = ways, feed.cursor + len(batch)
        stored = (
            [each for user in sorted(users) for each in self.stored(user)] if with_stored else []
        )
        reports = []
        for report in (*stored, *batch):
            if feed.interval and not report.emergency:
                feed.held[report.user] = report
            else:
                reports.append(report)
        for user in [user for user in feed.held if now >= feed.due.get(user, now)]:
            reports.append(feed.held.pop(user))
            feed.due[user] = now + feed.interval
        shown = [self.shown(report, open_ways) for report in reports if report.user in users]
        states = self.states(users, feed.alarmed)
        return v1.SubscribeResponse(outcomes=changes, reports=shown, radios=states)

    async def CancelSubscription(self, request: v1.CancelSubscriptionRequest) -> Responses:
        requester = request.requester.user
        subscriber = request.subscriber or requester
        allowed = subscriber == requester or _has_name(requester, "supervisor")
        response = v1.CancelSubscriptionResponse(subscriber=request.subscriber)
        for target in flows.listed(request.targets):
            result = self.decide(requester, target) if allowed else v1.RESULT_DENIED
            if result in NON_TERMINAL:
                result = v1.RESULT_NOT_SUBSCRIBED
                for (owner, name), lease in self.living_leases().items():
                    meant = owner == subscriber and request.subscription_id in ("", name)
                    if meant and lease.results.get(target) in NON_TERMINAL:
                        lease.results[target], result = v1.RESULT_CANCELLED, v1.RESULT_OK
            response.outcomes.append(outcome(target, result))
        yield response

    def _answer(self, flow: Flow, request: Any) -> Any:
        """With the policy's outcome for the request's one user."""
        target = (USER, request.user)
        return flows.answer(flow, [target], self.decide(request.requester.user, target))

    async def ConfigureTemporarily(self, request: v1.ConfigureTemporarilyRequest) -> Responses:
        response = self._answer(flows.CONFIGURE_TEMPORARILY, request)
        response.functional_alias, response.ue_label = request.functional_alias, request.ue_label
        radio, alias = self.users.radios.get(request.user), request.functional_alias
        if response.outcome.result != v1.RESULT_OK:
            pass
        elif alias and request.user not in self.users.members.get((ALIAS, alias), ()):
            response.outcome.result = v1.RESULT_DENIED
        elif radio is None or request.ue_label:  # no radio here has a label
            response.outcome.result = v1.RESULT_UNREACHABLE
        elif parameters := parameters_of(request.configuration):
            until = time.time() + (seconds(request.duration) or _DEFAULT_LIFETIME)
            radio.layers.append(Layer(request.configuration, until))
            response.expire_time.CopyFrom(timestamp(until))
            for parameter in parameters:
                response.parameters.add(parameter=parameter, status=v1.PARAMETER_STATUS_ACCEPTED)
        else:
            radio.layers.clear()
        yield response

    async def GetHistoryStatus(self, request: v1.GetHistoryStatusRequest) -> Responses:
        response = self._answer(flows.GET_HISTORY_STATUS, request)
        if response.outcome.result == v1.RESULT_OK:
            response.status.SetInParent()
            count_reports(response.status, self.users.history(request.user))
        yield response

    def selected(self, request: v1.RequestHistoryRequest) -> list[v1.Report]:
        found = [each for each in self.users.history(request.user) if selects(request.filter, each)]
        return found[: request.filter.max_reports or None]

    async def RequestHistory(self, request: v1.RequestHistoryRequest) -> Responses:
        last = self._answer(flows.REQUEST_HISTORY, request)
        reports = self.selected(request) if last.outcome.result == v1.RESULT_OK else []
        pace, cancelled = seconds(request.pace), asyncio.Event()
        size, due = 1 if pace else _BATCH, 0.0
        self.transfers[cancelled] = request.requester.user, request.user
        try:
            for start in range(0, len(reports), size):
                while time.monotonic() < due and not cancelled.is_set():
                    await asyncio.sleep(TICK)
                if cancelled.is_set():
                    last.outcome.result = v1.RESULT_CANCELLED
                    break
                due = time.monotonic() + pace
                yield v1.RequestHistoryResponse(reports=reports[start : start + size])
        finally:
            del self.transfers[cancelled]
        yield last

    async def CancelHistory(self, request: v1.CancelHistoryRequest) -> Responses:
        response = self._answer(flows.CANCEL_HISTORY, request)
        if response.outcome.result == v1.RESULT_OK:
            response.type = request.type or v1.CANCELLATION_TYPE_BOTH
            for cancelled, whose in self.transfers.items():
                meant = whose == (request.requester.user, request.user)
                if meant and response.type != v1.CANCELLATION_TYPE_RADIO:
                    cancelled.set()
        yield response
