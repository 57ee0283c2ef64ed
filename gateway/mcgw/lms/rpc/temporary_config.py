"""Temporary configurations (TS 23.280 10.9.2.17, .18)."""

import secrets
import time
from dataclasses import replace

from mcgw import v1
from mcgw.lms.radios.effective_config import Temporary
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import USER, outcome
from mcgw.model.reporting import PARAMETER_FIELDS, parameters_of
from mcgw.model.times import seconds, timestamp

#: For one user, from one system.
_MOST_OVERLAPPING = 64


async def configure(
    runtime: LmsRuntime,
    access: Access,
    radios: RadioRegistry,
    request: v1.ConfigureTemporarilyRequest,
) -> v1.ConfigureTemporarilyResponse:
    alias = request.functional_alias
    user, result = access.admit(request.user, time.time())
    labels = [label for label in radios.connected(user) if request.ue_label in ("", label)]
    if result == v1.RESULT_OK and alias and not runtime.directory.holds(user, alias):
        result = v1.RESULT_DENIED
    wanted = request.configuration
    restoring = not parameters_of(wanted)
    if result == v1.RESULT_OK and restoring:  # a radio that is away gets it on its return
        await runtime.committer.change(_lifting(user, radios.temporaries(user), request))
    if result == v1.RESULT_OK and not labels:
        result = v1.RESULT_UNREACHABLE
    response = v1.ConfigureTemporarilyResponse(outcome=outcome((USER, request.user), result))
    if result != v1.RESULT_OK or restoring:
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
    now = time.time()
    expires = now + min(length, settings.max_temporary_duration)
    new = Temporary(wanted, expires, system, request.ue_label)
    own = {name: old for name, old in radios.temporaries(user).items() if old.system == system}
    hidden = [name for name, old in own.items() if _hides(new, old)]
    too_many = len(own) - len(hidden) >= _MOST_OVERLAPPING
    if too_many or not radios.layers(user, now).has_room_for_temporary(wanted):
        over = outcome((USER, request.user), v1.RESULT_OVER_LIMIT)
        return v1.ConfigureTemporarilyResponse(outcome=over)
    changes = [Change("temporary", user, name) for name in hidden]
    changes.append(Change("temporary", user, secrets.token_hex(8), new.to_json()))
    await runtime.committer.change(changes)
    response.expire_time.CopyFrom(timestamp(expires))
    return response


def _hides(new: Temporary, old: Temporary) -> bool:
    """Whether the old one can never show again, as when a caller keeps renewing its own."""
    return (
        new.expires >= old.expires
        and new.label == old.label
        and set(parameters_of(new.configuration)) >= set(parameters_of(old.configuration))
    )


def _lifting(
    user: str, standing: dict[str, Temporary], request: v1.ConfigureTemporarilyRequest
) -> list[Change]:
    """Note 1. A partner lifts only what its own system set."""
    label = request.ue_label
    changes = []
    for name, temporary in standing.items():
        if request.requester.system not in ("", temporary.system):
            continue
        if label in ("", temporary.label):
            changes.append(Change("temporary", user, name))
        elif temporary.is_for(label):
            spared = replace(temporary, lifted=(*temporary.lifted, label))
            changes.append(Change("temporary", user, name, spared.to_json()))
    return changes
