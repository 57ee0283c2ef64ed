"""All of the LMS's state but positions, as every process holds it in memory.

kind          subject             name                        value
user          user                                            true
services      user                                            [service, ID] pairs
alias, group  the alias or group  user                        true
original      user                                            configuration
temporary     user                random                      see configuring.py
trigger       user                session                     configuration
restriction   user                everyone, user X, alias X   true
radio         user                UE label                    session, time, unsupported
lease         owner and ID        terms, expires, a target    see leases.py
node          process             expires, a session          see sessions.py
log                               floor, indexed              a position
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from mcgw.lms.storage.backends import Row
from mcgw.lms.storage.entries import Change


class Record(NamedTuple):
    #: The position of the change that created it.
    since: int
    value: Any


#: Told of a record that was set or deleted: subject, name, and the change's position.
Listener = Callable[[str, str, int], None]
_NONE: Mapping[str, Record] = {}


class Records:
    def __init__(self) -> None:
        self._kinds: defaultdict[str, dict[str, dict[str, Record]]] = defaultdict(dict)
        self._listeners: defaultdict[str, list[Listener]] = defaultdict(list)

    def all(self, kind: str) -> Mapping[str, Mapping[str, Record]]:
        """A live view, by subject."""
        return self._kinds[kind]

    def of(self, kind: str, subject: str) -> Mapping[str, Record]:
        """By name, oldest first."""
        return self._kinds[kind].get(subject, _NONE)

    def value(self, kind: str, subject: str, name: str = "") -> Any:
        record = self._kinds[kind].get(subject, _NONE).get(name)
        return None if record is None else record.value

    def listen(self, kind: str, listener: Listener) -> None:
        self._listeners[kind].append(listener)

    def load(self, rows: Iterable[Row]) -> None:
        for kind, subject, name, since, value in sorted(rows, key=lambda row: row[3]):
            self.apply(since, Change(kind, subject, name, value))

    def apply(self, position: int, change: Change) -> None:
        kind, subject, name, value, alone = change
        subjects = self._kinds[kind]
        named = subjects.setdefault(subject, {})
        touched = [other for other in named if other != name] if alone else []
        for other in touched:
            del named[other]
        old = named.get(name)
        if value is not None:
            named[name] = Record(old.since if old else position, value)
        elif old:
            del named[name]
        if value != (old.value if old else None):
            touched.append(name)
        if not named:
            del subjects[subject]
        for listener in self._listeners[kind]:
            for each in touched:
                listener(subject, each, position)
