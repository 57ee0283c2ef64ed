"""What every part of one LMS process works on."""

from collections import Counter
from collections.abc import Callable

from mcgw.lms.config import LmsConfig
from mcgw.lms.state.directory import Directory
from mcgw.lms.state.latest import Positions
from mcgw.lms.state.records import Records
from mcgw.lms.state.sessions import Sessions
from mcgw.lms.storage import entries as log
from mcgw.lms.storage.committer import Committer
from mcgw.lms.storage.entries import Fix, LogEntry
from mcgw.lms.storage.store import Store
from mcgw.model.rules import Policy


class LmsRuntime:
    def __init__(self, config: LmsConfig) -> None:
        self.config = config
        self.policy = Policy(config.rules)
        self.committer = Committer(config.store)
        self.records = Records()
        self.positions = Positions()
        self.directory = Directory(self.records, config)
        self.sessions = Sessions(self.committer, self.records)
        #: Reports by what became of them: stored, rejected, skipped.
        self.counts = Counter[str]()
        #: Told of each new entry, and of the reports in it.
        self.on_entry: Callable[[LogEntry, list[Fix]], None] = lambda entry, fixes: None
        #: By the kind of entry: told of its address and message.
        self.on_signal: dict[int, Callable[[str, bytes], None]] = {}
        #: Told when the configuration is reloaded, or a rule's window opens or closes.
        self.on_policy: set[Callable[[], None]] = set()
        self.records.listen("log", self._note_floor)

    async def load(self) -> None:
        committer = self.committer
        await committer.writer(Store.create)
        head, records, latest = await committer.writer(Store.snapshot)
        self.records.load(records)
        self.positions.load(latest)
        position = max(self.records.value("log", "", "indexed") or 0, self.positions.floor)
        while position < head and (entries := await committer.writer(Store.read, position)):
            for entry in entries:
                if entry.kind == log.REPORTS and entry.last <= head:
                    self.positions.take(entry)
            position = entries[-1].last
        committer.position = head

    def apply(self, entry: LogEntry) -> None:
        fixes = []
        if entry.kind == log.REPORTS:
            fixes = self.positions.take(entry)
            self.counts["stored"] += len(fixes)
        elif entry.kind == log.CHANGES:
            for position, change in enumerate(log.changes_in(entry), entry.first):
                self.records.apply(position, change)
        elif receive := self.on_signal.get(entry.kind):
            address, _, message = entry.data.partition(b"\n")
            receive(address.decode(), message)
        self.on_entry(entry, fixes)

    def configure(self, config: LmsConfig) -> None:
        self.config = config
        self.policy = Policy(config.rules)
        self.directory.configure(config)
        self.policy_changed()

    def policy_changed(self) -> None:
        for listener in list(self.on_policy):
            listener()

    def _note_floor(self, *_: object) -> None:
        floor = self.records.value("log", "", "floor") or 0
        self.positions.floor = max(self.positions.floor, floor)
