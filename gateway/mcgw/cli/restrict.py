"""mcgw restrict"""

import click

from mcgw import v1
from mcgw.cli.common import ID, json_option
from mcgw.cli.connecting import finish, with_client
from mcgw.cli.results import conclude, tell_failures
from mcgw.client import Client, FieldError
from mcgw.model.errors import printable


@click.command()
@click.argument("users", nargs=-1, type=ID)
@click.option("--alias", "aliases", type=ID, multiple=True, help="Whoever holds this alias.")
@click.option("--everyone", is_flag=True, help="Everyone. With --lift, this clears the lists too.")
@click.option("--lift", is_flag=True, help="Share it again.")
@json_option
@with_client
def command(
    client: Client,
    users: tuple[str, ...],
    aliases: tuple[str, ...],
    everyone: bool,
    lift: bool,
    as_json: bool,
) -> None:
    """Withhold your own location from USERS, or share it again.

    It holds for requests, running subscriptions and history, and for partners too.
    """
    if everyone == bool(users or aliases):
        raise click.UsageError("say from whom: either USERS and --alias, or --everyone")
    try:
        answer = finish(
            client, client.restrict(users, aliases=aliases, everyone=everyone, lift=lift)
        )
    except FieldError as error:
        if error.field != "requester.user":
            raise
        raise click.UsageError("say whose location it is, with --as") from None
    if not as_json and answer.outcome.result == v1.RESULT_OK:
        holders = (f"holders of {alias}" for alias in answer.functional_aliases)
        whom = ", ".join(["everyone"] * answer.everyone + [*answer.users, *holders]) or "nobody"
        click.echo(printable(f"{answer.outcome.target}: withheld from {whom}", 1 << 20))
    tell_failures([answer.outcome])
    conclude(answer, [answer.outcome], as_json)
