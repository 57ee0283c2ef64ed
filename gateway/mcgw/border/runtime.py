"""What the calls of one gateway process share."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from mcgw.audit.writer import AuditLog
from mcgw.border.config.snapshot import Snapshot
from mcgw.border.link_monitor import Links
from mcgw.border.metrics import Metrics
from mcgw.border.session.throttle import Pins
from mcgw.model.errors import CallError
from mcgw.model.flows import Flow
from mcgw.transport.listener import Call

RECENT_DECISIONS = 2000


class Recent(NamedTuple):
    time: float
    #: The call, as the audit log names it.
    who: Mapping[str, Any]
    target: str
    allowed: bool
    rule: str


class OpenCall(Protocol):
    """One call's dealings with one partner."""

    #: The partner's.
    name: str
    flow: Flow
    call: Call
    #: Called when the policy may have changed.
    on_change: Callable[[], None]

    def tally(self) -> None:
        """Count into the audit log what has crossed so far."""


def suspension() -> CallError:
    return CallError("PERMISSION_DENIED", "PARTNER_SUSPENDED", "sharing with you is suspended")


class GatewayRuntime:
    def __init__(self, state: Snapshot, audit: AuditLog, links: Links) -> None:
        self.state = state
        self.audit = audit
        self.links = links
        self.metrics = Metrics()
        self.pins = Pins()
        self.recent: deque[Recent] = deque(maxlen=RECENT_DECISIONS)
        self.calls: set[OpenCall] = set()
        #: The partners that an operator has suspended.
        self.suspended: frozenset[str] = frozenset()
        #: Rises whenever decisions may have changed.
        self.epoch = 0

    def is_suspended(self, name: str) -> bool:
        partner = self.state.partners.get(name)
        return partner is None or partner.settings.suspended or name in self.suspended

    def changed(self) -> None:
        """Have every open call judged again. None passes on anything until it has been."""
        self.epoch += 1
        for each in list(self.calls):
            if each.call.peer.role == "partner" and self.is_suspended(each.name):
                each.call.end(suspension())
            else:
                each.on_change()
