"""The partner's users: simulated radios, and all that they have reported."""

import asyncio
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from mcgw import v1
from mcgw.model.flows import ALIAS, GROUP, Target
from mcgw.model.locations import keep_elements
from mcgw.model.times import seconds, timestamp

#: Everything here is looked at this often, in seconds, and not woken.
TICK = 0.05
#: The alerting user is in an emergency for this many seconds, and then in none for as many.
_ALERT_SECONDS = 1.0


@dataclass
class Layer:
    """A temporary configuration."""

    configuration: v1.ReportingConfiguration
    until: float


@dataclass
class Radio:
    user: str
    period: float
    emergency: bool = False
    layers: list[Layer] = field(default_factory=list)
    reported: float = 0.0

    def configuration(self, now: float) -> v1.ReportingConfiguration:
        """The temporary parameters in force: for each, the newest."""
        self.layers = [layer for layer in self.layers if now < layer.until]
        fields = (each for layer in self.layers for each in layer.configuration.ListFields())
        return v1.ReportingConfiguration(**{name.name: value for name, value in fields})

    def is_due(self, now: float) -> bool:
        given, period = self.configuration(now), self.period
        if given.HasField("routine_triggers"):
            periods = (seconds(each.period) for each in given.routine_triggers.triggers)
            period = min(filter(None, periods), default=math.inf)
        return now >= self.reported + max(period, seconds(given.min_interval))

    def measure(self, trigger: v1.TriggerEvent.ValueType) -> v1.Report:
        """Every radio drives round one circle, in about ten minutes."""
        now = time.time()
        angle = now / 100 + sum(self.user.encode())
        north, east = 45.27 + 0.009 * math.sin(angle), 13.71 + 0.013 * math.cos(angle)
        location = v1.Location(
            measure_time=timestamp(now),
            point=v1.Point(latitude=north, longitude=east),
            horizontal_accuracy_metres=5,
            speed_metres_per_second=10,
        )
        if elements := self.configuration(now).routine_elements.elements:
            keep_elements(location, {v1.ELEMENT_POINT, *elements})
        return v1.Report(
            user=self.user, locations=[location], trigger=trigger, emergency=self.emergency
        )


class Users:
    """Each is named for the part that it plays in an endpoint's cast."""

    def __init__(self, domain: str, more: Iterable[str] = (), period: float = 0.5) -> None:
        """`more` are the names of further users who move."""
        self._domain = domain
        moving = [self.id("moving-1"), self.id("moving-2")]
        radios = [
            *(Radio(user, period) for user in (*moving, *map(self.id, more))),
            # So that a server which tells of it is found out.
            Radio(self.id("forbidden"), period, emergency=True),
            Radio(self.id("emergency"), period, emergency=True),
            Radio(self.id("spare"), 1.0),
        ]
        self.radios = {radio.user: radio for radio in radios}
        #: Those with no position, and why.
        self.lost = {
            self.id("offline"): v1.RESULT_UNREACHABLE,
            self.id("no-fix"): v1.RESULT_NO_FIX,
            self.id("alerting"): v1.RESULT_NO_FIX,
        }
        self.members: dict[Target, list[str]] = {
            (ALIAS, self.id("alias")): moving[:1],
            (GROUP, self.id("group")): [*moving, self.id("forbidden")],
        }
        #: Every periodic report, oldest first.
        self.journal: list[v1.Report] = []

    def id(self, name: str) -> str:
        return f"sip:{name}@{self._domain}"

    def in_emergency(self, user: str) -> bool:
        if user == self.id("alerting"):
            return time.monotonic() % (2 * _ALERT_SECONDS) < _ALERT_SECONDS
        return user in self.radios and self.radios[user].emergency

    def history(self, user: str) -> list[v1.Report]:
        """Newest first."""
        return [report for report in reversed(self.journal) if report.user == user]

    async def keep_reporting(self) -> None:
        while True:
            for radio in self.radios.values():
                if radio.is_due(now := time.time()):
                    radio.reported = now
                    self.journal.append(radio.measure(v1.TRIGGER_EVENT_PERIODIC))
            await asyncio.sleep(TICK)
