"""mcgw audit"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
from pydantic import ConfigDict, Field

from mcgw.audit.chain import Reading, Record
from mcgw.audit.search import who_saw
from mcgw.border.config.keys import Keys
from mcgw.border.config.schema import AuditSettings
from mcgw.cli.common import (
    ID,
    PAST_TIME,
    PATH,
    counted,
    gateway_config_option,
    json_option,
    print_json,
    print_table,
)
from mcgw.formats.config import load_config
from mcgw.model.errors import printable
from mcgw.model.settings import FilePath, Section

_MOST_FAULTS_SHOWN = 20
_PROGRESS_EVERY = 100_000


class _Places(Section):
    """As much of the gateway's configuration as finds the log."""

    model_config = ConfigDict(extra="ignore")
    keys: FilePath = Field(default="keys.json", validate_default=True)
    audit: AuditSettings = Field(default={}, validate_default=True)


def _log_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for option in (
        json_option,
        click.option(
            "--keys",
            type=PATH,
            metavar="FILE",
            help="The key file.  [default: the configuration's]",
        ),
        click.option(
            "--dir",
            "directories",
            type=PATH,
            multiple=True,
            metavar="DIR",
            help="The log. Repeat for replicas.  [default: audit.directory]",
        ),
        gateway_config_option,
    ):
        function = option(function)
    return function


def _readings(config: Path, directories: tuple[Path, ...], keys: Path | None) -> list[Reading]:
    if not (directories and keys):
        places = load_config(config, _Places)
        directories, keys = directories or (places.audit.directory,), keys or places.keys
    key = Keys.load(keys).audit
    return [Reading(directory, key) for directory in directories]


def _records(readings: list[Reading]) -> Iterator[Record]:
    for reading in readings:
        for record in reading.records():
            if reading.count % _PROGRESS_EVERY == 0 and sys.stderr.isatty():
                click.echo(f"{reading.count:,} records\r", err=True, nl=False)
            yield record


def _remarks(readings: list[Reading]) -> tuple[list[str], list[str]]:
    """The faults and the notes."""
    faults = [f"{each.directory}: {text}" for each in readings for text in each.faults]
    return faults, [f"{each.directory}: {text}" for each in readings for text in each.notes]


def _finish(faults: list[str], notes: list[str], as_json: bool) -> None:
    if not as_json:
        for note in notes:
            click.echo(f"note: {printable(note, 2000)}", err=True)
        for fault in faults[:_MOST_FAULTS_SHOWN]:
            click.secho(f"fault: {printable(fault, 2000)}", fg="red", err=True)
        if len(faults) > _MOST_FAULTS_SHOWN:
            click.echo(f"and {len(faults) - _MOST_FAULTS_SHOWN:,} more faults", err=True)
    sys.exit(bool(faults))


@click.group()
def command() -> None:
    """Verify and search the audit log. The exit status is 1 if its chain is broken."""


@command.command()
@click.option(
    "--anchor",
    "anchors",
    multiple=True,
    metavar="MAC",
    help="A record's MAC that was kept elsewhere. The log must still hold that record.",
)
@_log_options
def verify(anchors: tuple[str, ...], as_json: bool, **where: Any) -> None:
    """Check that no record was changed, added or removed."""
    readings, missing = _readings(**where), {anchor.strip().lower() for anchor in anchors}
    for record in _records(readings):
        missing.discard(record["mac"])
    faults, notes = _remarks(readings)
    faults += [f"no record has the MAC {mac}: the log was cut short" for mac in sorted(missing)]
    if as_json:
        logs = [
            {"directory": str(r.directory), "files": r.files, "records": r.count, "mac": r.head}
            for r in readings
        ]
        print_json({"ok": not faults, "logs": logs, "faults": faults, "notes": notes})
    for each in () if as_json else readings:
        size = f"{counted(each.count, 'record')} in {counted(each.files, 'file')}"
        click.echo(
            f"{each.directory}: {size}, {'BROKEN' if each.faults or missing else 'chain intact'}"
        )
        click.echo(f"last MAC {printable(each.head)}")
    _finish(faults, notes, as_json)


@command.command("who-saw", short_help="List who asked for a user, and what they got.")
@click.argument("user", type=ID)
@click.option("--since", type=PAST_TIME, help="From this time on, or from so long ago.")
@click.option("--until", type=PAST_TIME, help="Up to this time, or up to so long ago.")
@_log_options
def search(
    user: str, since: float | None, until: float | None, as_json: bool, **where: Any
) -> None:
    """List who asked for USER, under which rules, and how many reports they got.

    USER is an internal ID, or one that a partner sees.
    """
    if since is not None and until is not None and since > until:
        raise click.UsageError("--since is later than --until")
    readings = _readings(**where)
    viewers = who_saw(_records(readings), user, since, until)
    faults, notes = _remarks(readings)
    if as_json:
        found = [asdict(viewer) for viewer in viewers]
        print_json({"ok": not faults, "viewers": found, "faults": faults, "notes": notes})
    elif viewers:
        rows = (
            (
                each.partner if each.direction == "inbound" else f"(us, of {each.partner})",
                (each.requester or "(server)") + (each.operator and f" [{each.operator}]"),
                each.allowed_calls,
                each.denied_calls,
                f"{each.reports}{' or more' if each.unfinished_calls else ''}",
                each.first_time,
                each.last_time,
                ", ".join(each.rules),
            )
            for each in viewers
        )
        header = ["partner", "requester", "allowed", "denied", "reports", "first", "last", "rules"]
        print_table(header, rows)
    else:
        click.echo(f"nobody asked for {user}")
    _finish(faults, notes, as_json)
