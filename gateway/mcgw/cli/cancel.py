"""mcgw cancel"""

from typing import Any

import click

from mcgw import v1
from mcgw.cli.common import ID, json_option
from mcgw.cli.connecting import finish, with_client
from mcgw.cli.results import conclude, tell_failures, with_targets
from mcgw.client import Client
from mcgw.model.errors import printable


@click.command()
@with_targets
@click.option(
    "--id", "subscription_id", metavar="NAME", help="Only this subscription.  [default: all]"
)
@click.option("--subscriber", type=ID, help="Whose subscription.  [default: your own]")
@click.option("--subscriber-system", metavar="NAME", help="The partner that the subscriber is of.")
@json_option
@with_client
def command(client: Client, targets: dict[str, Any], as_json: bool, **which: str | None) -> None:
    """Cancel subscriptions to users, aliases or groups.

    Name the targets as they were subscribed. Cancelling another's needs a right of its own.
    """
    given = {name: value for name, value in which.items() if value}
    answer = finish(client, client.cancel_subscription(**targets, **given))
    for outcome in () if as_json else answer.outcomes:
        if outcome.result == v1.RESULT_OK:
            click.echo(f"{printable(outcome.target)}: cancelled")
    tell_failures(answer.outcomes)
    conclude(answer, answer.outcomes, as_json)
