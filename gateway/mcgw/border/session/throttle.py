"""The term `min_interval`, such that more calls do not mean more positions.

For live positions the gateway remembers the last one that a partner has had of each radio under
each interval, whatever the rule, the requester and the ID that was asked for. Until the interval
has passed, every call gets that one or nothing. History is cut into fixed slots, of which only the
oldest report crosses, whatever window is asked for.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from mcgw import v1
from mcgw.model.locations import report_time

#: A partner, a person's main ID, and a UE label.
PinKey = tuple[str, str, str]

#: Mapping may make reports several times longer, and a caller takes at most 4 MiB.
_BYTES_A_MESSAGE = 256 << 10
_NEVER = 2**63 - 1


class Pin(NamedTuple):
    #: In nanoseconds.
    measured: int
    report: bytes
    #: When it was pinned, in Unix seconds.
    time: float

    def lapses(self, interval: float) -> float:
        """From then on a newer report may cross, however soon after this one it was measured.

        A radio that keeps reporting replaces the pin before that.
        """
        return self.time + 2 * interval

    def gives_way(self, measured: int, interval: float, now: float) -> bool:
        if measured <= self.measured:
            return False
        return measured - self.measured >= interval * 1e9 or now >= self.lapses(interval)


class Pins:
    """Shared by all calls of one gateway process."""

    def __init__(self) -> None:
        self._by_radio: dict[PinKey, dict[float, Pin]] = {}
        self._sweep_at = 10_000

    def offer(self, key: PinKey, report: v1.Report, interval: float, now: float) -> Pin:
        """The position that a call under this interval may have, now that this one is known."""
        measured = report_time(report)
        pins = self._by_radio.get(key) or self._add(key, now)
        own = pins.get(interval)
        if own and not own.gives_way(measured, interval, now):
            return own
        # Two rules with different intervals give no more than the shorter alone would.
        for other, pin in pins.items():
            is_newer = own is None or pin.measured > own.measured
            if is_newer and not pin.gives_way(measured, min(interval, other), now):
                pins[interval] = pin
                return pin
        pins[interval] = Pin(measured, report.SerializeToString(), now)
        return pins[interval]

    def _add(self, key: PinKey, now: float) -> dict[float, Pin]:
        if len(self._by_radio) > self._sweep_at:
            self._by_radio = {
                radio: pins
                for radio, pins in self._by_radio.items()
                if any(pin.lapses(interval) > now for interval, pin in pins.items())
            }
            self._sweep_at = max(10_000, 2 * len(self._by_radio))
        return self._by_radio.setdefault(key, {})


@dataclass(slots=True)
class _Held:
    due: float
    measured: int
    report: bytes


class Throttle:
    """One call's share of that. A radio is a user, as the call names them, and a UE label."""

    __slots__ = ("_following", "_held", "_owed_from", "_pins", "_sent", "due")

    def __init__(self, pins: Pins, *, following: bool = False) -> None:
        """`following`: the call is a subscription, which gets each radio's reports in order."""
        self._pins = pins
        self._following = following
        #: By user and UE label: when the newest report that has crossed was measured, and the
        #: newest that has not.
        self._sent: dict[str, dict[str, int]] = {}
        self._held: dict[str, dict[str, _Held]] = {}
        #: When a held report is next due, in Unix seconds.
        self.due = math.inf
        self._owed_from = _NEVER

    @property
    def owed_from(self) -> int | None:
        """No held report was measured before this. It may be earlier than the earliest."""
        return self._owed_from if self._held else None

    def admit(
        self, key: PinKey, report: v1.Report, interval: float, now: float, oldest: int | None = None
    ) -> bool:
        """Whether to send the report, which may have been replaced by the pinned one.

        One that was measured before `oldest`, in nanoseconds, does not take its place.
        """
        user = report.user
        label = report.ue_label
        measured = report_time(report)
        pin = self._pins.offer(key, report, interval, now)
        sent = self._sent.get(user, {}).get(label)
        if measured > pin.measured and (sent is None or measured > sent):
            self._hold(report, measured, pin.lapses(interval))
        else:
            self.drop_held(user, label, measured)
        if sent is not None and sent >= pin.measured:
            return False
        if measured < pin.measured and self._following and not report.last_known:
            return False  # a replay: the pinned report comes in its turn, after any emergency
        if measured != pin.measured and oldest is not None and pin.measured < oldest:
            return False
        self._sent.setdefault(user, {})[label] = pin.measured
        self.drop_held(user, label, pin.measured)
        if measured != pin.measured:
            aliases = report.functional_aliases[:]
            groups = report.groups[:]
            report.ParseFromString(pin.report)
            report.user = user
            report.functional_aliases[:] = aliases
            report.groups[:] = groups
            report.last_known = True
        return True

    def bypass(self, report: v1.Report) -> None:
        """A report crosses with no interval, so an older one must not follow it."""
        measured = report_time(report)
        sent = self._sent.setdefault(report.user, {})
        sent[report.ue_label] = max(measured, sent.get(report.ue_label, measured))
        self.drop_held(report.user, report.ue_label, measured)

    def drop_held(self, user: str, label: str, through: float = math.inf) -> None:
        """If it was measured no later than `through`."""
        held = self._held.get(user)
        if held and label in held and held[label].measured <= through:
            del held[label]
            if not held:
                del self._held[user]

    def forget(self, user: str) -> None:
        """The caller no longer follows the user, or begins afresh."""
        self._held.pop(user, None)
        self._sent.pop(user, None)

    def hasten(self, user: str) -> None:
        """Under new terms what is held is judged again at once, before a newer report passes it."""
        for held in self._held.get(user, {}).values():
            held.due = self.due = 0.0

    def release(self, now: float) -> list[v1.Report]:
        """A message's worth of the held reports that are due, to be judged again."""
        ripe = []
        room = _BYTES_A_MESSAGE
        self.due = math.inf
        self._owed_from = _NEVER
        for user, radios in self._held.items():
            for label, held in radios.items():
                if held.due <= now and room > 0:
                    ripe.append((user, label, held.report))
                    room -= len(held.report)
                else:
                    self.due = min(self.due, held.due)
                    self._owed_from = min(self._owed_from, held.measured)
        for user, label, _ in ripe:
            self.drop_held(user, label)
        return [v1.Report.FromString(data) for _, _, data in ripe]

    def _hold(self, report: v1.Report, measured: int, due: float) -> None:
        """If it proves to be the radio's last, it must still arrive."""
        if not self._held:
            self._owed_from = measured
        held = self._held.setdefault(report.user, {})
        known = held.get(report.ue_label)
        if known is None or known.measured <= measured:
            held[report.ue_label] = _Held(due, measured, report.SerializeToString())
            self.due = min(self.due, due)
            self._owed_from = min(self._owed_from, measured)


