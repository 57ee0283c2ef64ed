"""mcgw reload"""

import click

from mcgw import v1
from mcgw.cli.admin import Ask, as_operator
from mcgw.cli.common import counted, json_option, print_json
from mcgw.model.errors import BadFileError, CallError


@click.command()
@as_operator
@json_option
def command(ask: Ask, as_json: bool) -> None:
    """Make a running gateway read its configuration, and each file that it names, again.

    If anything is wrong, the last good state stays in force.
    """
    try:
        done = ask("Reload", v1.ReloadRequest())
    except CallError as error:
        if error.reason == "RELOAD_REFUSED":
            raise BadFileError(f"{error.message}\nthe last good state stays in force") from None
        raise
    if as_json:
        print_json({"partner_count": done.partner_count, "rule_count": done.rule_count})
    else:
        partners, rules = counted(done.partner_count, "partner"), counted(done.rule_count, "rule")
        click.echo(f"reloaded: {partners}, {rules}")
