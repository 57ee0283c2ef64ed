"""One radio's emergency and link: the present state, and its recent changes."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mcgw.lms.storage.entries import Fix


class Transition(NamedTuple):
    """A radio's state from one position of the log on."""

    position: int
    user: str
    label: str
    #: When, by the LMS's clock, in Unix seconds.
    time: float
    emergency: bool
    #: Whether its link is known to be lost.
    lost: bool
    #: When `emergency` last changed. 0 if it never has.
    change_time: float
    #: Whether this change is the end of an emergency.
    ended: bool
    #: The Location on which conditions are judged. Empty if there is none.
    location: bytes
    #: The last known Report, for a start or an end that has none of its own.
    report: bytes
    #: The position at which `location` and `report` were received.
    located_at: int

    @property
    def is_normal(self) -> bool:
        """What a subscriber assumes of a radio until told otherwise."""
        return not (self.emergency or self.lost)


@dataclass(slots=True)
class RadioStatus:
    """Only a radio that has something of this kind to remember has one."""

    #: Oldest first. Those that no replay can reach are dropped, but for the newest of them.
    transitions: list[Transition] = field(default_factory=list)
    #: The end of the last emergency, for a subscriber who missed it.
    last_end: Transition | None = None
    #: In an emergency: its last report, or else the last position before it.
    alarm: Fix | None = None
    #: In an emergency: the last of its reports that had a point, or else the last one before it.
    alarm_located: Fix | None = None
    #: In an emergency: each service ID that has raised it, since devices with different IDs may
    #: share a label. A routine report under the ID, measured after its time in nanoseconds, takes
    #: it off, and the emergency ends with the last.
    alarm_times: dict[str, int] = field(default_factory=dict)
    #: The last report that had a point, kept when one with none takes its place.
    last_located: Fix | None = None

    @property
    def current(self) -> Transition | None:
        return self.transitions[-1] if self.transitions else None

    @property
    def emergency(self) -> bool:
        return bool(self.transitions) and self.transitions[-1].emergency

    @property
    def lost(self) -> bool:
        return bool(self.transitions) and self.transitions[-1].lost

    def at(self, position: int) -> Transition | None:
        """The state just after this position. None before the first change."""
        return next((e for e in reversed(self.transitions) if e.position <= position), None)

    def after(self, position: int) -> Transition | None:
        """The first change after this position."""
        found = None
        for each in reversed(self.transitions):
            if each.position <= position:
                break
            found = each
        return found


def pack_statuses(statuses: Iterable[tuple[str, str, RadioStatus]]) -> bytes:
    """Part of the stored format: JSON, with bytes in hexadecimal."""
    rows = [
        [
            user,
            label,
            s.transitions,
            s.last_end,
            s.alarm,
            s.alarm_located,
            s.alarm_times,
            s.last_located,
        ]
        for user, label, s in statuses
    ]
    return json.dumps(rows, default=bytes.hex, separators=(",", ":")).encode()


def unpack_statuses(data: bytes) -> Iterator[tuple[str, str, RadioStatus]]:
    for user, label, *fields in json.loads(data):
        transitions, last_end, alarm, alarm_located, alarm_times, last_located = fields
        status = RadioStatus(alarm_times=alarm_times)
        status.transitions = [_with_bytes(Transition(*each)) for each in transitions]
        status.last_end = last_end and _with_bytes(Transition(*last_end))
        status.alarm = alarm and _fix_with_bytes(Fix(*alarm))
        status.alarm_located = alarm_located and _fix_with_bytes(Fix(*alarm_located))
        status.last_located = last_located and _fix_with_bytes(Fix(*last_located))
        yield user, label, status


def _with_bytes(read: Transition) -> Transition:
    location = bytes.fromhex(str(read.location))
    return read._replace(location=location, report=bytes.fromhex(str(read.report)))


def _fix_with_bytes(read: Fix) -> Fix:
    return read._replace(data=bytes.fromhex(str(read.data)))
