"""Hands each entry of the log to the streams that it concerns, live or in a replay.

Both take the one path of `route`. It asks the state only what was so at an item's own position,
so an entry gives the same items whenever it is routed.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

from mcgw import v1
from mcgw.lms.delivery.queue import Skipped, WayChange
from mcgw.lms.delivery.stream import SubscriberStream
from mcgw.lms.state.directory import SET_KINDS
from mcgw.lms.state.latest import as_last_known
from mcgw.lms.state.state import LmsState
from mcgw.lms.storage import entries
from mcgw.lms.storage.entries import Change, Fix, LogEntry, RadioEvent
from mcgw.model.flows import USER, Target
from mcgw.model.times import Instant

K = TypeVar("K", bound=Hashable)

_KINDS = {word: kind for kind, word in SET_KINDS.items()}


class Router:
    def __init__(self, state: LmsState) -> None:
        self._state = state
        #: Each stream, with the aliases and groups that it began with.
        self.streams: dict[SubscriberStream, list[Target]] = {}
        #: A stream is here from the offer of a user's joining until it has told their leaving.
        self._by_user: dict[str, list[SubscriberStream]] = {}
        self._by_set: dict[Target, list[SubscriberStream]] = {}
        self._by_requester: dict[str, list[SubscriberStream]] = {}

    def add(self, stream: SubscriberStream) -> None:
        self.streams[stream] = stream.targets.sets
        self._by_requester.setdefault(stream.targets.access.requester.user, []).append(stream)
        for user in stream.targets.ways:
            self._by_user.setdefault(user, []).append(stream)
        for target in self.streams[stream]:
            self._by_set.setdefault(target, []).append(stream)

    def remove(self, stream: SubscriberStream) -> None:
        stream.source = None
        _remove(self._by_requester, [stream.targets.access.requester.user], stream)
        _remove(self._by_user, stream.users(), stream)
        _remove(self._by_set, self.streams.pop(stream), stream)

    def release(self, stream: SubscriberStream) -> None:
        """Call after each of its messages."""
        _remove(self._by_user, stream.take_released(), stream)

    def followed_reports(self, entry: LogEntry) -> list[Fix]:
        """For a replay: those of an entry's reports that some stream may want."""
        if entry.kind != entries.REPORTS:
            return []
        numbered = enumerate(v1.ReportBatch.FromString(entry.data).reports, entry.first)
        return [entries.fix_of(*each) for each in numbered if each[1].user in self._by_user]

    def route(self, entry: LogEntry, fixes: Sequence[Fix], source: object, now: Instant) -> None:
        """To the streams that have this source. The state must have the entry already."""
        if not self.streams:
            return
        if entry.kind == entries.REPORTS:
            streams_of = self._by_user.get
            transition_at = self._state.radios.transitions.get
            for fix in fixes:
                for stream in streams_of(fix.user, ()):
                    if stream.source is source:
                        stream.offer_report(fix, transition_at(fix.position), now)
        elif entry.kind == entries.RADIO_EVENTS:
            for position, event in enumerate(entries.radio_events_in(entry), entry.first):
                for stream in self._following(event.user, source):
                    self._offer_event(stream, position, event, now)
        elif entry.kind == entries.CHANGES:
            for position, change in enumerate(entries.changes_in(entry), entry.first):
                if change.kind in _KINDS:
                    self._route_membership(position, change, source, now.wall)
                elif change.kind in ("holder", "user"):
                    self._route_ownership(position, change.subject, source, now.wall)
                self._route_reveals(position, change, source)

    # What takes effect at once, on every stream, whatever its source

    def people_changed(self, users: Iterable[str], position: int, now: float) -> None:
        for user in users:
            for stream in self._by_user.get(user, ()):
                stream.refresh([user], now, position)

    def asked_by(self, users: Iterable[str]) -> list[SubscriberStream]:
        return [stream for user in users for stream in self._by_requester.get(user, ())]

    def aliases_changed(self, user: str, position: int, now: float) -> None:
        """Restrictions follow the holders of an alias (10.9.2.19 note 3)."""
        for stream in self.asked_by(self._state.directory.ids_of(user)):
            stream.refresh(self._restricting(), now, position)

    def _restricting(self) -> list[str]:
        ids_of = self._state.directory.ids_of
        return [each for user in self._state.records.all("restriction") for each in ids_of(user)]

    def _following(self, user: str, source: object) -> list[SubscriberStream]:
        return [stream for stream in self._by_user.get(user, ()) if stream.source is source]

    def _offer_event(
        self, stream: SubscriberStream, position: int, event: RadioEvent, now: Instant
    ) -> None:
        if transition := self._state.radios.transitions.get(position):
            stream.offer_transition(transition)
        elif event.what in ("stored", "uploaded"):
            stream.offer_gap(Skipped(position, event.user, None, v1.GAP_REASON_OFF_NETWORK))
        if event.what == "uploaded":
            fix = entries.fix_of(position, v1.Report.FromString(bytes.fromhex(event.report)))
            latest = self._state.radios.latest_of(event.user, event.label)
            if latest and latest.position < position:
                return  # an upload just before it was newer
            stream.offer_report(as_last_known(fix, emergency=False), None, now)

    def _route_membership(self, position: int, change: Change, source: object, now: float) -> None:
        via = (_KINDS[change.kind], change.subject)
        streams = [stream for stream in self._by_set.get(via, ()) if stream.source is source]
        if not streams:
            return
        users = [change.name]
        if change.alone:
            users = [*self._state.records.deleted_at(position, change.kind, change.subject), *users]
        membership_at = self._state.directory.membership_at
        for user in users:
            was = membership_at(position - 1, via, user) is not None
            belongs = membership_at(position, via, user) is not None
            for stream in streams if was != belongs else ():
                way = WayChange(position, user, (user, via), belongs, v1.RESULT_LEFT)
                self._offer_way(stream, way, source, now)

    def _route_ownership(self, position: int, name: str, source: object, now: float) -> None:
        before = self._state.directory.main_at(position - 1, name)
        streams = [s for s in self._following(before, source) if (USER, name) in s.targets.active]
        after = self._state.directory.main_at(position, name) if streams else before
        for stream in streams if after != before else ():
            # An ID that was nobody's leads to its person from now on. One that changes hands ends.
            result = None if before == name else v1.RESULT_UNKNOWN_TARGET
            way = (name, None)
            self._offer_way(stream, WayChange(position, before, way, False, result), source, now)
            if result is None:
                self._offer_way(stream, WayChange(position, after, way, True), source, now)

    def _offer_way(
        self, stream: SubscriberStream, change: WayChange, source: object, now: float
    ) -> None:
        if stream.source is source:  # it may just have fallen behind
            stream.offer_way(change, now)
        if change.opens and stream.is_joining(change.user):
            streams = self._by_user.setdefault(change.user, [])
            if stream not in streams:
                streams.append(stream)

    def _route_reveals(self, position: int, change: Change, source: object) -> None:
        """To each stream for which this change may have made a user visible."""
        state = self._state
        if change.kind == "restriction" and change.value is None:
            for user in state.directory.ids_of(change.subject):
                for stream in self._following(user, source):
                    if (
                        change.alone
                        or change.name in stream.targets.access.restriction_names()
                        or change.name.startswith("alias ")
                    ):
                        stream.offer_reveal(user, position)
        elif change.kind == "alias":
            for user in state.records.deleted_at(position, "alias", change.subject):
                for stream in self.asked_by(state.directory.ids_of(user)):
                    for other in self._restricting() if stream.source is source else ():
                        stream.offer_reveal(other, position)
        elif change.kind == "holder":
            former = state.records.deleted_at(position, "holder", change.subject)
            people = [each for user in former if user for each in state.directory.ids_of(user)]
            for user in [*people, change.subject] if people else ():
                for stream in self._following(user, source):
                    stream.offer_reveal(user, position)
            for stream in self.asked_by({*people, change.subject, change.name} - {""}):
                for user in list(stream.targets.shown) if stream.source is source else ():
                    stream.offer_reveal(user, position)


def _remove(
    index: dict[K, list[SubscriberStream]], keys: Iterable[K], stream: SubscriberStream
) -> None:
    for key in keys:
        streams = index.get(key, [])
        if stream in streams:
            streams.remove(stream)
            if not streams:
                del index[key]
