"""Subscribe and CancelSubscription for local targets (TS 23.280 10.9.2.5 to .9)."""

import secrets
import time
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing

from mcgw import v1
from mcgw.lms.delivery import leases
from mcgw.lms.delivery.cursor import Cursor
from mcgw.lms.delivery.leases import LeaseKey, Leases, LeaseTerms
from mcgw.lms.delivery.stream import StreamOptions, SubscriberStream
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.rpc.streams import Streams, now
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import Change, Write
from mcgw.model.flows import USER, Target, listed, outcome
from mcgw.model.times import seconds, timestamp


class Subscriptions:
    def __init__(self, runtime: LmsRuntime, streams: Streams) -> None:
        self._runtime = runtime
        self._state = runtime.state
        self._streams = streams
        self._leases = Leases(runtime.records)
        #: This process's streams, by lease, each with the lease's nonce once that is stored.
        self._attached: dict[LeaseKey, dict[SubscriberStream, str]] = {}
        runtime.records.listen("lease", self._lease_changed)

    async def subscribe(
        self, access: Access, request: v1.SubscribeRequest, *, movable: bool
    ) -> AsyncGenerator[v1.SubscribeResponse, None]:
        committer = self._runtime.committer
        await committer.catch_up()
        key = LeaseKey(request.requester.system, request.requester.user, request.subscription_id)
        stream, terms, creating = await self._open(access, request, key)
        if terms is None or not stream.targets.active:
            while not stream.finished:
                message = stream.next_message(now())
                message.ClearField("resume_token")
                yield message
            return
        attached = self._attached.setdefault(key, {})
        attached[stream] = "" if creating else terms.nonce
        try:
            with self._streams.serving(stream, movable=movable):
                async with aclosing(self._streams.messages(stream)) as messages:
                    first = await anext(messages)
                    if creating:
                        await committer.change(leases.creation(key, terms, time.time()))
                        attached[stream] = terms.nonce
                        self._end_replaced(key)  # another may have been made meanwhile
                    first.expire_time.CopyFrom(timestamp(time.time() + terms.seconds))
                    yield first
                    del first
                    async for message in messages:
                        yield message
                        del message
        finally:
            if attached.pop(stream) and not attached:
                committer.submit(Write([leases.detachment(key, terms, time.time())]))
            if not attached:
                del self._attached[key]

    async def cancel(
        self, access: Access, request: v1.CancelSubscriptionRequest
    ) -> v1.CancelSubscriptionResponse:
        meant = self._meant(request)
        response = v1.CancelSubscriptionResponse()
        changes = []
        for target in listed(request.targets):
            if meant is None:
                result = v1.RESULT_DENIED
            elif target[0] == USER:
                _, result = access.admit(target[1], time.time())
            elif access.decide(target, time.time()).allowed:
                result = v1.RESULT_OK
            else:
                result = v1.RESULT_DENIED
            if meant is not None and result == v1.RESULT_OK:
                holds = self._leases.holds
                keys = [key for key in meant if holds(key, meant[key], target) == v1.RESULT_OK]
                changes += [leases.cancellation(key, target) for key in keys]
                result = v1.RESULT_OK if keys else v1.RESULT_NOT_SUBSCRIBED
            response.outcomes.append(outcome(target, result))
        await self._runtime.committer.change(changes)
        return response

    def upkeep(self, now: float, *, leading: bool) -> list[Change]:
        """Renew the leases of our streams, and delete those that were abandoned."""
        changes = []
        for key in self._attached:
            terms = self._terms(key)
            if terms and self._leases.expiry(key) < now + terms.seconds + terms.renewal:
                changes.append(leases.renewal(key, terms, now))
        # Where another process may hold the stream, its renewal may be a little late.
        limit = now - (10 if self._runtime.committer.shared else 0)
        expired = self._leases.expired(limit) if leading else []
        return changes + [leases.deletion(key) for key in expired if key not in self._attached]

    async def _open(
        self, access: Access, request: v1.SubscribeRequest, key: LeaseKey
    ) -> tuple[SubscriberStream, LeaseTerms | None, bool]:
        """The stream, its lease unless that is gone, and whether the lease is yet to be stored."""
        state = self._state
        cursor = Cursor.unpack(request.resume_token) if request.resume_token else None
        fork = cursor.fork(state.records.of("epoch", "")) if cursor else None
        terms = self._terms(key)
        if cursor and terms and cursor.nonce.hex() != terms.nonce:
            terms = None
        opening = None if request.updates_only else 0

        # A store that was put back may be from before the lease, or from so long ago that the
        # lease has run out in it. A new one shows no more than subscribing anew would.
        if terms is None and (cursor is None or fork is not None):
            targets = self._targets(access, request, listed(request.targets))
            terms = self._new_terms(request, targets.active)
            fresh = Cursor(bytes.fromhex(terms.nonce), terms.start, opening=opening)
            if cursor:
                _skip_to(fresh, terms.start)
            return self._stream(request, targets, fresh), terms, True

        if terms is None:
            cursor = Cursor(b"", state.position)
        else:
            cursor = cursor or Cursor(bytes.fromhex(terms.nonce), 0, opening=opening)
            await self._place(cursor, terms, fork, request)
            if self._terms(key) != terms:  # it has ended while the store was read
                return await self._open(access, request, key)
        wanted = listed(request.targets)
        holds = self._leases.holds
        states = {t: holds(key, terms, t) if terms else v1.RESULT_EXPIRED for t in wanted}
        held = [target for target in wanted if states[target] == v1.RESULT_OK]
        targets = self._targets(access, request, held, cursor.horizon, terms and terms.start)
        if len(held) < len(wanted):
            # Those that are not allowed are told that, and nothing of the lease.
            others = TargetSet(
                access, [t for t in wanted if states[t] != v1.RESULT_OK], time.time()
            )
            refusals = [
                each for each in others.news if isinstance(each, v1.Outcome) and not each.via
            ]
            for each in refusals:
                if (each.kind, each.target) in others.active:
                    each.result = states[each.kind, each.target]
            targets.news.extendleft(reversed(refusals))
        return self._stream(request, targets, cursor), terms, False

    async def _place(
        self, cursor: Cursor, terms: LeaseTerms, fork: int | None, request: v1.SubscribeRequest
    ) -> None:
        """Move a cursor to where the log can be replayed from, with a gap if that skips any."""
        state = self._state
        if fork is not None or cursor.horizon > state.position:
            cursor.urgent = cursor.owed_from = 0
            cursor.through = min(cursor.through, state.position if fork is None else fork)
            _skip_to(cursor, cursor.through)
        cursor.through = max(cursor.through, terms.start)
        start = await self._streams.replayable_from(cursor.through)
        # Version 1 of the store did not keep who had left an alias or group.
        has_sets = request.targets.groups or request.targets.functional_aliases
        lacks_members = has_sets and start < state.records.position("migrated")
        # Also if the log has nothing for that time: else a gap would tell that somebody reported.
        window = self._runtime.config.subscriptions.replay_window
        is_stale = cursor.issue_time and time.time() - cursor.issue_time > window
        if start > cursor.through or lacks_members or is_stale:
            _skip_to(cursor, start)

    def _targets(
        self,
        access: Access,
        request: v1.SubscribeRequest,
        targets: Iterable[Target],
        position: int | None = None,
        owned_since: int | None = None,
    ) -> TargetSet:
        return TargetSet(
            access,
            targets,
            time.time(),
            position=position,
            owned_since=owned_since,
            for_gateway=request.HasField("gateway_options"),
        )

    def _stream(
        self, request: v1.SubscribeRequest, targets: TargetSet, cursor: Cursor
    ) -> SubscriberStream:
        options = StreamOptions(
            max_backlog=self._runtime.config.subscriptions.max_backlog,
            interval=seconds(request.interval),
            updates_only=request.updates_only,
            with_positions=request.gateway_options.with_positions,
            token_step=self._runtime.config.heartbeat if targets.for_gateway else 0,
        )
        return SubscriberStream(targets, cursor, options, time.time())

    def _new_terms(self, request: v1.SubscribeRequest, targets: Iterable[Target]) -> LeaseTerms:
        settings = self._runtime.config.subscriptions
        return LeaseTerms(
            nonce=secrets.token_hex(8),
            start=self._state.position,
            seconds=min(seconds(request.lease_duration) or settings.lease, settings.max_lease),
            targets=[leases.name_of(target) for target in targets],
        )

    def _meant(self, request: v1.CancelSubscriptionRequest) -> dict[LeaseKey, LeaseTerms] | None:
        """The active leases that a cancel means. None if a partner means a third system's."""
        requester = request.requester
        user = request.subscriber
        system = request.subscriber_system
        if not (user or system):
            user = requester.user
            system = requester.system
        if requester.system and system not in ("", requester.system):
            return None
        # One of our own users need not know which partner a foreign subscriber belongs to.
        is_local = self._state.directory.is_local
        anywhere = user and not (requester.system or system or is_local(user))
        meant = {}
        for key in self._leases.of_user(user):
            named = request.subscription_id in ("", key.subscription_id)
            if named and (anywhere or key.system == system) and (terms := self._terms(key)):
                meant[key] = terms
        return meant

    def _terms(self, key: LeaseKey) -> LeaseTerms | None:
        """None unless the lease is active."""
        attached = any(self._attached.get(key, {}).values())
        active = attached or self._leases.expiry(key) > time.time()
        return self._leases.terms(key) if active else None

    def _lease_changed(self, subject: str, name: str, _position: int) -> None:
        key = LeaseKey.parse(subject)
        if name == "terms":
            self._end_replaced(key)
        elif (target := leases.target_named(name)) and self._state.records.value(
            "lease", subject, name
        ):
            for stream in self._attached.get(key, ()):
                stream.end([target], v1.RESULT_CANCELLED, time.time())

    def _end_replaced(self, key: LeaseKey) -> None:
        terms = self._leases.terms(key)
        for stream, nonce in self._attached.get(key, {}).items():
            if nonce and not (terms and terms.nonce == nonce):
                stream.end(stream.targets.active, v1.RESULT_EXPIRED, time.time())


def _skip_to(cursor: Cursor, position: int) -> None:
    """Each user gets a gap, their radio states and their latest position."""
    if cursor.gap_from is None:
        cursor.gap_from = cursor.horizon
    cursor.opening = 0
    cursor.through = position
