"""Reaching radios, on this process or another: their configurations, queries and answers."""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

from mcgw import v1
from mcgw.lms.radios.effective_config import Layers, Temporary, from_text, tagged
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.sessions import node_of
from mcgw.lms.state.records import Records
from mcgw.lms.storage import entries as log
from mcgw.lms.storage.entries import Change, Json, Write, signal_part
from mcgw.model.times import duration
from mcgw.transport import logs

#: A user's main ID, and a UE label.
Radio = tuple[str, str]
Query = v1.LocationQuery | v1.HistoryQuery
Answer = v1.LocationAnswer | v1.HistoryAnswer

_BYTES_A_MESSAGE = 512 << 10
#: A stream that has this many queries waiting is not reading. More would time out anyway.
_MOST_QUERIES = 200_000


class RadioRecord(NamedTuple):
    #: The Attach stream that it last registered on. Empty once it has left the network.
    session: str
    #: When it last registered or left, in Unix seconds.
    time: int
    #: The parameters that it cannot apply.
    unsupported: tuple[int, ...] = ()

    @classmethod
    def of(cls, records: Records, radio: Radio) -> Self | None:
        value = records.value("radio", *radio)
        if value is None:
            return None
        return cls(value["session"], value["time"], tuple(value.get("unsupported", ())))

    def change(self, radio: Radio) -> Change:
        value: dict[str, Json] = {"session": self.session, "time": self.time}
        if self.unsupported:
            value["unsupported"] = self.unsupported
        return Change("radio", *radio, value)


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
        self.askers: dict[str, Callable[[Answer], None]] = {}
        self._expiries: list[tuple[float, str]] = []
        for kind in ("original", "temporary", "trigger"):
            runtime.records.listen(kind, self._reconfigure)
        runtime.records.listen("temporary", self._note_expiry)
        runtime.message_received[log.QUERIES].add(self._hear_queries)
        runtime.message_received[log.ANSWERS].add(self._hear_answers)
        runtime.policy_changed.add(self._reconfigure_all)

    def known(self, user: str) -> list[str]:
        """The labels of all the user's radios that have registered."""
        return list(self._records.of("radio", user))

    def connected(self, user: str) -> list[str]:
        return [label for label in self.known(user) if self.is_connected((user, label))]

    def is_connected(self, radio: Radio) -> bool:
        return self._runtime.sessions.lives(self.session_of(radio))

    def session_of(self, radio: Radio) -> str:
        record = RadioRecord.of(self._records, radio)
        return record.session if record else ""

    def unsupported(self, radio: Radio) -> Sequence[int]:
        record = RadioRecord.of(self._records, radio)
        return record.unsupported if record else ()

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
            user, label = radio
            layers = self.layers(user, now)
            if layers.left_out:
                logs.recurring("criteria left out", "", user=user, layers=len(layers.left_out))
            configuration = layers.configuration(label, now)
            successors = layers.successors(label, now)
            # With the times of expiry, not the delays, so that it is the same a moment later.
            data = configuration.SerializeToString()
            for start, later in successors:
                data += b"\0%f %b" % (start, later.SerializeToString())
            if send_queue.sent.get(radio) != data:
                if data not in groups:
                    message = response.configurations.add(configuration=configuration)
                    for start, later in successors:
                        message.successors.add(delay=duration(start - now), configuration=later)
                    groups[data] = data, message
                    size += len(data)
                send_queue.sent[radio], group = groups[data]
                size += group.radios.add(user=radio[0], ue_label=radio[1]).ByteSize()
        while send_queue.queries and size < _BYTES_A_MESSAGE:
            size += send_queue.queries[0].ByteSize()
            add_query(response, send_queue.queries.popleft())

    def layers(self, user: str, now: float) -> Layers:
        records = self._records
        stated = records.value("original", user)
        original = self._runtime.config.reporting_for(user) if stated is None else from_text(stated)
        temporaries = {name: e for name, e in self.temporaries(user).items() if e.expires > now}
        triggers = {name: from_text(e.value) for name, e in records.of("trigger", user).items()}
        if not (temporaries or triggers):
            return Layers(original)
        return Layers.admit(original, temporaries, triggers)

    def temporaries(self, user: str) -> dict[str, Temporary]:
        """By the record's name, oldest first. Some may have expired."""
        records = self._records.of("temporary", user)
        return {name: Temporary.from_json(record.value) for name, record in records.items()}

    def has_room(self, user: str, configuration: v1.ReportingConfiguration) -> bool:
        """Whether the user's radios can take a trigger's criteria besides those that they have."""
        return self.layers(user, time.time()).has_room_for_trigger(tagged(configuration, ""))

    def is_left_out(self, user: str, session: str) -> bool:
        """Whether a stored trigger has lost its room, as when the original has grown since."""
        return session in self.layers(user, time.time()).left_out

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
            if Temporary.expiry_of(record.value) <= now
        ] + [
            Change("trigger", user, session)
            for user, named in records.all("trigger").items()
            for session in named
            if not lives(session)
        ]

    def configure_afresh(self, session: str, radio: Radio) -> None:
        """Send a radio its configuration, even if it is the one that it last had."""
        if send_queue := self.send_queues.get(session):
            send_queue.sent.pop(radio, None)
            send_queue.stale[radio] = None
            send_queue.wakeup.set()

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
        for label in self.known(user):
            if send_queue := self.send_queues.get(self.session_of((user, label))):
                send_queue.stale[user, label] = None
                send_queue.wakeup.set()

    def _reconfigure_all(self) -> None:
        for send_queue in self.send_queues.values():
            send_queue.stale.update(dict.fromkeys(send_queue.sent))
            send_queue.wakeup.set()

    def _note_expiry(self, user: str, name: str, _position: int) -> None:
        if value := self._records.value("temporary", user, name):
            heapq.heappush(self._expiries, (Temporary.expiry_of(value), user))


def add_query(message: v1.AttachResponse, query: Query) -> None:
    if isinstance(query, v1.LocationQuery):
        message.location_queries.append(query)
    else:
        message.history_queries.append(query)