@dataclass(slots=True)
class _Waiting:
    #: None once an older report of its slot has taken its place.
    report: v1.Report | None
    interval: float
    #: When its slot begins, in nanoseconds.
    start: int


class Slots:
    """Thins a history that comes newest first. Each interval has slots of its own."""

    def __init__(self) -> None:
        self._waiting: deque[_Waiting] = deque()
        #: By interval: the oldest report so far of the present slot, and the time of the last sent.
        self._candidates: dict[float, _Waiting] = {}
        self._last: dict[float, int] = {}

    def add(self, report: v1.Report, interval: float) -> list[v1.Report]:
        """Take a report, with interval 0 if it is exempt. Returns those that are now settled."""
        time = report_time(report)
        start = time - time % round(interval * 1e9) if interval else _NEVER
        self._waiting.append(_Waiting(report, interval, start))
        if interval:
            rival = self._candidates.get(interval)
            if rival and rival.start == start:
                rival.report = None
            self._candidates[interval] = self._waiting[-1]
        return self.flush(time)

    def flush(self, reached: float = -math.inf) -> list[v1.Report]:
        """All that no report from before the time `reached` can replace."""
        settled = []
        waiting = self._waiting
        while waiting and (waiting[0].report is None or waiting[0].start > reached):
            first = waiting.popleft()
            if first.report and self._is_apart(report_time(first.report), first.interval):
                settled.append(first.report)
        return settled

    def _is_apart(self, time: int, interval: float) -> bool:
        if interval and self._last.get(interval, _NEVER) - time < interval * 1e9:
            return False
        self._last[interval] = time
        return True
