"""<Report>, to and from mcgw.v1.Report."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from google.protobuf.message import Message

from mcgw import v1
from mcgw.formats.location_xml import coding
from mcgw.formats.location_xml.nodes import ENCRYPTED, SERVICE_WORDS, Node, add, extension, number
from mcgw.formats.location_xml.points import read_point, write_point
from mcgw.formats.safe_xml import Element
from mcgw.model.errors import BadFileError, FieldError
from mcgw.model.ids import canonical
from mcgw.model.locations import MAX_LIST, check_text, has_element, is_ecgi, is_ncgi
from mcgw.model.times import nanoseconds, timestamp

_COORDINATES = ("CurrentCoordinate", "PointCoordinate")
_ACCURACY_CODE = "onebyteunsignedhalfrange"
_ACCURACIES = (
    ("horizontalaccuracy", "horizontal_accuracy_metres", coding.HORIZONTAL_METRES),
    ("verticalaccuracy", "vertical_accuracy_metres", coding.VERTICAL_METRES),
)
_REPORT_FIELDS = {
    "user",
    "locations",
    "emergency",
    "emergency_unstated",
    "functional_aliases",
    "trigger_ids",
}


def read_report(node: Node, now: float) -> v1.Report:
    """A bad position is an error. Any other bad value is only noted: the position must arrive."""
    report = v1.Report()
    _read_into(report, node, now)
    return report


def _read_into(report: v1.Report, node: Node, now: float) -> None:
    if node.encrypted:
        raise node.error(ENCRYPTED)
    first_note = len(node.reading.notes)
    emergency = _is_emergency(node)
    report.emergency = bool(emergency)
    report.emergency_unstated = emergency is None
    if node.attribute("ReportID"):
        report.trigger = v1.TRIGGER_EVENT_ON_DEMAND
        node.note("answers a request, but its ReportID has no place in mcgw.v1: left out")
    if uri := node.first(*(f"{word}-reporting-uri" for word in SERVICE_WORDS.values())):
        with _or_left_out(uri):
            report.user = canonical(uri.value("mcpttURI", "mcdataURI", "mcvideoURI"))
    report.trigger_ids.extend(_values([node], "TriggerId", "", _trigger_id))
    places = list(node.each("CurrentLocation")) or [node]
    if len(places) > MAX_LIST:
        raise node.error(f"has more than {MAX_LIST} locations")
    holders = places if node in places else [*places, node]
    report.functional_aliases.extend(_values(holders, "FunctionalAlias", "", canonical))
    locations = filter(has_element, (_location(place, node, now) for place in places))
    report.locations.extend(sorted(locations, key=lambda found: nanoseconds(found.measure_time)))
    if not report.locations:
        node.note_unread()
        causes = "".join(f"; {note}" for note in node.reading.notes[first_note:][:2])
        raise node.error(f"holds no position, cell or other location that can be read{causes}")


def salvage_reports(nodes: list[Node], now: float) -> list[v1.Report]:
    """A bad report costs only itself, and an emergency one is kept with no location.

    Raises BadFileError if that leaves none.
    """
    reports = []
    errors = []
    for node in nodes:
        report = v1.Report()
        try:
            _read_into(report, node, now)
        except BadFileError as error:
            errors.append(error)
            cause = str(error).removeprefix(f"{node.reading.name}: ")
            fate = "taken as an alert with no position" if report.emergency else "left out"
            node.reading.notes.append(f"{cause}: {fate}")
        if report.locations or report.emergency:
            reports.append(report)
    if errors and not reports:
        raise errors[0]
    return reports


def _is_emergency(node: Node) -> bool | None:
    """None if it does not say."""
    kind = re.sub("[-_ ]", "", node.attribute("ReportType").lower())
    if not kind:
        node.note("has no ReportType: it neither raises nor ends an emergency")
        return None
    if kind not in ("emergency", "nonemergency"):
        raise node.error("has a ReportType that is neither Emergency nor NonEmergency")
    return kind == "emergency"


@contextmanager
def _or_left_out(node: Node) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        node.leave_out(error)


def _values(parents: list[Node], name: str, wrapper: str, parse: Callable[[str], str]) -> list[str]:
    values: list[str] = []
    for node in (child for parent in parents for child in parent.each(name)):
        with _or_left_out(node):
            if len(values) == MAX_LIST:
                raise ValueError(f"comes more than {MAX_LIST} times")
            values.append(parse(node.value(wrapper) if wrapper else node.value()))
    return values


def _trigger_id(text: str) -> str:
    try:
        check_text(text, "")
    except FieldError as error:
        raise ValueError(error.description) from None
    return text


def _ecgi(text: str) -> str:
    if not is_ecgi(text):
        raise ValueError("is not 6 decimal digits and then 28 binary digits")
    return text


def _ncgi(text: str) -> str:
    if not is_ncgi(text):
        raise ValueError("is not 6 decimal digits and then 36 binary digits")
    return text


def _sai(text: str) -> str:
    return str(int(number(text, 0, 0xFFFF, whole=True)))


def _location(node: Node, report: Node, now: float) -> v1.Location:
    if node.encrypted:
        raise node.error(ENCRYPTED)
    location = v1.Location()
    if coordinate := node.first(*_COORDINATES):
        _read_coordinate(coordinate, location)
    if cell := node.first("CurrentServingEcgi"):
        with _or_left_out(cell):
            location.ecgi = _ecgi(cell.value("Ecgi"))
    if cell := node.first("CurrentServingNcgi"):
        with _or_left_out(cell):
            location.ncgi = _ncgi(cell.value("Ncgi"))
    location.neighbour_ecgis.extend(_values([node], "NeighbouringEcgi", "Ecgi", _ecgi))
    location.neighbour_ncgis.extend(_values([node], "CL_NeighbouringNcgi", "Ncgi", _ncgi))
    for area in node.each("MbmsSaId"):
        if code := area.first("SaId"):
            code.attribute("TriggerId")  # the schema demands it even here, where it means nothing
    location.mbms_sais.extend(map(int, _values([node], "MbmsSaId", "SaId", _sai)))
    if motion := node.first("CL_BearingAndSpeed", "BearingAndSpeed"):
        with _or_left_out(motion):
            velocity = coding.read_velocity(motion.value("BearingAndSpeed"))
            location.bearing_degrees = velocity.bearing_degrees
            location.speed_metres_per_second = velocity.metres_per_second
            if velocity.says_more:
                motion.note("has a vertical speed or an uncertainty, unlike mcgw.v1: left out")
    stamps = (holder.first("locTimestamp") for holder in (node, coordinate, report) if holder)
    if stamp := next(filter(None, stamps), None):
        with _or_left_out(stamp):
            location.measure_time.FromDatetime(_time(stamp))
    if not location.HasField("measure_time"):
        location.measure_time.CopyFrom(timestamp(now))
        location.time_estimated = True
    return location


def _read_coordinate(node: Node, location: v1.Location) -> None:
    point, coded = read_point(node)
    if point.latitude == point.longitude == 0:
        node.leave_out("is 0,0, which is what a radio with no fix sends")
        return
    location.point.CopyFrom(point)
    if altitude := node.first("altitude"):
        with _or_left_out(altitude):
            location.altitude_metres = number(altitude.value("twobytes"), -0x8000, 0x7FFF)
    for name, field, scale in _ACCURACIES:
        if accuracy := node.first(name):
            with _or_left_out(accuracy):
                text = accuracy.value(_ACCURACY_CODE)
                if coded or accuracy.first(_ACCURACY_CODE):
                    setattr(location, field, scale[int(number(text, 0, 127, whole=True))])
                else:  # beside degrees, a bare number is metres
                    setattr(location, field, number(text, 0, 20_000_000))


def _time(node: Node) -> datetime:
    text = node.value().upper()
    try:
        if not re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", text):
            raise ValueError
        moment = datetime.fromisoformat(text)
        universal = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise ValueError("is not a time such as 2026-01-01T12:00:00Z") from None
    if moment.tzinfo is None:
        node.note("has no time zone: read as UTC")
    return universal


def write_report(root: Element, report: v1.Report, word: str) -> Iterator[str]:
    """Append one <Report> for each location, and yield what the XML cannot hold."""
    yield from unwritten(report, _REPORT_FIELDS)
    for location in report.locations:
        element = add(root, "Report")
        if report.emergency or not report.emergency_unstated:
            element.set("ReportType", "Emergency" if report.emergency else "NonEmergency")
        for trigger_id in report.trigger_ids:
            add(element, "TriggerId", trigger_id)
        if report.user:
            add(element, f"{word}-reporting-uri", report.user)
        current = add(element, "CurrentLocation")
        yield from (f"locations.{note}" for note in _write_location(current, location))
        for alias in report.functional_aliases:
            add(extension(current), "FunctionalAlias", alias)


def unwritten(message: Message, written: set[str]) -> Iterator[str]:
    """A note for each other field that is set, so that a new field is not lost unseen."""
    for field, _ in message.ListFields():
        if field.name not in written:
            yield f"{field.name} has no place in location XML: left out"


def _write_location(parent: Element, location: v1.Location) -> Iterator[str]:
    written = {"measure_time", "time_estimated", "point", "mbms_sais", "ecgi", "ncgi"}
    written |= {"neighbour_ecgis", "neighbour_ncgis", "bearing_degrees", "speed_metres_per_second"}
    if location.ecgi:
        add(parent, "CurrentServingEcgi/Ecgi", location.ecgi)
    for cell in location.neighbour_ecgis:
        add(parent, "NeighbouringEcgi/Ecgi", cell)
    if location.mbms_sais:
        add(parent, "MbmsSaId/SaId", location.mbms_sais[0], TriggerId="")
    if len(location.mbms_sais) > 1:
        yield "mbms_sais: location XML holds only one: the others are left out"
    if location.HasField("point"):
        written |= {"altitude_metres", "horizontal_accuracy_metres", "vertical_accuracy_metres"}
        yield from _write_coordinate(parent, location)
    if location.ncgi:
        add(extension(parent), "CurrentServingNcgi/anyExt/Ncgi", location.ncgi)
    for cell in location.neighbour_ncgis:
        add(extension(parent), "CL_NeighbouringNcgi/anyExt/Ncgi", cell)
    yield from _write_velocity(parent, location)
    if location.time_estimated:
        yield "measure_time is only an estimate, which location XML cannot mark: left out"
    elif location.HasField("measure_time"):
        add(extension(parent), "locTimestamp", location.measure_time.ToJsonString())
    yield from unwritten(location, written)


def _write_coordinate(parent: Element, location: v1.Location) -> Iterator[str]:
    element = write_point(parent, "CurrentCoordinate", location.point)
    if location.HasField("altitude_metres"):
        if -0x8000 <= round(location.altitude_metres) <= 0x7FFF:
            add(extension(element), "altitude/twobytes", round(location.altitude_metres))
        else:
            yield "altitude_metres is beyond what location XML can hold: left out"
    present = {field.name: value for field, value in location.ListFields()}
    for name, field, scale in _ACCURACIES:
        if field in present:
            code = coding.accuracy_code(present[field], scale)
            if code is None:
                yield f"{field} is beyond what location XML can hold: left out"
            else:
                add(extension(element), f"{name}/{_ACCURACY_CODE}", code)


def _write_velocity(parent: Element, location: v1.Location) -> Iterator[str]:
    bearing = location.HasField("bearing_degrees")
    speed = location.HasField("speed_metres_per_second")
    if bearing != speed:
        given = "bearing_degrees" if bearing else "speed_metres_per_second"
        yield f"{given}: location XML holds speed and bearing only together: left out"
    elif bearing:
        if code := coding.velocity_code(location.bearing_degrees, location.speed_metres_per_second):
            add(extension(parent), "CL_BearingAndSpeed/BearingAndSpeed", code)
        else:
            yield "speed_metres_per_second is beyond what location XML can hold: left out"
