"""mcgw history"""

import click

from mcgw import v1
from mcgw.cli.common import DURATION, ID, PAST_TIME, Parsed, counted, list_option, print_table
from mcgw.cli.connecting import finish, note, with_client
from mcgw.cli.results import Output, conclude, tell, tell_failures, with_output
from mcgw.client import Client, McgwError
from mcgw.model.settings import enum_parser, enum_word
from mcgw.model.times import iso, seconds, timestamp

_HEARD = (v1.RESULT_OK, v1.RESULT_UNREACHABLE)
_LEGS = {
    "radio": v1.CANCELLATION_TYPE_RADIO,
    "lms": v1.CANCELLATION_TYPE_LMS,
    "both": v1.CANCELLATION_TYPE_BOTH,
}
_EVENT = Parsed("event", enum_parser(v1.TriggerEvent, "TRIGGER_EVENT_"))


@click.command()
@click.argument("user", type=ID)
@click.option("--since", type=PAST_TIME, help="From this time on, or from so long ago.")
@click.option("--until", type=PAST_TIME, help="Up to this time, or up to so long ago.")
@click.option("--limit", type=click.IntRange(1, 2**32 - 1), metavar="N", help="Only the newest N.")
@list_option(
    "--trigger",
    "triggers",
    each=_EVENT,
    metavar="EVENT,...",
    help="Only those made for these events.",
)
@click.option("--off-network", is_flag=True, help="Only what a radio stored while off-network.")
@click.option("--pace", type=DURATION, help="Send one report at a time, this far apart.")
@click.option("--status", is_flag=True, help="Only say what history there is.")
@click.option(
    "--cancel",
    type=click.Choice(list(_LEGS), case_sensitive=False),
    help="Stop your running transfers: the radio's upload, the LMS's sending, or both.",
)
@with_output
@with_client
def command(
    client: Client,
    user: str,
    since: float | None,
    until: float | None,
    limit: int | None,
    triggers: list[v1.TriggerEvent.ValueType],
    off_network: bool,
    pace: float | None,
    status: bool,
    cancel: str | None,
    output: Output,
) -> None:
    """Fetch a user's past positions, newest first.

    The LMS adds what the user's radios stored while they were off-network.
    """
    if since is not None and until is not None and since > until:
        raise click.UsageError("--since is later than --until")
    wanted = v1.HistoryFilter(
        start_time=None if since is None else timestamp(since),
        end_time=None if until is None else timestamp(until),
        max_reports=limit,
        triggers=triggers,
        off_network_only=off_network,
    )
    fetching = wanted.ListFields() or pace or output.format
    if sum(map(bool, (status, cancel, fetching))) > 1:
        raise click.UsageError("--status and --cancel go alone, with no filter, pace or file")
    if status:
        _status(client, user, output.as_json)
    elif cancel:
        _cancel(client, user, _LEGS[cancel], output.as_json)
    else:
        _fetch(client, user, wanted, pace or 0, output)


def _fetch(
    client: Client, user: str, wanted: v1.HistoryFilter, pace: float, output: Output
) -> None:
    whole = v1.RequestHistoryResponse()

    async def fetch() -> None:
        async for response in client.history(user, wanted, pace=pace):
            output.reports(response.reports)
            if not output.as_json:
                del response.reports[:]
            whole.MergeFrom(response)
        if not whole.HasField("outcome"):
            raise McgwError("the history ended with no outcome, and may be incomplete")

    with output:
        finish(client, fetch())
        if whole.outcome.result == v1.RESULT_OK:
            output.begin()
    if whole.outcome.result in _HEARD and not output.count:
        note(f"{user}: no reports")
    _tell(whole.outcome)
    conclude(whole, [whole.outcome], output.as_json)


def _status(client: Client, user: str, as_json: bool) -> None:
    answer = finish(client, client.history_status(user))
    if not as_json and answer.outcome.result in _HEARD:
        click.echo(f"{user}: {counted(answer.status.report_count, 'report')}")
        if rows := [
            (
                enum_word(v1.TriggerEvent, each.trigger),
                each.report_count,
                iso(seconds(each.start_time)),
                iso(seconds(each.end_time)),
            )
            for each in answer.status.triggers
        ]:
            print_table(("trigger", "reports", "first", "last"), rows)
    _tell(answer.outcome)
    conclude(answer, [answer.outcome], as_json)


def _cancel(client: Client, user: str, legs: v1.CancellationType.ValueType, as_json: bool) -> None:
    answer = finish(client, client.cancel_history(user, legs))
    if not as_json and answer.outcome.result == v1.RESULT_OK:
        click.echo(f"{user}: cancelled: {enum_word(v1.CancellationType, answer.type)}")
    tell_failures([answer.outcome])
    conclude(answer, [answer.outcome], as_json)


def _tell(outcome: v1.Outcome) -> None:
    if outcome.result == v1.RESULT_UNREACHABLE:
        tell(outcome, "a radio could not be asked, and may hold more")
    else:
        tell_failures([outcome])
