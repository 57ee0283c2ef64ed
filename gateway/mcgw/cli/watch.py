"""mcgw watch"""

import asyncio
import base64
import contextlib
from typing import Any

import click

from mcgw import v1
from mcgw.cli.common import DURATION, Parsed
from mcgw.cli.connecting import note, until_stopped, with_client
from mcgw.cli.results import Output, tell, tell_gap, with_output, with_targets
from mcgw.client import Client, Subscription
from mcgw.model.flows import NON_TERMINAL, Target, target_of
from mcgw.transport import process

_FINE = {v1.RESULT_OK, v1.RESULT_RESTRICTED, v1.RESULT_WITHHELD, v1.RESULT_CANCELLED}


def _token(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise ValueError("is not a resume token as --keep or --json printed it") from None


@click.command()
@with_targets
@click.option(
    "--interval", type=DURATION, default="0", help="At most one report a radio in this time."
)
@click.option("--updates-only", is_flag=True, help="Do not begin with the last known positions.")
@click.option("--for", "length", type=DURATION, help="Stop after this long.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Stop after N reports.")
@click.option("--id", "subscription_id", default="", metavar="NAME", help="Name the subscription.")
@click.option("--keep", is_flag=True, help="Do not cancel it at the end.")
@click.option("--lease", type=DURATION, default="0", help="How long it outlives its connection.")
@click.option(
    "--resume",
    "resume_token",
    type=Parsed("token", _token),
    default="",
    help="With --id: go on where a --keep left off.",
)
@with_output
@with_client
def command(
    client: Client,
    targets: dict[str, Any],
    length: float | None,
    limit: int | None,
    output: Output,
    **terms: Any,
) -> None:
    """Follow users as they move, until Ctrl-C.

    It tells of each emergency and its end, and of a radio that loses its link. When a link on the
    way breaks it says so, connects again and shows what was missed.
    """
    if limit and terms["keep"]:
        raise click.UsageError("--limit may cut off reports that --resume would skip: use --for")
    if terms["resume_token"] and not terms["subscription_id"]:
        raise click.UsageError("--resume needs the --id that was printed with it")
    subscription = client.subscribe(**targets, **terms)
    watch = _Watch(subscription, output, limit)

    async def main() -> None:
        async with client:
            await until_stopped(watch.run(length))

    with output:
        try:
            process.run(main())
        finally:
            if subscription.lease_remains and terms["keep"]:
                token = base64.b64encode(watch.resume_token).decode()
                click.echo(
                    f"mcgw: kept; go on with --id {subscription.id} --resume={token}", err=True
                )
            elif subscription.lease_remains:
                note(f"subscription {subscription.id} could not be cancelled; it lapses by itself")
    if not watch.results or not _FINE.issuperset(watch.results.values()):
        raise SystemExit(1)


class _Watch:
    def __init__(self, subscription: Subscription, output: Output, limit: int | None) -> None:
        #: The latest of each target that was named.
        self.results: dict[Target, int] = {}
        #: While a message is not wholly written: a token from before it.
        self._unwritten: bytes | None = None
        self._subscription, self._output, self._limit = subscription, output, limit
        self._troubled: set[tuple[str, str]] = set()
        self._following = False

    @property
    def resume_token(self) -> bytes:
        """Covers only what has been written."""
        return self._subscription.resume_token if self._unwritten is None else self._unwritten

    async def run(self, length: float | None) -> None:
        async with self._subscription:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._read(), length)

    async def _read(self) -> None:
        output, written = self._output, self._subscription.resume_token
        async for response in self._subscription:
            self._unwritten = written
            for outcome in response.outcomes:
                self._settle(outcome)
            if not self._following and not NON_TERMINAL.isdisjoint(self.results.values()):
                self._following = True
                note(f"watching, as subscription {self._subscription.id}")
                output.begin()
            for gap in response.gaps:
                tell_gap(gap)
            if self._limit and len(response.reports) > self._limit - output.count:
                del response.reports[self._limit - output.count :]
                response.resume_token = b""  # it covers more than is shown
            events = self._subscription.radio_events
            output.message(response, events)
            output.reports(response.reports)
            output.radio_events(events, response.reports)
            written, self._unwritten = self._subscription.resume_token, None
            if output.count == self._limit:
                return

    def _settle(self, outcome: v1.Outcome) -> None:
        if not outcome.via:
            self.results[target_of(outcome)] = outcome.result
        key = outcome.target, outcome.via
        if outcome.result != v1.RESULT_OK:
            self._troubled.add(key)
            tell(outcome)
        elif key in self._troubled or (outcome.via and self._following):
            self._troubled.discard(key)
            tell(outcome)
