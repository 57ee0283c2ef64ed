"""The gateway's counters. They are plain numbers, which cost nothing until they are scraped."""

from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from mcgw.transport.listener import Call

LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


@dataclass(slots=True)
class Counts:
    """Of one partner, in one direction."""

    calls: int = 0
    reports: int = 0
    gaps: int = 0
    skipped: int = 0
    shadow_differences: int = 0
    decisions: Counter[tuple[str, bool]] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)


@dataclass(slots=True)
class Latency:
    buckets: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BUCKETS) + 1))
    total: float = 0.0


class Metrics:
    def __init__(self) -> None:
        self.counts: defaultdict[tuple[str, str], Counts] = defaultdict(Counts)
        #: By caller (a partner's name, or a role), RPC and status.
        self.calls: Counter[tuple[str, str, str]] = Counter()
        self.latency: defaultdict[str, Latency] = defaultdict(Latency)
        self.reloads: Counter[str] = Counter()

    def of(self, partner: str, direction: str, *, counted: bool = True) -> Counts:
        return self.counts[partner, direction] if counted else Counts()

    def observe(self, rpc: str, call: Call, status: str, seconds: float) -> None:
        peer = call.peer
        self.calls[peer.name if peer.role == "partner" else f"({peer.role})", rpc, status] += 1
        if not call.streams:
            latency = self.latency[rpc]
            latency.buckets[bisect_left(LATENCY_BUCKETS, seconds)] += 1
            latency.total += seconds
