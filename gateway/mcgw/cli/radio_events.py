"""Emergencies and lost links, in the words and the JSON of `watch` and `locate`."""

import time
from collections.abc import Iterable
from typing import Any

from mcgw import v1
from mcgw.client import RadioEvent, RadioStatus
from mcgw.model.errors import printable
from mcgw.model.times import iso

_WORDS = {
    "emergency": "EMERGENCY",
    "emergency_ended": "emergency ended",
    "no_emergency": "state known again: in no emergency",
    "link_lost": "link lost: the radio is not connected",
    "link_restored": "link restored",
    "not_shared": "no longer shared: state unknown",
    "gap": "state unknown after a gap",
}


def located(reports: Iterable[v1.Report]) -> set[tuple[str, str]]:
    """The radios of which these give a point, as user and UE label."""
    return {
        (report.user, report.ue_label)
        for report in reports
        if any(location.HasField("point") for location in report.locations)
    }


def event_line(event: RadioEvent, *, has_position: bool) -> str:
    radio = event.radio
    moment = time.time()
    if event.kind in ("emergency", "emergency_ended") and radio.change_time:
        moment = radio.change_time
    words = _WORDS[event.kind]
    if event.kind == "emergency" and not has_position:
        words += ", no position yet"
    if radio.unknown and radio.emergency:
        words += "; last told: EMERGENCY"
    return f"{iso(moment)}  {_name(radio)}  {words}"


def event_json(event: RadioEvent) -> dict[str, Any]:
    """As in the contract's messages, a field at its default is left out."""
    radio = event.radio
    fields = {
        "event": event.kind,
        "user": radio.user,
        "ue_label": radio.ue_label,
        "emergency": radio.emergency,
        "unknown": radio.unknown is not None,
    }
    return {name: value for name, value in fields.items() if value}


def _name(radio: RadioStatus) -> str:
    """Cut short by itself, so that no label can push the state off the line."""
    if radio.ue_label:
        return f"{printable(radio.user, 600)} ({printable(radio.ue_label, 600)})"
    return printable(radio.user, 600)
