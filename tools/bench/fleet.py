"""The users, their reports, the rules on them, and what a receiver must see of each report."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from mcgw import v1
from mcgw.model.errors import McgwError

#: Sees the position, but neither cell nor altitude.
DISPATCH = "sip:dispatch@police.example"
#: Sees the position only within the area, and only to 1 km.
LIAISON = "sip:liaison@police.example"
#: The gateway's default limit.
TARGETS_A_CALL = 10_000

_PRECISION_METRES = 1000
_CENTRE, _RADIUS_DEGREES = (45.3, 14.0), 0.5
_SAMPLES = 10_000


class WrongDelivery(McgwError):
    """What arrived is not what was sent, so no figure of this run counts."""


def in_emergency(user: int) -> bool:
    return user % 500 == 7


def in_area(user: int) -> bool:
    return user % 100 != 3


def area() -> dict[str, Any]:
    """A polygon of 64 corners, about 100 km across."""
    corners = [_place(_RADIUS_DEGREES, step % 64 * math.tau / 64) for step in range(65)]
    return {"type": "Polygon", "coordinates": [[[x, y] for y, x in corners]]}


def _place(reach: float, angle: float) -> tuple[float, float]:
    return _CENTRE[0] + reach * math.sin(angle), _CENTRE[1] + 1.4 * reach * math.cos(angle)


@cache
def _sample(number: int) -> v1.Report:
    """A report with no user. Users take the samples in turn."""
    chance = random.Random(number)
    reach = 0.98 * math.sqrt(chance.random()) if in_area(number) else 1.1
    latitude, longitude = _place(reach * _RADIUS_DEGREES, chance.random() * math.tau)
    location = v1.Location(
        point=v1.Point(latitude=latitude, longitude=longitude),
        horizontal_accuracy_metres=chance.uniform(3, 30),
        speed_metres_per_second=chance.uniform(0, 30),
        bearing_degrees=chance.uniform(0, 359),
        altitude_metres=chance.uniform(0, 900),
        ecgi=f"999070{chance.getrandbits(28):028b}",
    )
    location.measure_time.FromMilliseconds(1_767_268_800_000 + number)
    routine = chance.choice([v1.TRIGGER_EVENT_PERIODIC, v1.TRIGGER_EVENT_DISTANCE])
    return v1.Report(
        locations=[location],
        trigger=v1.TRIGGER_EVENT_EMERGENCY_ALERT if in_emergency(number) else routine,
        emergency=in_emergency(number),
        ue_label=chance.choice(["handheld", "vehicle"]),
    )


def sample(user: int) -> v1.Report:
    return _sample(user % _SAMPLES)


def shuffled(users: Iterable[int]) -> list[int]:
    """Radios report in no particular order."""
    order = list(users)
    random.Random(0).shuffle(order)
    return order


class Fleet:
    """Users are numbered from 0, and divided evenly among stations."""

    def __init__(self, size: int, rules: int) -> None:
        self.size, self._rules = size, rules
        self._stations = stations = max(1, rules * 2 // 5)
        self.internal = [f"sip:s{n * stations // size}-u{n}@fire.internal" for n in range(size)]
        self.external = [f"sip:unit-{n}@fire.example" for n in range(size)]

    def shares(self, size: int = TARGETS_A_CALL) -> list[range]:
        """The users of each subscription."""
        return [range(self.size)[start : start + size] for start in range(0, self.size, size)]

    def add_report(self, reports: Any, user: int) -> v1.Report:
        report: v1.Report = reports.add()
        report.CopyFrom(sample(user))
        report.user = self.internal[user]
        return report

    def table(self) -> str:
        pairs = zip(self.internal, self.external, strict=True)
        return "internal,external\n" + "".join(f"{ours},{theirs}\n" for ours, theirs in pairs)

    def rules(self) -> Iterator[dict[str, Any]]:
        """Two allow rules a station. The rest are deny rules, for users who never report."""
        common = {"direction": "inbound", "partners": "police", "actions": ["request", "subscribe"]}
        terms = {
            DISPATCH: {"elements": ["point", "accuracy", "speed", "bearing"]},
            LIAISON: {"area": "area.geojson", "precision": f"{_PRECISION_METRES}m"},
        }
        for number in range(self._rules):
            station, rule = number % self._stations, {"name": f"rule {number}", **common}
            if number < 2 * self._stations:
                requester = DISPATCH if number < self._stations else LIAISON
                yield rule | {
                    "effect": "allow",
                    "requesters": requester,
                    "targets": f"sip:s{station}-*@fire.internal",
                    "terms": terms[requester],
                }
            else:
                yield rule | {"effect": "deny", "targets": f"sip:s{station}-covert*@fire.internal"}


def unchanged(sent: v1.Report, got: v1.Report) -> bool:
    return got == sent


def reduced(sent: v1.Report, got: v1.Report) -> bool:
    wanted = v1.Report.FromString(sent.SerializeToString())
    wanted.locations[0].ClearField("ecgi")
    wanted.locations[0].ClearField("altitude_metres")
    return got == wanted


def coarsened(sent: v1.Report, got: v1.Report) -> bool:
    true, shown = sent.locations[0], got.locations[0]
    north = shown.point.latitude - true.point.latitude
    east = (shown.point.longitude - true.point.longitude) * math.cos(math.radians(_CENTRE[0]))
    fields = {"measure_time", "point", "horizontal_accuracy_metres", "precision_metres"}
    return (
        0 < math.hypot(north, east) * 111_000 < shown.horizontal_accuracy_metres
        and shown.precision_metres == _PRECISION_METRES
        and {each.name for each, _ in shown.ListFields()} == fields
        and (got.emergency, shown.measure_time) == (sent.emergency, true.measure_time)
    )


@dataclass
class View:
    """What one receiver is to get."""

    #: Each user's ID as the receiver knows it.
    names: list[str]
    fits: Callable[[v1.Report, v1.Report], bool]
    requester: str = DISPATCH
    shows: Callable[[int], bool] = lambda user: True
    _accepted: dict[int, bytes] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._users = {name: user for user, name in enumerate(self.names)}

    def user_of(self, report: v1.Report) -> int:
        if report.user not in self._users:
            raise WrongDelivery(f"a report came under the wrong ID {report.user}")
        return self._users[report.user]

    def check(self, report: v1.Report) -> int:
        """The user whose sample this is. It uses the report up. Raises WrongDelivery."""
        user = self.user_of(report)
        report.user = ""
        data = report.SerializeToString()
        if self._accepted.get(user % _SAMPLES) != data:
            if not self.fits(sample(user), report):
                raise WrongDelivery(f"the report of {self.names[user]} is not as the rules demand")
            self._accepted[user % _SAMPLES] = data
        return user

    def check_all(self, sent: Iterable[int], reports: Iterable[v1.Report]) -> int:
        """Each report that may be shown came once, and no other. Returns how many."""
        wanted, got = sorted(filter(self.shows, sent)), sorted(map(self.check, reports))
        if got != wanted:
            raise WrongDelivery(f"{len(got)} reports came, and are not the {len(wanted)} expected")
        return len(got)
