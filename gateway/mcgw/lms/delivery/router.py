"""Hands each entry of the log to the feeds that it concerns, live or in a replay."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from mcgw import v1
from mcgw.lms.delivery.stream import SubscriberStream
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.directory import SET_KINDS
from mcgw.lms.storage import entries as log
from mcgw.lms.storage.entries import Change, Fix, LogEntry, StoreError
from mcgw.lms.storage.store import Store
from mcgw.model.flows import ALIAS, USER, Kind, ResultCode, Target, outcome

_KINDS = {word: kind for kind, word in SET_KINDS.items()}


class Router:
    def __init__(self, runtime: LmsRuntime) -> None:
        self._runtime = runtime
        self.feeds: set[SubscriberStream] = set()
        self._by_user: dict[str, list[SubscriberStream]] = {}
        self._by_set: dict[Target, set[SubscriberStream]] = {}
        self._by_requester: dict[str, set[SubscriberStream]] = {}
        self._behind: list[SubscriberStream] = []
        self._wanted = asyncio.Event()
        #: For each running replay, the entries that came since it began.
        self._tails: dict[object, deque[LogEntry]] = {}
        runtime.on_entry = self._route
        runtime.on_policy.add(self._judge_all)
        runtime.committer.on_health = self._judge_all
        runtime.directory.on_ids = self._ids_changed
        runtime.records.listen("restriction", self._restriction_changed)
        for kind, word in SET_KINDS.items():
            runtime.records.listen(word, partial(self._member_changed, kind))

    @contextmanager
    def serving(self, feed: SubscriberStream) -> Iterator[None]:
        sets = feed.audience.sets
        position = self._runtime.committer.position
        requester = feed.audience.access.requester.user
        self.feeds.add(feed)
        self._by_requester.setdefault(requester, set()).add(feed)
        for user in feed.audience.ways:
            self._by_user.setdefault(user, []).append(feed)
        for target in sets:
            self._by_set.setdefault(target, set()).add(feed)
        if feed.seen > position:  # the store is older than the token: it was put back from a copy
            feed.skip_to(position)
        feed.live = feed.seen == position
        if self._runtime.committer.failing:
            self._judge_feed(feed)
        try:
            yield
        finally:
            self.feeds.discard(feed)
            self._by_requester[requester].discard(feed)
            if not self._by_requester[requester]:
                del self._by_requester[requester]
            feed.replaying = False
            for user in feed.audience.ways:
                self._forget(feed, user)
            for target in sets:
                self._by_set[target].discard(feed)
                if not self._by_set[target]:
                    del self._by_set[target]

    async def messages(self, feed: SubscriberStream) -> AsyncGenerator[v1.SubscribeResponse, None]:
        """Until every target has ended. An empty message now and then moves the token on."""
        beat = 0.0
        while not feed.finished:
            if feed.needs_replay:
                feed.replaying = True
                self._behind.append(feed)
                self._wanted.set()
            await feed.wait(beat)
            message = feed.next_message()
            if message.reports or message.outcomes or message.gaps or time.monotonic() >= beat:
                yield message
                beat = time.monotonic() + self._runtime.config.heartbeat

    def end(self, feed: SubscriberStream, targets: Iterable[Target], result: ResultCode) -> None:
        for target in list(targets):
            for user in feed.audience.end(target, result):
                if user not in feed.audience.ways:
                    self._forget(feed, user)
        feed.wake()

    async def replay(self) -> None:
        """A chore. One pass over the log serves all the feeds that wait for one."""
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            feeds = self._behind
            self._behind = []
            key = object()
            try:
                await self._pass(feeds, self._tails.setdefault(key, deque()))
            except StoreError as error:
                for feed in feeds:
                    feed.failure = StoreError(error.why)
                    feed.wake()
            finally:
                del self._tails[key]

    async def _pass(self, waiting: list[SubscriberStream], tail: deque[LogEntry]) -> None:
        runtime = self._runtime
        committer = self._runtime.committer
        feeds = {feed for feed in waiting if feed.replaying}
        head = position = committer.position
        if feeds and (window := runtime.config.subscriptions.replay_window):
            horizon = await committer.read(Store.position_at, time.time() - window)
            position = max(horizon, runtime.positions.floor, min(feed.seen for feed in feeds))
        position = min(position, head)
        while True:
            for feed in feeds:
                if feed.seen < position:
                    feed.skip_to(position)
            entries = await committer.read(Store.read, position) if position < head else []
            if entries and entries[0].first <= position + 1:
                for entry in entries:
                    if entry.last <= head and feeds:
                        self._replay_entry(entry, feeds)
                        await asyncio.sleep(0)
                position = min(entries[-1].last, head)
                for feed in feeds:
                    feed.seen = max(feed.seen, position)
            elif position < head:  # retention has just taken it
                position = min(entries[0].first - 1, head) if entries else head
            else:
                break
            if not (feeds := {feed for feed in feeds if feed.replaying}):
                return
        while tail and feeds:
            for _ in range(len(tail) // 2 + 20):
                if tail:
                    self._replay_entry(tail.popleft(), feeds)
            if tail:
                await asyncio.sleep(0)
        for feed in feeds:
            feed.end_replay(committer.position, live=True)

    def _replay_entry(self, entry: LogEntry, feeds: set[SubscriberStream]) -> None:
        """Takes out of `feeds` each that becomes full."""
        if entry.kind == log.REPORTS:
            reports = v1.ReportBatch.FromString(entry.data).reports
            for position, report in enumerate(reports, entry.first):
                for feed in self._by_user.get(user := report.user, ()):
                    if feed in feeds and position > max(feed.seen, feed.audience.since(user)):
                        feed.offer(log.fix_of(position, report))
                        if not feed.replaying:
                            feeds.remove(feed)
        elif entry.kind == log.CHANGES:
            for position, change in enumerate(log.changes_in(entry), entry.first):
                if change.kind in _KINDS:
                    via = (_KINDS[change.kind], change.subject)
                    for feed in feeds.intersection(self._by_set.get(via, ())):
                        if position > feed.seen and via in feed.audience.active:
                            self._replay_membership(feed, via, change, position)
                elif change.kind == "restriction" and change.value is None:
                    for feed in feeds.intersection(self._by_user.get(change.subject, ())):
                        names = feed.audience.access.restriction_names()
                        if position > feed.seen and (change.alone or change.name in names):
                            feed.greet(change.subject, position, replayed=False)

    def _replay_membership(
        self, feed: SubscriberStream, via: Target, change: Change, position: int
    ) -> None:
        audience = feed.audience
        user = change.name
        if user not in self._runtime.directory.members(via):
            if audience.access.admit(user)[1] == v1.RESULT_OK:
                audience.news.append(outcome((USER, user), v1.RESULT_LEFT, via))
                if change.value is None and user not in audience.shown:
                    feed.lose(user, via)
        elif user in audience.shown and audience.since(user) == position:
            feed.greet(user, position)
        elif user in audience.shown and audience.since(user) > position and change.value is None:
            feed.lose(user)  # they left and came back: only the present membership is replayed

    def _route(self, entry: LogEntry, fixes: list[Fix]) -> None:
        for tail in self._tails.values():
            tail.append(entry)
        feeds_of = self._by_user.get
        for fix in fixes:
            for feed in feeds_of(fix.user, ()):
                if feed.live:
                    feed.offer(fix)

    def _judge(self, feed: SubscriberStream, user: str, position: int) -> None:
        audience = feed.audience
        followed = user in audience.ways
        shown = user in audience.shown
        audience.judge(user)
        if user not in audience.ways:
            self._forget(feed, user)
        elif not followed:
            self._by_user.setdefault(user, []).append(feed)
        if not shown and feed.live and position:
            feed.greet(user, position)
        if audience.news:
            feed.wake()

    def _judge_feed(self, feed: SubscriberStream, position: int = 0) -> None:
        audience = feed.audience
        denied = [target for target in audience.sets if not audience.access.allows(target)]
        self.end(feed, denied, v1.RESULT_DENIED)
        failing = self._runtime.committer.failing
        if failing and self._runtime.committer.shared and feed.movable:
            feed.failure = StoreError("")
            feed.wake()
            return
        audience.interrupt(failing)
        for user in {**audience.ways, **audience.members()}:
            self._judge(feed, user, position)

    def _judge_all(self) -> None:
        for feed in self.feeds:
            self._judge_feed(feed)

    def _restriction_changed(self, user: str, _name: str, position: int) -> None:
        for each in self._runtime.directory.ids_of(user):
            self._user_changed(each, position)

    def _user_changed(self, user: str, position: int) -> None:
        for feed in list(self._by_user.get(user, ())):
            self._judge(feed, user, position)

    def _ids_changed(self, names: set[str], position: int) -> None:
        for name in names:
            self._user_changed(name, position)
            for via in self._runtime.directory.sets_of(name):
                for feed in self._by_set.get(via, ()):
                    self._judge(feed, name, position)
            for feed in self._by_requester.get(name, ()):
                self._judge_feed(feed, position)

    def _member_changed(self, kind: Kind, name: str, user: str, position: int) -> None:
        for feed in self._by_set.get((kind, name), ()):
            self._judge(feed, user, position)
        if kind == ALIAS:  # restrictions follow the holders of an alias (10.9.2.19 note 3)
            for feed in self.feeds:
                if feed.audience.access.own_user == user:
                    stated = self._runtime.records.all("restriction")
                    ids_of = self._runtime.directory.ids_of
                    restricting = {each for other in stated for each in ids_of(other)}
                    for other in restricting & feed.audience.ways.keys():
                        self._judge(feed, other, position)

    def _forget(self, feed: SubscriberStream, user: str) -> None:
        feeds = self._by_user.get(user, [])
        if feed in feeds:
            feeds.remove(feed)
            if not feeds:
                del self._by_user[user]
