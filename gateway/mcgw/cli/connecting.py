"""What the commands that call an LMS share: client.toml and the flags over it, and stopping."""

import asyncio
import functools
from collections.abc import Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click
from pydantic import ValidationError

from mcgw.cli.common import ADDRESS, ID, PATH, file_in, key_file, key_option
from mcgw.client import Client, McgwError
from mcgw.client.settings import load_settings
from mcgw.model.errors import printable
from mcgw.transport import process

T = TypeVar("T")

_DEFAULT = Path("client.toml")
_NEEDED = {"addresses": "--server", "cert": "--cert", "key": "--key", "ca": "--ca"}

_OPTIONS = (
    click.option(
        "-c",
        "--config",
        type=PATH,
        metavar="PATH",
        help="The client's configuration. Or the file's folder.  [default: client.toml]",
    ),
    click.option(
        "--server", "addresses", type=ADDRESS, multiple=True, help="The LMS. Repeat for replicas."
    ),
    click.option("--server-name", metavar="NAME", help="The name in the LMS's certificate."),
    click.option("--cert", type=PATH, metavar="FILE", help="Our certificate."),
    key_option,
    click.option("--ca", type=PATH, metavar="FILE", help="The system's CA certificate."),
)
_REQUESTER_OPTIONS = (
    click.option("--as", "requester", type=ID, help="The user who asks."),
    click.option("--as-alias", type=ID, help="A functional alias of the user who asks."),
)


def make_client(config: Path | None, **flags: Any) -> Client:
    """With all four needed flags and no -c, a client.toml that happens to be here is not read."""
    given = {name: value for name, value in flags.items() if value}
    # With no key beside the certificate, that of client.toml serves.
    if "cert" in given and (key := key_file(given["cert"], given.get("key"))).is_file():
        given["key"] = key
    missing = [flag for name, flag in _NEEDED.items() if name not in given]
    if config is None and missing and not _DEFAULT.exists():
        raise click.UsageError(
            f"there is no {_DEFAULT} here: name one with -c, or give {', '.join(missing)}"
        )
    path = file_in(config, _DEFAULT.name) if config else _DEFAULT
    saved = load_settings(path).model_dump() if config or missing else {}
    return Client(**(saved | given))


def with_connection(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the connection options, and hands the command an unopened `client` in their place."""

    @functools.wraps(function)
    def connected(config: Path | None, as_alias: str | None = None, **options: Any) -> Any:
        flags = {name: options.pop(name, None) for name in (*_NEEDED, "server_name", "requester")}
        client = make_client(config, **flags)
        if as_alias:
            client = client.acting_as(client.requester, alias=as_alias)
        return function(client=client, **options)

    for option in reversed(_OPTIONS):
        connected = option(connected)
    return connected


def with_client(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a command that asks on behalf of a user."""
    for option in reversed(_REQUESTER_OPTIONS):
        function = option(function)
    return with_connection(function)


def note(text: str) -> None:
    """Says something beside the result."""
    click.echo(f"mcgw: {printable(text, 2000)}", err=True)


def usage_error(
    error: ValidationError, flags: Mapping[str, str], skip: int = 0
) -> click.UsageError:
    """For flags that were read as a file's keys. A key not in `flags` is its own flag's name."""
    fault = error.errors()[0]
    keys = [part for part in fault["loc"][skip:] if isinstance(part, str)]
    if keys:
        keys[0] = flags.get(keys[0], "--" + keys[0].replace("_", "-"))
    cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if fault["type"] == "extra_forbidden":
        cause = "is not a known key"
    return click.UsageError(printable(": ".join([*keys, cause])))


async def until_stopped(work: Coroutine[Any, Any, T]) -> T | None:
    """The work's result. Ctrl-C or SIGTERM cancels it, and gives None."""
    stop = asyncio.create_task(process.stop_signal().wait())
    task = asyncio.create_task(work)
    await asyncio.wait([stop, task], return_when=asyncio.FIRST_COMPLETED)
    await process.cancel(stop, task)
    return None if task.cancelled() else task.result()


def finish(client: Client, work: Coroutine[Any, Any, T]) -> T:
    """Runs work that ends by itself, and closes the client."""

    async def boxed() -> list[T]:
        return [await work]

    async def main() -> T:
        async with client:
            if done := await until_stopped(boxed()):
                return done[0]
        raise McgwError("stopped before the answer was complete")

    return process.run(main())
