"""What a session puts in the resume token, since the next one may be in another process."""

import zlib
from collections import Counter
from typing import NamedTuple

from mcgw.border.policy.authorizer import Fingerprint

NOTHING_OWED = 2**63 - 1
#: The size of a `NameFilter`. It is fixed, so that a token's length tells nothing.
FILTER_BITS = 256


class Bookmark(NamedTuple):
    #: Of the rules and the mapping under which the last known positions and states were sent.
    fingerprint: Fingerprint
    #: An interval may have held back reports that were measured from then on, in nanoseconds.
    owed_from: int
    #: A `NameFilter`'s bits, of the users who have a radio that was told as not normal.
    stated: int


class NameFilter:
    """A set of names, and a Bloom filter of it with one bit for each."""

    __slots__ = ("_counts", "bits", "names")

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.bits = 0
        self._counts = Counter[int]()

    def note(self, name: str, *, present: bool) -> None:
        if present == (name in self.names):
            return
        self.names ^= {name}
        bit = bit_of(name)
        self._counts[bit] += 1 if present else -1
        self.bits = self.bits | bit if self._counts[bit] else self.bits & ~bit


def bit_of(name: str) -> int:
    return 1 << zlib.crc32(name.encode()) % FILTER_BITS
