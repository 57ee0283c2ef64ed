"""Emergencies that are kept under another user than their service ID now leads to."""

from collections.abc import Iterator

from mcgw import v1
from mcgw.lms.state.state import LmsState
from mcgw.lms.storage.entries import Part, RadioEvent, radio_events_part, reports_part
from mcgw.model.locations import report_time


def ends_after_handover(state: LmsState, item: v1.Report | RadioEvent) -> Iterator[RadioEvent]:
    """A device whose ID has changed hands still ends the emergency that it raised before."""
    name = item.reporting_id or item.user
    label = item.label if isinstance(item, RadioEvent) else item.ue_label
    for user, own_label in sorted(state.radios.raised_under.get(name, ())):
        if user == item.user or own_label != label:
            continue
        if _ends(item, state.radios.statuses[user][label].alarm_times[name]):
            yield RadioEvent("ended", user, label, reporting_id=name)


def _ends(item: v1.Report | RadioEvent, alarm_time: int) -> bool:
    if isinstance(item, RadioEvent):
        return item.what == "ended"
    return not (item.emergency or item.emergency_unstated) and report_time(item) > alarm_time


def moves_after_linking(state: LmsState) -> list[Part]:
    """An alert may be written while its ID is being linked, and then belongs to no user."""
    parts = []
    for name, radios in state.radios.raised_under.items():
        owner = state.directory.main(name)
        for label in [label for user, label in sorted(radios) if user == name != owner]:
            status = state.radios.statuses[name][label]
            if status.alarm and status.alarm.emergency:
                report = v1.Report.FromString(status.alarm.data)
                report.user = owner
                report.reporting_id = name
                parts.append(reports_part(v1.ReportBatch(reports=[report])))
            raised = RadioEvent("raised", owner, label, status.alarm_times[name], reporting_id=name)
            parts.append(radio_events_part([raised, RadioEvent("ended", name, label)]))
    return parts
