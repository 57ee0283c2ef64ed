"""One stream of notifications of local users: what it says next, and the token that covers it.

Theory of operation. This is a state machine with no I/O and no clock. The router offers it the
log's items in order, from the live end or from a replay: it cannot tell which. They wait in the
queue until `next_message` is called, and only then does the stream look at whether the user is
shown, and how.

    source      the log's items come from               next_message
    None        nowhere: it is behind, and needs a replay once its queue is empty
    a replay    that pass over the store                says nothing yet
    LIVE        the log's end

Invariants:

- Urgent items leave in the log's order. So the members and radio states that the subscriber has
  been told are those of one position, the horizon, and a resumed stream can begin from there.
- A change of membership takes its user's earlier reports along. So each report is shown by the
  ways that led to its user when it came.
- Rules and restrictions take effect at once, on all that still waits.
- The token covers just what has left. While anything is owed that only the state can give, it
  stays before the position that caused that, so that a replay comes upon the cause again.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mcgw import v1
from mcgw.lms.delivery.cursor import MOST_OWED, Cursor
from mcgw.lms.delivery.messages import MessageWriter
from mcgw.lms.delivery.opening import Opening
from mcgw.lms.delivery.queue import DeliveryQueue, Item, Skipped, Urgent, WayChange
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.delivery.throttle import IntervalThrottle
from mcgw.lms.state.latest import as_last_known
from mcgw.lms.state.status import Transition
from mcgw.lms.storage.entries import Fix
from mcgw.model.flows import MAX_BATCH_BYTES, ResultCode, Target, target_of
from mcgw.model.times import Instant

LIVE = "live"

#: The first message gives each named target's status, for as many as gRPC lets one message hold.
_MOST_STATUS_BYTES = 3_800_000


@dataclass(frozen=True)
class StreamOptions:
    max_backlog: int
    interval: float = 0.0
    updates_only: bool = False
    #: As in GatewayOptions.
    with_positions: bool = False
    #: If set, a token's time moves on in steps of this, and a message goes at each. A partner can
    #: find out that time, so it must not be that of a report which the gateway kept from it.
    token_step: float = 0.0
    #: If set, says which routine reports the caller wants.
    wants: Callable[[Fix], bool] | None = None


class SubscriberStream:
    def __init__(
        self, targets: TargetSet, cursor: Cursor, options: StreamOptions, now: float
    ) -> None:
        """`targets` must be those of the cursor's horizon."""
        self.targets = targets
        self._state = targets.access.state
        self._cursor = cursor
        #: Unless it is live, it has been offered the items up to this position.
        self.seen = cursor.through
        self.source: object = LIVE if self.seen == self._state.position else None
        #: Called when there may be something to say.
        self.wake: Callable[[], object] = lambda: None
        #: How many reports it has left out for a slow reader.
        self.skipped = 0
        #: Whether a message must go even with no news. A replay of a change repeats last known
        #: positions, and whether that happens must not depend on a hidden user's reports.
        self.owes_token = False
        self._options = options
        self._queue = DeliveryQueue(options.max_backlog, cursor.urgent)
        self._throttle = None
        if options.interval or cursor.owed_from:
            self._throttle = IntervalThrottle(options.interval)
        self._filtered = bool(self._throttle or options.wants)
        self._fingerprint = targets.access.fingerprint(now)
        if cursor.fingerprint not in (b"", self._fingerprint) and not options.updates_only:
            cursor.opening = 0  # other rules may show users whose positions were never sent
        cursor.fingerprint = self._fingerprint
        self._opening = Opening(
            targets,
            cursor,
            self._queue,
            self._throttle,
            updates_only=options.updates_only,
            with_positions=options.with_positions,
        )
        #: The token stays before this position until the news and the opening have left.
        self._owed_since = math.inf
        self._unlisted = set(targets.sets)
        self._opening_untold = targets.for_gateway
        self._is_first = True
        self._joining = Counter[str]()
        self._released: list[str] = []
        if self._throttle and cursor.owed_from:
            self._recall_owed(self._throttle)

    @property
    def finished(self) -> bool:
        return not (self.targets.active or self.targets.news)

    @property
    def needs_replay(self) -> bool:
        return self.source is None and not self._queue.items and bool(self.targets.active)

    @property
    def replaying(self) -> bool:
        """Whether `next_message` must wait. What an earlier stream delivered is not yet known."""
        return self.source not in (None, LIVE) and bool(self.targets.active)

    @property
    def has_more(self) -> bool:
        return bool(self.targets.news or self._opening.pending or self._queue.items)

    @property
    def due(self) -> float:
        """The monotonic time at which a held report may go."""
        return self._throttle.due if self._throttle else math.inf

    def seconds_to_next_token(self, now: float) -> float:
        step = self._options.token_step
        return (self._cursor.issue_time or now) + step - now if step else math.inf

    def is_joining(self, user: str) -> bool:
        return user in self._joining

    def users(self) -> set[str]:
        """All of whom it may be offered items."""
        return {*self.targets.ways, *self._joining, *self._released}

    # Events from the log, in its order

    def offer_report(self, fix: Fix, transition: Transition | None, now: Instant) -> None:
        """`transition` is the one that this report caused."""
        if fix.position <= self.seen:
            return
        if fix.emergency or transition:
            self._offer_urgent_report(fix, transition)
        elif not self._filtered or self._admit(fix, now):
            self._queue.add(fix)
            self.wake()

    def offer_transition(self, transition: Transition) -> None:
        if self._has_room(transition.position):
            if self._throttle and transition.report:  # that is the report which is held
                self._throttle.drop_held(transition.user, transition.label, transition.position)
            self._add_urgent(transition)

    def offer_gap(self, gap: Skipped) -> None:
        if gap.position > self.seen:
            self._queue.add(gap)
            self.wake()

    def offer_way(self, change: WayChange, now: float) -> None:
        if not self._has_room(change.position):
            return
        _, via = change.way
        if self._add_urgent(change):
            if change.opens:
                self._joining[change.user] += 1
        elif via and not change.opens:
            self.targets.news += self.targets.left_earlier(change.user, via, now)

    def offer_reveal(self, user: str, position: int) -> None:
        """The change at this position may have made a user visible. Live, `refresh` knows."""
        if position <= self.seen or user not in self.targets.shown:
            return
        if self.source is not LIVE:
            self._reveal(user, position)
        elif self.targets.for_gateway:
            self.owes_token = True
            self.wake()

    def catch_up(self, position: int, *, live: bool) -> None:
        """A replay has offered everything up to this position, and ends."""
        self.source = LIVE if live else None
        self.seen = position
        self._queue.drop_covered()
        self.wake()

    # Events that take effect at once

    def refresh(self, users: Iterable[str], now: float, position: int | None = None) -> None:
        """What holds of these users has changed, at this position of the log or else by a rule."""
        targets = self.targets
        for user in users:
            if user not in targets.ways:
                continue
            before = self._names_of(user)
            news = targets.refresh(user, now)
            targets.news += news
            if not before.issuperset(self._names_of(user)):
                self._reveal(user, position)
            elif any(isinstance(each, v1.Person) for each in news):
                self._opening.give_context(user)
                self._owed_since = min(self._owed_since, position or math.inf)
            self._released.append(user)
        if targets.news:
            self.wake()

    def reauthorize(self, now: float, *, interrupted: bool, position: int | None = None) -> None:
        """The rules, the requester's own IDs or the store's health have changed."""
        self.end(self.targets.decide_sets(now), v1.RESULT_DENIED, now)
        self.targets.interrupt(interrupted)
        self._fingerprint = self.targets.access.fingerprint(now)
        self.refresh(list(self.targets.ways), now, position)

    def end(self, targets: Iterable[Target], result: ResultCode, now: float) -> None:
        for target in list(targets):
            self._released += self.targets.end(target, result, now)
        self.wake()

    def end_user(self, user: str, result: ResultCode, now: float) -> None:
        """By every way, though an alias or group goes on for its other members."""
        for way in list(self.targets.ways.get(user, ())):
            self.targets.news += self.targets.close(user, way, result, now)
        self._released.append(user)
        self.wake()

    # Output

    def take_released(self) -> list[str]:
        """The users of whom it need be offered nothing more."""
        released = self._released
        self._released = []
        return [u for u in released if u not in self.targets.ways and u not in self._joining]

    def next_message(self, now: Instant) -> v1.SubscribeResponse:
        """Whatever is waiting, which may be nothing. Not while `replaying`."""
        writer = MessageWriter(self.targets, now.wall)
        news = self.targets.news
        queue = self._queue
        opening = self._opening
        if news:
            self._write_news(writer)
        if not news and writer.size < MAX_BATCH_BYTES:
            if opening.pending:
                opening.write(writer, self._horizon())
            if queue.waiting_urgent:
                self._write_urgent(writer, now.wall)
            if not (news or opening.pending or queue.waiting_urgent):
                self._write_routine(writer, now)
        if self._is_first and self.targets.for_gateway:
            writer.message.gateway_context.afresh = True
        self._is_first = False
        if self._opening_untold:
            self._opening_untold = bool(self._unlisted or opening.pending)
            writer.message.gateway_context.opening_complete = not self._opening_untold
        if not queue.items:
            opening.restate()
        writer.message.resume_token = self._token(now.wall)
        return writer.finish()

    def _names_of(self, user: str) -> set[str]:
        views = self.targets.shown.get(user)
        if views is None:
            return set()
        return {view.name for view in views} or {user}

    def _reveal(self, user: str, position: int | None) -> None:
        self._opening.reveal(user)
        if position is not None:
            self._owed_since = min(self._owed_since, position)
        self.wake()

    def _admit(self, fix: Fix, now: Instant) -> bool:
        wants = self._options.wants
        if wants and not wants(fix):
            return False
        if self._throttle is None:
            return True
        # A replay runs through the past in a moment, so it holds each radio's newest report.
        admitted = self._throttle.admit(fix, now.monotonic, hold=self.source is not LIVE)
        self.wake()
        return admitted

    def _offer_urgent_report(self, fix: Fix, transition: Transition | None) -> None:
        if not self._has_room(fix.position):
            return
        if self._throttle:
            self._throttle.bypass(fix)
        if fix.emergency:
            self._add_urgent(fix)
        else:  # it ends an emergency, and the transition takes it along
            self._queue.add(fix)
        if transition:
            self._add_urgent(transition)

    def _has_room(self, position: int) -> bool:
        """If not, the stream falls behind the log, and a replay brings it back."""
        if position <= self.seen:
            return False
        if self._queue.is_full_before(position):
            self.catch_up(position - 1, live=False)
            return False
        return True

    def _add_urgent(self, item: Urgent) -> bool:
        self.wake()
        return self._queue.add_urgent(item)

    def _horizon(self) -> int:
        waiting = self._queue.waiting_urgent
        if waiting:
            return waiting[0].position - 1
        return self._state.position if self.source is LIVE else self.seen

    def _write_news(self, writer: MessageWriter) -> None:
        news = self.targets.news
        while news:
            of_member = isinstance(news[0], v1.Outcome) and news[0].via
            if writer.size >= (MAX_BATCH_BYTES if of_member else _MOST_STATUS_BYTES):
                return
            writer.add_news([news.popleft()])
        if not self._unlisted:
            return
        outcomes = writer.message.outcomes
        own = {target_of(each): each for each in outcomes if not each.via}
        for target in sorted(self._unlisted & self.targets.active.keys()):
            if target not in own:
                own[target] = outcomes.add(kind=target[0], target=target[1])
                own[target].result = self.targets.result_of_sets
            own[target].members_complete = True
        self._unlisted.clear()

    def _write_urgent(self, writer: MessageWriter, now: float) -> None:
        groups = self._queue.take_urgent()
        #: The users whose leaving must wait for the next message.
        leaving: set[str] = set()
        for index, group in enumerate(groups):
            if writer.size >= MAX_BATCH_BYTES or any(_clashes(e, writer, leaving) for e in group):
                self._queue.put_back(groups[index:])
                return
            for item in group:
                if isinstance(item, WayChange):
                    self._change_way(writer, item, leaving, now)
                else:
                    self._write_item(writer, item)
            self._queue.urgent = group[-1].position

    def _change_way(
        self, writer: MessageWriter, change: WayChange, leaving: set[str], now: float
    ) -> None:
        targets = self.targets
        user = change.user
        self._released += [user, change.way[0]]
        if change.opens:
            self._joining[user] -= 1
            if not self._joining[user]:
                del self._joining[user]
            before = self._names_of(user)
            writer.add_news(targets.open(user, change.way, change.position, now))
            is_new = not before.issuperset(self._names_of(user))
            self._opening.greet(writer, user, change.position, is_new=is_new)
        elif change.result is None:
            return  # the way moves to another user when it opens there
        elif user in writer.users:
            # A reader applies outcomes first, and would take these reports for a stranger's.
            targets.news += targets.close(user, change.way, change.result, now)
            self._owed_since = min(self._owed_since, change.position)
            leaving.add(user)
        else:
            writer.add_news(targets.close(user, change.way, change.result, now))

    def _write_routine(self, writer: MessageWriter, now: Instant) -> None:
        items = self._queue.take_routine()
        if self._throttle and not self._queue.items:
            items += self._throttle.release(now.monotonic)
        views_of = self.targets.shown.get
        add = writer.message.reports.add
        for item in items:
            if type(item) is Fix and views_of(item.user) == ():  # nearly every report
                add().MergeFromString(item.data)
            else:
                self._write_item(writer, item)

    def _write_item(self, writer: MessageWriter, item: Item) -> None:
        if isinstance(item, Fix):
            writer.add_report(item)
        elif isinstance(item, Transition):
            writer.add_transition(item)
        elif isinstance(item, Skipped):
            writer.add_gap(item.user, item.reason, item.reports)
            self.skipped += item.reports or 0

    def _token(self, now: float) -> bytes:
        cursor = self._cursor
        queue = self._queue
        if not (self.targets.news or self._opening.pending):
            self._owed_since = math.inf
            cursor.fingerprint = self._fingerprint
        offered = self._state.position if self.source is LIVE else self.seen
        through = queue.items[0].position - 1 if queue.items else offered
        cursor.through = max(cursor.through, int(min(through, self._owed_since - 1)))
        cursor.urgent = queue.urgent
        cursor.epoch = self._state.epoch
        step = self._options.token_step
        cursor.issue_time = now - ((now - (cursor.issue_time or now)) % step if step else 0)
        if self._throttle:
            held = self._throttle.held.values()
            cursor.owed_from = next(iter(held)).position if held else 0
            cursor.owed = tuple(fix.position for fix in held) if len(held) <= MOST_OWED else ()
        return cursor.pack(with_owed=self._throttle is not None)

    def _recall_owed(self, throttle: IntervalThrottle) -> None:
        """What an interval held back. If the token could not list them, some were sent already."""
        cursor = self._cursor
        latest = self._state.radios.latest
        for fix in sorted(fix for user in self.targets.shown for fix in latest(user)):
            if cursor.owed_from <= fix.position <= cursor.through and not fix.emergency:
                if not cursor.owed:
                    throttle.admit(as_last_known(fix, emergency=False), 0, hold=True)
                elif fix.position in cursor.owed:
                    throttle.admit(fix, 0, hold=True)


def _clashes(item: Item, writer: MessageWriter, leaving: set[str]) -> bool:
    """Whether a reader could not tell its order from what the message has already."""
    if isinstance(item, Transition):
        return (item.user, item.label) in writer.radios
    return isinstance(item, WayChange) and item.user in leaving
