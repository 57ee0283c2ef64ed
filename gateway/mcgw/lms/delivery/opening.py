"""What a stream says of users from the state, rather than from the log.

That is their radio states and last known positions: at its start, after a gap, and when a user
becomes visible.
"""

from collections import deque

from mcgw import v1
from mcgw.lms.delivery.cursor import Cursor
from mcgw.lms.delivery.messages import MessageWriter
from mcgw.lms.delivery.queue import DeliveryQueue
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.delivery.throttle import IntervalThrottle
from mcgw.lms.storage.entries import Fix

_BYTES_A_MESSAGE = 512 << 10
#: Reckoned for a user beyond their reports, for a gap and the names of an alias and a group.
_OVERHEAD = 120


class Opening:
    def __init__(
        self,
        targets: TargetSet,
        cursor: Cursor,
        queue: DeliveryQueue,
        throttle: IntervalThrottle | None,
        *,
        updates_only: bool,
        with_positions: bool,
    ) -> None:
        """`with_positions`: a gateway wants, as context, the positions that are not sent."""
        self._targets = targets
        self._radios = targets.access.state.radios
        self._cursor = cursor
        self._queue = queue
        self._throttle = throttle
        self._updates_only = updates_only
        #: The users whose radio states are to be told. These go first.
        self._unstated = dict.fromkeys(u for u in targets.shown if u in self._radios.statuses)
        #: Those whose states went without the position that a gateway judges them on.
        self._to_restate: dict[str, None] = {}
        #: The users who have become visible.
        self._revealed: dict[str, None] = {}
        #: For a gateway: those of whom it may now show more, though we show them as before.
        self._for_context: dict[str, None] = {}
        #: Everybody, with their rank and in its order, while the start is under way.
        self._ranked: deque[tuple[int, str]] = deque()
        if cursor.opening is not None or with_positions:
            self._ranked.extend(sorted((cursor.rank(user), user) for user in targets.shown))
        if not self._ranked:
            cursor.opening = cursor.gap_from = None

    @property
    def pending(self) -> bool:
        """Routine reports wait meanwhile, since a user's last known position comes first."""
        return bool(self._unstated or self._revealed or self._for_context or self._ranked)

    def reveal(self, user: str) -> None:
        self._unstated[user] = None
        self._revealed[user] = None

    def give_context(self, user: str) -> None:
        self._unstated[user] = None
        self._for_context[user] = None

    def restate(self) -> None:
        """Call when the queue is empty, so that no report is ahead of what was told."""
        self._unstated |= self._to_restate
        self._to_restate = {}

    def greet(self, writer: MessageWriter, user: str, position: int, *, is_new: bool) -> None:
        """A way to a user has just opened, and nothing earlier of theirs waits."""
        if is_new or self._targets.for_gateway:
            self._add_states(writer, user, position)
            fixes = self._radios.last_known(user, position)
            self._add_positions(writer, user, position, fixes, is_new=is_new)

    def write(self, writer: MessageWriter, horizon: int) -> None:
        """A message's worth. `horizon` is the position that the stream's state has reached."""
        while self._unstated and writer.size < _BYTES_A_MESSAGE:
            user, _ = self._unstated.popitem()
            self._add_states(writer, user, horizon)
        if self._unstated or not self.pending:
            return
        queued = {item.position for item in self._queue.items if item.position <= horizon}
        room = _BYTES_A_MESSAGE - writer.size
        chosen = []
        while room > 0 and self.pending:
            user, rank, is_new = self._next_user()
            fixes = [e for e in self._radios.last_known(user, horizon) if e.position not in queued]
            room -= _OVERHEAD + sum(len(fix.data) for fix in fixes)
            chosen.append((user, rank, is_new, fixes))
        for user, rank, is_new, fixes in sorted(chosen, key=lambda each: each[0]):
            opening = self._cursor.opening
            if rank is not None and opening is not None and rank >= opening:
                self._open(writer, user, horizon, fixes)
            else:
                self._add_positions(writer, user, horizon, fixes, is_new=is_new)
        cursor = self._cursor
        if not self._ranked:
            cursor.opening = cursor.gap_from = None
        elif cursor.opening is not None:
            cursor.opening = max(cursor.opening, self._ranked[0][0])

    def _next_user(self) -> tuple[str, int | None, bool]:
        """With their rank, if it is their turn in the start, and whether they are newly shown."""
        rank = None
        if self._ranked:
            rank, user = self._ranked.popleft()
        else:
            user = next(iter(self._revealed or self._for_context))
        self._for_context.pop(user, None)
        return user, rank, self._revealed.pop(user, False) is None

    def _open(self, writer: MessageWriter, user: str, horizon: int, fixes: list[Fix]) -> None:
        cursor = self._cursor
        if user not in self._targets.shown:
            return
        if cursor.gap_from is not None:
            writer.add_gap(user, v1.GAP_REASON_REPLAY_WINDOW)
            missed_from = max(cursor.gap_from, self._targets.followed_since(user, horizon))
            self._add_states(writer, user, horizon, missed_from)
        self._send(writer, fixes)

    def _add_states(
        self, writer: MessageWriter, user: str, horizon: int, changed_after: int | None = None
    ) -> None:
        complete = writer.add_states(user, horizon, changed_after)
        if self._targets.for_gateway and not complete:
            self._to_restate[user] = None

    def _add_positions(
        self, writer: MessageWriter, user: str, horizon: int, fixes: list[Fix], *, is_new: bool
    ) -> None:
        if is_new and not self._updates_only:
            self._send(writer, fixes)
            return
        for fix in fixes:
            if self._targets.for_gateway:
                writer.add_last_known(fix, as_context=True)
            if is_new and self._throttle:  # what is held came while the user was hidden
                self._throttle.drop_held(user, fix.label, horizon)

    def _send(self, writer: MessageWriter, fixes: list[Fix]) -> None:
        for fix in fixes:
            writer.add_last_known(fix)
            if self._throttle:
                self._throttle.bypass(fix)
