"""A partner's temporary configuration under a rule's terms (TS 23.280 10.9.2.17, .18)."""

import secrets
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field

from mcgw import v1
from mcgw.border.policy.authorizer import Authorizer, Verdict
from mcgw.border.policy.config_bounds import narrow, revealing_events
from mcgw.border.policy.grants import Entitlement, Grant
from mcgw.border.rpc.locate import RequestCall, from_store
from mcgw.border.session.targets import TargetTable
from mcgw.model import flows
from mcgw.model.flows import ALIAS, CONFIGURE_TEMPORARILY, USER, ResultCode
from mcgw.model.locations import newest_location
from mcgw.model.reporting import parameters_of
from mcgw.transport.forward import forward

_EXISTS = {v1.RESULT_OK, v1.RESULT_NO_FIX, v1.RESULT_RESTRICTED}
_STATES = _EXISTS | {v1.RESULT_UNREACHABLE}


@dataclass
class _LastKnown:
    """The user's state as our own LMS has it. None of it goes to the partner."""

    result: ResultCode = v1.RESULT_FAILED
    #: Each radio's label, position and whether it is in an emergency.
    radios: list[tuple[str, v1.Location | None, bool]] = field(default_factory=list)


async def configure(
    call: RequestCall, request: v1.ConfigureTemporarilyRequest
) -> AsyncGenerator[v1.ConfigureTemporarilyResponse, None]:
    """Stands in for the plain forwarding of an inbound call."""
    table = call.session.table
    verdict = table.users[request.user].verdict

    def answer(result: ResultCode) -> v1.ConfigureTemporarilyResponse:
        return v1.ConfigureTemporarilyResponse(outcome=flows.outcome((USER, request.user), result))

    if not _map_radio(table, verdict, request):
        yield answer(v1.RESULT_DENIED)
        return
    known = await _last_known(call, request) if verdict.grants[0].conditional else None
    grant = _grant_for(verdict.entitlement, known or _LastKnown(), request.ue_label, time.time())
    if request.ue_label and grant and not grant.terms.ue_label:
        request.ue_label = _no_such_radio()
    refused: list[v1.ParameterResult] = []
    if parameters_of(request.configuration):  # taking one's own changes back needs no terms
        if grant:
            hidden = _hidden_in_reports(table.authorizer, verdict, request.configuration)
            refused = narrow(request, grant, grant.redactor.hidden_events | hidden, time.time())
        if grant is None or not parameters_of(request.configuration):
            # Forwarded empty, it would be a reset. And an unknown user must still look denied.
            result = (known or await _last_known(call, request)).result
            if result in _EXISTS:
                result = v1.RESULT_OK if grant else v1.RESULT_WITHHELD
            response = answer(result)
            response.parameters.extend(refused if result == v1.RESULT_OK else ())
            yield response
            return
    async with aclosing(forward(call.link, CONFIGURE_TEMPORARILY, request, call.call)) as sent:
        async for response in sent:
            if grant is None and response.outcome.result in _STATES:
                response.outcome.result = v1.RESULT_WITHHELD  # whether the radio is on is secret
            elif response.outcome.result == v1.RESULT_OK:
                response.parameters.extend(refused)
                response.parameters.sort(key=lambda each: each.parameter)
            yield response


def _grant_for(entitlement: Entitlement, known: _LastKnown, label: str, now: float) -> Grant | None:
    """The first whose conditions hold for the radio that is named, or else for any."""
    chosen = [entitlement.choose(None, False, now)]
    for own_label, location, emergency in known.radios:
        grant = entitlement.choose(location, emergency, now if emergency else None)
        if grant and (label in ("", own_label) or not grant.terms.ue_label):
            chosen.append(grant)
    return min(filter(None, chosen), key=lambda grant: grant.order, default=None)


def _hidden_in_reports(
    authorizer: Authorizer, verdict: Verdict, configuration: v1.ReportingConfiguration
) -> set[int]:
    """The events that are hidden by any rule under which the requester may get the reports.

    The time of a report says when its trigger fired, whichever rule allowed that trigger.
    """
    hidden: set[int] = set()
    sets = (value for _, value in configuration.ListFields() if isinstance(value, v1.TriggerSet))
    if all(each.HasField("period") for chosen in sets for each in chosen.triggers):
        return hidden
    for action in ("request", "subscribe", "history"):
        reader = authorizer.for_action(action)
        grants: list[Grant] = []
        for name in verdict.ids or [verdict.internal]:
            grants += _reachable(reader.yielded((USER, name), verdict.ids).grants)
        # Whether the user is in some alias or group is not known here, so any may bind.
        grants += reader.grants_for_members()
        for grant in grants:
            hidden |= grant.redactor.hidden_events | revealing_events(grant, configuration)
    return hidden


def _reachable(grants: tuple[Grant, ...]) -> tuple[Grant, ...]:
    last = next((index for index, grant in enumerate(grants) if not grant.conditional), len(grants))
    return grants[: last + 1]


def _no_such_radio() -> str:
    return secrets.token_hex(16)


def _map_radio(
    table: TargetTable, verdict: Verdict, request: v1.ConfigureTemporarilyRequest
) -> bool:
    """Map the alias and the label. Neither may serve to test a guess at who the user is."""
    authorizer = table.authorizer
    partner = authorizer.partner
    if request.functional_alias:
        alias = authorizer.named((ALIAS, request.functional_alias))
        if not (alias.grants and authorizer.keeps_pseudonym(request.user, alias)):
            return False
        request.functional_alias = alias.internal
    if request.ue_label:
        secret = partner.secret_domains
        label = partner.ids.label_in(request.user, request.ue_label, secret, verdict.ids)
        request.ue_label = label or _no_such_radio()
    return True


async def _last_known(call: RequestCall, request: v1.ConfigureTemporarilyRequest) -> _LastKnown:
    known = _LastKnown()
    async with aclosing(from_store(call, request.requester, [(USER, request.user)])) as answers:
        async for response in answers:
            for report in response.reports:
                if report.user == request.user and report.locations:
                    known.radios.append(
                        (report.ue_label, newest_location(report), report.emergency)
                    )
            for state in response.radios:
                if state.user == request.user and state.emergency:
                    location = state.last_location if state.HasField("last_location") else None
                    known.radios.append((state.ue_label, location, True))
            for outcome in response.outcomes:
                if outcome.target == request.user:
                    known.result = outcome.result
    return known
