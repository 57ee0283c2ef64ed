"""All of the LMS's state but that of radios, as every process holds it in memory.

kind          subject             name                        value
user          user                                            true
services      user                                            [service, ID] pairs
holder        a further ID        its user, or "" for nobody  directory.Holder
alias, group  the alias or group  user                        true
original      user                                            configuration
temporary     user                random                      see radios/effective_config.py
trigger       user                session                     configuration
restriction   user                everyone, user X, alias X   true
radio         user                UE label                    see radios/registry.py
lease         owner and ID        terms, expires, a target    see delivery/leases.py
node          process             expires, a session          see lms/sessions.py
epoch                             random, one for each start  whether the store was restored
log                               floor, replay_floor,        a position
                                  indexed, migrated

Values are JSON. The module that owns a kind gives its values their type.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from mcgw.lms.storage.entries import KINDS_WITH_PAST, Change, Row
from mcgw.model.signal import Signal


class Record(NamedTuple):
    #: The position of the change that created it.
    since: int
    value: Any


class PastRecord(NamedTuple):
    record: Record
    #: The position of the change that deleted it.
    until: int


_NONE: Mapping[str, Record] = {}


class Records:
    def __init__(self) -> None:
        self._kinds: defaultdict[str, dict[str, dict[str, Record]]] = defaultdict(dict)
        self._changed: defaultdict[str, Signal[[str, str, int]]] = defaultdict(Signal)
        #: Deleted records by kind and subject, then by name, oldest first.
        self._past: dict[tuple[str, str], dict[str, list[PastRecord]]] = {}
        #: When each was deleted, with its kind, subject and name, in order.
        self._deletions: deque[tuple[int, str, str, str]] = deque()

    def all(self, kind: str) -> Mapping[str, Mapping[str, Record]]:
        """A live view, by subject."""
        return self._kinds[kind]

    def of(self, kind: str, subject: str) -> Mapping[str, Record]:
        """By name, oldest first."""
        return self._kinds[kind].get(subject, _NONE)

    def value(self, kind: str, subject: str, name: str = "") -> Any:
        record = self._kinds[kind].get(subject, _NONE).get(name)
        return None if record is None else record.value

    def position(self, name: str) -> int:
        """One of the records of the kind `log`."""
        return int(self.value("log", "", name) or 0)

    def one_at(self, position: int, kind: str, subject: str, name: str = "") -> Record | None:
        """As it was just after this position, for the kinds that keep their past."""
        record = self.of(kind, subject).get(name)
        if record and record.since <= position:
            return record
        for past in self._past.get((kind, subject), {}).get(name, ()):
            if past.record.since <= position < past.until:
                return past.record
        return None

    def of_at(self, position: int, kind: str, subject: str) -> dict[str, Record]:
        """As `of`, just after this position."""
        found = {
            name: record
            for name, record in self.of(kind, subject).items()
            if record.since <= position
        }
        for name in self._past.get((kind, subject), ()):
            if record := self.one_at(position, kind, subject, name):
                found[name] = record
        return found

    def deleted_at(self, position: int, kind: str, subject: str) -> list[str]:
        """The names that the change at this position deleted."""
        named = self._past.get((kind, subject), {})
        return [name for name in named if any(past.until == position for past in named[name])]

    def had(self, kind: str, subject: str, name: str) -> bool:
        """Whether there was such a record lately."""
        return name in self._past.get((kind, subject), ())

    @property
    def oldest_deletion(self) -> int | None:
        return self._deletions[0][0] if self._deletions else None

    def listen(self, kind: str, listener: Callable[[str, str, int], object]) -> None:
        """It is told the subject, name and position of each record that is set or deleted."""
        self._changed[kind].add(listener)

    def stop_listening(self, kind: str, listener: Callable[[str, str, int], object]) -> None:
        self._changed[kind].discard(listener)

    def load(self, rows: Iterable[Row], past: Iterable[Row] = ()) -> None:
        for kind, subject, name, since, until, value in sorted(past, key=lambda row: row[4]):
            self._keep_past(kind, subject, name, PastRecord(Record(since, value), until))
        for kind, subject, name, since, value in sorted(rows, key=lambda row: row[3]):
            self.apply(since, Change(kind, subject, name, value))

    def apply(self, position: int, change: Change) -> None:
        kind, subject, name, value, alone = change
        subjects = self._kinds[kind]
        named = subjects.setdefault(subject, {})
        old = named.get(name)
        deleted = [other for other in named if other != name] if alone else []
        if old and value is None:
            deleted.append(name)
        for each in deleted:
            record = named.pop(each)
            if kind in KINDS_WITH_PAST:
                self._keep_past(kind, subject, each, PastRecord(record, position))
        touched = deleted
        if value is not None:
            named[name] = Record(old.since if old else position, value)
            if old is None or old.value != value:
                touched.append(name)
        if not named:
            del subjects[subject]
        for each in touched:
            self._changed[kind].emit(subject, each, position)

    def forget_past(self, through: int) -> None:
        """Drop the records that were deleted up to this position."""
        while self._deletions and self._deletions[0][0] <= through:
            _, kind, subject, name = self._deletions.popleft()
            named = self._past[kind, subject]
            del named[name][0]
            if not named[name]:
                del named[name]
            if not named:
                del self._past[kind, subject]

    def _keep_past(self, kind: str, subject: str, name: str, past: PastRecord) -> None:
        self._past.setdefault((kind, subject), {}).setdefault(name, []).append(past)
        self._deletions.append((past.until, kind, subject, name))
