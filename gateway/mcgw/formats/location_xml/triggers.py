"""<TriggeringCriteria>, to and from mcgw.v1.TriggerSet."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

from mcgw import v1
from mcgw.formats.location_xml.nodes import SERVICE_WORDS, Node, add, extension, number
from mcgw.formats.location_xml.points import read_point, write_point
from mcgw.formats.safe_xml import Element, local_name
from mcgw.model.locations import is_ecgi, is_ncgi
from mcgw.model.settings import enum_word
from mcgw.model.times import duration, seconds

MOST_SECONDS = 10 * 366 * 86_400
_MOST_METRES = 1e12
_MOST_CORNERS = 15


class _Change(NamedTuple):
    """A kind of network change: <group> holds <Any{group}>, <EnterSpecific{of}> and <Exit...>."""

    event: v1.TriggerEvent.ValueType
    group: str
    of: str
    fits: Callable[[str], object]
    #: How many of each the schema allows in place. Any more go in `anyExt`.
    in_place: float = float("inf")


def _is_sai(text: str) -> bool:
    return bool(re.fullmatch("[0-9]{1,5}", text)) and int(text) <= 0xFFFF


_TRACKING = v1.TRIGGER_EVENT_TRACKING_AREA_CHANGE
_5G_TRACKING = "NR5GTrackingAreaChange"
_CHANGES = (
    _Change(v1.TRIGGER_EVENT_CELL_CHANGE, "CellChange", "Cell", is_ecgi),
    _Change(v1.TRIGGER_EVENT_CELL_CHANGE, "CellChange", "NRCell", is_ncgi, 0),
    _Change(
        _TRACKING, "TrackingAreaChange", "TrackingArea", re.compile("[0-9]{6}[01]{16}").fullmatch
    ),
    _Change(
        _TRACKING, _5G_TRACKING, "5GTrackingArea", re.compile("(?:[0-9A-Fa-f]{2}){2,3}").fullmatch
    ),
    _Change(v1.TRIGGER_EVENT_PLMN_CHANGE, "PlmnChange", "Plmn", re.compile("[0-9]{6}").fullmatch),
    _Change(v1.TRIGGER_EVENT_MBMS_SAI_CHANGE, "MbmsSaChange", "MbmsSa", _is_sai, 1),
)
_SIGNALS = {
    v1.TRIGGER_EVENT_REGISTRATION: ("InitialLogOn",),
    v1.TRIGGER_EVENT_CALL_INITIATION: ("GroupCallNonEmergency", "PrivateCallNonEmergency"),
    v1.TRIGGER_EVENT_CONFIGURATION_RECEIVED: ("LocationConfigurationReceived",),
}
#: The schema names these, but gives them no place.
_EMERGENCY_SIGNALS = {
    v1.TRIGGER_EVENT_EMERGENCY_CALL: ("GroupCallEmergency", "PrivateCallEmergency"),
    v1.TRIGGER_EVENT_IMMINENT_PERIL_CALL: ("GroupCallImminentPeril",),
    v1.TRIGGER_EVENT_EMERGENCY_ALERT: ("InitiateEmergencyAlert",),
}
_AREAS = {
    v1.TRIGGER_EVENT_AREA_ENTRY: "EnterSpecificAreaType",
    v1.TRIGGER_EVENT_AREA_EXIT: "ExitSpecificAreaType",
}


def amount(node: Node, low: float, high: float, whole: bool = False) -> float:
    try:
        return number(node.value(), low, high, whole)
    except ValueError as error:
        raise node.error(error) from None


def read_triggers(node: Node) -> list[v1.Trigger]:
    triggers = _read_changes(node)
    for child in node.each("PeriodicReport"):
        period = duration(amount(child, 0.01, MOST_SECONDS))
        triggers.append(_trigger(child, v1.TRIGGER_EVENT_PERIODIC))
        triggers[-1].period.CopyFrom(period)
    for child in node.each("TravelledDistance"):
        triggers.append(_trigger(child, v1.TRIGGER_EVENT_DISTANCE))
        triggers[-1].distance_metres = amount(child, 0.01, _MOST_METRES)
    for group in node.each(*(f"{word}SignallingEvent" for word in SERVICE_WORDS.values())):
        for event, names in (_SIGNALS | _EMERGENCY_SIGNALS).items():
            found = list(group.each(*names))
            ids = dict.fromkeys(child.attribute("TriggerId") for child in found)
            triggers += (v1.Trigger(event=event, id=trigger_id) for trigger_id in ids)
            if found and len(ids) + len(found) != 1 + len(names):
                found[0].note("is read as any call: mcgw.v1 does not tell group from private")
    for group in node.each("GeographicalAreaChange"):
        for event, name in _AREAS.items():
            for child in group.each(name, name.removesuffix("Type")):
                triggers.append(_trigger(child, event))
                triggers[-1].area.CopyFrom(_read_area(child.first("GeographicalArea") or child))
    return triggers


def _trigger(node: Node, event: v1.TriggerEvent.ValueType) -> v1.Trigger:
    return v1.Trigger(event=event, id=node.attribute("TriggerId"))


def _read_changes(node: Node) -> list[v1.Trigger]:
    """Values with one TriggerId make one trigger."""
    any_change: dict[tuple[int, str], v1.Trigger] = {}
    specific: dict[tuple[int, str], v1.Trigger] = {}
    for change in _CHANGES:
        for group in node.each(change.group):
            for child in group.each(f"Any{change.of}Change"):
                found = _trigger(child, change.event)
                any_change.setdefault((found.event, found.id), found)
            for verb, field in (("Enter", "entering"), ("Exit", "leaving")):
                for child in group.each(f"{verb}Specific{change.of}"):
                    value = child.text.removeprefix("^").removesuffix("$")
                    if not change.fits(value):
                        raise child.error("does not hold an identity of that kind")
                    found = _trigger(child, change.event)
                    found = specific.setdefault((found.event, found.id), found)
                    getattr(found, field).append(value)
    return [*any_change.values(), *specific.values()]


def _read_area(node: Node) -> v1.Area:
    if polygon := node.first("PolygonArea"):
        corners = [read_point(corner)[0] for corner in polygon.each("Corner")]
        return v1.Area(polygon=v1.Polygon(corners=corners))
    sector = node.first("EllipsoidArcArea")
    if not sector:
        raise node.error("has neither <PolygonArea> nor <EllipsoidArcArea>")
    arc = v1.Arc(centre=read_point(sector.need("Center", "Centre"))[0])
    arc.radius_metres = amount(sector.need("Radius"), 0.01, _MOST_METRES)
    # TS 23.032 6.7: both angles count in steps of two degrees, the included one from 2.
    if angle := sector.first("OffsetAngle"):
        arc.offset_degrees = 2 * amount(angle, 0, 179, whole=True)
    if (angle := sector.first("IncludedAngle")) and (code := amount(angle, 0, 179, True)) < 179:
        arc.included_degrees = 2 * (code + 1)
    return v1.Area(arc=arc)


def write_triggers(parent: Element, given: Sequence[v1.Trigger], word: str) -> Iterator[str]:
    """Fill a criteria element in the schema's order, and yield what it cannot hold."""
    by_event: dict[int, list[v1.Trigger]] = {}
    for trigger in given:
        by_event.setdefault(trigger.event, []).append(trigger)
    yield from _write_changes(parent, by_event)
    if periodic := by_event.pop(v1.TRIGGER_EVENT_PERIODIC, None):
        yield from _write_least(parent, "PeriodicReport", periodic, lambda t: seconds(t.period))
    if distant := by_event.pop(v1.TRIGGER_EVENT_DISTANCE, None):
        yield from _write_least(parent, "TravelledDistance", distant, lambda t: t.distance_metres)
    if by_event.keys() & (_SIGNALS | _EMERGENCY_SIGNALS).keys():
        yield from _write_signals(add(parent, f"{word.capitalize()}SignallingEvent"), by_event)
    yield from _write_areas(add(parent, "GeographicalAreaChange"), by_event)
    for group in [child for child in parent if local_name(child) == _5G_TRACKING]:
        extension(parent).append(group)
    for triggers in by_event.values():
        yield from (_about(each, "has no place in location XML: left out") for each in triggers)


