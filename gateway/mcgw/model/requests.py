"""What makes a LocationService request valid. Every server checks with this before all else."""

import re
from collections.abc import Callable
from typing import Any

from google.protobuf.internal.containers import RepeatedScalarFieldContainer

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical_field
from mcgw.model.locations import check_count, check_text
from mcgw.model.reporting import check_configuration, parameters_of
from mcgw.model.times import check_duration, check_timestamp, nanoseconds

MAX_TOKEN_BYTES = 64 * 1024

#: The shape of subscription IDs, sender IDs and request IDs.
is_handle = re.compile("[A-Za-z0-9_-]{1,64}").fullmatch


def check_request(request: Any) -> None:
    """Make the request's IDs canonical and drop repeats, or raise FieldError."""
    requester = request.requester
    if requester.user:
        requester.user = canonical_field(requester.user, "requester.user")
    if requester.functional_alias:
        field = "requester.functional_alias"
        requester.functional_alias = canonical_field(requester.functional_alias, field)
        if not requester.user:
            raise FieldError(field, "needs requester.user")
    if hasattr(request, "targets"):
        check_targets(request.targets)
    elif hasattr(request, "user"):
        request.user = canonical_field(request.user, "user")
    if particular := _PARTICULAR.get(type(request)):
        particular(request)


def check_targets(targets: v1.Targets) -> None:
    if not (targets.users or targets.functional_aliases or targets.groups):
        raise FieldError("targets", "needs at least one user, functional alias or group")
    check_ids(targets.users, "targets.users")
    check_ids(targets.functional_aliases, "targets.functional_aliases")
    check_ids(targets.groups, "targets.groups")


def check_ids(ids: "RepeatedScalarFieldContainer[str]", field: str) -> None:
    given = ids[:]
    found = list({canonical_field(text, f"{field}[{i}]"): None for i, text in enumerate(given)})
    if found != given:  # a message never frees what is written over
        ids[:] = found


def _check_subscription_id(text: str) -> None:
    if text and not is_handle(text):
        raise FieldError("subscription_id", "must be 1 to 64 letters, digits, '-' or '_'")


def _subscribe(request: v1.SubscribeRequest) -> None:
    check_duration(request.interval, "interval")
    check_duration(request.lease_duration, "lease_duration")
    _check_subscription_id(request.subscription_id)
    if len(request.resume_token) > MAX_TOKEN_BYTES:
        raise FieldError("resume_token", f"is longer than {MAX_TOKEN_BYTES} bytes")
    if request.resume_token and not request.subscription_id:
        raise FieldError("resume_token", "needs subscription_id")


def _cancel(request: v1.CancelSubscriptionRequest) -> None:
    _check_subscription_id(request.subscription_id)
    check_text(request.subscriber_system, "subscriber_system")
    if request.subscriber:
        request.subscriber = canonical_field(request.subscriber, "subscriber")


def _configure(request: v1.ConfigureTemporarilyRequest) -> None:
    if request.functional_alias:
        request.functional_alias = canonical_field(request.functional_alias, "functional_alias")
    check_text(request.ue_label, "ue_label")
    check_configuration(request.configuration, "configuration")
    if parameters_of(request.configuration):  # else it is ignored: 10.9.2.17 note 2
        check_duration(request.duration, "duration")


def _trigger(request: v1.TriggerReportingRequest) -> None:
    if not request.requester.user:
        raise FieldError("requester.user", "is required")
    check_configuration(request.configuration, "configuration")
    check_duration(request.duration, "duration")
    parameters = parameters_of(request.configuration)
    if not request.immediate and not parameters:  # 10.9.2.4 note 2
        raise FieldError("immediate", "is required unless a configuration is given")
    if {v1.PARAMETER_STORAGE, v1.PARAMETER_STORAGE_TRIGGERS}.intersection(parameters):
        raise FieldError("configuration", "may not hold the storage parameters")
    if request.service not in v1.Service.values():
        raise FieldError("service", "is unknown")


def _history(request: v1.RequestHistoryRequest) -> None:
    wanted = request.filter
    check_duration(request.pace, "pace")
    check_timestamp(wanted.start_time, "filter.start_time")
    check_timestamp(wanted.end_time, "filter.end_time")
    check_count(wanted.triggers, "filter.triggers")
    if not set(wanted.triggers) <= set(v1.TriggerEvent.values()):
        raise FieldError("filter.triggers", "holds an unknown event")
    if wanted.HasField("max_reports") and not wanted.max_reports:
        raise FieldError("filter.max_reports", "must be 1 or more")
    bounded = wanted.HasField("start_time") and wanted.HasField("end_time")
    if bounded and nanoseconds(wanted.start_time) > nanoseconds(wanted.end_time):
        raise FieldError("filter.end_time", "is before filter.start_time")


def _cancel_history(request: v1.CancelHistoryRequest) -> None:
    if request.type not in v1.CancellationType.values():
        raise FieldError("type", "is unknown")


def _restrict(request: v1.RestrictDisseminationRequest) -> None:
    if not request.requester.user:
        raise FieldError("requester.user", "is required")
    if not request.HasField("restrict"):
        raise FieldError("restrict", "is required")
    check_ids(request.users, "users")
    check_ids(request.functional_aliases, "functional_aliases")


_PARTICULAR: dict[type, Callable[[Any], None]] = {
    v1.SubscribeRequest: _subscribe,
    v1.CancelSubscriptionRequest: _cancel,
    v1.ConfigureTemporarilyRequest: _configure,
    v1.TriggerReportingRequest: _trigger,
    v1.RequestHistoryRequest: _history,
    v1.CancelHistoryRequest: _cancel_history,
    v1.RestrictDisseminationRequest: _restrict,
}
