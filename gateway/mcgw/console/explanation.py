"""The explain form as a request, and the gateway's explanations and decisions for the page."""

import json
from collections.abc import Mapping

from mcgw import v1
from mcgw.console.picture import Json
from mcgw.model.errors import FieldError, printable
from mcgw.model.flows import ALIAS, GROUP, USER, as_targets
from mcgw.model.ids import canonical_field
from mcgw.model.settings import parse_time
from mcgw.model.times import seconds, timestamp

_KINDS = {"user": USER, "functional_alias": ALIAS, "group": GROUP}


def requester_in(form: Mapping[str, str]) -> str:
    """Empty stands for an MC service server."""
    text = form.get("requester", "").strip()
    return text and canonical_field(text, "requester")


def explain_request(form: Mapping[str, str]) -> v1.ExplainRequest:
    """Raises FieldError. The gateway judges the direction, the partner and the action."""
    kind = _KINDS.get(form.get("kind", "user"))
    if kind is None:
        raise FieldError("kind", f"must be one of {', '.join(_KINDS)}")
    # A comma is legal inside an ID, but never at its end.
    names = [name for word in form.get("targets", "").split() if (name := word.rstrip(",;"))]
    if not names:
        raise FieldError("targets", "needs at least one ID")
    request = v1.ExplainRequest(
        direction=form.get("direction", ""),
        partner=form.get("partner", ""),
        requester=requester_in(form),
        action=form.get("action", ""),
        targets=as_targets(
            (kind, canonical_field(name, f"target {number}"))
            for number, name in enumerate(names, 1)
        ),
    )
    if when := form.get("time", "").strip():
        try:
            request.time.CopyFrom(timestamp(parse_time(when)))
        except ValueError as error:
            raise FieldError("time", str(error)) from None
    return request


def describe_explanation(explanation: v1.ExplainResponse) -> Json:
    return {
        "internal_requester": explanation.internal_requester,
        "external_requester": explanation.external_requester,
        "verdicts": [_describe_verdict(verdict) for verdict in explanation.verdicts],
        "grants": [
            {
                "rule": grant.rule,
                "terms": list(grant.terms),
                "area": json.loads(grant.area_geojson or "null"),
            }
            for grant in explanation.grants
        ],
    }


def _describe_verdict(verdict: v1.Verdict) -> Json:
    told = {
        "internal_id": verdict.internal_id,
        "external_id": verdict.external_id,
        "allowed": verdict.allowed,
        "rule": verdict.rule,
        "grants": list(verdict.grants),
    }
    if verdict.HasField("shadow_allowed"):
        told["shadow"] = {"allowed": verdict.shadow_allowed, "rule": verdict.shadow_rule}
    return told


def describe_decision(decision: v1.Decision) -> Json:
    texts = ("request_id", "direction", "partner", "requester", "rpc", "target", "rule", "operator")
    return {
        "time": seconds(decision.time),
        "allowed": decision.allowed,
        **{name: printable(getattr(decision, name)) for name in texts},
    }
