"""mcgw lms"""

from pathlib import Path

import click

from mcgw.cli.common import config_option
from mcgw.lms.server import serve
from mcgw.transport import process


@click.command()
@config_option("lms.toml", "The LMS's configuration.")
def command(config: Path) -> None:
    """Run the location management server.

    SIGHUP reloads the rules, the reporting configuration and the certificates. SIGTERM sends open
    streams to a replica, and stops.
    """
    process.run(serve(config))
