"""mcgw simulate"""

import asyncio
import contextlib
import json
import math
import time
from collections import Counter
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from mcgw.cli.common import DURATION, ID, PATH, json_option
from mcgw.cli.connecting import note, until_stopped, usage_error, with_connection
from mcgw.client import CallError, Client, McgwError, Receipt, Uplink
from mcgw.client.scenario import Scenario
from mcgw.client.simulator import Simulator
from mcgw.formats.config import load_config
from mcgw.model.errors import printable
from mcgw.transport import process

_POLL_SECONDS, _PROGRESS_SECONDS, _WITHDRAW_SECONDS = 0.05, 5.0, 20.0
_FLAGS = {"aliases": "--alias", "groups": "--group", "user": "USER"}


@click.command()
@click.argument("users", nargs=-1, type=ID)
@click.option("--scenario", type=PATH, metavar="FILE", help="Radios in TOML, in place of USERS.")
@click.option(
    "--count", type=int, metavar="N", help="So many users, counting up from each of USERS."
)
@click.option("--ue-label", help="Tells one user's radios apart.")
@click.option("--alias", "aliases", type=ID, multiple=True, help="An alias that the users hold.")
@click.option("--group", "groups", type=ID, multiple=True, help="A group that they belong to.")
@click.option("--track", type=PATH, metavar="FILE", help="Follow a GPX file.")
@click.option("--route", multiple=True, metavar="LAT,LON", help="Or go via these. Repeat it.")
@click.option("--speedup", type=float, metavar="N", help="Travel N times as fast.")
@click.option(
    "--interval",
    metavar="DURATION",
    help="Have the LMS ask for reports this often; 0 for every position.  [default: its own]",
)
@click.option("--refuse", is_flag=True, default=None, help="Refuse on-demand requests.")
@click.option("--emergency", multiple=True, metavar="SPELL", help="When there is an emergency.")
@click.option("--off-network", multiple=True, metavar="SPELL", help="When there is no network.")
@click.option("--for", "length", type=DURATION, help="Stop after this long.")
@click.option("--once", is_flag=True, help="Stop at the end of the track or route.")
@click.option("--state", type=PATH, metavar="FILE", help="Keep undelivered reports in this file.")
@click.option("--wait", type=DURATION, default="0", help="Wait this long for the LMS to come up.")
@json_option
@with_connection
def command(
    client: Client,
    users: tuple[str, ...],
    scenario: Path | None,
    length: float | None,
    once: bool,
    state: Path | None,
    wait: float,
    as_json: bool,
    **flags: Any,
) -> None:
    """Run radios that follow tracks, until Ctrl-C.

    A SPELL is when it begins, such as 30s, or after=30s,duration=10s,every=2m,count=5.
    --interval, --alias and --group need a server certificate, and are undone at the end.
    """
    flags = {name: value for name, value in flags.items() if value not in (None, ())}
    if scenario and (users or flags):
        raise click.UsageError("--scenario describes the radios: leave out USERS and their flags")
    if not scenario and not users:
        raise click.UsageError("name a user, such as sip:u1001@fire.internal, or give --scenario")
    simulator = Simulator(
        load_config(scenario, Scenario) if scenario else _read(users, flags), once
    )
    run = _Run(client, simulator, as_json)
    process.run(run.main(state, wait, length))
    if run.counts["rejected"] or run.refused:
        raise SystemExit(1)


def _read(users: tuple[str, ...], flags: dict[str, Any]) -> Scenario:
    for name in ("emergency", "off_network"):
        flags[name] = [_spell(text) for text in flags.get(name, ())]
    pairs = [text.split(",") for text in flags.get("route", ())]
    if any(len(pair) != 2 for pair in pairs):
        raise click.UsageError("--route needs a latitude and a longitude, such as 45.27,13.71")
    flags["route"] = [{"latitude": north, "longitude": east} for north, east in pairs]
    try:
        return Scenario.model_validate({"radios": [{"user": user, **flags} for user in users]})
    except ValidationError as error:
        raise usage_error(error, _FLAGS, skip=2) from None


def _spell(text: str) -> dict[str, str]:
    parts = (part.strip().rpartition("=") for part in text.split(","))
    return {key.strip().lower() or "after": value for key, _, value in parts}


