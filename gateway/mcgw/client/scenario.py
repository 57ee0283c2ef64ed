"""A scenario file: the radios that `mcgw simulate` runs. docs/commands.md describes each key."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mcgw import v1
from mcgw.client.criteria import EMERGENCY_EVENTS
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical
from mcgw.model.locations import check_text
from mcgw.model.reporting import SHORTEST_PERIOD
from mcgw.model.settings import FilePath, Id, OneOrMany, Seconds, Section, enum_parser, enum_word

MAX_RADIOS = 100_000

_Positive = Annotated[Seconds, Field(gt=0)]
_Count = Annotated[int, Field(ge=1, le=MAX_RADIOS)]


def _last_number(user: str) -> re.Match[str] | None:
    """In the name, and not in an escape."""
    parts = re.compile("%..|([0-9]+)").finditer(user, user.index(":"), user.index("@"))
    return next((part for part in reversed(list(parts)) if part[1]), None)


def _label(text: str) -> str:
    try:
        check_text(text, "")
    except FieldError as error:
        raise ValueError(error.description) from None
    return text


def _interval(length: float) -> float:
    if 0 < length < SHORTEST_PERIOD:
        raise ValueError(f"must be 0, or at least {SHORTEST_PERIOD}s")
    return length


def _emergency_event(value: object) -> int:
    known = {enum_word(v1.TriggerEvent, event): event for event in EMERGENCY_EVENTS}
    word = str(value).strip().lower().replace("-", "_")
    if word not in known:
        raise ValueError(f"must be one of {', '.join(known)}")
    return known[word]


class Waypoint(Section):
    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Annotated[float, Field(ge=-180, le=180)]


class Spell(Section):
    """A stretch of time, counted from when all radios are registered."""

    after: Seconds = 0.0
    #: Absent: to the end of the run.
    duration: _Positive | None = None
    every: _Positive | None = None
    #: How many of the entry's radios; with `every`, they take turns. Absent: all.
    count: _Count | None = None

    @model_validator(mode="after")
    def _ends_before_the_next(self) -> Self:
        if self.every and not (self.duration and self.duration < self.every):
            raise ValueError("every needs a duration that is shorter")
        return self


class Emergency(Spell):
    event: Annotated[int, BeforeValidator(_emergency_event)] = v1.TRIGGER_EVENT_EMERGENCY_ALERT


class Outage(Spell):
    case: Annotated[int, BeforeValidator(enum_parser(v1.StorageCase, "STORAGE_CASE_"))] = (
        v1.STORAGE_CASE_OFF_NETWORK
    )


class Radios(Section):
    """One radio, or `count` that are alike."""

    user: Id
    #: The last number in the user's name counts up.
    count: _Count = 1
    ue_label: Annotated[str, AfterValidator(_label)] = ""
    service_ids: dict[Literal["mcptt", "mcvideo", "mcdata"], Id] = Field(default_factory=dict)
    aliases: Annotated[tuple[Id, ...], OneOrMany] = ()
    groups: Annotated[tuple[Id, ...], OneOrMany] = ()
    track: FilePath | None = None
    route: tuple[Waypoint, ...] = ()
    speedup: Annotated[float, Field(gt=0, le=1_000_000)] = 1.0
    #: Absent: as the LMS configures the user. 0: every new position.
    interval: Annotated[Seconds, AfterValidator(_interval)] | None = None
    refuse: bool = False
    emergency: tuple[Emergency, ...] = ()
    off_network: tuple[Outage, ...] = ()

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.track and self.route:
            raise ValueError("give a track or a route, not both")
        if self.count > 1 and self.service_ids:
            raise ValueError("service_ids belong to one user: leave out count")
        if self.count > 1:
            if not _last_number(self.user):
                raise ValueError("count needs a user with a number, such as sip:u1@fire.example")
            try:
                canonical(next(self.users(self.count - 1)))
            except ValueError as error:
                raise ValueError(f"the last user {error}") from None
        return self

    def users(self, start: int = 0) -> Iterator[str]:
        if self.count > 1 and (found := _last_number(self.user)):
            head, first, tail = self.user[: found.start()], found[0], self.user[found.end() :]
            for step in range(start, self.count):
                yield f"{head}{int(first) + step:0{len(first)}}{tail}"
        else:
            yield self.user


class Scenario(Section):
    radios: Annotated[tuple[Radios, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _each_radio_once(self) -> Self:
        if sum(entry.count for entry in self.radios) > MAX_RADIOS:
            raise ValueError(f"there are more than {MAX_RADIOS:,} radios: run several simulators")
        seen: set[tuple[str, str]] = set()
        intervals: dict[str, float] = {}
        for entry in self.radios:
            for user in entry.users():
                if (user, entry.ue_label) in seen:
                    raise ValueError(f"{user} is there twice: give each radio its own ue_label")
                seen.add((user, entry.ue_label))
                wanted = entry.interval
                if wanted is not None and intervals.setdefault(user, wanted) != wanted:
                    raise ValueError(f"{user} has two intervals, but one user's radios share one")
        return self
