"""The numeric codes of TS 23.032. A code that is read and written again stays the same."""

import math
import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

_HALF = 1 << 23
LARGEST_CODE = 2 * _HALF - 1

#: The metres that each uncertainty code stands for (6.2 and 6.4).
HORIZONTAL_METRES = tuple(round(10 * (1.1**code - 1), 2) for code in range(128))
VERTICAL_METRES = tuple(round(45 * (1.025**code - 1), 2) for code in range(128))

#: How many octets each type of velocity has (8.12 to 8.15).
_VELOCITY_OCTETS = {0: 4, 1: 5, 2: 5, 3: 7}
_NOT_GIVEN = 255
_KMH = 3.6


def latitude_code(degrees: float) -> int:
    """6.1: a sign bit and 23 bits."""
    return min(math.floor(abs(degrees) * _HALF / 90), _HALF - 1) + (_HALF if degrees < 0 else 0)


def longitude_code(degrees: float) -> int:
    """6.1: 24 bits in two's complement, so that 180 and -180 are one code."""
    return math.floor(degrees * _HALF / 180) % (2 * _HALF)


def latitude_degrees(code: int) -> float:
    middle = (code % _HALF + 0.5) * 90 / _HALF
    return _shortest(-middle if code >= _HALF else middle, code, latitude_code)


def longitude_degrees(code: int) -> float:
    signed = code - 2 * _HALF if code >= _HALF else code
    return _shortest((signed + 0.5) * 180 / _HALF, code, longitude_code)


def _shortest(middle: float, code: int, encode: Callable[[float], int]) -> float:
    """A code stands for a range: of that, the number with the fewest digits claims the least."""
    rounded = (round(middle, digits) for digits in range(8))
    return next(degrees for degrees in rounded if encode(degrees) == code)


def accuracy_code(metres: float, scale: Sequence[float]) -> int | None:
    """Rounded up, so as never to claim more than is known. None if the scale ends below it."""
    return bisect_left(scale, metres) if metres <= scale[-1] else None


class Velocity(NamedTuple):
    bearing_degrees: int
    metres_per_second: float
    #: It also gives a vertical speed or an uncertainty.
    says_more: bool


def read_velocity(text: str) -> Velocity:
    """Raises ValueError."""
    # The schema's pattern holds a literal ^ and $, which some senders add in order to validate.
    digits = text.removeprefix("^").removesuffix("$")
    octets = bytes.fromhex(digits) if re.fullmatch("(?:[0-9A-Fa-f]{2}){4,7}", digits) else b""
    if not octets or len(octets) not in (7, _VELOCITY_OCTETS.get(octets[0] >> 4)) or octets[0] > 63:
        raise ValueError("is not a velocity of TS 23.032 in 14 hexadecimal digits")
    bearing = int.from_bytes(octets[:2]) & 0x1FF
    if bearing > 360:
        raise ValueError("has a bearing of more than 360 degrees")
    more = any(octet not in (0, _NOT_GIVEN) for octet in octets[4:])
    return Velocity(bearing % 360, round(int.from_bytes(octets[2:4]) / _KMH, 3), more)


def velocity_code(bearing_degrees: float, metres_per_second: float) -> str | None:
    """8.15, level and with no uncertainties. None if the speed is beyond the code."""
    if metres_per_second * _KMH >= 0xFFFF + 0.5:
        return None
    bearing, speed = round(bearing_degrees) % 360, round(metres_per_second * _KMH)
    return f"3{bearing:03X}{speed:04X}00{_NOT_GIVEN:02X}{_NOT_GIVEN:02X}"
