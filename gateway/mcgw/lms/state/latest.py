"""Each radio's latest position, and the index from a user to their reports in the log.

A row for each report would cost more than all the rest of storing it. So users are hashed into
buckets, each bucket collects fixed-size marks in memory, and a few buckets at a time are shelved
in the store. Whatever was not shelved is rebuilt from the log at the next start.
"""

import hashlib
import heapq
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mcgw import v1
from mcgw.lms.storage.backends import Row
from mcgw.lms.storage.entries import Fix, IndexSegment, LogEntry, fix_of

BUCKETS = 4096
#: The user's hash, position, seconds, nanos, triggering event, and whether it was off-network.
_MARK = struct.Struct("<8sqqIi?")
#: Position, seconds, nanos, emergency, and the sizes of the user, label and report that follow.
_LATEST = struct.Struct("<qqI?HHI")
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


def marks_in(data: bytes, key: bytes) -> Iterator[IndexEntry]:
    at = data.find(key)
    while at >= 0:
        if at % _MARK.size == 0:
            _, position, seconds, nanos, trigger, off_network = _MARK.unpack_from(data, at)
            yield IndexEntry(seconds * _NANOS + nanos, position, trigger, off_network)
        at = data.find(key, at + 1)


class _Bucket:
    __slots__ = ("marks", "number", "through", "tracks")

    def __init__(self, number: int) -> None:
        self.number = number
        #: What the store had of this bucket at the start.
        self.through = 0
        self.marks = bytearray()
        self.tracks: dict[str, _Track] = {}

    @property
    def first(self) -> int:
        return int(_MARK.unpack_from(self.marks)[1])


class _Track:
    __slots__ = ("bucket", "key", "radios")

    def __init__(self, key: bytes, bucket: _Bucket) -> None:
        self.key = key
        self.bucket = bucket
        self.radios: dict[str, Fix] = {}


class Positions:
    def __init__(self) -> None:
        #: Positions up to this one are past retention.
        self.floor = 0
        self._tracks: dict[str, _Track] = {}
        self._buckets: dict[int, _Bucket] = {}
        self._turn = 0

    def load(self, rows: Iterable[Row]) -> None:
        for number, through, data in rows:
            self._bucket(number).through = through
            at = 0
            while at < len(data):
                position, seconds, nanos, emergency, *sizes = _LATEST.unpack_from(data, at)
                at += _LATEST.size
                user, label, report = struct.unpack_from("{}s{}s{}s".format(*sizes), data, at)
                at += sum(sizes)
                time = seconds * _NANOS + nanos
                fix = Fix(position, user.decode(), label.decode(), time, emergency, report)
                (self._tracks.get(fix.user) or self._add(fix.user)).radios[fix.label] = fix

    def take(self, entry: LogEntry) -> list[Fix]:
        """Note an entry's reports, and return them."""
        fixes = []
        tracks = self._tracks
        pack = _MARK.pack
        for position, report in enumerate(
            v1.ReportBatch.FromString(entry.data).reports, entry.first
        ):
            fix = fix_of(position, report)
            fixes.append(fix)
            _, user, label, time, _, _ = fix
            track = tracks.get(user) or self._add(user)
            bucket = track.bucket
            if position > bucket.through:
                seconds, nanos = divmod(time, _NANOS)
                bucket.marks += pack(
                    track.key, position, seconds, nanos, report.trigger, report.off_network
                )
                known = track.radios.get(label)
                if known is None or time >= known.time or known.position <= self.floor:
                    track.radios[label] = fix
        return fixes

    def latest(self, user: str) -> list[Fix]:
        """One for each radio, by time of measurement."""
        track = self._tracks.get(user)
        fixes = [fix for fix in track.radios.values() if fix.position > self.floor] if track else []
        return sorted(fixes, key=lambda fix: fix.time) if len(fixes) > 1 else fixes

    def unshelved(self, user: str) -> list[IndexEntry]:
        key, number = locate(user)
        return list(marks_in(bytes(self._bucket(number).marks), key))

    def due(self, ripe: int, most: int) -> set[int]:
        """The buckets that have waited longest, among those with a mark up to this position."""
        waiting = [(each.first, number) for number, each in self._buckets.items() if each.marks]
        return {number for first, number in heapq.nsmallest(most, waiting) if first <= ripe}

    def expire(self, most: int) -> set[int]:
        """Forget what is past retention in the next few buckets. Returns those that changed."""
        changed = set()
        numbers = list(self._buckets) if self.floor else []
        self._turn = self._turn + most if self._turn + most < len(numbers) else 0
        for number in numbers[self._turn : self._turn + most]:
            tracks = self._buckets[number].tracks
            for user, track in list(tracks.items()):
                for fix in [each for each in track.radios.values() if each.position <= self.floor]:
                    del track.radios[fix.label]
                    changed.add(number)
                if not track.radios:
                    del tracks[user], self._tracks[user]
        return changed

    def shelf(self, number: int, through: int) -> IndexSegment:
        bucket = self._buckets[number]
        latest = list[bytes]()
        for track in bucket.tracks.values():
            for fix in track.radios.values():
                texts = (fix.user.encode(), fix.label.encode(), fix.data)
                time = divmod(fix.time, _NANOS)
                latest += (
                    _LATEST.pack(fix.position, *time, fix.emergency, *map(len, texts)),
                    *texts,
                )
        marks = bytes(bucket.marks)
        seconds = [mark[2] for mark in _MARK.iter_unpack(marks)] or [0]
        return IndexSegment(number, through, min(seconds), max(seconds), marks, b"".join(latest))

    def complete_without(self, numbers: set[int], head: int) -> int:
        """Once these buckets are shelved, the store's index is complete up to this position."""
        others = (b for number, b in self._buckets.items() if b.marks and number not in numbers)
        return min((bucket.first - 1 for bucket in others), default=head)

    def shelved(self, through: int, numbers: Iterable[int] | None = None) -> None:
        """Drop the marks that the store now has, in these buckets or in all."""
        for number in self._buckets if numbers is None else numbers:
            marks = self._buckets[number].marks
            at = 0
            while at < len(marks) and _MARK.unpack_from(marks, at)[1] <= through:
                at += _MARK.size
            del marks[:at]

    def _bucket(self, number: int) -> _Bucket:
        return self._buckets.get(number) or self._buckets.setdefault(number, _Bucket(number))

    def _add(self, user: str) -> _Track:
        key, number = locate(user)
        bucket = self._bucket(number)
        track = self._tracks[user] = bucket.tracks[user] = _Track(key, bucket)
        return track
