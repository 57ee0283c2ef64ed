"""Runs a scenario: real radios on one uplink, with made-up positions and events."""

import asyncio
import functools
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mcgw import v1
from mcgw.client.calls import Client
from mcgw.client.course import Course, Place, along, patrol, spread
from mcgw.client.radio import Radio
from mcgw.client.scenario import Emergency, Outage, Radios, Scenario
from mcgw.client.uplink import Uplink
from mcgw.formats.gpx import read_track
from mcgw.model.times import duration

#: Work on this many radios at a time, so that the link is served in between.
_STRIDE = 100
_CHANGES_A_CALL = 5000
#: With an interval of 0, any move is far enough.
_ANY_METRES = 0.001
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass
class _Team:
    """The radios of one entry."""

    entry: Radios
    course: Course
    radios: list[Radio] = field(default_factory=list)
    #: For each radio that the simulator moves itself, where it is now.
    sensors: list[Callable[[], v1.Location]] = field(default_factory=list)
    #: How many spells each radio is in, by whether they are emergencies, since they may overlap.
    spells: Counter[tuple[bool, Radio]] = field(default_factory=Counter)


class Simulator:
    def __init__(self, scenario: Scenario, once: bool = False) -> None:
        """With `once`, radios stop at the end of their course. Raises BadFileError for a track."""
        tracks: Callable[[Path], Course] = functools.cache(lambda path: Course(read_track(path)))
        own = patrol()
        self._teams = []
        for entry in scenario.radios:
            route = [(each.latitude, each.longitude) for each in entry.route]
            course = tracks(entry.track) if entry.track else along(route) if route else own
            self._teams.append(_Team(entry, course))
        self._once = once
        self._began: float | None = None

    @property
    def radios(self) -> Iterator[Radio]:
        return itertools.chain.from_iterable(team.radios for team in self._teams)

    def in_spell(self, emergency: bool) -> int:
        """How many radios are in an emergency, or else off the network."""
        return sum(kind == emergency for team in self._teams for kind, _ in team.spells)

    async def enrol(self, client: Client) -> None:
        """Tell the LMS of intervals, aliases and groups, as an MC service server would."""
        await _update(client, self._changes(True))

    async def withdraw(self, client: Client) -> None:
        await _update(client, self._changes(False))

    async def switch_on(self, uplink: Uplink) -> None:
        numbers = itertools.count()
        for team in self._teams:
            entry = team.entry
            service_ids = [
                v1.ServiceId(service=v1.Service.Value(f"SERVICE_{service.upper()}"), id=name)
                for service, name in entry.service_ids.items()
            ]
            for index, user in enumerate(entry.users()):
                number = next(numbers)
                part = index * _GOLDEN_RATIO % 1
                shift = (0, 0) if entry.track or entry.route else spread(number)
                start = 0 if self._once else part * team.course.length
                sensor = functools.partial(self._sense, team, start, shift)
                radio = uplink.radio(
                    user,
                    ue_label=entry.ue_label,
                    service_ids=service_ids,
                    permit=(lambda _: False) if entry.refuse else None,
                    sensor=None if entry.interval == 0 else sensor,
                    stagger=part,
                )
                if radio.emergency:  # left in the state file: the scenario begins afresh
                    radio.end_emergency()
                team.radios.append(radio)
                if entry.interval == 0:
                    team.sensors.append(sensor)
                    radio.move(sensor() if team.course.smooth else team.course.point(0))
                if number % _STRIDE == _STRIDE - 1:
                    await asyncio.sleep(0)

    async def run(self) -> None:
        """Start the clock. Returns only with `once`, when the last radio has arrived."""
        self._began = time.monotonic()
        async with asyncio.TaskGroup() as group:
            spells = [
                group.create_task(self._repeat(team, spell))
                for team in self._teams
                for kind in (team.entry.off_network, team.entry.emergency)
                for spell in kind
            ]
            await asyncio.wait([group.create_task(self._travel(team)) for team in self._teams])
            for task in spells:
                task.cancel()

    def _changes(self, coming: bool) -> Iterator[v1.DirectoryChange]:
        for team in self._teams:
            entry = team.entry
            changes = []
            if entry.interval is not None:
                configuration = _reporting(entry.interval) if coming else None
                action = v1.DIRECTORY_ACTION_CONFIGURE
                changes.append(v1.DirectoryChange(action=action, configuration=configuration))
            action = v1.DIRECTORY_ACTION_ACTIVATE_ALIAS
            action = action if coming else v1.DIRECTORY_ACTION_DEACTIVATE_ALIAS
            changes += [
                v1.DirectoryChange(action=action, functional_alias=a) for a in entry.aliases
            ]
            action = v1.DIRECTORY_ACTION_AFFILIATE if coming else v1.DIRECTORY_ACTION_DEAFFILIATE
            changes += [v1.DirectoryChange(action=action, group=group) for group in entry.groups]
            for user, change in itertools.product(entry.users() if changes else (), changes):
                own = v1.DirectoryChange(user=user)
                own.MergeFrom(change)
                yield own

    def _elapsed(self) -> float:
        return 0.0 if self._began is None else time.monotonic() - self._began

    async def _until(self, elapsed: float) -> None:
        await asyncio.sleep(max(0.0, elapsed - self._elapsed()))

    def _sense(self, team: _Team, start: float, shift: Place) -> v1.Location:
        elapsed = start + self._elapsed() * team.entry.speedup
        return team.course.at(min(elapsed, team.course.length) if self._once else elapsed, shift)

    async def _travel(self, team: _Team) -> None:
        """Radios with an interval look up their own position; the others are moved from here."""
        course, speedup = team.course, team.entry.speedup
        end = course.length / speedup if self._once else math.inf
        if team.sensors and course.smooth:
            while self._elapsed() < end:
                await self._until(min(end, math.floor(self._elapsed()) + 1))
                await _each(
                    zip(team.radios, team.sensors, strict=True), lambda r, sense: r.move(sense())
                )
        elif team.sensors and course.length:
            for offset, location in _every_point(course, self._once):
                await self._until(offset / speedup)
                await _each(zip(team.radios, itertools.repeat(location)), Radio.move)
        await (self._until(end) if self._once else asyncio.Future[None]())

    async def _repeat(self, team: _Team, spell: Emergency | Outage) -> None:
        turns = itertools.cycle(team.radios)
        count = min(spell.count or len(team.radios), len(team.radios))
        for start in itertools.count(spell.after, spell.every) if spell.every else [spell.after]:
            chosen = [(team, radio, spell) for radio in itertools.islice(turns, count)]
            await self._until(start)
            await _each(chosen, _begin)
            if spell.duration:
                await self._until(start + spell.duration)
                await _each(chosen, _end)


