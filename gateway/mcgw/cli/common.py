"""What all commands share: option types, --json, and plain output."""

import json
import time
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


def _past_time(text: str) -> float:
    try:
        return time.time() - parse_duration(text)
    except ValueError:
        try:
            return parse_time(text)
        except ValueError as error:
            raise ValueError(f"{error}, or how long ago, such as 10m") from None


ID = Parsed("id", canonical)
DOMAIN = Parsed("domain", canonical_domain)
ADDRESS = Parsed("host:port", parse_address)
DURATION = Parsed("duration", parse_duration)
DISTANCE = Parsed("distance", parse_distance)
TIME = Parsed("time", parse_time)
PAST_TIME = Parsed("time", _past_time)
PATH = click.Path(path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def list_option(
    *names: str,
    each: click.ParamType,  # type: ignore[type-arg]
    **settings: Any,
) -> Callable[[Any], Any]:
    """An option that takes words, with commas between them or by being repeated."""

    def split(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> list[Any]:
        words = (word.strip() for text in texts for word in text.split(","))
        return [each.convert(word, param, ctx) for word in words]

    return click.option(*names, multiple=True, callback=split, **settings)


def file_in(path: Path, name: str) -> Path:
    """A system's folder stands for the file of this name in it."""
    return path / name if path.is_dir() else path


def key_file(cert: Path, key: Path | None) -> Path:
    """What --key says, or else the file beside the certificate: X.key for X.crt."""
    return key or cert.parent / f"{cert.stem}.key"


key_option = click.option(
    "--key", type=PATH, metavar="FILE", help="Its key.  [default: beside --cert]"
)


def config_option(default: str, what: str) -> Callable[[Any], Any]:
    return click.option(
        "-c",
        "--config",
        type=PATH,
        default=default,
        show_default=True,
        metavar="PATH",
        callback=lambda ctx, param, path: file_in(path, default),
        help=f"{what} Or the file's folder.",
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
