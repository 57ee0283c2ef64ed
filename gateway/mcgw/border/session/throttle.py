"""The term `min_interval`, such that more calls do not mean more positions.

For live positions the gateway remembers the last one that each rule let a partner have of each
radio. Until the interval has passed, every call gets that one or nothing. History is cut into
fixed slots, of which only the oldest report crosses, whatever window is asked for.
"""

from dataclasses import dataclass

from mcgw import v1
from mcgw.model.locations import report_time

#: Partner, rule, user and UE label.
Key = tuple[str, str, str, str]

#: Mapping may make reports several times longer, and a caller takes at most 4 MiB.
_BYTES_A_MESSAGE = 256 << 10


@dataclass(frozen=True, slots=True)
class _Pin:
    measured: int
    report: bytes
    #: From then on a newer report may cross, however soon after this one it was measured.
    lapses: float


class Pins:
    """Shared by all calls of one gateway process."""

    def __init__(self) -> None:
        self.by_radio: dict[Key, _Pin] = {}
        self._sweep_at = 10_000

    def sweep(self, now: float) -> None:
        if len(self.by_radio) > self._sweep_at:
            self.by_radio = {key: pin for key, pin in self.by_radio.items() if pin.lapses > now}
            self._sweep_at = max(10_000, 2 * len(self.by_radio))


class Throttle:
    """One call's share of that."""

    __slots__ = ("_following", "_held", "_pins", "_sent", "due")

    def __init__(self, pins: Pins, *, following: bool = False) -> None:
        """`following`: the call is a subscription, which gets each radio's reports in order."""
        self._pins = pins
        self._following = following
        self._sent: dict[Key, int] = {}
        #: By user and UE label, whatever the rule: the newest report that has not crossed, with
        #: when it is due and when it was measured.
        self._held: dict[str, dict[str, tuple[float, int, bytes]]] = {}
        #: When a held report is next due, in Unix seconds.
        self.due = float("inf")

    def admit(self, key: Key, report: v1.Report, interval: float, now: float) -> bool:
        """Whether to send the report, which may have been replaced by the pinned one."""
        measured = report_time(report)
        pin = self._pins.by_radio.get(key)
        if pin is None or (
            measured > pin.measured
            and (measured - pin.measured >= interval * 1e9 or now >= pin.lapses)
        ):
            # A radio that keeps reporting replaces the pin before it lapses.
            pin = _Pin(measured, report.SerializeToString(), now + 2 * interval)
            self._pins.sweep(now)
            self._pins.by_radio[key] = pin
        _, _, user, label = key
        held = self._held.get(user)
        waiting = held.get(label) if held else None
        if measured > pin.measured and not (waiting and waiting[1] > measured):
            if held is None:
                held = self._held[user] = {}
            # If it proves to be the radio's last, it must still arrive.
            held[label] = (pin.lapses, measured, report.SerializeToString())
            self.due = min(self.due, pin.lapses)
        elif held and waiting and waiting[1] <= pin.measured:
            del held[label]
        if self._sent.get(key, pin.measured - 1) >= pin.measured:
            return False
        if measured < pin.measured and self._following and not report.last_known:
            return False  # a replay: the pinned report comes in its turn, after any emergency
        self._sent[key] = pin.measured
        if measured != pin.measured:
            aliases = report.functional_aliases[:]
            groups = report.groups[:]
            report.ParseFromString(pin.report)
            report.functional_aliases[:] = aliases
            report.groups[:] = groups
            report.last_known = True
        return True

    def overtake(self, key: Key, report: v1.Report) -> None:
        """A report crosses with no interval, so an older pinned one must not follow it."""
        pin = self._pins.by_radio.get(key)
        if pin and self._sent.get(key) != pin.measured and pin.measured < report_time(report):
            self._sent[key] = pin.measured

    def forget(self, user: str) -> None:
        """Drop what is held of a user, so that nothing older follows what the caller was told."""
        self._held.pop(user, None)

    def release(self, now: float) -> list[v1.Report]:
        """A message's worth of the held reports that are due, to be judged again."""
        ripe = []
        soonest = float("inf")
        room = _BYTES_A_MESSAGE
        for held in self._held.values():
            for label, (due, _, data) in held.items():
                if due <= now and room > 0:
                    ripe.append((held, label))
                    room -= len(data)
                elif due < soonest:
                    soonest = due
        self.due = soonest
        return [v1.Report.FromString(held.pop(label)[2]) for held, label in ripe]


class Slots:
    """Thins a history that comes newest first."""

    def __init__(self) -> None:
        self._slot: tuple[float, int] | None = None
        self._waiting: list[tuple[v1.Report, float]] = []
        self._last: int | None = None

    def add(self, report: v1.Report, interval: float) -> list[v1.Report]:
        """Take a report, with interval 0 if it is exempt. Returns those that are now settled."""
        if not interval:
            self._waiting.append((report, 0))
            return [] if self._slot else self.flush()
        slot = (interval, report_time(report) // round(interval * 1e9))
        settled = self.flush() if slot != self._slot else []
        self._slot = slot
        self._waiting = [entry for entry in self._waiting if not entry[1]] + [(report, interval)]
        return settled

    def flush(self) -> list[v1.Report]:
        settled = []
        for report, interval in self._waiting:
            if interval:
                time = report_time(report)
                if self._last is not None and self._last - time < interval * 1e9:
                    continue
                self._last = time
            settled.append(report)
        self._slot = None
        self._waiting = []
        return settled
