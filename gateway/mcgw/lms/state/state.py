"""All that one LMS process knows: what the log adds up to, and the rules. No I/O and no clock."""

from collections.abc import Iterable

from mcgw import v1
from mcgw.lms.state.directory import Directory
from mcgw.lms.state.latest import RadioTable
from mcgw.lms.state.records import Records
from mcgw.lms.storage import entries
from mcgw.lms.storage.entries import Fix, IndexSegment, LogEntry, Snapshot
from mcgw.lms.storage.history_index import HistoryIndex, locate
from mcgw.model.rules import Policy, Rule


class LmsState:
    def __init__(self) -> None:
        #: The last position that has been applied.
        self.position = 0
        self.policy = Policy[Rule](())
        self.records = Records()
        self.directory = Directory(self.records)
        self.radios = RadioTable()
        self.index = HistoryIndex()
        #: The last start of an LMS process that the log has.
        self.epoch = b""
        self.records.listen("log", self._note_floors)
        self.records.listen("epoch", self._note_epoch)
        #: While loading: the position that each bucket was saved at.
        self._saved_through: dict[int, int] = {}

    @property
    def replay_floor(self) -> int:
        """No replay can begin before this position."""
        return max(self.radios.floor, self.records.position("replay_floor"))

    def oldest_for_replay(self) -> int | None:
        """The first position of which something is kept only for the sake of replays."""
        positions = [min(self.radios.transitions, default=None), self.records.oldest_deletion]
        return min(filter(None, positions), default=None)

    def configure(
        self, domains: Iterable[str], users: Iterable[str], rules: Iterable[Rule]
    ) -> None:
        self.policy = Policy(rules)
        self.directory.domains = frozenset(domains)
        self.directory.listed = frozenset(users)

    def apply(self, entry: LogEntry) -> list[Fix]:
        """Returns the entry's reports."""
        fixes: list[Fix] = []
        if entry.kind == entries.REPORTS:
            reports = v1.ReportBatch.FromString(entry.data).reports[:]
            fixes = list(map(entries.fix_of, range(entry.first, entry.last + 1), reports))
            self.index.add_reports(fixes, reports)
            self.radios.add_reports(fixes, reports, entry.time)
        elif entry.kind == entries.RADIO_EVENTS:
            for position, event in enumerate(entries.radio_events_in(entry), entry.first):
                self.index.add_event(event.user, position)
                self.radios.add_event(position, event, entry.time)
        elif entry.kind == entries.CHANGES:
            for position, change in enumerate(entries.changes_in(entry), entry.first):
                self.records.apply(position, change)
        self.position = entry.last
        return fixes

    def segment(self, bucket: int) -> IndexSegment:
        latest, statuses = self.radios.pack(self.index.users_in(bucket))
        return self.index.segment(bucket, self.position, latest, statuses)

    def expire(self, bucket: int) -> bool:
        """Forget what is past retention in one bucket. Returns whether it must be saved again."""
        changed = False
        for user in self.index.users_in(bucket):
            changed |= self.radios.expire(user)
            if not self.radios.knows(user):
                self.index.remove_user(user)
        return changed

    def load(self, snapshot: Snapshot) -> int:
        """Returns the position after which the log's entries must be given to `recover`."""
        self.position = snapshot.head
        self.records.load(snapshot.records, snapshot.past)
        self.radios.migrated = self.records.position("migrated")
        self.radios.load((data for _, _, data in snapshot.latest), snapshot.statuses.values())
        for bucket, through, data in snapshot.latest:
            self._saved_through[bucket] = through
            if bucket not in snapshot.statuses:
                self.radios.raise_from_flags(data)
        for user in self.radios.users():
            self.index.add_user(user)
        self._note_floors()
        return max(self.records.position("indexed"), self.radios.floor)

    def recover(self, entry: LogEntry) -> None:
        """Apply what an entry says of radios, unless their bucket was saved after it."""

        def unsaved(user: str, position: int) -> bool:
            return position > self._saved_through.get(locate(user)[1], 0)

        if entry.kind == entries.REPORTS:
            numbered = enumerate(v1.ReportBatch.FromString(entry.data).reports, entry.first)
            kept = {position: each for position, each in numbered if unsaved(each.user, position)}
            fixes = [entries.fix_of(position, each) for position, each in kept.items()]
            self.index.add_reports(fixes, list(kept.values()))
            self.radios.add_reports(fixes, list(kept.values()), entry.time)
        elif entry.kind == entries.RADIO_EVENTS:
            for position, event in enumerate(entries.radio_events_in(entry), entry.first):
                if unsaved(event.user, position):
                    self.index.add_event(event.user, position)
                    self.radios.add_event(position, event, entry.time)

    def _note_epoch(self, _subject: str, name: str, _position: int) -> None:
        if name in self.records.of("epoch", ""):
            self.epoch = bytes.fromhex(name)

    def _note_floors(self, _subject: str = "", name: str = "", _position: int = 0) -> None:
        if name != "indexed":
            self.radios.floor = max(self.radios.floor, self.records.position("floor"))
            self.radios.forget_transitions(self.replay_floor)
            self.records.forget_past(self.replay_floor)
