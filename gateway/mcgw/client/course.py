"""Where a simulated radio is at each moment. No I/O and no clock."""

import bisect
import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

from geographiclib.geodesic import Geodesic

from mcgw import v1
from mcgw.formats.gpx import TrackPoint

#: Latitude and longitude.
Place = tuple[float, float]

_METRES_A_SECOND = 12.0
_ACCURACY_METRES = 5.0
#: Made-up cells of the test network 001-01, this many to a degree.
_CELLS_A_DEGREE = 50
_HOME = (45.27, 13.71)
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Course:
    """At its end a radio turns round, or goes round again if the course is a ring."""

    def __init__(self, points: Sequence[TrackPoint], *, smooth: bool = False) -> None:
        """Unless `smooth`, the radio is only ever at one of the points, exactly."""
        self.points, self.smooth = points, smooth
        self.offsets = [point.offset_seconds for point in points]
        #: Seconds from end to end.
        self.length = self.offsets[-1]
        self.ring = smooth and _place(points[0]) == _place(points[-1])
        self._legs: dict[int, tuple[float, float]] = {}

    def at(self, elapsed: float, shift: Place = (0, 0)) -> v1.Location:
        """`shift`, in degrees, moves a smooth course."""
        laps, offset = divmod(elapsed, self.length) if self.length else (0, 0)
        back = laps % 2 == 1 and not self.ring
        if back:
            offset = self.length - offset
        if not self.smooth:
            nearest = bisect.bisect_left if back else bisect.bisect_right
            return self.point(nearest(self.offsets, offset) - (not back), back)
        index = bisect.bisect(self.offsets, offset) - 1
        latitude, longitude = _place(self.points[index])
        if index + 1 < len(self.points):
            north, east = _place(self.points[index + 1])
            part = (offset - self.offsets[index]) / (self.offsets[index + 1] - self.offsets[index])
            latitude += (north - latitude) * part
            longitude += math.remainder(east - longitude, 360) * part
        longitude = math.remainder(longitude + shift[1], 360)
        return self._location(round(latitude + shift[0], 7), round(longitude, 7), index, back)

    def point(self, index: int, back: bool = False) -> v1.Location:
        point = self.points[index]
        location = self._location(point.latitude, point.longitude, index, back)
        if point.altitude_metres is not None:
            location.altitude_metres = point.altitude_metres
        return location

    def _location(self, latitude: float, longitude: float, index: int, back: bool) -> v1.Location:
        speed, bearing = self._leg(index)
        row, column = (int((d + 180) * _CELLS_A_DEGREE) % (1 << 14) for d in (latitude, longitude))
        location = v1.Location(
            horizontal_accuracy_metres=_ACCURACY_METRES,
            speed_metres_per_second=speed,
            ecgi=f"001001{row << 14 | column:028b}",
        )
        location.point.latitude, location.point.longitude = latitude, longitude
        if speed:
            location.bearing_degrees = (bearing + 180 * back) % 360
        return location

    def _leg(self, index: int) -> tuple[float, float]:
        """The speed and bearing from this point to the next."""
        if index not in self._legs:
            here, there = self.points[index], self.points[min(index + 1, len(self.points) - 1)]
            line = Geodesic.WGS84.Inverse(*_place(here), *_place(there))
            took = there.offset_seconds - here.offset_seconds
            speed = round(line["s12"] / took, 1) if took else 0.0
            self._legs[index] = speed, round(line["azi1"]) % 360
        return self._legs[index]


def along(places: Sequence[Place]) -> Course:
    """Straight from each place to the next, at the speed of town traffic."""
    legs = (Geodesic.WGS84.Inverse(*a, *b)["s12"] / _METRES_A_SECOND for a, b in pairwise(places))
    offsets = accumulate(legs, initial=0.0)
    points = [TrackPoint(*place, None, at) for place, at in zip(places, offsets, strict=True)]
    return Course(points, smooth=True)


def patrol() -> Course:
    """Our own route: a ring with five lobes, about 2 km across."""
    places = []
    for step in range(90):
        angle = step * math.tau / 90
        radius = 0.007 + 0.002 * math.cos(5 * angle)
        places.append(_offset(radius, angle, _HOME))
    return along([*places, places[0]])


def spread(number: int) -> Place:
    """How far the patrol of each radio lies from the first's, so that a fleet fills a region."""
    return _offset(0.003 * math.sqrt(number), number * _GOLDEN_ANGLE, (0, 0))


def _offset(degrees: float, angle: float, origin: Place) -> Place:
    stretch = 1 / math.cos(math.radians(_HOME[0]))
    return origin[0] + degrees * math.cos(angle), origin[1] + degrees * math.sin(angle) * stretch


def _place(point: TrackPoint) -> Place:
    return point.latitude, point.longitude
