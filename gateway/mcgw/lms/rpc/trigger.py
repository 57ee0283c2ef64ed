"""Client-triggered reporting by criteria (TS 23.280 10.9.2.4, 10.9.3.3, 10.9.3.8.2)."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing

from mcgw import v1
from mcgw.lms.delivery.cursor import Cursor
from mcgw.lms.delivery.selection import Selection
from mcgw.lms.delivery.stream import StreamOptions, SubscriberStream
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.radios.effective_config import tagged, to_text
from mcgw.lms.radios.query import Question
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.rpc.locate import Poll, queries_for
from mcgw.lms.rpc.streams import Streams
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import Change, Write
from mcgw.model.flows import USER, ResultCode, has_news, listed, outcome
from mcgw.model.times import seconds
from mcgw.transport.fanout import Merge

#: What some users' radios answered, by main ID.
_Answers = dict[str, ResultCode]
#: With `immediate`, RESULT_OK waits this long for a radio's answer, which may say otherwise.
_HOLD_SECONDS = 1.0


class Triggering:
    """One call with criteria. They are in force for as long as its stream is open."""

    def __init__(
        self,
        runtime: LmsRuntime,
        radios: RadioRegistry,
        access: Access,
        request: v1.TriggerReportingRequest,
        timeout: float,
    ) -> None:
        """`timeout` is how long a radio has to answer."""
        self._runtime = runtime
        self._radios = radios
        self._access = access
        self._request = request
        self._timeout = timeout
        #: The users whose radios have the criteria.
        self._configured: set[str] = set()
        #: With `immediate`: the users whose radios have not answered yet, or gave no position.
        self._unanswered: _Answers = {}

    async def stream(self, streams: Streams) -> AsyncGenerator[v1.TriggerReportingResponse, None]:
        runtime = self._runtime
        request = self._request
        self._session = runtime.sessions.open()
        self._criteria = tagged(request.configuration, self._session)
        self._selection = Selection(self._criteria, immediate=request.immediate)
        self._targets = TargetSet(self._access, listed(request.targets), time.time())
        options = StreamOptions(
            max_backlog=runtime.config.subscriptions.max_backlog,
            interval=seconds(request.configuration.min_interval),
            updates_only=True,
            wants=self._selection.wants if self._criteria.HasField("routine_triggers") else None,
        )
        cursor = Cursor(b"", runtime.state.position)
        self._stream = SubscriberStream(self._targets, cursor, options, time.time())
        timer = None
        if length := seconds(request.duration):
            timer = asyncio.get_running_loop().call_later(length, self._expire)
        runtime.records.listen("original", self._original_changed)
        runtime.policy_changed.add(self._check_room)
        try:
            with streams.serving(self._stream):
                async with aclosing(Merge[v1.SubscribeResponse | _Answers]()) as merge:
                    merge.add("", streams.messages(self._stream))
                    while not merge.finished:
                        entry = await merge.next()
                        if entry and (response := await self._take(entry[1], merge)) is not None:
                            yield response
        finally:
            runtime.records.stop_listening("original", self._original_changed)
            runtime.policy_changed.discard(self._check_room)
            if timer:
                timer.cancel()
            runtime.committer.submit(Write(self._changes(self._configured, None)))
            runtime.sessions.close(self._session)

    def _expire(self) -> None:
        self._stream.end(self._targets.active, v1.RESULT_EXPIRED, time.time())

    def _original_changed(self, user: str, _name: str, _position: int) -> None:
        self._check_room({user})

    def _check_room(self, users: set[str] | None = None) -> None:
        """A radio's original configuration comes first, and may have grown."""
        for user in sorted(self._configured if users is None else self._configured & users):
            if self._radios.is_left_out(user, self._session):
                self._stream.end_user(user, v1.RESULT_OVER_LIMIT, time.time())

    async def _take(
        self, item: v1.SubscribeResponse | _Answers, merge: "Merge[v1.SubscribeResponse | _Answers]"
    ) -> v1.TriggerReportingResponse | None:
        if isinstance(item, dict):
            outcomes = self._hear(item)
            return v1.TriggerReportingResponse(outcomes=outcomes) if outcomes else None
        main = self._runtime.directory.main
        joined: set[str] = set()
        refused: set[str] = set()
        if item.outcomes:
            joined, refused = await self._follow_targets()
            if self._request.immediate and joined:
                self._unanswered |= dict.fromkeys(joined, v1.RESULT_PENDING)
                merge.add(self._runtime.sessions.new_name(), self._poll(joined))
        response = v1.TriggerReportingResponse(
            reports=filter(self._selection.trim, item.reports),
            gaps=item.gaps,
            radios=item.radios,
        )
        # These get their result with their answer.
        untold = refused | (joined & self._unanswered.keys())
        for each in item.outcomes:
            if each.result == v1.RESULT_OK and each.kind == USER:
                if main(each.target) in untold:
                    continue
                each.result = self._unanswered.get(main(each.target), v1.RESULT_OK)
            response.outcomes.append(each)
        if self._unanswered:
            reported = {main(report.user): v1.RESULT_OK for report in response.reports}
            response.outcomes.extend(self._hear(reported))
        return response if has_news(response) or not has_news(item) else None

    def _hear(self, answers: _Answers) -> list[v1.Outcome]:
        outcomes = []
        for user, result in answers.items():
            if self._unanswered.get(user, v1.RESULT_OK) == result or user not in self._configured:
                continue
            self._unanswered[user] = result
            if result == v1.RESULT_OK:
                del self._unanswered[user]
            for (name, via), told in self._targets.ways.get(user, {}).items():
                if told == v1.RESULT_OK:
                    outcomes.append(outcome((USER, name), result, via))
        return outcomes

    async def _follow_targets(self) -> tuple[set[str], set[str]]:
        """10.9.3.8.2 notes 1 to 3: the criteria come and go with the alias.

        Returns the users who have got them, and those whose radios have no room for them.
        """
        records = self._runtime.records
        before = self._configured
        shown = set(self._targets.shown)
        refused = {u for u in shown - before if not self._radios.has_room(u, self._criteria)}
        self._configured = shown - refused
        # After an outage, another process may have taken ours for dead and cleared them away.
        lacking = [u for u in self._configured if self._session not in records.of("trigger", u)]
        changes = self._changes(lacking, to_text(self._criteria))
        await self._runtime.committer.change(changes + self._changes(before - shown, None))
        # Another caller may have taken the room meanwhile.
        refused |= {user for user in lacking if self._radios.is_left_out(user, self._session)}
        for user in sorted(refused):
            self._stream.end_user(user, v1.RESULT_OVER_LIMIT, time.time())
        for user in before - shown:
            self._unanswered.pop(user, None)
        return (self._configured - before - refused) & self._targets.shown.keys(), refused

    async def _poll(self, users: set[str]) -> AsyncGenerator[_Answers, None]:
        """The positions themselves come through the log, as all reports do."""
        until = time.monotonic() + self._timeout
        hold_until = time.monotonic() + _HOLD_SECONDS
        asked = {u: queries_for(self._targets, self._radios, u) for u in users & self._configured}
        polls = {user: Poll(len(queries)) for user, queries in asked.items()}
        with Question(self._runtime, self._radios) as question:
            question.ask(query for queries in asked.values() for query in queries)
            while True:
                if done := {user: poll.result for user, poll in polls.items() if not poll.owed}:
                    polls = {user: poll for user, poll in polls.items() if poll.owed}
                    yield done
                if not polls:
                    return
                if time.monotonic() >= hold_until:
                    hold_until = math.inf
                    yield dict.fromkeys(polls, v1.RESULT_OK)
                answers, lost = await question.next(until)
                for answer in answers:
                    polls[answer.radio.user].hear(answer.radio.ue_label, answer.result)
                for user, label in lost:
                    polls[user].hear(label, v1.RESULT_UNREACHABLE)

    def _changes(self, users: Iterable[str], value: str | None) -> list[Change]:
        return [Change("trigger", user, self._session, value) for user in users]
