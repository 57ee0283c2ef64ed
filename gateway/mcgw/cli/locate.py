"""mcgw locate"""

from typing import Any

import click

from mcgw import v1
from mcgw.cli.connecting import finish, note, with_client
from mcgw.cli.results import Output, conclude, succeeded, tell_failures, with_output, with_targets
from mcgw.client import Client, RadioStates
from mcgw.client.radio_states import keep_last_states


@click.command()
@with_targets
@click.option("--last-known", is_flag=True, help="Answer from the store; leave the radios alone.")
@with_output
@with_client
def command(client: Client, targets: dict[str, Any], last_known: bool, output: Output) -> None:
    """Ask where users are now.

    Their radios are asked, and each answer is shown as it arrives. So is an emergency or a lost
    link, with or without a position.
    """
    whole = v1.RequestLocationResponse()
    radios = RadioStates()

    async def ask() -> None:
        async for response in client.locate_each(**targets, last_known_only=last_known):
            whole.MergeFrom(response)
            output.reports(response.reports)
            output.radio_events(radios.apply(response), whole.reports)
            tell_failures(response.outcomes)

    with output:
        finish(client, ask())
        if succeeded(whole.outcomes):
            output.begin()
    keep_last_states(whole)
    yielding = {outcome.via for outcome in whole.outcomes}
    for outcome in whole.outcomes:
        collective = outcome.kind in (v1.TARGET_KIND_FUNCTIONAL_ALIAS, v1.TARGET_KIND_GROUP)
        if collective and outcome.result == v1.RESULT_OK and outcome.target not in yielding:
            note(f"{outcome.target}: has no member that you may see")
    conclude(whole, whole.outcomes, output.as_json)
