"""Asking where users are now (TS 23.280 10.9.2.3, 10.9.3.2, 10.9.3.6.2, 10.9.3.8.1)."""

import time
from collections.abc import AsyncGenerator, Iterable
from dataclasses import dataclass, field

from mcgw import v1
from mcgw.lms.delivery.messages import MessageWriter
from mcgw.lms.delivery.queue import Way
from mcgw.lms.delivery.targets import HIDDEN, TargetSet
from mcgw.lms.radios.query import Question, radio_id
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import fix_of
from mcgw.model.flows import ALIAS, USER, ResultCode, Target, outcome, target_of

#: If a user's radios differ, the first of these that any gave is the user's result.
_PRECEDENCE = (v1.RESULT_OK, v1.RESULT_REFUSED, v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE)
_BYTES_A_MESSAGE = 512 << 10


@dataclass(slots=True)
class Poll:
    """The answers of one user's radios."""

    #: How many are still to come.
    owed: int
    #: By UE label.
    results: dict[str, ResultCode] = field(default_factory=dict)

    def hear(self, label: str, result: ResultCode) -> None:
        self.results[label] = result
        self.owed -= 1

    @property
    def result(self) -> ResultCode:
        said = self.results.values()
        return next((each for each in _PRECEDENCE if each in said), v1.RESULT_UNREACHABLE)


def queries_for(
    targets: TargetSet, radios: RadioRegistry, user: str, hint: v1.QueryHint | None = None
) -> list[v1.LocationQuery]:
    vias = [via for (_, via), told in targets.ways[user].items() if via and told != HIDDEN]
    alias = next((name for kind, name in vias if kind == ALIAS), "")
    labels = radios.connected(user)
    if hint:
        alias = alias or (hint.via if hint.via_kind == ALIAS else "")
        if hint.emergency_only:
            in_emergency = targets.access.state.radios.in_emergency
            labels = [label for label in labels if in_emergency(user, label)]
    requester = targets.access.requester
    return [
        v1.LocationQuery(radio=radio_id((user, label)), requester=requester, functional_alias=alias)
        for label in labels
    ]


