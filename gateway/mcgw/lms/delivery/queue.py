"""What waits for one subscriber. No I/O and no clock.

Reports wait in the log's order. Two positions say exactly what has left: every report up to the
first that still waits, and every emergency up to `urgent` with its own user's earlier reports.
"""

import heapq
from collections import OrderedDict, deque
from typing import NamedTuple

from mcgw.lms.storage.entries import Fix

#: Small enough that an emergency never waits long behind a message that has been made already.
_REPORTS_A_MESSAGE = 1000
_BYTES_A_MESSAGE = 128 << 10
#: What goes along with emergencies may fill a message up to this; the rest is counted as skipped.
_URGENT_BYTES = 768 << 10
#: Reckoned for each report beyond its own size, for a gap or the names of its alias and group.
_OVERHEAD = 40
_LEAST_EMERGENCIES = 1000


class Skipped(NamedTuple):
    """Stands where the first of a user's skipped reports stood."""

    position: int
    user: str
    reports: int


Item = Fix | Skipped


def _weight(item: Item) -> int:
    return _OVERHEAD + len(item.data if isinstance(item, Fix) else item.user)


class DeliveryQueue:
    def __init__(self, limit: int, urgent: int = 0) -> None:
        #: The position of the last emergency that has left.
        self.urgent = urgent
        self.items: deque[Item] = deque()
        self._limit = self._thin_at = limit
        self._emergencies: deque[Fix] = deque()
        self._covered: dict[str, int] = {}

    @property
    def full(self) -> bool:
        """Emergencies cannot be thinned. Past this many, they must be left in the log for now."""
        return len(self._emergencies) >= max(self._limit, _LEAST_EMERGENCIES)

    def add(self, fix: Fix) -> None:
        if fix.emergency:
            if fix.position <= self.urgent:  # met in a replay: an earlier stream delivered it
                self._covered[fix.user] = fix.position
                return
            self._emergencies.append(fix)
        self.items.append(fix)
        if len(self.items) > self._thin_at:
            self._thin()

    def drop_covered(self) -> None:
        """Call at the end of a replay."""
        if covered := self._covered:
            self.items = deque(i for i in self.items if i.position > covered.get(i.user, 0))
            self._covered = {}

    def take(self, *, routine: bool = True) -> list[Item]:
        """The next message's worth, emergencies first."""
        taken = self._overtake() if self._emergencies else []
        items = self.items
        size = sum(map(_weight, taken))
        position = 0
        # An emergency that is left did not fit, and must not be passed.
        while routine and items and not self._emergencies:
            item = items[0]
            spent = len(taken) >= _REPORTS_A_MESSAGE or size >= _BYTES_A_MESSAGE
            if spent and item.position != position:
                break
            taken.append(items.popleft())
            size = size + _weight(item)
            position = item.position
        if not items:
            self._thin_at = self._limit
        return taken

    def _overtake(self) -> list[Item]:
        reach: dict[str, int] = {}
        size = 0
        waiting = self._emergencies
        while waiting and (size < _BYTES_A_MESSAGE or waiting[0].position == self.urgent):
            fix = waiting.popleft()
            reach[fix.user] = self.urgent = fix.position
            size += _weight(fix)
        taken: list[Item] = []
        passed = []
        skipped = dict[str, int]()
        while self.items and self.items[0].position <= self.urgent:
            item = self.items.popleft()
            if item.user not in reach or item.position > reach[item.user]:
                passed.append(item)
            elif isinstance(item, Skipped):
                skipped[item.user] = skipped.get(item.user, 0) + item.reports
            elif item.emergency or (size := size + _weight(item)) < _URGENT_BYTES:
                taken.append(item)
            else:
                skipped[item.user] = skipped.get(item.user, 0) + 1
        self.items.extendleft(reversed(passed))
        return [*(Skipped(0, user, count) for user, count in skipped.items()), *taken]

    def _thin(self) -> None:
        """Keep the emergencies, each radio's latest position, and a count of the rest."""
        self.drop_covered()
        newest: dict[tuple[str, str], Fix] = {}
        for item in self.items:
            if isinstance(item, Fix):
                known = newest.get(radio := (item.user, item.label))
                if known is None or item.time >= known.time:
                    newest[radio] = item
        kept: list[Item] = []
        gaps: dict[str, list[int]] = {}
        for item in self.items:
            if isinstance(item, Fix) and (item.emergency or newest[item.user, item.label] is item):
                kept.append(item)
                continue
            if item.user not in gaps:
                gaps[item.user] = [len(kept), 0]
                kept.append(item)
            gaps[item.user][1] += item.reports if isinstance(item, Skipped) else 1
        for user, (place, count) in gaps.items():
            kept[place] = Skipped(kept[place].position, user, count)
        self.items = deque(kept)
        self._thin_at = max(self._limit, 2 * len(kept))


class IntervalThrottle:
    """The time between consecutive notifications for each radio (10.9.2.5)."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        #: Each radio's newest report that is not yet due, in the log's order.
        self.held: OrderedDict[tuple[str, str], Fix] = OrderedDict()
        #: When each radio's next report may go, and the time of measurement of its newest.
        self._next: dict[tuple[str, str], float] = {}
        self._newest: dict[tuple[str, str], int] = {}
        self._timers: list[tuple[float, tuple[str, str]]] = []

    @property
    def due(self) -> float:
        return self._timers[0][0] if self._timers else float("inf")

    def admit(self, fix: Fix, now: float, *, hold: bool = False) -> bool:
        """Whether it goes at once. If not, it is held, unless a newer one is known."""
        radio = (fix.user, fix.label)
        if fix.time < self._newest.get(radio, fix.time):
            return fix.emergency
        self._newest[radio] = fix.time
        replaced = self.held.pop(radio, None)
        if fix.emergency:
            return True
        due = self._next.get(radio, now)
        if due <= now and not hold:
            self._next[radio] = now + self._interval
            return True
        self.held[radio] = fix
        if replaced is None:
            heapq.heappush(self._timers, (due, radio))
        return False

    def release(self, now: float) -> list[Fix]:
        """A message's worth of those that are due."""
        fixes = []
        size = 0
        while self.due <= now and size < _BYTES_A_MESSAGE:
            _, radio = heapq.heappop(self._timers)
            if self._next.get(radio, now) <= now and (fix := self.held.pop(radio, None)):
                self._next[radio] = now + self._interval
                fixes.append(fix)
                size += _weight(fix)
        return sorted(fixes)
