"""The options by which a command reaches its LMS: client.toml, and flags over it."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mcgw.cli.common import ADDRESS, ID, PATH
from mcgw.client import Client
from mcgw.client.settings import load_settings

_DEFAULT = Path("client.toml")
_NEEDED = {"addresses": "--server", "cert": "--cert", "key": "--key", "ca": "--ca"}

_OPTIONS = (
    click.option(
        "-c", "--config", type=PATH, metavar="FILE", help="The connection.  [default: client.toml]"
    ),
    click.option(
        "--server", "addresses", type=ADDRESS, multiple=True, help="The LMS. Repeat for replicas."
    ),
    click.option("--server-name", metavar="NAME", help="The name in the LMS's certificate."),
    click.option("--cert", type=PATH, metavar="FILE", help="Our certificate."),
    click.option("--key", type=PATH, metavar="FILE", help="Its private key."),
    click.option("--ca", type=PATH, metavar="FILE", help="The system's CA certificate."),
    click.option("--as", "requester", type=ID, help="The user who asks."),
    click.option("--as-alias", type=ID, help="A functional alias of the user who asks."),
)


def make_client(config: Path | None, **flags: Any) -> Client:
    """With all four needed flags and no -c, a client.toml that happens to be here is not read."""
    given = {name: value for name, value in flags.items() if value}
    missing = [flag for name, flag in _NEEDED.items() if name not in given]
    if config is None and missing and not _DEFAULT.exists():
        raise click.UsageError(
            f"there is no {_DEFAULT} here: name one with -c, or give {', '.join(missing)}"
        )
    saved = load_settings(config or _DEFAULT).model_dump() if config or missing else {}
    return Client(**(saved | given))


def with_client(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the connection options, and hands the command an unopened `client` in their place."""

    @functools.wraps(function)
    def connected(config: Path | None, as_alias: str | None, **options: Any) -> Any:
        flags = {name: options.pop(name) for name in (*_NEEDED, "server_name", "requester")}
        client = make_client(config, **flags)
        if as_alias:
            client = client.acting_as(client.requester, alias=as_alias)
        return function(client=client, **options)

    for option in reversed(_OPTIONS):
        connected = option(connected)
    return connected
