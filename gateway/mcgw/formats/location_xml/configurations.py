"""<Configuration>, to and from mcgw.v1.ReportingConfiguration."""

import math
from collections.abc import Iterator

from mcgw import v1
from mcgw.formats.location_xml import triggers
from mcgw.formats.location_xml.nodes import ENCRYPTED, Node, add, extension
from mcgw.formats.location_xml.reports import unwritten
from mcgw.formats.safe_xml import Element
from mcgw.model.errors import FieldError
from mcgw.model.locations import ELEMENT_FIELDS
from mcgw.model.reporting import check_configuration
from mcgw.model.settings import enum_word
from mcgw.model.times import duration, seconds

_INTERVAL = "minimumIntervalLength"
_ROUTINE = "NonEmergencyLocationInformation"
_EMERGENCY = "EmergencyLocationInformation"
#: What each XML element asks for, in the schema's order. The first of each is the chief one.
_REQUESTED = {
    "ServingEcgi": (v1.ELEMENT_ECGI,),
    "NeighbouringEcgi": (v1.ELEMENT_NEIGHBOUR_CELLS,),
    "MbmsSaId": (v1.ELEMENT_MBMS_SAIS,),
    "GeographicalCoordinate": (v1.ELEMENT_POINT, v1.ELEMENT_ACCURACY, v1.ELEMENT_ALTITUDE),
}
_EXTENSIONS = {
    "ServingNcgi": (v1.ELEMENT_NCGI,),
    "NeighbouringNcgi": (v1.ELEMENT_NEIGHBOUR_CELLS,),
    "R_BearingAndSpeed": (v1.ELEMENT_SPEED, v1.ELEMENT_BEARING),
}
_WRITTEN = {
    "routine_elements",
    "emergency_elements",
    "routine_triggers",
    "emergency_triggers",
    "min_interval",
}


def read_configuration(node: Node) -> v1.ReportingConfiguration:
    if node.encrypted:
        raise node.error(ENCRYPTED)
    result = v1.ReportingConfiguration()
    if node.attribute("ConfigScope").lower() == "update":
        node.note("is an update, which mcgw.v1 cannot mark: apply it as a temporary configuration")
    if routine := node.first(_ROUTINE):
        _read_elements(routine, result.routine_elements)
    if interval := (routine and routine.first(_INTERVAL)) or node.first(_INTERVAL):
        result.min_interval.CopyFrom(duration(triggers.amount(interval, 0, triggers.MOST_SECONDS)))
    if emergency := node.first(_EMERGENCY):
        _read_elements(emergency, result.emergency_elements)
        if (interval := emergency.first(_INTERVAL)) and interval.text not in ("0", "1"):
            interval.leave_out("cannot hold back emergency reports in mcgw.v1")
    for criteria in node.each("TriggeringCriteria"):
        # The schema demands this element, so an empty one says nothing.
        if found := triggers.read_triggers(criteria):
            result.routine_triggers.triggers.extend(found)
    for criteria in node.each("EmergencyTriggeringCriteria"):
        result.emergency_triggers.SetInParent()
        result.emergency_triggers.triggers.extend(triggers.read_triggers(criteria))
    try:
        check_configuration(result, "configuration")
    except FieldError as error:
        raise node.error(f"breaks the contract: {error}") from None
    return result


def _read_elements(node: Node, chosen: v1.ElementSet) -> None:
    known = _REQUESTED | _EXTENSIONS
    if wanted := {element for name in known for _ in node.each(name) for element in known[name]}:
        chosen.elements.extend(sorted(wanted))
    else:
        node.note("asks for nothing that mcgw.v1 has: read as asking for all elements")


def write_configuration(
    root: Element, original: v1.ReportingConfiguration, word: str
) -> Iterator[str]:
    """Append a <Configuration>, and yield what it cannot hold."""
    given = v1.ReportingConfiguration()
    given.CopyFrom(original)
    routine, emergency = given.routine_triggers.triggers, given.emergency_triggers.triggers
    if given.HasField("routine_triggers") and not (routine or given.HasField("emergency_triggers")):
        # Only emergencies are reported. With no criteria at all, the XML would cancel that too.
        emergency.extend(triggers.emergency_starts())
    triggers.name_triggers([*routine, *emergency])
    element = add(root, "Configuration", ConfigScope="Full")
    # With no list of elements mcgw.v1 means all of them, which XML has to spell out.
    if routine or given.HasField("routine_elements") or given.HasField("min_interval"):
        interval = max(1, math.ceil(seconds(given.min_interval)))
        if interval != seconds(given.min_interval):
            yield f"min_interval is written as {interval} s: XML holds whole seconds, from 1"
        notes = _write_elements(add(element, _ROUTINE), given.routine_elements, interval)
        yield from (f"routine_elements: {note}" for note in notes)
    if routine or emergency or given.HasField("emergency_elements"):
        notes = _write_elements(add(element, _EMERGENCY), given.emergency_elements, 1)
        yield from (f"emergency_elements: {note}" for note in notes)
    yield from triggers.write_triggers(add(element, "TriggeringCriteria"), routine, word)
    if given.HasField("emergency_triggers"):
        criteria = add(extension(element), "EmergencyTriggeringCriteria")
        yield from triggers.write_triggers(criteria, emergency, word)
    yield from unwritten(given, _WRITTEN)


def _write_elements(parent: Element, chosen: v1.ElementSet, interval: int) -> Iterator[str]:
    wanted = set(chosen.elements or ELEMENT_FIELDS)
    asked: set[int] = set()
    for name, elements in _REQUESTED.items():
        if elements[0] in wanted:  # altitude alone must not bring the point with it
            add(parent, name)
            asked.update(elements)
    add(parent, _INTERVAL, interval)
    for name, elements in _EXTENSIONS.items():
        if wanted.intersection(elements):
            add(extension(parent), name)
            asked.update(elements)
    for differing, text in (
        (asked - wanted, "location XML cannot ask for these without {}"),
        (wanted - asked, "location XML asks for {} only with the point: left out"),
    ):
        if differing:
            yield text.format(" and ".join(enum_word(v1.Element, e) for e in sorted(differing)))
