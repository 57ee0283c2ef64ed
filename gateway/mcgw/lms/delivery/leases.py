"""Subscriptions as leases (TS 23.280 10.9.2.5 to .9).

A lease has the records `terms` (fixed), `expires` (renewed while a stream is attached anywhere),
and a tombstone for each cancelled target. Tombstones last as long as the lease.
"""

import secrets
import time
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import Any

from mcgw import v1
from mcgw.lms.delivery.cursor import Cursor
from mcgw.lms.delivery.router import Router
from mcgw.lms.delivery.stream import SubscriberStream
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import Change, Write
from mcgw.model.flows import USER, ResultCode, Target, listed, outcome
from mcgw.model.times import seconds, timestamp


def _name(target: Target) -> str:
    return f"{target[0]} {target[1]}"


def _renewal(length: float) -> float:
    """How long after it was written an attached lease's expiry is written again."""
    return min(max(length / 4, 1), 60)


class Leases:
    def __init__(self, runtime: LmsRuntime, router: Router) -> None:
        self._runtime = runtime
        self._router = router
        self._records = runtime.records
        #: This process's streams, by lease, each with the lease's nonce once that is stored.
        self._attached: dict[str, dict[SubscriberStream, str]] = {}
        #: The keys of each user's leases, whatever their system.
        self._by_user: dict[str, set[str]] = {}
        runtime.records.listen("lease", self._changed)

    async def subscribe(
        self, access: Access, request: v1.SubscribeRequest, *, movable: bool
    ) -> AsyncGenerator[v1.SubscribeResponse, None]:
        runtime = self._runtime
        requester = request.requester
        await runtime.committer.catch_up()
        key = f"{requester.system}\n{requester.user}\n{request.subscription_id}"
        cursor = Cursor.unpack(request.resume_token) if request.resume_token else None
        terms = self._terms(key)
        audience = TargetSet(access, listed(request.targets))
        if cursor and terms and cursor.nonce.hex() != terms["nonce"]:
            terms = None
        creating = not (cursor or terms)
        if creating:
            terms = self._new_terms(request, audience.active)
        else:
            audience = self._narrow(audience, key, terms)
        if cursor is None or not terms:
            opening = None if request.updates_only else ""
            cursor = Cursor(bytes.fromhex(terms["nonce"]) if terms else b"", 0, opening=opening)
        cursor.through = max(cursor.through, terms["start"] if terms else 0)
        feed = SubscriberStream(
            audience, cursor, seconds(request.interval), updates_only=request.updates_only
        )
        feed.movable = movable
        if not audience.active:
            while not feed.finished:
                yield v1.SubscribeResponse(outcomes=feed.next_message().outcomes)
            return
        streams = self._attached.setdefault(key, {})
        streams[feed] = "" if creating else terms["nonce"]
        try:
            with self._router.serving(feed):
                async with aclosing(self._router.messages(feed)) as messages:
                    first = await anext(messages)
                    if creating:
                        made = Change("lease", key, "terms", terms, alone=True)
                        await runtime.committer.change([made, _renewed(key, terms, time.time())])
                        streams[feed] = terms["nonce"]
                        self._changed(key, "terms", 0)  # another may have been made meanwhile
                    first.expire_time.CopyFrom(timestamp(time.time() + terms["seconds"]))
                    yield first
                    async for message in messages:
                        yield message
        finally:
            if streams.pop(feed) and not streams:
                lapse = Change("lease", key, "expires", time.time() + terms["seconds"])
                runtime.committer.submit(Write([lapse]))
            if not streams:
                del self._attached[key]

    async def cancel(
        self, access: Access, request: v1.CancelSubscriptionRequest
    ) -> v1.CancelSubscriptionResponse:
        keys = self._meant(request)
        response = v1.CancelSubscriptionResponse()
        changes = []
        for target in listed(request.targets):
            if target[0] == USER:
                result = access.admit(target[1])[1]
            else:
                result = v1.RESULT_OK if access.allows(target) else v1.RESULT_DENIED
            if keys is None:
                result = v1.RESULT_DENIED
            elif result == v1.RESULT_OK:
                holding = [key for key in keys if self._state(key, target) == v1.RESULT_OK]
                changes += [Change("lease", key, _name(target), True) for key in holding]
                result = v1.RESULT_OK if holding else v1.RESULT_NOT_SUBSCRIBED
            response.outcomes.append(outcome(target, result))
        await self._runtime.committer.change(changes)
        return response

    def upkeep(self, now: float, *, leading: bool) -> list[Change]:
        """Renew the leases of our streams, and delete those that were abandoned."""
        changes = []
        for key in self._attached:
            terms = self._terms(key)
            if terms and self._expiry(key) < now + terms["seconds"] + _renewal(terms["seconds"]):
                changes.append(_renewed(key, terms, now))
        # Where another process may hold the stream, its renewal may be a little late.
        limit = now - (10 if self._runtime.committer.shared else 0)
        for key, records in self._records.all("lease").items() if leading else ():
            expires = records.get("expires")
            if (expires is None or expires.value < limit) and key not in self._attached:
                changes.append(Change("lease", key, alone=True))
        return changes

    def _new_terms(self, request: v1.SubscribeRequest, targets: Iterable[Target]) -> Any:
        settings = self._runtime.config.subscriptions
        return {
            "nonce": secrets.token_hex(8),
            "start": self._runtime.committer.position,
            "seconds": min(seconds(request.lease_duration) or settings.lease, settings.max_lease),
            "targets": dict.fromkeys(map(_name, targets), 1),
        }

    def _narrow(self, audience: TargetSet, key: str, terms: Any) -> TargetSet:
        """Leave just the targets that the lease holds. The others are told why not."""
        states = {t: self._state(key, t) if terms else v1.RESULT_EXPIRED for t in audience.active}
        if all(state == v1.RESULT_OK for state in states.values()):
            return audience
        refused = [o for o in audience.news if not o.via and (o.kind, o.target) not in states]
        refused += [outcome(t, state) for t, state in states.items() if state != v1.RESULT_OK]
        held = TargetSet(audience.access, [t for t in states if states[t] == v1.RESULT_OK])
        held.news.extendleft(reversed(refused))
        return held

    def _meant(self, request: v1.CancelSubscriptionRequest) -> list[str] | None:
        """The living leases that a cancel means. None if a partner means a third system's."""
        requester = request.requester
        user = request.subscriber
        system = request.subscriber_system
        if not (user or system):
            user = requester.user
            system = requester.system
        if requester.system and system not in ("", requester.system):
            return None
        # One of our own users need not know which partner a foreign subscriber belongs to.
        anywhere = user and not (
            requester.system or system or self._runtime.directory.is_local(user)
        )
        keys = []
        for key in self._by_user.get(user, ()):
            its_system, _, its_id = key.split("\n")
            if (anywhere or its_system == system) and request.subscription_id in ("", its_id):
                keys.append(key)
        return [key for key in keys if self._terms(key)]

    def _expiry(self, key: str) -> float:
        return self._records.value("lease", key, "expires") or 0.0

    def _terms(self, key: str) -> Any:
        """None unless the lease lives."""
        lives = any(self._attached.get(key, {}).values()) or self._expiry(key) > time.time()
        return self._records.value("lease", key, "terms") if lives else None

    def _state(self, key: str, target: Target) -> ResultCode:
        records = self._records.of("lease", key)
        name = _name(target)
        if name in records:
            return v1.RESULT_CANCELLED
        held = name in records["terms"].value["targets"]
        return v1.RESULT_OK if held else v1.RESULT_NOT_SUBSCRIBED

    def _changed(self, key: str, name: str, _position: int) -> None:
        value = self._records.value("lease", key, name)
        feeds = self._attached.get(key, {})
        if name == "terms":
            user = key.split("\n")[1]
            keys = self._by_user.setdefault(user, set())
            (keys.add if value else keys.discard)(key)
            if not keys:
                del self._by_user[user]
            for feed, nonce in feeds.items():
                if nonce and nonce != (value and value["nonce"]):
                    self._router.end(feed, feed.audience.active, v1.RESULT_EXPIRED)
        elif name != "expires" and value:
            kind, _, target = name.partition(" ")
            for feed in feeds:
                cancelled = (v1.TargetKind.ValueType(int(kind)), target)
                self._router.end(feed, [cancelled], v1.RESULT_CANCELLED)


def _renewed(key: str, terms: Any, now: float) -> Change:
    """So that a lease outlives by its full length a process that is killed."""
    return Change("lease", key, "expires", now + terms["seconds"] + 2 * _renewal(terms["seconds"]))
