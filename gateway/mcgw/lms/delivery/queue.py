"""What waits for one subscriber.

Items wait in the log's order. Urgent ones (emergency reports, changes of a radio's state, and
changes of membership) overtake the others, each taking its own user's earlier items along. So two
positions say exactly what has left: everything before the first item that still waits, and every
urgent item up to `urgent` with its user's earlier ones.
"""

from collections import deque
from operator import attrgetter
from typing import NamedTuple, TypeGuard

from mcgw import v1
from mcgw.lms.state.status import Transition
from mcgw.lms.storage.entries import Fix
from mcgw.model.flows import ResultCode, Target

#: Small enough that an emergency never waits long behind a message that has been made already.
_REPORTS_A_MESSAGE = 1000
_BYTES_A_MESSAGE = 128 << 10
#: What goes along with urgent items may fill a message up to this; the rest is counted as skipped.
_URGENT_BYTES = 768 << 10
#: Reckoned for each item beyond its own size, for a gap or the names of its alias and group.
_OVERHEAD = 40
_LEAST_URGENT = 1000

#: How a user was asked for: under which ID, and through which alias or group if not by name.
Way = tuple[str, Target | None]


class WayChange(NamedTuple):
    """From this position on, a way leads to the user, or no longer does."""

    position: int
    user: str
    way: Way
    opens: bool
    #: What the subscriber is told of one that closes. None if it only leads to another user now.
    result: ResultCode | None = None


class Skipped(NamedTuple):
    """Stands where the first of some missing reports of a user stood."""

    position: int
    user: str
    #: None if it is not known.
    reports: int | None
    reason: v1.GapReason.ValueType = v1.GAP_REASON_SLOW_READER


Urgent = Fix | Transition | WayChange
Item = Urgent | Skipped


def _weight(item: Item) -> int:
    if isinstance(item, Fix):
        return _OVERHEAD + len(item.data)
    return _OVERHEAD + len(item.user) + (0 if isinstance(item, Skipped) else 200)


class DeliveryQueue:
    def __init__(self, limit: int, urgent: int = 0) -> None:
        #: The position of the last urgent item that has left.
        self.urgent = urgent
        self.items: deque[Item] = deque()
        #: Those of `items` that are urgent.
        self.waiting_urgent: deque[Urgent] = deque()
        self._limit = limit
        self._thin_at = limit
        #: In a replay: for each user, the last urgent item that an earlier stream delivered.
        self._covered: dict[str, int] = {}

    def is_full_before(self, position: int) -> bool:
        """Urgent items cannot be thinned. Past a limit, they must be left in the log for now."""
        waiting = self.waiting_urgent
        return len(waiting) >= max(self._limit, _LEAST_URGENT) and position > waiting[-1].position

    def add(self, item: Fix | Skipped) -> None:
        self.items.append(item)
        if len(self.items) > self._thin_at:
            self._thin()

    def add_urgent(self, item: Urgent) -> bool:
        """Returns False for one that is met in a replay, and that an earlier stream delivered."""
        if item.position <= self.urgent:
            self._covered[item.user] = item.position
            return False
        self.waiting_urgent.append(item)
        self.items.append(item)
        return True

    def drop_covered(self) -> None:
        """Call at the end of a replay."""
        if covered := self._covered:
            self.items = deque(i for i in self.items if i.position > covered.get(i.user, 0))
            self._covered = {}

    def take_urgent(self) -> list[list[Item]]:
        """A message's worth. Each list is the urgent items of one position, after what they take
        along. Give back with `put_back` the lists that cannot go yet.
        """
        run: list[Urgent] = []
        size = 0
        waiting = self.waiting_urgent
        while waiting and (size < _BYTES_A_MESSAGE or waiting[0].position == run[-1].position):
            run.append(waiting.popleft())
            size += _weight(run[-1])
        urgent = {id(item) for item in run}
        earlier: dict[str, list[Item]] = {item.user: [] for item in run}
        groups: dict[int, list[Item]] = {}
        passed: list[Item] = []
        while self.items and self.items[0].position <= run[-1].position:
            item = self.items.popleft()
            if id(item) in urgent:
                groups.setdefault(item.position, []).extend([*earlier[item.user], item])
                earlier[item.user] = []
            elif item.user not in earlier:
                passed.append(item)
            elif (size := size + _weight(item)) < _URGENT_BYTES or isinstance(item, Skipped):
                earlier[item.user].append(item)
            else:
                _skip(earlier[item.user], item)
        passed += [item for items in earlier.values() for item in items]
        self._prepend(passed)
        return list(groups.values())

    def put_back(self, groups: list[list[Item]]) -> None:
        items = [item for group in groups for item in group]
        self.waiting_urgent.extendleft(reversed([item for item in items if _is_urgent(item)]))
        while self.items and self.items[0].position <= items[-1].position:
            items.append(self.items.popleft())
        self._prepend(items)

    def take_routine(self) -> list[Item]:
        """The next message's worth. Call only while nothing urgent waits."""
        taken: list[Item] = []
        items = self.items
        size = 0
        position = 0
        while items:
            item = items[0]
            spent = len(taken) >= _REPORTS_A_MESSAGE or size >= _BYTES_A_MESSAGE
            if spent and item.position != position:
                break
            taken.append(items.popleft())
            size += _weight(item)
            position = item.position
        if not items:
            self._thin_at = self._limit
        return taken

    def _prepend(self, items: list[Item]) -> None:
        items.sort(
            key=attrgetter("position")
        )  # stable, so that items of one position keep their order
        self.items.extendleft(reversed(items))

    def _thin(self) -> None:
        """Keep what is urgent, each radio's latest position, and a count of the rest.

        A change of membership parts a user's reports into runs that are thinned each by itself,
        since the subscriber may be owed the one and not the other.
        """
        self.drop_covered()
        runs: dict[str, int] = {}
        keys = []
        newest: dict[tuple[str, int, str], Fix] = {}
        for item in self.items:
            if isinstance(item, WayChange):
                runs[item.user] = item.position
            keys.append(run := (item.user, runs.get(item.user, 0)))
            if isinstance(item, Fix):
                known = newest.get((*run, item.label))
                if known is None or item.time >= known.time:
                    newest[*run, item.label] = item
        kept: list[Item] = []
        places: dict[tuple[str, int, int], int] = {}
        for item, run in zip(self.items, keys, strict=True):
            if _is_urgent(item) or (isinstance(item, Fix) and newest[*run, item.label] is item):
                kept.append(item)
                continue
            gap = item if isinstance(item, Skipped) else Skipped(item.position, item.user, 1)
            place = places.setdefault((*run, gap.reason), len(kept))
            if place == len(kept):
                kept.append(gap)
            else:
                kept[place] = _joined(kept[place], gap)
        self.items = deque(kept)
        self._thin_at = max(self._limit, 2 * len(kept))


def _is_urgent(item: Item) -> TypeGuard[Urgent]:
    return item.emergency if isinstance(item, Fix) else not isinstance(item, Skipped)


def _joined(first: Item, second: Skipped) -> Skipped:
    assert isinstance(first, Skipped)
    if first.reports is None or second.reports is None:
        return first._replace(reports=None)
    return first._replace(reports=first.reports + second.reports)


def _skip(items: list[Item], item: Item) -> None:
    gap = Skipped(item.position, item.user, 1)
    if items and isinstance(items[-1], Skipped) and items[-1].reason == gap.reason:
        items[-1] = _joined(items[-1], gap)
    else:
        items.append(gap)
