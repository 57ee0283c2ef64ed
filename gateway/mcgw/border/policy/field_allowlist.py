"""Which fields of the contract may cross a border.

A field that is not listed here stays behind, and a test fails until someone lists it.
"""

from typing import Any

#: Crosses as it is, unless a rule's terms withhold it.
COPIED = {
    "Location": """measure_time point horizontal_accuracy_metres speed_metres_per_second
        bearing_degrees altitude_metres vertical_accuracy_metres ecgi ncgi mbms_sais
        neighbour_ecgis neighbour_ncgis time_estimated precision_metres""",
    "Point": "latitude longitude",
    "Report": "locations trigger emergency last_known off_network",
    "RadioState": "emergency connected emergency_ended change_time withheld",
    "Outcome": "result kind via_kind members_complete",
    "Gap": "reason skipped_reports via_kind",
    "ReportingConfiguration": """routine_elements emergency_elements routine_triggers
        emergency_triggers min_interval storage storage_triggers""",
    "ElementSet": "elements",
    "TriggerSet": "triggers",
    "Trigger": "event period distance_metres area entering leaving",
    "Area": "polygon arc",
    "Polygon": "corners",
    "Arc": "centre radius_metres inner_radius_metres offset_degrees included_degrees",
    "StorageSet": "cases",
    "ParameterResult": "parameter status",
    "HistoryFilter": "max_reports start_time end_time triggers off_network_only",
    "HistoryStatus": "report_count start_time end_time triggers",
    "TriggerSummary": "trigger report_count start_time end_time",
    "RequestLocationRequest": "requester targets last_known_only",
    "RequestLocationResponse": "reports outcomes radios",
    "SubscribeRequest": "requester targets interval subscription_id lease_duration updates_only",
    "SubscribeResponse": "reports outcomes gaps radios expire_time",
    "CancelSubscriptionRequest": "requester targets subscription_id",
    "CancelSubscriptionResponse": "outcomes",
    "ConfigureTemporarilyRequest": "requester configuration duration",
    "ConfigureTemporarilyResponse": "outcome parameters expire_time",
    "GetHistoryStatusRequest": "requester",
    "GetHistoryStatusResponse": "outcome status",
    "RequestHistoryRequest": "requester filter pace",
    "RequestHistoryResponse": "reports outcome",
    "CancelHistoryRequest": "requester type",
    "CancelHistoryResponse": "outcome type",
}

#: May name one of our users, so it crosses only after mapping, or encrypted.
MAPPED = {
    "Requester": "user functional_alias",
    "Targets": "users functional_aliases groups",
    "Report": "user ue_label functional_aliases groups",
    "RadioState": "user ue_label functional_aliases groups",
    "Outcome": "target via",
    "Gap": "user via",
    "SubscribeRequest": "resume_token",
    "SubscribeResponse": "resume_token",
    "CancelSubscriptionRequest": "subscriber",
    "ConfigureTemporarilyRequest": "user functional_alias ue_label",
    "GetHistoryStatusRequest": "user",
    "RequestHistoryRequest": "user",
    "CancelHistoryRequest": "user",
}

#: Never crosses. Where the other side needs it, the gateway writes it from what it knows.
STAYS = {
    "Requester": "system",
    "Report": "service_ids trigger_ids emergency_unstated reporting_id",
    "RadioState": "last_location confirm_time",
    "Trigger": "id",
    "RequestLocationRequest": "gateway_options",
    "RequestLocationResponse": "requester gateway_context",
    "SubscribeRequest": "gateway_options",
    "SubscribeResponse": "requester subscription_id heartbeat_interval gateway_context",
    "CancelSubscriptionRequest": "subscriber_system",
    "CancelSubscriptionResponse": "requester subscriber",
    "ConfigureTemporarilyResponse": "requester functional_alias ue_label",
    "GetHistoryStatusResponse": "requester",
    "RequestHistoryResponse": "requester",
    "CancelHistoryResponse": "requester",
}

_CROSSES = {
    message: frozenset(f"{COPIED.get(message, '')} {MAPPED.get(message, '')}".split())
    for message in COPIED | MAPPED
}
REPORT_FIELDS = _CROSSES["Report"]
LOCATION_FIELDS = _CROSSES["Location"]


def scrub(message: Any) -> None:
    """Drop unknown fields and all that may not cross.

    In a message with reports, disclosure drops the unknown fields, and does the reports' own.
    """
    if not getattr(message, "reports", None):
        message.DiscardUnknownFields()
    _scrub(message)


def _scrub(message: Any) -> None:
    crosses = _CROSSES.get(message.DESCRIPTOR.name, ())
    for field, value in message.ListFields():
        if field.name not in crosses:
            message.ClearField(field.name)
        elif field.name != "reports" and (inner := field.message_type) and inner.name in _CROSSES:
            for each in value if field.is_repeated else (value,):
                _scrub(each)
