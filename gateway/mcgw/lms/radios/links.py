"""Noticing that a radio's link is lost or back, and putting that in the log for subscribers.

A radio's record names the session on which it registered, and the truth is whether that session
lives. This compares the truth with what the log last said, for the radios whose record or session
has changed, and writes the difference. Writing one twice, or from two processes, does no harm, and
a wrong one is put right in the next round.
"""

from collections.abc import Iterable, Iterator

from mcgw.lms.radios.registry import Radio, RadioRecord, RadioRegistry
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage import entries
from mcgw.lms.storage.entries import Change, Fix, LogEntry, RadioEvent

#: A radio that only moves to a new stream is not told as lost. With the 8 s that it takes to
#: notice a silent connection and a round of 0.5 s, this stays within the promised 10 s.
_GRACE_SECONDS = 0.75
#: After a start, radios get this long to come back.
_GRACE_AT_START_SECONDS = 5.0
_RADIOS_A_WRITE = 1000


class LinkMonitor:
    def __init__(self, runtime: LmsRuntime, registry: RadioRegistry, now: float) -> None:
        self._runtime = runtime
        self._registry = registry
        self._started = now
        #: The radios that registered on each session that is not known to be dead.
        self._by_session: dict[str, set[Radio]] = {}
        self._dead_since: dict[str, float] = {}
        #: The radios to compare in the next round.
        self._doubtful: set[Radio] = set()
        #: For each radio, its registration on each of our open streams. One that a newer one has
        #: replaced is still here, and gets its place back when that other one goes.
        self._present: dict[Radio, dict[str, RadioRecord]] = {}
        #: Those that are getting their place back, and may have missed a configuration.
        self._reinstated: set[Radio] = set()
        runtime.records.listen("radio", self._note_record)
        runtime.entry_applied.add(self._note_events)

    def arrive(self, radio: Radio, record: RadioRecord) -> None:
        self._present.setdefault(radio, {})[record.session] = record

    def leave(self, session: str, radios: Iterable[Radio]) -> None:
        for radio in radios:
            present = self._present.get(radio, {})
            present.pop(session, None)
            if not present:
                self._present.pop(radio, None)

    def differences(
        self, now: float, *, leading: bool
    ) -> Iterator[tuple[list[Change], list[RadioEvent]]]:
        """Each slice must be stored before the next is taken. One that fails is made again."""
        self._note_deaths(now)
        doubtful = list(self._doubtful)
        for start in range(0, len(doubtful), _RADIOS_A_WRITE):
            changes: list[Change] = []
            events: list[RadioEvent] = []
            for radio in doubtful[start : start + _RADIOS_A_WRITE]:
                self._compare(radio, changes, events, leading=leading)
            if changes or events:
                yield changes, events

    def forgotten(self, users: Iterable[str], before: float) -> list[Change]:
        """Delete these users' radios of which nothing has been heard since then."""
        table = self._runtime.state.radios
        changes = []
        for user in users:
            for label in self._registry.known(user):
                record = RadioRecord.of(self._runtime.records, (user, label))
                if record is None or record.time >= before:
                    continue
                remembered = table.latest_of(user, label) or table.in_emergency(user, label)
                if not (remembered or self._registry.is_connected((user, label))):
                    changes.append(Change("radio", user, label))
        return changes

    def _compare(
        self, radio: Radio, changes: list[Change], events: list[RadioEvent], *, leading: bool
    ) -> None:
        """The leader tells of a radio that is gone, and its own process of one that is back.

        The radio stays doubtful until the log agrees with the truth.
        """
        record = RadioRecord.of(self._runtime.records, radio)
        if record and record.session in self._dead_since:
            return  # its grace is running
        connected = record is not None and self._runtime.sessions.lives(record.session)
        present = self._present.get(radio, {})
        if present and not connected:
            replaced = next(reversed(present.values()))
            changes.append(replaced.change(radio))
            self._reinstated.add(radio)
        elif record is None or connected != self._runtime.state.radios.is_lost(*radio):
            self._doubtful.discard(radio)
        elif connected and present:
            events.append(RadioEvent("connected", *radio))
        elif not connected and leading:
            events.append(RadioEvent("lost", *radio))

    def _note_deaths(self, now: float) -> None:
        sessions = self._runtime.sessions
        for session in list(self._by_session):
            if sessions.lives(session):
                self._dead_since.pop(session, None)
                continue
            due = self._dead_since.setdefault(session, now)
            if sessions.has_closed(session):
                due += _GRACE_SECONDS
            else:  # its process died, which another notices only after a grace of its own
                due = max(due, self._started + _GRACE_AT_START_SECONDS)
            if now >= due:
                del self._dead_since[session]
                self._doubtful |= self._by_session.pop(session)

    def _note_record(self, user: str, label: str, _position: int) -> None:
        radio = (user, label)
        self._note(radio)
        if radio in self._reinstated:
            self._reinstated.remove(radio)
            self._registry.configure_afresh(self._registry.session_of(radio), radio)

    def _note_events(self, entry: LogEntry, _fixes: list[Fix]) -> None:
        if entry.kind == entries.RADIO_EVENTS:
            for event in entries.radio_events_in(entry):
                if event.what in ("lost", "connected"):
                    self._note((event.user, event.label))

    def _note(self, radio: Radio) -> None:
        self._doubtful.add(radio)
        session = self._registry.session_of(radio)
        lost = self._runtime.state.radios.is_lost(*radio)
        if session and (not lost or self._runtime.sessions.lives(session)):
            self._by_session.setdefault(session, set()).add(radio)
