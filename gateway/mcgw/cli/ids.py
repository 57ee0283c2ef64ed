"""mcgw ids: an ID table, as the gateway reads it."""

import json
import sys
from pathlib import Path

import click

from mcgw.cli.common import PATH, json_option
from mcgw.formats.id_table import load_table


@click.command()
@click.argument("file", type=PATH)
@json_option
def command(file: Path, as_json: bool) -> None:
    """Print the pairs of an ID table as the gateway reads them, in order.

    FILE is CSV with the columns internal and external. If the gateway would refuse it, nothing
    is printed but the rows at fault.
    """
    pairs, _ = load_table(file)
    if as_json:
        sys.stdout.write('{"pairs": [')
        sys.stdout.writelines(
            f"{',' if index else ''}\n  {json.dumps({'internal': inner, 'external': outer})}"
            for index, (inner, outer) in enumerate(pairs.items())
        )
        sys.stdout.write("\n]}\n")
    else:
        width = max(map(len, pairs), default=0)
        sys.stdout.writelines(f"{inner:{width}}  {outer}\n" for inner, outer in pairs.items())
    sys.stdout.flush()
    click.echo(f"{len(pairs):,} pair{'' if len(pairs) == 1 else 's'}", err=True)
