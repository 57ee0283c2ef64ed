"""python tools/faults: break a running federation, and check that it kept its promises."""

import asyncio
import gc
import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import click

from mcgw.model.errors import McgwError
from tools.faults.churn import run_churn
from tools.faults.federation import Federation
from tools.faults.run import run_faults

_Count = click.IntRange(min=1)


@click.command()
@click.option("--store", type=click.Choice(["sqlite", "postgres"]), default="sqlite")
@click.option("--faults", type=_Count, default=210, show_default=True, help="How many.")
@click.option("--seed", default=1, show_default=True, help="Fixes the faults and the load.")
@click.option("--rate", type=_Count, default=300, show_default=True, help="Reports a second.")
@click.option("--only", default="", metavar="TEXT", help="Only faults with this in their name.")
@click.option("--no-replay", is_flag=True, help="Turn replay off, which the checker must notice.")
@click.option("--churn", type=_Count, metavar="N", help="No faults: subscribe and cancel N times.")
@click.option("--dir", "folder", type=Path, help="Keep the files and logs in this new folder.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def main(folder: Path | None, as_json: bool, **options: Any) -> None:
    """Run two systems under load on loopback, inflict faults, and check what arrived.

    Exit status: 0 if every promise held, 1 if not, 2 for bad usage.
    """
    if folder and folder.exists():
        raise click.BadParameter(f"{folder} exists: name a new folder", param_hint="--dir")
    gc.set_threshold(100_000, 50, 100)  # a pause to look through the ledger would be timed too
    with tempfile.TemporaryDirectory(prefix="mcgw-faults-") as scratch:
        try:
            result = asyncio.run(_run((folder or Path(scratch)).resolve(), **options))
        except McgwError as error:
            raise click.ClickException(str(error)) from None
        except asyncio.CancelledError:
            raise click.Abort from None
    click.echo(json.dumps(result, indent=2) if as_json else _text(result))
    sys.exit(0 if result["passed"] else 1)


async def _run(
    folder: Path, store: str, no_replay: bool, churn: int | None, faults: int, **options: Any
) -> dict[str, Any]:
    if task := asyncio.current_task():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    window = "0s" if no_replay else "10m"
    _say("starting the processes")
    async with Federation(folder, store, replicas=not churn, replay_window=window) as federation:
        if churn:
            return {"store": store} | await run_churn(federation, churn, _say)
        return {"store": store} | await run_faults(federation, faults, say=_say, **options)


def _say(text: str) -> None:
    click.echo(f"{time.strftime('%H:%M:%S', time.gmtime())} {text}", err=True)


def _text(result: dict[str, Any]) -> str:
    lines = []
    for key, value in result.items():
        if isinstance(value, dict) and value:
            lines += [f"{key}:", *(f"  {name}: {each}" for name, each in value.items())]
        elif isinstance(value, list) and value:
            lines += [f"{key}:", *(f"  {each}" for each in value)]
        elif key != "passed":
            lines.append(f"{key}: {value or 'none'}")
    return "\n".join([*lines, "PASSED" if result["passed"] else "FAILED"])


main()
