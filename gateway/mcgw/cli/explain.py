"""mcgw explain"""

import time
from pathlib import Path

import click

from mcgw import v1
from mcgw.border.config.snapshot import Snapshot, load_snapshot
from mcgw.border.config.suspensions import read_suspensions
from mcgw.border.ops.explain import ACTIONS, explain
from mcgw.border.policy.authorizer import Authorizer
from mcgw.cli.common import ID, TIME, gateway_config_option, json_option, print_json
from mcgw.model.rules import DEFAULT_DENY
from mcgw.model.times import timestamp


@click.command()
@click.argument("users", type=ID, nargs=-1)
@click.option("--alias", "aliases", type=ID, multiple=True, help="A functional alias as a target.")
@click.option("--group", "groups", type=ID, multiple=True, help="An MC group as a target.")
@click.option("--partner", required=True, metavar="NAME", help="The partner.")
@click.option("--as", "requester", type=ID, help="The user who asks.  [default: a server]")
@click.option("--action", type=click.Choice(ACTIONS), default="request", show_default=True)
@click.option(
    "--direction",
    type=click.Choice(["inbound", "outbound"]),
    default="inbound",
    show_default=True,
    help="Inbound: the partner asks. Outbound: we ask.",
)
@click.option("--at", type=TIME, help="Decide as at this time.  [default: now]")
@gateway_config_option
@json_option
def command(
    users: tuple[str, ...],
    aliases: tuple[str, ...],
    groups: tuple[str, ...],
    requester: str | None,
    at: float | None,
    config: Path,
    as_json: bool,
    **call: str,
) -> None:
    """Say how the gateway would decide a call for USERS, by which rule and on what terms.

    It reads the configuration as it is saved, so the gateway need not run. Our own IDs may be
    given in the internal or the external form.
    """
    if not (users or aliases or groups):
        raise click.UsageError("name at least one user, --alias or --group")
    request = v1.ExplainRequest(
        direction=call["direction"],
        partner=call["partner"],
        action=call["action"],
        requester=requester or "",
        targets=v1.Targets(users=users, functional_aliases=aliases, groups=groups),
        time=None if at is None else timestamp(at),
    )
    state = load_snapshot(config, time.time())
    told = explain(state, request, time.time(), read_suspensions(state.config.audit.directory))
    if as_json:
        print_json(told)
    else:
        moment = time.time() if at is None else at
        _print(told, request.partner, _rules_for_members(state, request, told, moment))


def _rules_for_members(
    state: Snapshot, request: v1.ExplainRequest, told: v1.ExplainResponse, now: float
) -> list[str]:
    """The caller's rules with `members = true`, which share users whom no rule names."""
    inbound = request.direction == "inbound"
    partner = state.partners[request.partner]
    authorizer = Authorizer(state, inbound, partner, told.internal_requester, request.action, now)
    return [grant.rule.name for grant in authorizer.grants_for_members()]


def _print(told: v1.ExplainResponse, partner: str, rules_for_members: list[str]) -> None:
    terms = {grant.rule: "; ".join(grant.terms) or "no terms" for grant in told.grants}
    if told.external_requester not in ("", told.internal_requester):
        click.echo(f"{partner} knows {told.internal_requester} as {told.external_requester}")
    for verdict in told.verdicts:
        word = click.style(_word(verdict.allowed), fg="green" if verdict.allowed else "red")
        click.echo(f"{verdict.internal_id or verdict.external_id}: {word}")
        if verdict.internal_id and verdict.external_id not in ("", verdict.internal_id):
            click.echo(f"  known to {partner} as {verdict.external_id}")
        if not verdict.allowed:
            click.echo(f"  rule {verdict.rule}")
        if verdict.kind == v1.TARGET_KIND_USER and verdict.rule == DEFAULT_DENY:
            for rule in rules_for_members:
                click.echo(f"  but shared as a member, while in an alias or group of rule {rule}")
        for index, rule in enumerate(verdict.grants):
            click.echo(f"  {'else ' if index else ''}rule {rule}: {terms[rule]}")
        if verdict.HasField("shadow_allowed"):
            click.echo(f"  in the shadow: {_word(verdict.shadow_allowed)}, {verdict.shadow_rule}")


def _word(allowed: bool) -> str:
    return "allowed" if allowed else "denied"
