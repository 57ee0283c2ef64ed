"""The index from a user to their reports in the log.

A row for each report would cost more than all the rest of storing it. So users are hashed into
buckets, each bucket collects fixed-size entries in memory, and a few buckets at a time are saved
as segments, together with the state of their radios. Whatever was not saved is rebuilt from the
log at the next start.
"""

import hashlib
import heapq
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mcgw import v1
from mcgw.lms.storage.entries import Fix, IndexSegment

BUCKETS = 4096
#: The user's hash, position, seconds, nanos, triggering event, and whether it was off-network.
_ENTRY = struct.Struct("<8sqqIi?")
_NANOS = 1_000_000_000


class IndexEntry(NamedTuple):
    """Where one report of a user's history is."""

    time: int
    #: The position in the log, or the radio's own number for an upload.
    number: int
    trigger: v1.TriggerEvent.ValueType
    off_network: bool
    #: The radio's label for an upload, else None.
    label: str | None = None


def locate(user: str) -> tuple[bytes, int]:
    """The user's hash and bucket."""
    key = hashlib.blake2b(user.encode(), digest_size=8).digest()
    return key, int.from_bytes(key, "little") % BUCKETS


def entries_in(data: bytes, key: bytes) -> Iterator[IndexEntry]:
    at = data.find(key)
    while at >= 0:
        if at % _ENTRY.size == 0:
            _, position, seconds, nanos, trigger, off_network = _ENTRY.unpack_from(data, at)
            yield IndexEntry(seconds * _NANOS + nanos, position, trigger, off_network)
        at = data.find(key, at + 1)


class _Bucket:
    __slots__ = ("entries", "events", "users")

    def __init__(self) -> None:
        self.users: set[str] = set()
        #: What is not yet saved: the entries of reports, and the positions of radio events.
        self.entries = bytearray()
        self.events: list[int] = []

    def first_unsaved(self) -> int | None:
        positions = self.events[:1]
        if self.entries:
            positions.append(_ENTRY.unpack_from(self.entries)[1])
        return min(positions, default=None)


class HistoryIndex:
    def __init__(self) -> None:
        self._buckets: dict[int, _Bucket] = {}
        self._places: dict[str, tuple[bytes, _Bucket]] = {}

    @property
    def numbers(self) -> list[int]:
        """The buckets that are in use."""
        return list(self._buckets)

    def users_in(self, number: int) -> list[str]:
        return list(self._buckets[number].users)

    def add_user(self, user: str) -> tuple[bytes, _Bucket]:
        key, number = locate(user)
        if number not in self._buckets:
            self._buckets[number] = _Bucket()
        bucket = self._buckets[number]
        bucket.users.add(user)
        self._places[user] = (key, bucket)
        return key, bucket

    def remove_user(self, user: str) -> None:
        _, bucket = self._places.pop(user)
        bucket.users.remove(user)

    def add_reports(self, fixes: Sequence[Fix], reports: Sequence[v1.Report]) -> None:
        place_of = self._places.get
        pack = _ENTRY.pack
        for (position, user, _, time, _, _), report in zip(fixes, reports, strict=True):
            key, bucket = place_of(user) or self.add_user(user)
            seconds, nanos = divmod(time, _NANOS)
            bucket.entries += pack(
                key, position, seconds, nanos, report.trigger, report.off_network
            )

    def add_event(self, user: str, position: int) -> None:
        """A radio event is no part of the history, but its bucket must be saved again."""
        _, bucket = self._places.get(user) or self.add_user(user)
        bucket.events.append(position)

    def unsaved(self, user: str) -> list[IndexEntry]:
        key, number = locate(user)
        bucket = self._buckets.get(number)
        return list(entries_in(bytes(bucket.entries), key)) if bucket else []

    def due(self, ripe: int, most: int) -> set[int]:
        """The buckets that have waited longest, among those with news up to this position."""
        return {number for first, number in heapq.nsmallest(most, self._waiting()) if first <= ripe}

    def segment(self, number: int, through: int, latest: bytes, statuses: bytes) -> IndexSegment:
        entries = bytes(self._buckets[number].entries)
        seconds = [entry[2] for entry in _ENTRY.iter_unpack(entries)] or [0]
        return IndexSegment(number, through, min(seconds), max(seconds), entries, latest, statuses)

    def complete_without(self, numbers: set[int], head: int) -> int:
        """Once these buckets are saved, the store's index is complete up to this position."""
        others = (first - 1 for first, number in self._waiting() if number not in numbers)
        return min(others, default=head)

    def saved(self, through: int, numbers: Iterable[int] | None = None) -> None:
        """Drop what the store now has, in these buckets or in all."""
        for number in self._buckets if numbers is None else numbers:
            bucket = self._buckets[number]
            entries = bucket.entries
            at = 0
            while at < len(entries) and _ENTRY.unpack_from(entries, at)[1] <= through:
                at += _ENTRY.size
            del entries[:at]
            if bucket.events:
                bucket.events = [position for position in bucket.events if position > through]

    def _waiting(self) -> list[tuple[int, int]]:
        """The first unsaved position of each bucket that has one, with the bucket's number."""
        firsts = ((bucket.first_unsaved(), number) for number, bucket in self._buckets.items())
        return [(first, number) for first, number in firsts if first is not None]