def _every_point(course: Course, once: bool) -> Iterator[tuple[float, v1.Location]]:
    """After the first: there, and back, and there again."""
    last = len(course.points) - 1
    for lap in range(1) if once else itertools.count():
        back = lap % 2 == 1
        for index in range(last - 1, -1, -1) if back else range(1, last + 1):
            offset = course.length - course.offsets[index] if back else course.offsets[index]
            yield lap * course.length + offset, course.point(index, back)


def _begin(team: _Team, radio: Radio, spell: Emergency | Outage) -> None:
    team.spells[isinstance(spell, Emergency), radio] += 1
    if isinstance(spell, Emergency):
        radio.start_emergency(v1.TriggerEvent.ValueType(spell.event))
    else:
        radio.leave_network(v1.StorageCase.ValueType(spell.case))


def _end(team: _Team, radio: Radio, spell: Emergency | Outage) -> None:
    key = isinstance(spell, Emergency), radio
    team.spells[key] -= 1
    if not team.spells[key]:
        del team.spells[key]
        (radio.end_emergency if isinstance(spell, Emergency) else radio.join_network)()


async def _each(calls: Iterable[tuple[object, ...]], act: Callable[..., None]) -> None:
    for number, arguments in enumerate(calls, 1):
        act(*arguments)
        if number % _STRIDE == 0:
            await asyncio.sleep(0)


async def _update(client: Client, changes: Iterator[v1.DirectoryChange]) -> None:
    while some := list(itertools.islice(changes, _CHANGES_A_CALL)):
        await client.update_directory(some)


def _reporting(interval: float) -> v1.ReportingConfiguration:
    if interval:
        trigger = v1.Trigger(event=v1.TRIGGER_EVENT_PERIODIC, period=duration(interval))
    else:
        trigger = v1.Trigger(event=v1.TRIGGER_EVENT_DISTANCE, distance_metres=_ANY_METRES)
    arrival = v1.Trigger(event=v1.TRIGGER_EVENT_REGISTRATION)
    return v1.ReportingConfiguration(
        routine_triggers=v1.TriggerSet(triggers=[arrival, trigger]),
        storage=v1.StorageSet(cases=[v1.STORAGE_CASE_OFF_NETWORK, v1.STORAGE_CASE_IOPS]),
    )