class _Run:
    def __init__(self, client: Client, simulator: Simulator, as_json: bool) -> None:
        self.counts: Counter[str] = Counter()
        self.refused = 0
        self._client, self._simulator, self._as_json = client, simulator, as_json
        self._said: set[str] = set()
        self._began = time.monotonic()
        self._enrolled = False

    async def main(self, state: Path | None, wait: float, length: float | None) -> None:
        async with self._client:
            self._uplink = Uplink(self._client, state=state, on_receipt=self._count)
            try:
                async with self._uplink:
                    await until_stopped(self._simulate(wait, length))
            finally:
                await self._withdraw()
        self._show("stopped")

    async def _simulate(self, wait: float, length: float | None) -> None:
        while not self._uplink.connected:
            if self._uplink.problem and time.monotonic() >= self._began + wait:
                raise self._uplink.problem
            await asyncio.sleep(_POLL_SECONDS)
        progress = asyncio.create_task(self._show_progress())
        try:
            await self._enrol(self._began + wait)
            await self._simulator.switch_on(self._uplink)
            await self._register()
            self._show("ready")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._simulator.run(), length)
        finally:
            await process.cancel(progress)

    async def _enrol(self, deadline: float) -> None:
        while True:
            try:
                self._enrolled = True
                return await self._simulator.enrol(self._client)
            except CallError as error:
                if error.code == "PERMISSION_DENIED":
                    self._enrolled = False
                    cure = "an interval, alias or group needs a server certificate"
                    raise McgwError(f"{cure}: {error.message} ({error.reason})") from None
                if error.code != "UNAVAILABLE" or time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(0.5)

    async def _register(self) -> None:
        radios = list(self._simulator.radios)
        for radio in radios:
            while not (radio.registered or radio.rejection):
                await asyncio.sleep(_POLL_SECONDS)
        self.refused = sum(bool(radio.rejection) for radio in radios)
        if self.refused == len(radios):
            raise McgwError("the LMS accepts none of the radios")

    async def _withdraw(self) -> None:
        if self._enrolled:
            try:
                await asyncio.wait_for(self._simulator.withdraw(self._client), _WITHDRAW_SECONDS)
            except (CallError, TimeoutError) as error:
                if getattr(error, "code", "") != "INVALID_ARGUMENT":  # else it was never set
                    note(
                        "the LMS may keep the intervals, aliases and groups that were set: "
                        "to undo them, run this again with --for 1s"
                    )

    def _count(self, receipt: Receipt) -> None:
        self.counts[receipt.fate] += len(receipt.reports)
        if receipt.description and receipt.description not in self._said and len(self._said) < 10:
            self._said.add(receipt.description)
            note(
                f"{'reports' if receipt.reports else 'radio'} {receipt.fate}: {receipt.description}"
            )

    async def _show_progress(self) -> None:
        shown, problem = time.monotonic(), None
        while True:
            await asyncio.sleep(0.25)
            before, problem = problem, self._uplink.problem and self._uplink.problem.message
            if problem != before:
                note(f"no link: {printable(problem, 1000)}" if problem else "the link is back")
            if time.monotonic() >= shown + _PROGRESS_SECONDS:
                shown = time.monotonic()
                self._show("progress")

    def _show(self, event: str) -> None:
        registered = [radio.registered for radio in self._simulator.radios]
        figures = {
            "radios": len(registered),
            "registered": sum(registered),
            "in_emergency": self._simulator.in_spell(True),
            "off_network": self._simulator.in_spell(False),
            "acknowledged": self.counts["acknowledged"],
            "unacknowledged": self._uplink.unacknowledged,
            "stored": self._uplink.stored,
            "rejected": self.counts["rejected"],
            "dropped": self.counts["dropped"],
        }
        elapsed = time.monotonic() - self._began
        if self._as_json:
            click.echo(
                json.dumps({"event": event, "elapsed_seconds": round(elapsed, 3), **figures})
            )
            return
        shown = {name: n for name, n in figures.items() if n or name == "acknowledged"}
        words = ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in shown.items())
        click.echo(f"{math.floor(elapsed):4} s  {event:8}  {words}")
