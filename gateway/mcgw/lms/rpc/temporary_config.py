"""Temporary configurations (TS 23.280 10.9.2.17, .18)."""

import secrets
import time
from typing import Any

from mcgw import v1
from mcgw.lms.radios.effective_config import from_text, to_text
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import USER, outcome
from mcgw.model.reporting import PARAMETER_FIELDS, parameters_of
from mcgw.model.times import seconds, timestamp

#: For one user, from one system.
_MOST_OVERLAPPING = 64


async def configure(
    access: Access, radios: RadioRegistry, request: v1.ConfigureTemporarilyRequest
) -> v1.ConfigureTemporarilyResponse:
    runtime = access.runtime
    alias = request.functional_alias
    user, result = access.admit(request.user)
    labels = [label for label in radios.connected(user) if request.ue_label in ("", label)]
    if result == v1.RESULT_OK and alias and not runtime.directory.holds(user, alias):
        result = v1.RESULT_DENIED
    elif result == v1.RESULT_OK and not labels:
        result = v1.RESULT_UNREACHABLE
    response = v1.ConfigureTemporarilyResponse(outcome=outcome((USER, request.user), result))
    if result != v1.RESULT_OK:
        return response
    standing = {name: each.value for name, each in runtime.records.of("temporary", user).items()}
    wanted = request.configuration
    if not parameters_of(wanted):
        await runtime.committer.change(_lifting(user, standing, request))
        return response
    for parameter in parameters_of(wanted):
        status = v1.PARAMETER_STATUS_ACCEPTED
        if all(parameter in radios.unsupported((user, label)) for label in labels):
            status = v1.PARAMETER_STATUS_UNSUPPORTED
            wanted.ClearField(PARAMETER_FIELDS[parameter])  # type: ignore[arg-type]
        response.parameters.add(parameter=parameter, status=status)
    if not parameters_of(wanted):
        return response
    settings = runtime.config.radios
    system = request.requester.system
    length = seconds(request.duration) or settings.temporary_duration
    expires = time.time() + min(length, settings.max_temporary_duration)
    value = {
        "configuration": to_text(wanted),
        "expires": expires,
        "system": system,
        "label": request.ue_label,
        "lifted": [],
    }
    own = {name: old for name, old in standing.items() if old["system"] == system}
    hidden = [name for name, old in own.items() if _hides(value, old)]
    if len(own) - len(hidden) >= _MOST_OVERLAPPING:
        over = outcome((USER, request.user), v1.RESULT_OVER_LIMIT)
        return v1.ConfigureTemporarilyResponse(outcome=over)
    changes = [Change("temporary", user, name) for name in hidden]
    await runtime.committer.change(
        [*changes, Change("temporary", user, secrets.token_hex(8), value)]
    )
    response.expire_time.CopyFrom(timestamp(expires))
    return response


def _hides(new: Any, old: Any) -> bool:
    """Whether the old one can never show again, as when a caller keeps renewing its own."""
    ours, theirs = (set(parameters_of(from_text(each["configuration"]))) for each in (new, old))
    return bool(
        new["expires"] >= old["expires"] and new["label"] == old["label"] and ours >= theirs
    )


def _lifting(
    user: str, standing: dict[str, Any], request: v1.ConfigureTemporarilyRequest
) -> list[Change]:
    """Note 1. A partner lifts only what its own system set."""
    label = request.ue_label
    changes = []
    for name, value in standing.items():
        if request.requester.system not in ("", value["system"]):
            continue
        if label in ("", value["label"]):
            changes.append(Change("temporary", user, name))
        elif not value["label"] and label not in value["lifted"]:
            spared = {**value, "lifted": [*value["lifted"], label]}
            changes.append(Change("temporary", user, name, spared))
    return changes
