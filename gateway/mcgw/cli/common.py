"""What all commands share: option types, --json, and plain output."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click
from google.protobuf import json_format
from google.protobuf.message import Message

from mcgw.model.errors import printable
from mcgw.model.ids import canonical, canonical_domain
from mcgw.model.settings import parse_address, parse_distance, parse_duration, parse_time


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """An option that is read as the same value is in a configuration file."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{printable(value)!r} {error}", param, ctx)


ID = Parsed("id", canonical)
DOMAIN = Parsed("domain", canonical_domain)
ADDRESS = Parsed("host:port", parse_address)
DURATION = Parsed("duration", parse_duration)
DISTANCE = Parsed("distance", parse_distance)
TIME = Parsed("time", parse_time)
PATH = click.Path(path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def config_option(default: str, what: str) -> Callable[[Any], Any]:
    return click.option(
        "-c", "--config", type=PATH, default=default, show_default=True, metavar="FILE", help=what
    )


gateway_config_option = config_option("gateway.toml", "The gateway's configuration.")


def as_dict(message: Message) -> dict[str, Any]:
    """A message as JSON data, with the field names of the .proto files."""
    return json_format.MessageToDict(message, preserving_proto_field_name=True)


def print_json(value: Any) -> None:
    click.echo(json.dumps(as_dict(value) if isinstance(value, Message) else value, indent=2))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns of plain text, whatever the cells hold."""
    cells = [list(header), *([printable(str(cell), 2000) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for index, row in enumerate(cells):
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        click.secho(line.rstrip(), bold=index == 0)
