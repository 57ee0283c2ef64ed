"""The time between consecutive notifications for each radio (TS 23.280 10.9.2.5)."""

import heapq
import math
from collections import OrderedDict

from mcgw.lms.storage.entries import Fix

_BYTES_A_MESSAGE = 128 << 10

#: A user and a UE label.
_Radio = tuple[str, str]


class IntervalThrottle:
    """Times are monotonic."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        #: Each radio's newest report that is not yet due, in the log's order.
        self.held: OrderedDict[_Radio, Fix] = OrderedDict()
        #: When each radio's next report may go, and the time of measurement of its newest.
        self._next: dict[_Radio, float] = {}
        self._newest: dict[_Radio, int] = {}
        self._timers: list[tuple[float, _Radio]] = []

    @property
    def due(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def admit(self, fix: Fix, now: float, *, hold: bool = False) -> bool:
        """Whether a routine report goes at once. If not, it is held, unless it is late."""
        radio = (fix.user, fix.label)
        if fix.time < self._newest.get(radio, fix.time):
            return False
        self._newest[radio] = fix.time
        replaced = self.held.pop(radio, None)
        due = self._next.get(radio, now)
        if due <= now and not hold:
            self._next[radio] = now + self._interval
            return True
        self.held[radio] = fix
        if replaced is None:
            heapq.heappush(self._timers, (due, radio))
        return False

    def bypass(self, fix: Fix) -> None:
        """This report goes whatever the interval, so an older one must not follow it."""
        radio = (fix.user, fix.label)
        if fix.time >= self._newest.get(radio, fix.time):
            self._newest[radio] = fix.time
            self.held.pop(radio, None)

    def drop_held(self, user: str, label: str, through: int) -> None:
        held = self.held.get((user, label))
        if held and held.position <= through:
            del self.held[user, label]

    def release(self, now: float) -> list[Fix]:
        """A message's worth of those that are due."""
        fixes = []
        size = 0
        while self.due <= now and size < _BYTES_A_MESSAGE:
            _, radio = heapq.heappop(self._timers)
            if self._next.get(radio, now) <= now and (fix := self.held.pop(radio, None)):
                self._next[radio] = now + self._interval
                fixes.append(fix)
                size += len(fix.data)
        return sorted(fixes)
