"""Which open streams there are, in this process and in the others that share its store.

A record that names a session counts only while the session lives. So closing a stream of 100,000
radios is one change, and the death of a process needs none.
"""

import itertools
import secrets
import time

from mcgw.lms.state.records import Records
from mcgw.lms.storage.committer import Committer
from mcgw.lms.storage.entries import Change, Write

#: A process that has not written for this long is taken for dead.
_NODE_SECONDS = 9.0
_RENEW_SECONDS = 3.0


class Sessions:
    def __init__(self, committer: Committer, records: Records) -> None:
        self.node = secrets.token_hex(6)
        self._committer = committer
        self._records = records
        self._numbers = itertools.count(1)
        self._open: set[str] = set()

    def new_name(self) -> str:
        """Unique among all processes, and `node_of` finds ours in it."""
        return f"{self.node}-{next(self._numbers)}"

    def open(self) -> str:
        session = self.new_name()
        self._open.add(session)
        self._tell([Change("node", self.node, session, True)])
        return session

    def close(self, session: str) -> None:
        self._open.discard(session)
        self._tell([Change("node", self.node, session)])

    def lives(self, session: str) -> bool:
        node = node_of(session)
        if node == self.node or not self._committer.shared:
            return session in self._open
        return session in self._records.of("node", node) and self._expiry(node) > time.time()

    def has_closed(self, session: str) -> bool:
        """Of a session that does not live: whether it ended while its process went on."""
        node = node_of(session)
        return node == self.node or self._expiry(node) > time.time()

    def leads(self, now: float) -> bool:
        """Whether the tasks that one process does for all are ours. Two at once do no harm."""
        nodes = self._records.all("node") if self._committer.shared else ()
        return not any(node < self.node and self._expiry(node) > now for node in nodes)

    def upkeep(self, now: float) -> list[Change]:
        """Say that we live, put right what a failed write left wrong, and clear away the dead."""
        if not self._committer.shared:
            return []
        nodes = self._records.all("node")
        changes = []
        if self._expiry(self.node) < now + _NODE_SECONDS - _RENEW_SECONDS:
            stated = nodes.get(self.node, {}).keys() - {"expires"}
            changes.append(Change("node", self.node, "expires", now + _NODE_SECONDS))
            changes += [Change("node", self.node, each, True) for each in self._open - stated]
            changes += [Change("node", self.node, each) for each in stated - self._open]
        dead = [node for node in nodes if node != self.node and self._expiry(node) < now - 60]
        return changes + [Change("node", node, alone=True) for node in dead]

    def leave(self) -> None:
        self._tell([Change("node", self.node, alone=True)])

    def _expiry(self, node: str) -> float:
        return self._records.value("node", node, "expires") or 0.0

    def _tell(self, changes: list[Change]) -> None:
        if self._committer.shared:
            self._committer.submit(Write(changes))


def node_of(name: str) -> str:
    return name.partition("-")[0]
