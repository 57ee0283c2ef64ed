"""mcgw up: run a system's LMS and gateway together."""

import asyncio
import signal
from collections.abc import Sequence
from pathlib import Path

import click

from mcgw.border.config.schema import GatewayConfig
from mcgw.cli.common import PATH
from mcgw.cli.connecting import until_stopped
from mcgw.cli.provision.supervisor import (
    Child,
    Supervisor,
    note_restart,
    system_children,
)
from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig
from mcgw.transport.process import run


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=PATH)
def command(folders: Sequence[Path]) -> None:
    """Run the LMS and the gateway of each DIR that `mcgw init` wrote, until Ctrl-C or SIGTERM.

    A process that ends is started again, and SIGHUP makes all of them reload. They log to DIR/logs.
    """
    children: list[Child] = []
    notes = []
    for folder in folders:
        gateway = load_config(folder / "gateway.toml", GatewayConfig)
        lms = load_config(folder / "lms.toml", LmsConfig)
        children += system_children(folder, gateway.system)
        notes.append(
            f"{gateway.system} is up: border {gateway.border.listen}, LMS {lms.inside.listen}, "
            f"logs in {folder / 'logs'}"
        )
    run(until_stopped(_serve(children, "\n".join(notes))))


async def _serve(children: Sequence[Child], ready_note: str) -> None:
    def reload() -> None:
        for child in children:
            if child.is_ready():  # until then the signal would end it
                child.send(signal.SIGHUP)

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
    async with Supervisor() as supervisor:
        await supervisor.start(*children)
        click.echo(ready_note, err=True)
        await supervisor.keep_running(note_restart)
