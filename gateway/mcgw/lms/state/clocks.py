"""Telling a radio whose clock has stepped back from one that sends a backlog.

Both send reports that were measured before their latest position. A backlog comes in a burst:
the times of measurement advance, and the times of receipt hardly do. After a step of the clock
the two advance together. The third such report, and each after it, is dated by our own clock, so
that every later hop follows the radio again without knowing of any of this.
"""

from itertools import pairwise
from typing import NamedTuple

from mcgw import v1
from mcgw.lms.storage.entries import Fix

#: The most by which the delay on the way may differ between reports that come steadily.
_JITTER_SECONDS = 5.0


class _Sample(NamedTuple):
    """A late report's times, in Unix seconds."""

    measured: float
    received: float


class LateReports:
    def __init__(self) -> None:
        #: By user and UE label: the last two late reports, unless a timely one has come since.
        self.by_user: dict[str, dict[str, list[_Sample]]] = {}
        #: For a radio whose clock is ahead: the time that its last emergency report bore, and the
        #: one that it was given, in nanoseconds. Only what this process has taken in.
        self.ahead: dict[tuple[str, str], tuple[int, int]] = {}

    def note(self, fix: Fix, report: v1.Report, now: float, *, late: bool) -> None:
        if report.off_network or report.last_known:  # these say themselves that they are old
            return
        if late:
            samples = self.by_user.setdefault(fix.user, {}).setdefault(fix.label, [])
            samples[:] = [*samples[-1:], _Sample(fix.time / 1e9, now)]
        elif not report.locations[-1].time_estimated:
            self.forget(fix.user, fix.label)

    def forget(self, user: str, label: str) -> None:
        radios = self.by_user.get(user)
        if radios is not None:
            radios.pop(label, None)
            if not radios:
                del self.by_user[user]

    def has_stepped_back(self, user: str, label: str, measured: float, now: float) -> bool:
        """Whether this late report continues the last two at a steady offset."""
        samples = self.by_user.get(user, {}).get(label, ())
        steps = pairwise([*samples, _Sample(measured, now)])
        return len(samples) == 2 and all(_is_steady(*each) for each in steps)


def _is_steady(earlier: _Sample, later: _Sample) -> bool:
    advance = later.measured - earlier.measured
    elapsed = later.received - earlier.received
    return abs(elapsed - advance) < min(advance / 2, _JITTER_SECONDS)
