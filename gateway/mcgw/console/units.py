"""Keeping the true picture current: who our users are, and subscriptions that cover them all."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress

from mcgw import v1
from mcgw.console import upstream
from mcgw.console.config import ConsoleConfig
from mcgw.console.picture import MAX_OWN_USERS, Picture
from mcgw.model.errors import CallError
from mcgw.model.flows import (
    CANCEL_SUBSCRIPTION,
    NON_TERMINAL,
    SUBSCRIBE,
    USER,
    Target,
    answer,
    as_targets,
    listed,
    target_of,
)
from mcgw.model.rules import matches
from mcgw.model.times import duration
from mcgw.transport import logs, process
from mcgw.transport.forward import follow
from mcgw.transport.link import Link

DIRECTORY_SECONDS = 5.0
#: A refused target is asked for again after this long. Each refusal is audited, hence the wait.
REFUSED_SECONDS = 60.0
MAX_TARGETS = 5000
#: Users who appear one by one each get a stream; past this many, the small ones are joined.
MAX_STREAMS = 16

TICK_SECONDS = 1.0
_INTERVAL, _LEASE = duration(1), duration(30)
_WORTH_RETRYING = {v1.RESULT_EXPIRED, v1.RESULT_NOT_SUBSCRIBED, v1.RESULT_UNAVAILABLE}

Sink = Callable[[v1.SubscribeResponse], None]


class _Stream:
    """One subscription, until each of its targets has ended."""

    def __init__(self, lms: Link, request: v1.SubscribeRequest, sink: Sink) -> None:
        self.living = set(listed(request.targets))
        self.answered = False
        self.failure: CallError | None = None
        self._lms, self._request, self._sink = lms, request, sink
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        try:
            async with aclosing(follow(self._lms, self._request, strict=True)) as messages:
                async for message in messages:
                    self.answered = True
                    for outcome in message.outcomes:
                        if not outcome.via and outcome.result not in NON_TERMINAL:
                            self.living.discard(target_of(outcome))
                    self._sink(message)
        except CallError as error:
            self.failure = error
            self._sink(self._last_word())

    def _last_word(self) -> v1.SubscribeResponse:
        """The next stream begins afresh: it will not tell of an emergency that ends before then."""
        message: v1.SubscribeResponse = answer(SUBSCRIBE, self.living, v1.RESULT_INTERRUPTED)
        if not self.answered:
            return message
        for kind, name in self.living:
            gap = message.gaps.add(reason=v1.GAP_REASON_REPLAY_WINDOW)
            if kind == USER:
                gap.user = name
            else:
                gap.via_kind = kind
                gap.via = name
        return message

    async def close(self) -> None:
        """Give up the lease too. If that fails, it soon lapses."""
        await process.cancel(self.task)
        if self.living and self.answered:
            request = v1.CancelSubscriptionRequest(
                requester=self._request.requester,
                targets=as_targets(self.living),
                subscription_id=self._request.subscription_id,
            )
            with suppress(CallError):
                async for _ in self._lms.call(CANCEL_SUBSCRIPTION, request, timeout=2):
                    pass


class Coverage:
    """As many subscriptions as it takes to follow a growing set of targets as one requester."""

    def __init__(self, lms: Link, requester: str, sink: Sink) -> None:
        #: Why the last subscription failed as a whole, until one succeeds.
        self.failure: CallError | None = None
        self._lms, self._requester, self._sink = lms, requester, sink
        self._streams: list[_Stream] = []
        self._not_before: dict[Target, float] = {}

    async def cover(self, wanted: Sequence[Target]) -> None:
        now = time.monotonic()
        for stream in [each for each in self._streams if each.task.done()]:
            self._streams.remove(stream)
            stream.task.result()
            self.failure = stream.failure
            if stream.failure and stream.failure.code != "UNAVAILABLE":
                self._not_before |= dict.fromkeys(stream.living, now + DIRECTORY_SECONDS)
        covered = set[Target]().union(*(stream.living for stream in self._streams))
        if self.failure and covered.issuperset(wanted) and all(s.answered for s in self._streams):
            self.failure = None
        missing = [t for t in wanted if t not in covered and self._not_before.get(t, 0) <= now]
        for start in range(0, len(missing), MAX_TARGETS):
            self._streams.append(self._open(missing[start : start + MAX_TARGETS]))
        if len(self._streams) > MAX_STREAMS:
            await self._join_smallest()

    async def close(self) -> None:
        await asyncio.gather(*(stream.close() for stream in self._streams))

    def _open(self, targets: Sequence[Target]) -> _Stream:
        request = v1.SubscribeRequest(
            requester=v1.Requester(user=self._requester),
            targets=as_targets(targets),
            interval=_INTERVAL,
            subscription_id=f"console-{secrets.token_urlsafe(9)}",
            lease_duration=_LEASE,
        )
        return _Stream(self._lms, request, self._take)

    def _take(self, message: v1.SubscribeResponse) -> None:
        for outcome in message.outcomes:
            if not outcome.via and outcome.result not in NON_TERMINAL:
                wait = DIRECTORY_SECONDS if outcome.result in _WORTH_RETRYING else REFUSED_SECONDS
                self._not_before[target_of(outcome)] = time.monotonic() + wait
        self._sink(message)

    async def _join_smallest(self) -> None:
        """The new stream runs before the old ones end, so that no report falls between them."""
        old: list[_Stream] = []
        targets: list[Target] = []
        for stream in sorted(self._streams, key=lambda each: len(each.living)):
            if len(targets) + len(stream.living) <= MAX_TARGETS:
                old.append(stream)
                targets += stream.living
        joined = self._open(targets)
        self._streams.append(joined)
        while not (joined.answered or joined.task.done()):
            await asyncio.sleep(0.05)
        await asyncio.sleep(TICK_SECONDS)
        await asyncio.gather(*(stream.close() for stream in old))
        self._streams = [stream for stream in self._streams if stream not in old]


class Units:
    """Our users and the partners' units, both from our own LMS."""

    def __init__(self, config: ConsoleConfig, lms: Link) -> None:
        self.picture = Picture()
        #: Our users that are followed, in the order of their discovery. It only grows.
        self.roster: list[str] = []
        #: How many more there are than the console can show.
        self.left_out = 0
        self._config, self._lms = config, lms
        self._own = Coverage(lms, "", self._take_own)
        self._partners = Coverage(lms, config.requester or "", self._take_partners)
        self._directory_failure: CallError | None = None
        self._directory_due = 0.0

    @property
    def problem(self) -> str:
        """What is wrong between the console and the LMS, if anything."""
        failure = self._directory_failure or self._own.failure
        return upstream.in_words(failure) if failure else ""

    @property
    def partners_problem(self) -> str:
        failure = self._partners.failure
        return upstream.in_words(failure) if failure and not self.problem else ""

    async def run(self) -> None:
        partner_units = listed(self._config.partner_units.targets)
        try:
            while True:
                if time.monotonic() >= self._directory_due or self._directory_failure:
                    await self._read_directory()
                    self.picture.forget_leavers(time.time())
                await self._own.cover([(USER, user) for user in self.roster])
                await self._partners.cover(partner_units)
                await asyncio.sleep(TICK_SECONDS)
        finally:
            await asyncio.gather(self._own.close(), self._partners.close())

    def _take_own(self, message: v1.SubscribeResponse) -> None:
        self.picture.apply(message, own=True, now=time.time())
        if message.outcomes and message.outcomes[0].result == v1.RESULT_INTERRUPTED:
            self._directory_due = 0.0  # find out at once what is wrong

    def _take_partners(self, message: v1.SubscribeResponse) -> None:
        self.picture.apply(message, own=False, now=time.time())

    async def _read_directory(self) -> None:
        known, found = set(self.roster), list[str]()
        request = v1.ListUsersRequest(page_size=5000)
        try:
            while True:
                page = await upstream.ask(upstream.directory(self._lms).ListUsers, request)
                found += (e.user for e in page.users if e.user not in known and self._shows(e.user))
                request.page_token = page.next_page_token
                if not request.page_token:
                    break
        except CallError as error:
            logs.recurring("lms failed", error.reason, code=error.code, reason=error.reason)
            self._directory_failure = error
            return
        room = MAX_OWN_USERS - len(self.roster)
        self.roster += found[:room]
        self.left_out = len(found[room:])
        self._directory_failure = None
        self._directory_due = time.monotonic() + DIRECTORY_SECONDS

    def _shows(self, user: str) -> bool:
        return any(matches(pattern, user) for pattern in self._config.own_units)
