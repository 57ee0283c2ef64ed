"""mcgw partner: exchange details with another system, and agree what crosses."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from mcgw.border.config.schema import GatewayConfig
from mcgw.border.config.snapshot import Snapshot, load_snapshot
from mcgw.border.ops.policy_lint import covers, rules_before
from mcgw.cli.admin import resume, suspend
from mcgw.cli.common import (
    ADDRESS,
    DISTANCE,
    DOMAIN,
    DURATION,
    ID,
    PATH,
    TIME,
    Parsed,
    gateway_config_option,
    json_option,
    list_option,
    print_json,
)
from mcgw.cli.provision import joining
from mcgw.cli.provision.editing import GatewayFile, editing
from mcgw.cli.provision.files import toml_table, write_file
from mcgw.cli.provision.inspection import print_facts
from mcgw.cli.provision.partner_file import PartnerFile, default_path, parse_fingerprint
from mcgw.formats.config import load_config
from mcgw.model.errors import McgwError
from mcgw.model.ids import canonical_pattern
from mcgw.model.rules import SERVER
from mcgw.model.settings import parse_name
from mcgw.model.times import iso

_RELOAD = "A running gateway takes this up on `mcgw reload`."
_NAME = Parsed("name", parse_name)
_PATTERN = Parsed("id", canonical_pattern)
_ACTIONS = click.Choice(["request", "subscribe", "configure", "history", "cancel_other", "*"])


def _rule_options(whose: str, actions: Sequence[str]) -> Callable[[Any], Any]:
    options = (
        click.option(
            "--requester",
            "requesters",
            type=Parsed("id", lambda text: text if text == SERVER else canonical_pattern(text)),
            multiple=True,
            help=f"Which of {whose} users may ask, or `server`. Repeatable.  [default: anyone]",
        ),
        list_option(
            "--action",
            "actions",
            each=_ACTIONS,
            metavar="ACTION,...",
            default=actions,
            show_default=True,
            help=f"What they may do: {', '.join(_ACTIONS.choices)}.",
        ),
        click.option("--until", type=TIME, help="When the rule ends."),
        click.option("--for", "length", type=DURATION, help="Or how long it lasts, from now."),
        gateway_config_option,
        json_option,
    )

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _show(title: str, details: PartnerFile, as_json: bool, **more: Any) -> None:
    facts = details.summary() | more
    if as_json:
        print_json(facts)
    else:
        facts["cas"] = [f"{ca['subject']} (until {ca['not_after'][:10]})" for ca in facts["cas"]]
        print_facts(title, {key: facts[key] for key in facts if key not in ("name", *more)})


@click.group()
def command() -> None:
    """Exchange details with a partner, agree what crosses, or suspend it."""


command.add_command(suspend)
command.add_command(resume)


@command.command()
@click.option("--domain", "domains", type=DOMAIN, multiple=True, help="Ours, as partners see it.")
@click.option("--address", "addresses", type=ADDRESS, multiple=True, help="Where partners dial.")
@click.option("--ca", type=PATH, metavar="FILE", help="The border's CA.  [default: inside.ca]")
@click.option("--crl", "crls", type=PATH, metavar="FILE", multiple=True, help="A CRL of that CA.")
@gateway_config_option
@json_option
def export(
    domains: Sequence[str],
    addresses: Sequence[str],
    ca: Path | None,
    crls: Sequence[Path],
    config: Path,
    as_json: bool,
) -> None:
    """Write NAME.partner.toml, the one public file that partners need.

    --domain and --address are repeatable, and by default stay as that file has them.
    """
    settings = load_config(config, GatewayConfig)
    last = None if domains and addresses else joining.last_export(config, settings)
    if last:
        domains, addresses = domains or last.domains, addresses or last.addresses
    if not (domains and addresses):
        raise click.UsageError("there is no earlier export: give --domain and --address")
    details = joining.own_details(settings, domains, addresses, ca, crls, last.san if last else "")
    path = default_path(config.parent, settings.system)
    write_file(path, details.text())
    _show(f"Wrote {path}", details, as_json, file=str(path))
    click.echo("Send it to each partner, and tell them the fingerprint by another way.", err=True)


@command.command()
@click.argument("source", metavar="FILE", type=PATH)
@click.option("--name", type=_NAME, help="What we call the partner.  [default: its own name]")
@click.option(
    "--fingerprint",
    type=Parsed("hex", parse_fingerprint),
    help="Refuse the file unless it has this one. Needed to change a known partner.",
)
@gateway_config_option
@json_option
def add(
    source: Path, name: str | None, fingerprint: str | None, config: Path, as_json: bool
) -> None:
    """Add the partner that sent FILE, or bring it up to date. This shares nothing."""
    theirs = PartnerFile.read(source)
    name = name or theirs.name
    if fingerprint not in (None, theirs.fingerprint):
        raise McgwError(
            f"{source}: its fingerprint is {theirs.fingerprint}, not the one given: "
            "do not trust it, and ask the partner"
        )
    notes = [] if fingerprint else [f"Confirm the fingerprint with {name} by another way."]
    with editing(config) as file:
        known = any(partner.name == name for partner in file.config.partners)
        if known:
            before = PartnerFile.installed(file.partner(name)).fingerprint
            if not fingerprint and before != theirs.fingerprint:
                raise McgwError(
                    f"{source}: would change the CAs, domains, addresses or SAN of {name}: "
                    f"ask {name} for the new fingerprint, and give it as --fingerprint"
                )
            joining.update_partner(file, name, theirs)
            notes = []
        elif not joining.add_partner(file, name, theirs):
            notes.append(f"{name} has no names for our users yet: set its mapping in {config}.")
        file.save(lambda draft: load_snapshot(draft, time.time()))
    title = f"Updated {name}" if known else f"Added {name}, and shared nothing"
    _show(title, theirs, as_json, name=name, updated=known)
    click.echo("\n".join([*notes, _RELOAD]), err=True)


@command.command()
@click.argument("partner", type=_NAME)
@click.argument("targets", metavar="ID...", type=_PATTERN, nargs=-1, required=True)
@click.option("--known-as", type=ID, help="What the partner is to call the one ID.")
@click.option("--precision", type=DISTANCE, help="Coarsen positions to cells of this size.")
@_rule_options("the partner's", ("request", "subscribe"))
def share(
    partner: str,
    targets: Sequence[str],
    known_as: str | None,
    precision: float | None,
    requesters: Sequence[str],
    actions: Sequence[str],
    until: float | None,
    length: float | None,
    config: Path,
    as_json: bool,
) -> None:
    """Let PARTNER locate our users, aliases or groups.

    Each ID is an internal one, in which * stands for any text. It appends a rule to the
    configuration, where more terms can be set and the rule removed.
    """
    if known_as and (len(targets) > 1 or "*" in targets[0]):
        raise click.UsageError("--known-as names one ID: share the others separately")
    with editing(config) as file:
        joining.require_within(targets, file.config.domains, "our internal")
        joining.require_within(requesters, file.partner(partner).domains, f"{partner}'s")
        if known_as:
            joining.add_pair(file, partner, targets[0], known_as)
        keys = _keys("inbound", partner, requesters, actions, targets, _end(until, length))
        keys["terms"] = precision is not None and {"precision": f"{precision:.10g}m"}
        rule = joining.add_rule(file, f"shared with {partner}", keys)
        names = _save(file, rule, partner, targets, "give --known-as, or set its mapping")
    _show_rule(rule, partner, names, as_json)


@command.command()
@click.argument("partner", type=_NAME)
@click.argument("targets", metavar="[ID]...", type=_PATTERN, nargs=-1)
@_rule_options("our", ("request", "subscribe", "configure", "history"))
def ask(
    partner: str,
    targets: Sequence[str],
    requesters: Sequence[str],
    actions: Sequence[str],
    until: float | None,
    length: float | None,
    config: Path,
    as_json: bool,
) -> None:
    """Let our users ask PARTNER for these IDs of its own, or for any.

    The partner still decides what they get. It appends a rule to the configuration.
    """
    with editing(config) as file:
        joining.require_within(targets, file.partner(partner).domains, f"{partner}'s")
        joining.require_within(requesters, file.config.domains, "our internal")
        keys = _keys(
            "outbound", partner, requesters, actions, targets or ["*"], _end(until, length)
        )
        rule = joining.add_rule(file, f"who may ask {partner}", keys)
        names = _save(file, rule, partner, requesters, f"set its mapping in {config}")
    _show_rule(rule, partner, names, as_json)


def _end(until: float | None, length: float | None) -> float | None:
    if length is None:
        if until is not None and until <= time.time():
            raise click.BadParameter("is in the past", param_hint="--until")
        return until
    if until is not None:
        raise click.UsageError("give --until or --for, not both")
    if length < 1:
        raise click.BadParameter("must be at least 1s", param_hint="--for")
    return round(time.time() + length)


def _keys(
    direction: str,
    partner: str,
    requesters: Sequence[str],
    actions: Sequence[str],
    targets: Sequence[str],
    until: float | None,
) -> dict[str, Any]:
    lists = {"partners": [partner], "requesters": requesters or ["*"], "actions": actions}
    return {
        "direction": direction,
        **{key: list(dict.fromkeys(each)) for key, each in (lists | {"targets": targets}).items()},
        "not_after": until and iso(until).replace(".000Z", "Z"),
    }


def _save(
    file: GatewayFile, rule: Mapping[str, Any], partner: str, ours: Sequence[str], cure: str
) -> dict[str, str]:
    def check(draft: Path) -> dict[str, str]:
        state = load_snapshot(draft, time.time())
        names = joining.seen_as(state.partners[partner].ids, partner, ours, cure)
        _check_order(state, rule["name"], file.path)
        return names

    return file.save(check)


def _check_order(state: Snapshot, name: str, config: Path) -> None:
    """A new rule comes last, so it cannot narrow what an earlier one gives."""
    rule = next(each for each in state.config.rules if each.name == name)
    earlier = [
        each
        for each in rules_before(state.rules, rule)
        if each.not_after is None or each.not_after > time.time()
    ]
    wider = next((each for each in earlier if covers(each, rule)), None)
    if wider and (rule.terms.precision or rule.not_after):
        raise McgwError(
            f'{config} is unchanged: the rule "{wider.name}" already allows all this, and comes '
            "first, so the new limits would never apply: edit or remove that rule"
        )
    for each in earlier:
        click.echo(f'The rule "{each.name}" comes first, and decides where both match.', err=True)


def _show_rule(
    rule: Mapping[str, Any], partner: str, names: Mapping[str, str], as_json: bool
) -> None:
    if as_json:
        print_json({"rule": rule, "known_as": names})
    else:
        click.echo(toml_table("[[rules]]", rule), nl=False)
        for internal, external in names.items():
            click.echo(f"# {partner} knows {internal} as {external}")
    click.echo(_RELOAD, err=True)
