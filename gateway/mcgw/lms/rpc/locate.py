"""Asking where users are now (TS 23.280 10.9.2.3, 10.9.3.2, 10.9.3.6.2, 10.9.3.8.1)."""

import time
from collections.abc import AsyncGenerator, Iterable, Iterator
from typing import Any

from mcgw import v1
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.radios.query import Question, radio_id
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.state.access import Access
from mcgw.model.flows import ALIAS, USER, ResultCode, Target, outcome

#: If a user's radios differ, the first of these that any gave is the user's result.
_PRECEDENCE = (v1.RESULT_OK, v1.RESULT_REFUSED, v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE)
_BYTES_A_MESSAGE = 512 << 10


def queries_for(audience: TargetSet, radios: RadioRegistry, user: str) -> list[v1.LocationQuery]:
    vias = [via for _, via in audience.ways[user] if via]
    alias = next((name for kind, name in vias if kind == ALIAS), "")
    requester = audience.access.requester
    return [
        v1.LocationQuery(radio=radio_id((user, label)), requester=requester, functional_alias=alias)
        for label in radios.connected(user)
    ]


class Locating:
    def __init__(
        self, access: Access, radios: RadioRegistry, targets: Iterable[Target], response: Any
    ) -> None:
        """`response` is the class of the messages to make."""
        self._runtime = access.runtime
        self._radios = radios
        self._response = response
        audience = self._audience = TargetSet(access, targets)
        self._ready: list[Any] = []
        self._size = _BYTES_A_MESSAGE
        #: For each user who is being asked: how many radios owe an answer, and what the rest said.
        self._owing: dict[str, int] = {}
        self._said: dict[str, set[ResultCode]] = {}
        #: Each way in which a user was asked for is owed an outcome, even if it ends meanwhile.
        self._ways = {user: list(ways) for user, ways in audience.ways.items()}
        self._members = dict.fromkeys(audience.sets, 0)
        for via in (via for ways in self._ways.values() for _, via in ways if via):
            self._members[via] += 1
        for each in audience.news:
            if not each.via and (each.kind, each.target) not in audience.active:
                self._tell(each)
        for target in [target for target, count in self._members.items() if not count]:
            self._tell(outcome(target, v1.RESULT_OK))

    def last_known(self) -> Iterator[Any]:
        for user in self._ways:
            self._settle(user, v1.RESULT_OK if self._stored(user) else v1.RESULT_NO_FIX)
        return self._flush()

    async def ask(self, timeout: float) -> AsyncGenerator[Any, None]:
        audience = self._audience
        until = time.monotonic() + timeout
        with Question(self._runtime, self._radios) as question:
            queries = []
            for user in self._ways:
                own = queries_for(audience, self._radios, user) if user in audience.shown else []
                self._owing[user] = len(own) or 1
                self._said[user] = set()
                queries += own
                if not own:
                    self._hear(user, v1.RESULT_UNREACHABLE)
            question.ask(queries)
            while True:
                for message in self._flush():
                    yield message
                if not self._owing:
                    return
                answers, lost = await question.next(until)
                for answer in answers:
                    user = answer.radio.user
                    audience.judge(user)
                    if answer.result == v1.RESULT_OK:
                        self._show(user, answer.report.SerializeToString())
                    self._hear(user, answer.result)
                for user, _ in lost:
                    audience.judge(user)
                    self._hear(user, v1.RESULT_UNREACHABLE)

    def _hear(self, user: str, result: ResultCode) -> None:
        self._said[user].add(result)
        self._owing[user] -= 1
        if not self._owing[user]:
            del self._owing[user]
            said = self._said.pop(user)
            result = next(each for each in _PRECEDENCE if each in said)
            if result in (v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE):
                self._stored(user)
            self._settle(user, result)

    def _stored(self, user: str) -> bool:
        fixes = self._runtime.positions.latest(user)
        for fix in fixes:
            self._show(user, fix.data, last_known=True)
        return bool(fixes)

    def _settle(self, user: str, result: ResultCode) -> None:
        now = self._audience.ways.get(user, {})
        for way in self._ways[user]:
            name, via = way
            left = via and user not in self._runtime.directory.members(via)
            standing = now.get(way, v1.RESULT_LEFT if left else v1.RESULT_DENIED)
            self._tell(outcome((USER, name), result if standing == v1.RESULT_OK else standing, via))
            if via:
                self._members[via] -= 1
                if not self._members[via]:
                    self._tell(outcome(via, v1.RESULT_OK))

    def _show(self, user: str, data: bytes, *, last_known: bool = False) -> None:
        if user in self._audience.shown:
            reports = self._message().reports
            self._size += self._audience.show(reports, user, data, last_known=last_known)

    def _tell(self, settled: v1.Outcome) -> None:
        self._message().outcomes.append(settled)
        self._size += settled.ByteSize()

    def _message(self) -> Any:
        if self._size >= _BYTES_A_MESSAGE:
            self._ready.append(self._response())
            self._size = 0
        return self._ready[-1]

    def _flush(self) -> Iterator[Any]:
        ready = self._ready
        self._ready = []
        self._size = _BYTES_A_MESSAGE
        return iter(ready)
