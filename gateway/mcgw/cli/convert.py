"""mcgw convert: between location XML and JSON."""

import sys
import time
from pathlib import Path

import click

from mcgw import v1
from mcgw.cli.common import print_json
from mcgw.formats.location_xml import read_body, write_body
from mcgw.formats.location_xml.json_form import from_json, to_json
from mcgw.formats.text import decode, encoding_of, read_bytes
from mcgw.model.errors import BadFileError

MAX_JSON_BYTES = 16 << 20

_MOST_NOTES = 100
_DIALECTS = {"coded": v1.XML_DIALECT_CODED, "degrees": v1.XML_DIALECT_DEGREES}
_SERVICES = {"mcptt": v1.SERVICE_MCPTT, "mcdata": v1.SERVICE_MCDATA, "mcvideo": v1.SERVICE_MCVIDEO}


@click.command()
@click.argument("file")
@click.option(
    "--to",
    type=click.Choice(["json", "xml"], case_sensitive=False),
    help="What to print.  [default: what FILE is not]",
)
@click.option(
    "--dialect",
    type=click.Choice(list(_DIALECTS), case_sensitive=False),
    help="How to read coordinates that the XML gives as bare numbers.",
)
@click.option(
    "--service",
    type=click.Choice(list(_SERVICES), case_sensitive=False),
    help="The MC service of the result.  [default: that of FILE, or mcptt]",
)
@click.option("--json", "as_json", is_flag=True, help="The same as --to json.")
def command(
    file: str, to: str | None, dialect: str | None, service: str | None, as_json: bool
) -> None:
    """Convert reports, requests and configurations between location XML (TS 24.379) and JSON.

    FILE is either, or - for standard input. What `mcgw locate --json` prints is read too.
    Whatever the other form cannot hold is named on standard error.
    """
    if as_json and to == "xml":
        raise click.UsageError("--json and --to xml contradict each other")
    name, data = _read(file)
    is_xml = data.decode(encoding_of(data), "replace").lstrip().startswith("<")
    if is_xml:
        reading = _DIALECTS.get(dialect or "", v1.XML_DIALECT_UNSPECIFIED)
        body, notes = read_body(data, reading, time.time(), name)
    else:
        text = decode(data, name)
        if text.strip() and not text.lstrip().startswith(("{", "[", "/", "#", "\x1e")):
            raise BadFileError(f"{name}: is neither location XML nor JSON")
        body, notes = from_json(text, name)
    if service:
        body.service = _SERVICES[service]
    if as_json or to == "json" or (to is None and is_xml):
        print_json(to_json(body))
    else:
        xml, unwritten = write_body(body)
        click.echo(xml, nl=False)
        notes += unwritten
    notes = list(dict.fromkeys(notes))
    for note in notes[:_MOST_NOTES]:
        click.echo(f"mcgw: {name}: note: {note}", err=True)
    if len(notes) > _MOST_NOTES:
        click.echo(f"mcgw: {name}: and {len(notes) - _MOST_NOTES} more notes", err=True)


def _read(file: str) -> tuple[str, bytes]:
    if file != "-":
        return file, read_bytes(Path(file), MAX_JSON_BYTES)
    data = sys.stdin.buffer.read(MAX_JSON_BYTES + 1)
    if len(data) > MAX_JSON_BYTES:
        raise BadFileError("standard input: is larger than the limit of 16 MiB")
    return "standard input", data