def emergency_starts() -> list[v1.Trigger]:
    return [v1.Trigger(event=event) for event in _EMERGENCY_SIGNALS]


def name_triggers(triggers: Sequence[v1.Trigger]) -> None:
    """Give each trigger that lacks one the TriggerId that the schema demands."""
    taken = {trigger.id for trigger in triggers}
    for trigger in triggers:
        if not trigger.id:
            word = enum_word(v1.TriggerEvent, trigger.event)
            names = (word if index == 1 else f"{word}-{index}" for index in count(1))
            trigger.id = next(name for name in names if name not in taken)
            taken.add(trigger.id)


def _about(trigger: v1.Trigger, text: str) -> str:
    return f"{enum_word(v1.TriggerEvent, trigger.event)} trigger {trigger.id!r} {text}"


def _only(triggers: list[v1.Trigger]) -> Iterator[str]:
    for other in triggers[1:]:
        yield _about(other, "is one more of its kind than location XML can hold: left out")


def _write_changes(parent: Element, by_event: dict[int, list[v1.Trigger]]) -> Iterator[str]:
    for event in dict.fromkeys(change.event for change in _CHANGES):
        triggers = by_event.pop(event, [])
        changes = [change for change in _CHANGES if change.event == event]
        groups: dict[str, Element] = {}
        if general := [each for each in triggers if not each.entering and not each.leaving]:
            group = groups[changes[0].group] = add(parent, changes[0].group)
            add(group, f"Any{changes[0].of}Change", TriggerId=general[0].id)
            yield from _only(general)
        later = []
        for verb, field in (("Enter", "entering"), ("Exit", "leaving")):
            used = dict.fromkeys(changes, 0)
            for trigger, value in ((t, value) for t in triggers for value in getattr(t, field)):
                change = next((change for change in changes if change.fits(value)), None)
                if change is None:
                    yield _about(trigger, f"names {value!r}, which does not fit the XML: left out")
                    continue
                if change.group not in groups:
                    groups[change.group] = add(parent, change.group)
                group = groups[change.group]
                element = add(group, f"{verb}Specific{change.of}", value, TriggerId=trigger.id)
                used[change] += 1
                if used[change] > change.in_place:
                    later.append((group, element))
        _move_to_extensions(later)


