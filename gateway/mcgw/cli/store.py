"""mcgw store"""

from contextlib import closing
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from mcgw.cli.common import config_option, json_option, print_json
from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig
from mcgw.lms.storage.backends import Postgres, Sqlite, sole_use
from mcgw.lms.storage.entries import StoreError
from mcgw.lms.storage.move import copy_store
from mcgw.lms.storage.store import Store
from mcgw.model.errors import BadFileError, McgwError


@click.group()
def command() -> None:
    """Move an LMS's store to PostgreSQL."""


@command.command()
@config_option("lms.toml", "The LMS's configuration.")
@click.option("--to", "url", required=True, metavar="URL", help="An empty PostgreSQL database.")
@json_option
def move(config: Path, url: str, as_json: bool) -> None:
    """Copy a stopped LMS's SQLite store into PostgreSQL, all or nothing.

    The SQLite file is kept, and migrated first if an older release wrote it.
    Afterwards put the URL in the configuration, as store.url in
    place of store.path. A password is best given in PGPASSWORD or ~/.pgpass.
    """
    settings = load_config(config, LmsConfig).store
    if not url.startswith(("postgresql://", "postgres://")):
        raise click.BadParameter("write postgresql://user@host/database", param_hint="--to")
    if settings.url:
        raise BadFileError(f"{config}: store.url: the store is on PostgreSQL already")
    if not settings.path.is_file():
        raise BadFileError(f"{settings.path}: there is no such store")
    console = Console(stderr=True)
    with (
        sole_use(settings.path),
        closing(Sqlite(settings.path)) as source,
        closing(Postgres(url)) as target,
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        task = progress.add_task("Copying", total=None)
        try:
            rows = copy_store(
                Store(source),
                Store(target),
                lambda done, total: progress.update(task, completed=done, total=total),
            )
        except StoreError as error:
            raise McgwError(f"the store was not moved: {error.why}") from None
    if as_json:
        print_json({"source": str(settings.path), "rows": rows})
    else:
        click.echo(f"Copied {rows:,} rows from {settings.path} to the {target.name}.")
        click.echo(f"In {config}, replace store.path with store.url, and start the LMS.")
