"""A partner's temporary configuration under a rule's terms (TS 23.280 10.9.2.17, .18)."""

import secrets
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from mcgw import v1
from mcgw.border.policy.authorizer import Authorizer
from mcgw.border.policy.config_bounds import narrow
from mcgw.border.policy.grants import Grant
from mcgw.border.session.session import PartnerSession
from mcgw.model import flows
from mcgw.model.flows import ALIAS, CONFIGURE_TEMPORARILY, REQUEST_LOCATION, USER, ResultCode
from mcgw.model.reporting import parameters_of
from mcgw.transport.forward import forward

_EXISTS = {v1.RESULT_OK, v1.RESULT_NO_FIX, v1.RESULT_RESTRICTED}
_STATES = _EXISTS | {v1.RESULT_UNREACHABLE}


async def configure(
    session: PartnerSession, request: v1.ConfigureTemporarilyRequest
) -> AsyncGenerator[v1.ConfigureTemporarilyResponse, None]:
    """Stands in for the plain forwarding of an inbound call."""
    entry = session.table.users[request.user]

    def answer(result: ResultCode) -> v1.ConfigureTemporarilyResponse:
        return v1.ConfigureTemporarilyResponse(outcome=flows.outcome((USER, request.user), result))

    if not _map_radio(session, request):
        yield answer(v1.RESULT_DENIED)
        return
    grants = entry.verdict.grants
    known = None
    if grants[0].conditional:
        known = await _last_known(session, request)
    reports = known[1] if known else []
    grant = next((each for each in grants if _holds(each, reports, request.ue_label)), None)
    if request.ue_label and grant and not grant.terms.ue_label:
        request.ue_label = _no_such_radio()
    refused: list[v1.ParameterResult] = []
    if parameters_of(request.configuration):  # taking one's own changes back needs no terms
        if grant:
            hidden = grant.redactor.hidden_events | _hidden_in_reports(
                session.table.authorizer, request
            )
            refused = narrow(request, grant, hidden, time.time())
        if grant is None or not parameters_of(request.configuration):
            # Forwarded empty, it would be a reset. And an unknown user must still look denied.
            result = (known or await _last_known(session, request))[0]
            if result in _EXISTS:
                result = v1.RESULT_OK if grant else v1.RESULT_WITHHELD
            response = answer(result)
            response.parameters.extend(refused if result == v1.RESULT_OK else ())
            yield response
            return
    async with aclosing(
        forward(session.link, CONFIGURE_TEMPORARILY, request, session.call)
    ) as sent:
        async for response in sent:
            if grant is None and response.outcome.result in _STATES:
                response.outcome.result = v1.RESULT_WITHHELD  # whether the radio is on is secret
            elif response.outcome.result == v1.RESULT_OK:
                response.parameters.extend(refused)
                response.parameters.sort(key=lambda each: each.parameter)
            yield response


def _holds(grant: Grant, reports: list[v1.Report], label: str) -> bool:
    """Whether its conditions hold for the radio that is named, or else for any of the user's."""
    if label and grant.terms.ue_label:
        reports = [report for report in reports if report.ue_label == label]
    return not grant.conditional or any(
        report.locations and grant.covers(report, report.locations[-1], None) for report in reports
    )


def _hidden_in_reports(authorizer: Authorizer, request: v1.ConfigureTemporarilyRequest) -> set[int]:
    """The events that are hidden by any rule under which the requester may get the reports.

    The time of a report says when its trigger fired, whichever rule allowed that trigger.
    """
    hidden: set[int] = set()
    configuration = request.configuration
    rules = authorizer.state.rules
    sets = (value for _, value in configuration.ListFields() if isinstance(value, v1.TriggerSet))
    if all(each.HasField("period") for chosen in sets for each in chosen.triggers):
        return hidden
    who = (authorizer.direction, authorizer.partner.name, authorizer.requester)
    for action in ("request", "subscribe", "history"):
        decision = rules.policy.decide(*who, action, (USER, request.user), authorizer.now)
        for grant in rules.grants_of(decision):
            hidden |= grant.redactor.hidden_events
            if not grant.conditional:
                break
    return hidden


def _no_such_radio() -> str:
    return secrets.token_hex(16)


def _map_radio(session: PartnerSession, request: v1.ConfigureTemporarilyRequest) -> bool:
    """Map the alias and the label. Neither may serve to test a guess at who the user is."""
    table = session.table
    partner = session.table.authorizer.partner
    if request.functional_alias:
        alias = partner.ids.to_internal(request.functional_alias)
        if alias is None or not table.shown_beside(request.user, (ALIAS, alias)):
            return False
        request.functional_alias = alias
    if request.ue_label:
        label = partner.ids.label_in(request.user, request.ue_label, partner.secret_domains)
        request.ue_label = label or _no_such_radio()
    return True


async def _last_known(
    session: PartnerSession, request: v1.ConfigureTemporarilyRequest
) -> tuple[ResultCode, list[v1.Report]]:
    """The user's state as our own LMS has it. None of it goes to the partner."""
    question = v1.RequestLocationRequest(
        requester=request.requester, targets=v1.Targets(users=[request.user]), last_known_only=True
    )
    result = v1.RESULT_FAILED
    reports = []
    async with aclosing(forward(session.link, REQUEST_LOCATION, question, session.call)) as answers:
        async for response in answers:
            reports += [report for report in response.reports if report.user == request.user]
            for outcome in response.outcomes:
                result = outcome.result if outcome.target == request.user else result
    return result, reports
