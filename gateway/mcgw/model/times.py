"""Protobuf times and durations as seconds, which is how the rest of the code counts."""

import math
from datetime import UTC, datetime
from typing import NamedTuple

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

from mcgw.model.errors import FieldError

FIRST_SECOND = -62_135_596_800  # 0001-01-01
LAST_SECOND = 253_402_300_799  # 9999-12-31
_LONGEST = 10 * 366 * 86_400


class Instant(NamedTuple):
    """One moment on both clocks, as a state machine is handed it."""

    #: Unix seconds, for rules' windows.
    wall: float
    #: For intervals, which a step of the wall clock must not stretch.
    monotonic: float


def seconds(value: Timestamp | Duration) -> float:
    return value.seconds + value.nanos / 1e9


def nanoseconds(value: Timestamp | Duration) -> int:
    """Exact, for comparing times with each other."""
    return value.seconds * 1_000_000_000 + value.nanos


def timestamp(unix_seconds: float) -> Timestamp:
    whole, micros = divmod(round(unix_seconds * 1e6), 1_000_000)
    return Timestamp(seconds=whole, nanos=micros * 1000)


def duration(length: float) -> Duration:
    whole, nanos = divmod(round(length * 1e9), 1_000_000_000)
    return Duration(seconds=whole, nanos=nanos)


def iso(unix_seconds: float) -> str:
    """RFC 3339 in UTC, to the millisecond."""
    moment = datetime.fromtimestamp(unix_seconds, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def spell(length: float) -> str:
    """A duration as a configuration file writes it: 90s, 5m, 2h."""
    for unit, size in (("d", 86_400), ("h", 3600), ("m", 60)):
        if length >= size and math.fmod(length, size) == 0:
            return f"{length / size:g}{unit}"
    return f"{length:g}s"


def check_timestamp(value: Timestamp, field: str) -> None:
    if not (FIRST_SECOND <= value.seconds <= LAST_SECOND and 0 <= value.nanos < 1_000_000_000):
        raise FieldError(field, "is not a time between the years 1 and 9999")


def check_duration(value: Duration, field: str) -> None:
    if not (0 <= value.seconds <= _LONGEST and 0 <= value.nanos < 1_000_000_000):
        raise FieldError(field, "must be between zero and ten years")
