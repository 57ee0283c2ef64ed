"""mcgw demo: three federated systems on this machine."""

from pathlib import Path

import click

from mcgw.cli.common import PATH, json_option
from mcgw.cli.demo.radios import own_route
from mcgw.cli.demo.running import run_demo
from mcgw.formats.gpx import read_track
from mcgw.transport import process


@click.command()
@click.option("--track", type=PATH, metavar="FILE.gpx", help="The track that engine-1 drives.")
@click.option("--keep", is_flag=True, help="Stay up afterwards, until Ctrl-C or SIGTERM.")
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where the systems' files go, and stay.  [default: a temporary folder]",
)
@json_option
def command(track: Path | None, keep: bool, folder: Path | None, as_json: bool) -> None:
    """Run police, fire and rail on this machine, and walk through the flows between them.

    Each system has its own CA, gateway and LMS. With --keep, a process that ends is started again,
    and DIR/demo.json says where everything is.
    """
    route = read_track(track) if track else own_route()
    process.run(run_demo(route, folder, keep=keep, as_json=as_json))
