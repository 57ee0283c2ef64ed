"""Decisions that an operator expects, kept in a file so that a change of policy cannot surprise."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from mcgw import v1
from mcgw.border.config.snapshot import Snapshot
from mcgw.border.ops.explain import explain
from mcgw.formats.config import load_config
from mcgw.model.errors import FieldError
from mcgw.model.flows import KINDS, as_targets
from mcgw.model.settings import Id, Name, Section, Time
from mcgw.model.times import timestamp


class Expectation(Section):
    name: str = ""
    direction: Literal["inbound", "outbound"] = "inbound"
    partner: Name
    requester: Id | None = None
    action: Literal["request", "subscribe", "cancel_other", "configure", "history"]
    target: Id
    kind: Literal["user", "functional_alias", "group"] = "user"
    at: Time | None = None
    effect: Literal["allow", "deny"]
    rule: str | None = None
    external: Id | None = None


class _File(Section):
    expect: tuple[Expectation, ...] = ()


def read_expectations(path: Path) -> tuple[Expectation, ...]:
    return load_config(path, _File).expect


def differences(state: Snapshot, expected: Expectation, now: float) -> Iterator[str]:
    """Each way in which the real decision is not the expected one."""
    request = v1.ExplainRequest(
        direction=expected.direction,
        partner=expected.partner,
        requester=expected.requester or "",
        action=expected.action,
        targets=as_targets([(KINDS[expected.kind], expected.target)]),
        time=timestamp(now if expected.at is None else expected.at),
    )
    try:
        (verdict,) = explain(state, request, now).verdicts
    except FieldError as error:
        yield str(error)
        return
    effect = "allow" if verdict.allowed else "deny"
    if effect != expected.effect:
        yield f"expected {expected.effect} for {expected.target}, got {effect} by {verdict.rule}"
    elif expected.rule not in (None, verdict.rule):
        yield f"expected the rule {expected.rule} for {expected.target}, got {verdict.rule}"
    if expected.external not in (None, verdict.external_id):
        got = verdict.external_id or "none"
        yield f"expected the external ID {expected.external}, got {got}"
