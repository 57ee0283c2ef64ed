"""mcgw keys"""

from pathlib import Path

import click
from pydantic import ConfigDict, Field

from mcgw.border.config.keys import Keys
from mcgw.cli.common import PATH, counted, gateway_config_option, json_option, print_json
from mcgw.formats.config import load_config
from mcgw.model.errors import McgwError
from mcgw.model.settings import FilePath, Section

_file_argument = click.argument("file", type=PATH, required=False)


class _Place(Section):
    """As much of the gateway's configuration as finds the key file."""

    model_config = ConfigDict(extra="ignore")
    keys: FilePath = Field(default="keys.json", validate_default=True)


@click.group()
def command() -> None:
    """The gateway's keys: for pseudonyms, resume tokens and the audit log.

    All replicas of a gateway share one file. Keep a copy of it.
    """


@command.command()
@_file_argument
@gateway_config_option
@json_option
def create(file: Path | None, config: Path, as_json: bool) -> None:
    """Write a new key file.

    Without FILE, it is the one that the configuration names.
    """
    file = file or load_config(config, _Place).keys
    if file.exists():
        raise McgwError(f"{file} exists, and the audit log and the pseudonyms depend on it")
    _save(Keys.generate(), file, as_json, f"wrote {file}")


@command.command()
@_file_argument
@click.option(
    "--keep",
    type=click.IntRange(min=0),
    metavar="N",
    default=1,
    show_default=True,
    help="How many old keys still accept their pseudonyms.",
)
@gateway_config_option
@json_option
def rotate(file: Path | None, keep: int, config: Path, as_json: bool) -> None:
    """Give every user a new pseudonym.

    Without FILE, the key file is the one that the configuration names.
    """
    file = file or load_config(config, _Place).keys
    keys = Keys.load(file).rotated(keep)
    old = counted(len(keys.pseudonyms) - 1, "old one")
    text = f"{file} has a new pseudonym key and {old}: copy it to each replica, and reload"
    _save(keys, file, as_json, text)


def _save(keys: Keys, file: Path, as_json: bool, text: str) -> None:
    keys.save(file)
    if as_json:
        print_json({"file": str(file), "pseudonym_keys": len(keys.pseudonyms)})
    else:
        click.echo(text)
