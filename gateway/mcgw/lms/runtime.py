"""What every part of one LMS process works on: its state, and its hold on the store."""

import math
import secrets
import time
from collections import Counter, defaultdict

from mcgw.lms.config import LmsConfig
from mcgw.lms.sessions import Sessions
from mcgw.lms.state.state import LmsState
from mcgw.lms.storage.committer import Committer
from mcgw.lms.storage.entries import Change, Fix, LogEntry
from mcgw.lms.storage.migrate import prepare_store
from mcgw.lms.storage.store import Store
from mcgw.model.signal import Signal
from mcgw.transport import logs

#: A token from before so many starts is taken for one from a store that was put back.
_EPOCHS_KEPT = 1000


class LmsRuntime:
    def __init__(self, config: LmsConfig) -> None:
        self.state = LmsState()
        self.records = self.state.records
        self.directory = self.state.directory
        self.committer = Committer(config.store)
        self.sessions = Sessions(self.committer, self.records)
        #: Reports by what became of them: stored, rejected, skipped.
        self.counts = Counter[str]()
        #: For each new entry, with the reports in it, once the state has it.
        self.entry_applied = Signal[[LogEntry, list[Fix]]]()
        #: By the kind of entry: the address and message of one from another process.
        self.message_received = defaultdict[int, Signal[[str, bytes]]](Signal)
        #: When the configuration is reloaded, or a rule's window opens or closes.
        self.policy_changed = Signal[[]]()
        self._next_window = math.inf
        self.configure(config)

    async def load(self) -> list[Change]:
        """Read the store. Returns what marks this start in its log, to be written first."""
        writer = self.committer.writer
        await writer(prepare_store)
        noted_head = await writer(lambda store: store.db.noted_head())
        position = self.state.load(await writer(Store.snapshot))
        head = self.committer.position = self.state.position
        while position < head and (found := await writer(Store.read, position)):
            for entry in found:
                if entry.last <= head:
                    self.state.recover(entry)
            position = found[-1].last
        if restored := noted_head > head:
            logs.warning("the store is older than it was: subscribers will get a gap")
        epochs = list(self.records.of("epoch", ""))
        changes = [Change("epoch", "", name) for name in epochs[:-_EPOCHS_KEPT]]
        changes.append(Change("epoch", "", secrets.token_hex(8), restored))
        return changes

    def apply(self, entry: LogEntry) -> None:
        fixes = self.state.apply(entry)
        self.counts["stored"] += len(fixes)
        if entry.kind in self.message_received:
            address, _, message = entry.data.partition(b"\n")
            self.message_received[entry.kind].emit(address.decode(), message)
        self.entry_applied.emit(entry, fixes)

    def follow_windows(self, now: float) -> None:
        """Call before anything is disclosed: a rule's window may just have opened or closed."""
        if now >= self._next_window:
            self._next_window = self.state.policy.next_change(now) or math.inf
            self.policy_changed.emit()

    def configure(self, config: LmsConfig) -> None:
        self.config = config
        self.state.configure(config.domains, config.users, config.rules)
        self._next_window = self.state.policy.next_change(time.time()) or math.inf
        self.policy_changed.emit()
