"""Reaching radios, on this process or another: their configurations, queries and answers."""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mcgw import v1
from mcgw.lms.radios.effective_config import from_text, layered
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.sessions import node_of
from mcgw.lms.storage import entries as log
from mcgw.lms.storage.entries import Change, Write, signal_part

#: A user's main ID, and a UE label.
Radio = tuple[str, str]
Query = v1.LocationQuery | v1.HistoryQuery
Answer = v1.LocationAnswer | v1.HistoryAnswer

_BYTES_A_MESSAGE = 512 << 10
#: A stream that has this many queries waiting is not reading. More would time out anyway.
_MOST_QUERIES = 200_000


class SendQueue:
    """What waits to be sent on one Attach stream."""

    def __init__(self, session: str) -> None:
        self.session = session
        self.wakeup = asyncio.Event()
        self.queries: deque[Query] = deque()
        #: The radios whose configuration may have changed, and what each was last sent.
        self.stale: dict[Radio, None] = {}
        self.sent: dict[Radio, bytes] = {}


class RadioRegistry:
    def __init__(self, runtime: LmsRuntime) -> None:
        self._runtime = runtime
        self._records = runtime.records
        self.send_queues: dict[str, SendQueue] = {}
        #: By query ID, who waits for answers in this process.
        self.askers: dict[str, Callable[[Any], None]] = {}
        self._expiries: list[tuple[float, str]] = []
        for kind in ("original", "temporary", "trigger"):
            runtime.records.listen(kind, self._reconfigure)
        runtime.records.listen("temporary", self._note_expiry)
        runtime.on_signal[log.QUERIES] = self._hear_queries
        runtime.on_signal[log.ANSWERS] = self._hear_answers
        runtime.on_policy.add(self._reconfigure_all)

    def known(self, user: str) -> list[str]:
        """The labels of all the user's radios that have registered."""
        return list(self._records.of("radio", user))

    def connected(self, user: str) -> list[str]:
        return [label for label in self.known(user) if self.is_connected((user, label))]

    def is_connected(self, radio: Radio) -> bool:
        return self._runtime.sessions.lives(self.session_of(radio))

    def session_of(self, radio: Radio) -> str:
        value = self._records.value("radio", *radio)
        return str(value["session"]) if value else ""

    def unsupported(self, radio: Radio) -> Sequence[int]:
        return self._records.value("radio", *radio).get("unsupported", ())  # type: ignore[no-any-return]

    def ask(self, queries: Iterable[Query]) -> None:
        """Whoever asks must expect that no answer comes."""
        remote: dict[str, v1.AttachResponse] = {}
        for query in queries:
            session = self.session_of((query.radio.user, query.radio.ue_label))
            if session in self.send_queues:
                self._queue(session, [query])
            elif self._runtime.sessions.lives(session):
                add_query(remote.setdefault(session, v1.AttachResponse()), query)
        self._signal(log.QUERIES, remote)

    def answer(self, answers: Iterable[Answer]) -> None:
        remote: dict[str, v1.AttachRequest] = {}
        for answer in answers:
            node = node_of(answer.query_id)
            if asker := self.askers.get(answer.query_id):
                asker(answer)
            elif node != self._runtime.sessions.node and node in self._records.all("node"):
                message = remote.setdefault(node, v1.AttachRequest())
                if isinstance(answer, v1.LocationAnswer):
                    message.location_answers.append(answer)
                else:
                    message.history_answers.append(answer)
        self._signal(log.ANSWERS, remote)

    def fill(self, send_queue: SendQueue, response: v1.AttachResponse) -> None:
        """Add a message's worth of configurations and queries."""
        size = 0
        now = time.time()
        groups: dict[bytes, tuple[bytes, v1.RadioConfiguration]] = {}
        while send_queue.stale and size < _BYTES_A_MESSAGE:
            radio, _ = send_queue.stale.popitem()
            if self.session_of(radio) != send_queue.session:
                send_queue.sent.pop(radio, None)
                continue
            configuration = self.configuration(radio, now)
            data = configuration.SerializeToString()
            if send_queue.sent.get(radio) != data:
                if data not in groups:
                    groups[data] = data, response.configurations.add(configuration=configuration)
                    size += len(data)
                send_queue.sent[radio], group = groups[data]
                size += group.radios.add(user=radio[0], ue_label=radio[1]).ByteSize()
        while send_queue.queries and size < _BYTES_A_MESSAGE:
            size += send_queue.queries[0].ByteSize()
            add_query(response, send_queue.queries.popleft())

    def configuration(self, radio: Radio, now: float) -> v1.ReportingConfiguration:
        (user, label) = radio
        records = self._records
        stated = records.value("original", user)
        original = self._runtime.config.reporting_for(user) if stated is None else from_text(stated)
        temporaries = [
            from_text(value["configuration"])
            for _, value in records.of("temporary", user).values()
            if value["expires"] > now and value["label"] in ("", label)
            if label not in value["lifted"]
        ]
        triggers = [from_text(value) for _, value in records.of("trigger", user).values()]
        return layered(original, temporaries, triggers) if temporaries or triggers else original

    def follow_clock(self, now: float) -> None:
        """A temporary configuration ends on time even if the store cannot be written."""
        while self._expiries and self._expiries[0][0] <= now:
            self._reconfigure(heapq.heappop(self._expiries)[1])

    def upkeep(self, now: float) -> list[Change]:
        """Delete expired temporary configurations, and the triggers of streams that are gone."""
        records = self._records
        lives = self._runtime.sessions.lives
        return [
            Change("temporary", user, name)
            for user, named in records.all("temporary").items()
            for name, record in named.items()
            if record.value["expires"] <= now
        ] + [
            Change("trigger", user, session)
            for user, named in records.all("trigger").items()
            for session in named
            if not lives(session)
        ]

    def forgotten(self, users: Iterable[str], before: float) -> list[Change]:
        """Delete these users' radios of which nothing has been heard since then."""
        return [
            Change("radio", user, label)
            for user in users
            for label, record in self._records.of("radio", user).items()
            if record.value["time"] < before and not self.is_connected((user, label))
            if all(fix.label != label for fix in self._runtime.positions.latest(user))
        ]

    def _signal(self, kind: int, messages: dict[str, Any]) -> None:
        if messages:
            parts = [signal_part(kind, address, each) for address, each in messages.items()]
            self._runtime.committer.submit(Write(parts=parts))

    def _queue(self, session: str, queries: Iterable[Query]) -> None:
        send_queue = self.send_queues[session]
        if len(send_queue.queries) < _MOST_QUERIES:
            send_queue.queries.extend(queries)
            send_queue.wakeup.set()

    def _hear_queries(self, session: str, data: bytes) -> None:
        if session in self.send_queues:
            message = v1.AttachResponse.FromString(data)
            self._queue(session, [*message.location_queries, *message.history_queries])

    def _hear_answers(self, node: str, data: bytes) -> None:
        if node == self._runtime.sessions.node:
            message = v1.AttachRequest.FromString(data)
            self.answer([*message.location_answers, *message.history_answers])

    def _reconfigure(self, user: str, *_: object) -> None:
        for label, record in self._records.of("radio", user).items():
            if send_queue := self.send_queues.get(record.value["session"]):
                send_queue.stale[user, label] = None
                send_queue.wakeup.set()

    def _reconfigure_all(self) -> None:
        for send_queue in self.send_queues.values():
            send_queue.stale.update(dict.fromkeys(send_queue.sent))
            send_queue.wakeup.set()

    def _note_expiry(self, user: str, name: str, _position: int) -> None:
        if value := self._records.value("temporary", user, name):
            heapq.heappush(self._expiries, (value["expires"], user))


def add_query(message: v1.AttachResponse, query: Query) -> None:
    if isinstance(query, v1.LocationQuery):
        message.location_queries.append(query)
    else:
        message.history_queries.append(query)
