"""python tools/compat: run a released commit and this tree together, in every mix."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import click
import pytest

from tests.support.postgres import Postgres
from tests.support.tools import ROOT
from tools.compat import upgrades
from tools.compat.agencies import CHAIN, Agencies
from tools.compat.mixes import Incident
from tools.compat.releases import Difference, Release, expect, export

#: A row of the table: its title, whether it needs PostgreSQL, and what it runs.
Trial = tuple[str, bool, Callable[[Agencies], None]]


@click.command()
@click.option("--commit", default="3179354", show_default=True, help="The old release.")
@click.option("--only", default="", metavar="TEXT", help="Only rows with this in their title.")
@click.option("--no-terms", is_flag=True, help="Leave the terms out, which a mix must notice.")
@click.option("--dir", "folder", type=Path, help="Keep the files and logs in this new folder.")
def main(commit: str, only: str, no_terms: bool, folder: Path | None) -> None:
    """Check on loopback that a release and this tree work together, and that upgrades lose nothing.

    It needs the git history, and PostgreSQL. A mix names the releases of the owner's LMS, the
    owner's gateway, the asker's gateway and the asker's LMS. Each is tried with old and new radios
    and old and new dispatchers.

    Exit status: 0 if all is as wanted, 1 if not, 2 for bad usage.
    """
    if folder and folder.exists():
        raise click.BadParameter(f"{folder} exists: name a new folder", param_hint="--dir")
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="mcgw-compat-"))
        folder = (folder or Path(scratch)).resolve()
        try:
            source = export(commit, folder / "release")
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--commit") from None
        old = Release("old", source, stack)
        new = Release("new", ROOT / "gateway", stack)
        trials = [each for each in _trials(old, new) if only in each[0]]
        if not trials:
            raise click.BadParameter(f"no row has {only!r} in its title", param_hint="--only")
        postgres = _start_postgresql(stack) if any(each[1] for each in trials) else None
        failures = 0
        for number, (title, on_postgresql, run) in enumerate(trials):
            url = postgres.new_database() if postgres and on_postgresql else ""
            with Agencies(folder / str(number), url=url, with_terms=not no_terms) as agencies:
                difference = _difference(agencies, run, old, new)
            failures += bool(difference)
            click.echo(f"{title:52} {difference or 'ok'}")
    click.echo(f"{len(trials) - failures} of {len(trials)} agree with {commit}")
    sys.exit(1 if failures else 0)


def _trials(old: Release, new: Release) -> Iterator[Trial]:
    for releases in itertools.product((old, new), repeat=len(CHAIN)):
        mix = dict(zip(CHAIN, releases, strict=True))
        title = "mix " + " ".join(each.name for each in releases)
        yield title, False, partial(_play_mix, mix=mix, clients=(old, new))
    for (first, order), store in itertools.product(
        (("owner", CHAIN), ("asker", CHAIN[::-1])), ("SQLite", "PostgreSQL")
    ):
        run = partial(upgrades.rolling_upgrade, old=old, new=new, order=order)
        yield f"upgrade from the {first}'s end, on {store}", store == "PostgreSQL", run
    yield "old radio state file", False, partial(upgrades.radio_state, old=old, new=new)
    run = partial(upgrades.old_replica, old=old, new=new)
    yield "old replica on PostgreSQL during the migration", True, run


def _play_mix(agencies: Agencies, mix: Mapping[str, Release], clients: tuple[Release, ...]) -> None:
    agencies.start(mix)
    agencies.wait_for_links(clients[0])
    for radios, dispatcher in itertools.product(clients, repeat=2):
        try:
            Incident(agencies, mix, radios, dispatcher).play()
        except Difference as error:
            who = f"{radios.name} radios, {dispatcher.name} dispatcher"
            raise Difference(f"{who}: {error}") from None
        for each in clients:
            each.ask("close_all")


def _difference(agencies: Agencies, run: Callable[[Agencies], None], *clients: Release) -> str:
    try:
        run(agencies)
        expect("logs with an exception", agencies.crashes(), [])
    except Difference as error:
        return f"DIFFERS: {error}"
    finally:
        for each in clients:
            each.ask("close_all")
    return ""


def _start_postgresql(stack: ExitStack) -> Postgres:
    try:
        server: Postgres = stack.enter_context(Postgres())
    except pytest.skip.Exception as error:
        raise click.UsageError(f"install PostgreSQL, or give --only: {error.msg}") from None
    return server


main()
