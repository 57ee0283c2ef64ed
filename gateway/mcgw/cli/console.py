"""mcgw console: the operator's web page."""

import json
from importlib.util import find_spec
from pathlib import Path

import click

from mcgw.cli.common import config_option, json_option
from mcgw.console.config import ConsoleConfig
from mcgw.formats.config import load_config
from mcgw.model.errors import McgwError
from mcgw.transport import logs, process


def installed() -> bool:
    """Whether the extra "console" is."""
    # Finding a module imports its parents, so they are looked for first.
    return all(map(find_spec, ("aiohttp", "xstatic", "xstatic.pkg", "xstatic.pkg.leaflet")))


@click.command()
@config_option("console.toml", "The console's configuration.")
@json_option
def command(config: Path, as_json: bool) -> None:
    """Serve the operator's web page on loopback, and print its link.

    It shows our units and the partners' on a map, what each partner sees of ours, the links,
    and the gateway's decisions. Whoever has the link can see all that.
    """
    settings = load_config(config, ConsoleConfig)
    if not installed():
        raise McgwError(
            'the console needs the extra "console": in the checkout, run pip install ".[console]"'
        )
    logs.configure()
    process.run(_serve(settings, as_json))


async def _serve(settings: ConsoleConfig, as_json: bool) -> None:
    from mcgw.console.server import serving

    stop = process.stop_signal()
    async with serving(settings) as url:
        click.echo(json.dumps({"url": url}) if as_json else url)
        await stop.wait()
