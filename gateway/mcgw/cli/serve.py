"""mcgw serve"""

from pathlib import Path

import click

from mcgw.border.server import serve
from mcgw.cli.common import gateway_config_option
from mcgw.transport import process


@click.command()
@gateway_config_option
def command(config: Path) -> None:
    """Run the gateway.

    SIGHUP reloads the configuration. SIGTERM sends open streams to a replica, and stops.
    """
    process.run(serve(config))
