"""Locations as programs hand them in. A bad side value costs only itself, never the point."""

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.locations import check_location, drop_bad_values, has_element
from mcgw.model.times import timestamp


def measured(location: v1.Location, unix_time: float) -> tuple[v1.Location, str]:
    """A valid copy, of this time if it has none, and what was dropped. Raises FieldError."""
    own = v1.Location()
    own.CopyFrom(location)
    if not own.HasField("measure_time"):
        own.measure_time.CopyFrom(timestamp(unix_time))
    try:
        check_location(own)
    except FieldError:
        dropped = drop_bad_values(own)
        if not has_element(own):
            raise
        check_location(own)
        return own, _describe(dropped)
    return own, ""


def mended(report: v1.Report) -> tuple[v1.Report, str]:
    """A copy without its bad side values, and what was dropped. The LMS judges the rest."""
    own = v1.Report()
    own.CopyFrom(report)
    dropped = []
    for index, location in enumerate(own.locations):
        errors = drop_bad_values(location)
        if errors and not has_element(location):
            location.CopyFrom(report.locations[index])  # so that the LMS names the true cause
        elif errors:
            dropped += [error.within(f"locations[{index}]") for error in errors]
    return own, _describe(dropped)


def _describe(dropped: list[FieldError]) -> str:
    return "; ".join(f"dropped {error.message}" for error in dropped)
