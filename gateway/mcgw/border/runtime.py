"""What the calls of one gateway process share."""

from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from mcgw.audit.writer import AuditLog
from mcgw.border.config.snapshot import Snapshot
from mcgw.border.limits import RateLimiter
from mcgw.border.link_monitor import Links
from mcgw.border.metrics import Metrics
from mcgw.border.session.throttle import Pins
from mcgw.model.errors import CallError

if TYPE_CHECKING:
    from mcgw.border.session.session import PartnerSession

RECENT_DECISIONS = 2000


class Recent(NamedTuple):
    time: float
    #: The call, as the audit log names it.
    who: Mapping[str, Any]
    target: str
    allowed: bool
    rule: str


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
        self.sessions: set[PartnerSession] = set()
        self.limiters: dict[str, RateLimiter] = {}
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
        for session in list(self.sessions):
            if session.call.peer.role == "partner" and self.is_suspended(session.name):
                session.call.end(suspension())
            else:
                session.on_change()
