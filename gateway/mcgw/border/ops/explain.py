"""How a call would be decided, from the judge that decides real calls."""

import json
from collections.abc import Collection, Iterable

from mcgw import v1
from mcgw.border.config.snapshot import Snapshot
from mcgw.border.policy.authorizer import SUSPENDED, Authorizer, Verdict
from mcgw.border.policy.grants import Grant
from mcgw.formats.geojson import area_geometry
from mcgw.model.errors import FieldError
from mcgw.model.flows import listed
from mcgw.model.ids import canonical_field, domain_of
from mcgw.model.requests import check_targets
from mcgw.model.times import check_timestamp, duration, seconds

ACTIONS = ("request", "subscribe", "cancel_other", "configure", "history")


def explain(
    state: Snapshot,
    request: v1.ExplainRequest,
    now: float,
    suspended: Collection[str] = (),
    *,
    internal: bool = False,
) -> v1.ExplainResponse:
    """A target is read as the caller would write it, or else as ours. `internal`: only as ours."""
    if request.direction not in ("inbound", "outbound"):
        raise FieldError("direction", "must be inbound or outbound")
    if request.action not in ACTIONS:
        raise FieldError("action", f"must be one of {', '.join(ACTIONS)}")
    check_partner(state, request.partner)
    check_targets(request.targets)
    check_timestamp(request.time, "time")
    inbound = request.direction == "inbound"
    partner = state.partners[request.partner]
    requester = request.requester and canonical_field(request.requester, "requester")
    if requester and not inbound and domain_of(requester) not in state.config.domains:
        requester = partner.ids.to_internal(requester) or requester
    now = seconds(request.time) if request.HasField("time") else now
    bar = SUSPENDED if partner.name in suspended else ""
    authorizer = Authorizer(state, inbound, partner, requester, request.action, now, bar)
    verdicts = []
    for target in listed(request.targets):
        verdict = None if internal else authorizer.named(target)
        if not verdict or (not verdict.internal and domain_of(target[1]) in state.config.domains):
            verdict = authorizer.yielded(target)
        verdicts.append(verdict)
    return explanation(authorizer, verdicts)


def check_partner(state: Snapshot, name: str) -> None:
    if name not in state.partners:
        raise FieldError("partner", f"must be one of: {', '.join(state.partners) or '(none yet)'}")


def explanation(authorizer: Authorizer, verdicts: Iterable[Verdict]) -> v1.ExplainResponse:
    response = v1.ExplainResponse(
        internal_requester=authorizer.requester, external_requester=authorizer.onward_requester
    )
    grants: dict[str, Grant] = {}
    for verdict in verdicts:
        grants |= {grant.rule.name: grant for grant in verdict.grants}
        made = response.verdicts.add(
            internal_id=verdict.internal,
            external_id=verdict.external,
            kind=verdict.kind,
            allowed=bool(verdict.grants),
            rule=verdict.rule,
            grants=[grant.rule.name for grant in verdict.grants],
        )
        if verdict.shadow:
            made.shadow_allowed, made.shadow_rule = verdict.shadow
    for name, grant in grants.items():
        told = response.grants.add(
            rule=name, terms=grant.describe(), precision_metres=grant.terms.precision
        )
        if grant.region:
            told.area_geojson = json.dumps(area_geometry(grant.region))
        if grant.min_interval:
            told.min_interval.CopyFrom(duration(grant.min_interval))
    return response
