"""One question to some radios, and the wait for their answers."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

from mcgw import v1
from mcgw.lms.radios.registry import Query, Radio, RadioRegistry
from mcgw.lms.runtime import LmsRuntime

#: How soon it is noticed that a radio which was asked has gone.
_LOOK_SECONDS = 0.5


def radio_id(radio: Radio) -> v1.RadioId:
    return v1.RadioId(user=radio[0], ue_label=radio[1])


class Question:
    """A context manager. Only a radio that was asked is heard."""

    def __init__(self, runtime: LmsRuntime, radios: RadioRegistry) -> None:
        self.id = runtime.sessions.new_name()
        #: The radios that owe an answer, each with the session on which it was asked.
        self.waiting: dict[Radio, str] = {}
        self._radios = radios
        self._answers: list[Any] = []
        self._wakeup = asyncio.Event()
        self._kind: type = object

    def __enter__(self) -> Self:
        self._radios.askers[self.id] = self._hear
        return self

    def __exit__(self, *_: object) -> None:
        del self._radios.askers[self.id]

    def ask(self, queries: Iterable[Query]) -> None:
        queries = list(queries)
        for query in queries:
            query.query_id = self.id
            radio = (query.radio.user, query.radio.ue_label)
            self.waiting[radio] = self._radios.session_of(radio)
            located = isinstance(query, v1.LocationQuery)
            self._kind = v1.LocationAnswer if located else v1.HistoryAnswer
        self._radios.ask(queries)

    def wake(self) -> None:
        self._wakeup.set()

    async def next(self, until: float) -> tuple[list[Any], list[Radio]]:
        """The answers that have come, and the radios that are given up. `until` is monotonic."""
        if not self._answers and self.waiting:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(until - time.monotonic(), _LOOK_SECONDS)):
                    await self._wakeup.wait()
        self._wakeup.clear()
        answers = self._answers
        self._answers = []
        late = time.monotonic() >= until
        radios = self._radios
        lost = [
            radio
            for radio, session in ([] if answers else self.waiting.items())
            if late or radios.session_of(radio) != session or not radios.is_connected(radio)
        ]
        for radio in lost:
            del self.waiting[radio]
        return answers, lost

    def _hear(self, answer: Any) -> None:
        radio = (answer.radio.user, answer.radio.ue_label)
        if radio in self.waiting and isinstance(answer, self._kind):
            if getattr(answer, "last", True):
                del self.waiting[radio]
            self._answers.append(answer)
            self._wakeup.set()