def _move_to_extensions(elements: list[tuple[Element, Element]]) -> None:
    for parent, element in elements:
        parent.remove(element)
    for parent, element in elements:
        extension(parent).append(element)


def _write_least(
    parent: Element, name: str, triggers: list[v1.Trigger], size: Callable[[v1.Trigger], float]
) -> Iterator[str]:
    """The schema holds one, so keep the one that fires first."""
    triggers = sorted(triggers, key=size)
    whole = max(1, round(size(triggers[0])))
    add(parent, name, whole, TriggerId=triggers[0].id)
    if whole != size(triggers[0]):
        yield _about(triggers[0], f"is rounded to {whole}: location XML holds whole numbers")
    yield from _only(triggers)


def _write_signals(parent: Element, by_event: dict[int, list[v1.Trigger]]) -> Iterator[str]:
    for event, names in (_SIGNALS | _EMERGENCY_SIGNALS).items():
        if triggers := by_event.pop(event, None):
            place = parent if event in _SIGNALS else extension(parent)
            for name in names:
                add(place, name, TriggerId=triggers[0].id)
            if place is not parent:
                yield _about(triggers[0], "is written as an extension, which a radio may ignore")
            yield from _only(triggers)


def _write_areas(parent: Element, by_event: dict[int, list[v1.Trigger]]) -> Iterator[str]:
    later = []
    for event, name in _AREAS.items():
        written = 0
        for trigger in by_event.pop(event, []):
            if len(trigger.area.polygon.corners) > _MOST_CORNERS:
                yield _about(trigger, f"has more than the {_MOST_CORNERS} corners of XML: left out")
            elif trigger.area.arc.inner_radius_metres:
                yield _about(trigger, "has an inner radius, unlike location XML: left out")
            else:
                element = add(parent, name, TriggerId=trigger.id)
                if not _write_area(add(element, "GeographicalArea"), trigger.area):
                    yield _about(trigger, "is rounded to whole metres and steps of two degrees")
                if written:
                    later.append((parent, element))
                    yield _about(trigger, "is written as an extension, which a radio may ignore")
                written += 1
    _move_to_extensions(later)


def _write_area(parent: Element, area: v1.Area) -> bool:
    """Whether the radius and angles fitted exactly."""
    if area.HasField("polygon"):
        polygon = add(parent, "PolygonArea")
        for corner in area.polygon.corners:
            write_point(polygon, "Corner", corner)
        return True
    arc, sector = area.arc, add(parent, "EllipsoidArcArea")
    width = arc.included_degrees if arc.HasField("included_degrees") else 360
    radius, offset = max(1, round(arc.radius_metres)), round(arc.offset_degrees / 2) % 180
    steps = max(1, round(width / 2))
    write_point(sector, "Center", arc.centre)
    add(sector, "Radius", radius)
    add(sector, "OffsetAngle", offset)
    add(sector, "IncludedAngle", steps - 1)
    return (radius, 2 * offset, 2 * steps) == (arc.radius_metres, arc.offset_degrees, width)