class Locating:
    """One call. Its messages are SubscribeResponses, whose fields the caller's type shares."""

    def __init__(
        self,
        runtime: LmsRuntime,
        radios: RadioRegistry,
        access: Access,
        targets: Iterable[Target],
        options: v1.GatewayOptions | None = None,
    ) -> None:
        self._runtime = runtime
        self._state = runtime.state
        self._radios = radios
        self._options = options or v1.GatewayOptions()
        self._targets = TargetSet(
            access,
            targets,
            time.time(),
            for_gateway=options is not None,
            asked_through={hint.user: (hint.via_kind, hint.via) for hint in self._options.hints},
        )
        active = self._targets.active
        self._writers: list[MessageWriter] = []
        #: The last transition that the caller knows of, for each radio of the users who are asked.
        self._stated_at = self._state.position
        #: Each way in which a user was asked for is owed an outcome, even if it ends meanwhile.
        self._ways: dict[str, list[Way]] = {}
        self._unsettled_members = dict.fromkeys(self._targets.sets, 0)
        for user, ways in self._targets.ways.items():
            if visible := [way for way, told in ways.items() if told != HIDDEN]:
                self._ways[user] = visible
            for _, via in visible:
                if via:
                    self._unsettled_members[via] += 1
        for each in self._targets.news:  # those that go on are told when they are settled
            if isinstance(each, v1.Person) or not (each.via or target_of(each) in active):
                self._writer().add_news([each])
        for target in [target for target, count in self._unsettled_members.items() if not count]:
            self._writer().add_news([outcome(target, v1.RESULT_OK)])

    def last_known(self) -> list[v1.SubscribeResponse]:
        position = self._state.position
        for user in self._ways:
            writer = self._writer()
            before = len(writer.message.reports)
            writer.add_states(user, position)
            for fix in self._state.radios.last_known(user, position):
                writer.add_last_known(fix)
            found = len(writer.message.reports) > before
            self._settle(user, v1.RESULT_OK if found else v1.RESULT_NO_FIX)
        return self._flush()

    async def ask(self, timeout: float) -> AsyncGenerator[v1.SubscribeResponse, None]:
        until = time.monotonic() + timeout
        with Question(self._runtime, self._radios) as question:
            polls = self._begin(question)
            while True:
                for message in self._flush():
                    yield message
                if not polls:
                    return
                answers, lost = await question.next(until)
                heard = [(e.radio.user, e.radio.ue_label, e.result, e.report) for e in answers]
                heard += [(user, label, v1.RESULT_UNREACHABLE, None) for user, label in lost]
                for user, label, result, report in heard:
                    self._catch_up(user)
                    if result == v1.RESULT_OK:
                        self._writer().add_report(fix_of(self._state.position + 1, report))
                    polls[user].hear(label, result)
                    if not polls[user].owed:
                        self._finish(user, polls.pop(user))

    def _begin(self, question: Question) -> dict[str, Poll]:
        """Ask the radios. Radio states go at once, since an answer may take seconds."""
        targets = self._targets
        hints = {hint.user: hint for hint in self._options.hints}
        polls = {}
        queries = []
        for user, ways in self._ways.items():
            if self._options.defer_linked_users and len(self._state.directory.ids_of(user)) > 1:
                self._settle(user, v1.RESULT_PENDING)
                continue
            if user in self._state.radios.statuses:
                self._writer().add_states(user, self._state.position)
            own = []
            if user in targets.shown:
                own = queries_for(targets, self._radios, user, hints.get(ways[0][0]))
            if own:
                polls[user] = Poll(len(own))
                queries += own
            else:
                self._finish(user, Poll(0))
        question.ask(queries)
        return polls

    def _catch_up(self, user: str) -> None:
        """The directory and the rules may have changed while the radio took its time."""
        directory = self._state.directory
        targets = self._targets
        now = time.time()
        for denied in targets.decide_sets(now):
            targets.end(denied, v1.RESULT_DENIED, now)
        for way in self._ways[user]:
            name, via = way
            if not (user in directory.members(via) if via else directory.main(name) == user):
                targets.close(user, way, v1.RESULT_LEFT, now)
        news = targets.refresh(user, now)
        if people := [each for each in news if isinstance(each, v1.Person)]:
            self._writer().add_news(people)

    def _finish(self, user: str, poll: Poll) -> None:
        """A stored position stands in where none came, and for an emergency that did not answer."""
        radios = self._state.radios
        position = self._state.position
        writer = self._writer()
        statuses = radios.statuses_of(user)
        if any(each.after(self._stated_at) for each in statuses.values()):
            writer.add_states(user, position, self._stated_at)
        silent = poll.result in (v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE)
        for fix in radios.last_known(user, position) if silent or statuses else ():
            answered = poll.results.get(fix.label) in (v1.RESULT_OK, v1.RESULT_REFUSED)
            if silent or (fix.emergency and poll.result == v1.RESULT_OK and not answered):
                writer.add_last_known(fix)
        self._settle(user, poll.result)

    def _settle(self, user: str, result: ResultCode) -> None:
        """Into the message that has the user's last reports."""
        writer = self._writers[-1] if self._writers else self._writer()
        standing = self._targets.ways.get(user, {})
        for way in self._ways[user]:
            name, via = way
            told = standing.get(way, HIDDEN)
            if told == v1.RESULT_OK:
                told = result
            elif told == HIDDEN:
                left = via and user not in self._state.directory.members(via)
                told = v1.RESULT_LEFT if left else v1.RESULT_DENIED
            writer.add_news([outcome((USER, name), told, via)])
            if via:
                self._unsettled_members[via] -= 1
                if not self._unsettled_members[via]:
                    writer.add_news([outcome(via, v1.RESULT_OK)])

    def _writer(self) -> MessageWriter:
        if not self._writers or self._writers[-1].size >= _BYTES_A_MESSAGE:
            self._writers.append(MessageWriter(self._targets, time.time()))
        return self._writers[-1]

    def _flush(self) -> list[v1.SubscribeResponse]:
        messages = [writer.finish() for writer in self._writers if writer.size]
        self._writers = []
        return messages
