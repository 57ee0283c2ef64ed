"""The demo's radios, and the MC service servers that carry their reports."""

import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from geographiclib.geodesic import Geodesic

from mcgw import v1
from mcgw.cli.demo import cast
from mcgw.cli.provision.system import System
from mcgw.client import Client, Radio, Uplink
from mcgw.formats.gpx import TrackPoint
from mcgw.model.ids import domain_of
from mcgw.model.times import timestamp

Route = Sequence[TrackPoint]

_HOME = TrackPoint(45.2769, 13.7203, 210.0, 0)
_METRES_A_STEP = 12
_ACCURACY_METRES = 5
#: The others circle near the start of engine-1's route: bearing, distance and radius in metres.
_CIRCLES = {
    cast.ENGINE_2: (120, 900, 450),
    cast.INVESTIGATOR: (230, 700, 120),
    cast.SPARE: (300, 1300, 200),
    cast.IN_EMERGENCY: (170, 1600, 60),
    cast.DISPATCH: (20, 1100, 250),
    cast.CONTROL: (320, 2000, 150),
}


def _away(start: TrackPoint, bearing: float, metres: float) -> TrackPoint:
    end = Geodesic.WGS84.Direct(start.latitude, start.longitude, bearing, metres)
    return TrackPoint(round(end["lat2"], 7), round(end["lon2"], 7), start.altitude_metres, 0)


def _circle(centre: TrackPoint, radius: float) -> Route:
    steps = round(2 * math.pi * radius / _METRES_A_STEP)
    return [_away(centre, 360 * step / steps, radius) for step in range(steps)]


def own_route() -> Route:
    return _circle(_HOME, 300)


def railway(route: Route) -> Route:
    """The corners of an area that holds all of engine-3's circle."""
    bearing, distance, radius = _CIRCLES[cast.SPARE]
    centre = _away(route[0], bearing, distance)
    return [_away(centre, corner, 4 * radius) for corner in (65, 15, 245, 195)]


def _location(route: Route, index: int) -> v1.Location:
    """A point of a route that is driven at one point a second, and begun again at its end."""
    here, then = route[index % len(route)], route[min(index % len(route) + 1, len(route) - 1)]
    line = Geodesic.WGS84.Inverse(here.latitude, here.longitude, then.latitude, then.longitude)
    return v1.Location(
        measure_time=timestamp(time.time()),
        point=v1.Point(latitude=here.latitude, longitude=here.longitude),
        altitude_metres=here.altitude_metres,
        horizontal_accuracy_metres=_ACCURACY_METRES,
        speed_metres_per_second=round(line["s12"], 1),
        bearing_degrees=round(line["azi1"]) % 360,
    )


def _label(unit: str) -> str:
    return unit.removeprefix("sip:").partition("@")[0].replace("-", " ").capitalize()


@dataclass
class Field:
    """All that is out on the road."""

    #: Each system's MC service server, and the stream on which it carries its radios.
    servers: Mapping[str, Client]
    uplinks: Mapping[str, Uplink]
    routes: Mapping[str, Route]
    radios: dict[str, Radio] = field(default_factory=dict)

    def switch_on(self, unit: str) -> None:
        route, began = self.routes.get(unit), time.monotonic()
        self.radios[unit] = self.uplinks[domain_of(unit).removesuffix(".example")].radio(
            cast.INTERNAL.get(unit, unit),
            ue_label=_label(unit),
            sensor=lambda: _location(route, int(time.monotonic() - began)) if route else None,
        )

    async def fast_forward(self, unit: str, count: int) -> None:
        """Report the first points of a fire unit's route, with no pause between them."""
        await self.uplinks["fire"].send(
            v1.Report(
                user=cast.INTERNAL[unit],
                ue_label=_label(unit),
                trigger=v1.TRIGGER_EVENT_PERIODIC,
                locations=[_location(self.routes[unit], index)],
            )
            for index in range(count)
        )

    async def hand_command_to(self, unit: str) -> None:
        change = v1.DirectoryChange(
            action=v1.DIRECTORY_ACTION_TAKE_OVER_ALIAS,
            user=cast.INTERNAL[unit],
            functional_alias=cast.INTERNAL[cast.COMMANDER],
        )
        await self.servers["fire"].update_directory([change])

    async def enrol(self) -> None:
        crew = [
            v1.DirectoryChange(
                action=v1.DIRECTORY_ACTION_AFFILIATE,
                user=cast.INTERNAL[unit],
                group=cast.INTERNAL[cast.CREW],
            )
            for unit in (cast.ENGINE_1, cast.ENGINE_2, cast.INVESTIGATOR)
        ]
        idle = v1.DirectoryChange(
            action=v1.DIRECTORY_ACTION_ENROL, user=cast.INTERNAL[cast.OFFLINE]
        )
        await self.servers["fire"].update_directory([*crew, idle])
        await self.hand_command_to(cast.ENGINE_1)


@asynccontextmanager
async def in_the_field(systems: Mapping[str, System], route: Route) -> AsyncIterator[Field]:
    """Every radio is on but engine-1's, which waits for its first subscriber."""
    routes = {cast.ENGINE_1: route} | {
        unit: _circle(_away(route[0], bearing, distance), radius)
        for unit, (bearing, distance, radius) in _CIRCLES.items()
    }
    async with AsyncExitStack() as stack:
        servers, uplinks = {}, {}
        for name, system in systems.items():
            client = Client.from_file(system.folder / "client.toml").acting_as("")
            servers[name] = await stack.enter_async_context(client)
            uplinks[name] = await stack.enter_async_context(Uplink(client))
        out = Field(servers, uplinks, routes)
        await out.enrol()
        for unit in (*_CIRCLES, cast.NO_FIX):
            out.switch_on(unit)
        out.radios[cast.IN_EMERGENCY].start_emergency()
        yield out
