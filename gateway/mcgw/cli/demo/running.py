"""The course of a demo: start the systems, tour them, perhaps stay up, and stop."""

import asyncio
import json
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from mcgw.cli.common import print_json
from mcgw.cli.connecting import until_stopped
from mcgw.cli.console import installed
from mcgw.cli.demo import agreements, cast, handouts
from mcgw.cli.demo.premises import free_ports, occupy
from mcgw.cli.demo.radios import Field, Route, in_the_field, railway
from mcgw.cli.demo.tour import Step, Tour
from mcgw.cli.provision.files import write_file
from mcgw.cli.provision.supervisor import (
    Child,
    Supervisor,
    note_restart,
    system_children,
)
from mcgw.cli.provision.system import System
from mcgw.console.token import link, load_token
from mcgw.model.errors import McgwError, printable
from mcgw.transport import process


async def run_demo(route: Route, chosen: Path | None, *, keep: bool, as_json: bool) -> None:
    if not await until_stopped(_run(route, chosen, keep, as_json)) and not keep:
        raise McgwError("the demo was stopped before its end")


async def _run(route: Route, chosen: Path | None, keep: bool, as_json: bool) -> bool:
    async with AsyncExitStack() as stack:
        folder, lock = stack.enter_context(occupy(chosen))
        ports = stack.enter_context(free_ports(agreements.PORTS))
        supervisor = await stack.enter_async_context(Supervisor(None if chosen else folder, [lock]))
        systems = agreements.write_systems(folder, iter(ports), railway(route))
        await _Demo(folder, systems, supervisor, as_json).run(route, keep)
    return True


class _Demo:
    def __init__(
        self, folder: Path, systems: Mapping[str, System], supervisor: Supervisor, as_json: bool
    ) -> None:
        self._folder, self._supervisor, self._as_json = folder, supervisor, as_json
        self._systems = systems
        self._children = {name: system_children(folder / name, name) for name in cast.SYSTEMS}
        self._console: dict[str, str] = {}

    async def run(self, route: Route, keep: bool) -> None:
        click.echo(
            "Starting police, fire and rail, each with a CA, a gateway and an LMS.", err=True
        )
        await self._supervisor.start(*(child for pair in self._children.values() for child in pair))
        async with AsyncExitStack() as stack:
            out = await stack.enter_async_context(in_the_field(self._systems, route))
            if keep:
                console = asyncio.create_task(self._start_console())
                stack.push_async_callback(process.cancel, console)
            result = await self._tour(out)
            if keep:
                await console
                stack.callback((self._folder / handouts.MANIFEST).unlink, missing_ok=True)
                await self._stay(result)
            elif self._as_json:
                print_json(result)
            else:
                click.echo("\nEvery step did what it says. To try it yourself: mcgw demo --keep")

    async def _tour(self, out: Field) -> dict[str, Any]:
        steps = []
        async for step in Tour(out).steps():
            steps.append(step)
            if not self._as_json:
                _print_step(len(steps), step)
        result = {"ok": steps[-1].ok, "steps": [asdict(step) for step in steps]}
        if not result["ok"]:
            if self._as_json:
                print_json(result)
            dead = [child.last_words() for child in self._supervisor.children if not child.running]
            failure = f"the step {steps[-1].name} failed: {printable(steps[-1].error, 600)}"
            raise McgwError("\n".join([failure, *dead]))
        return result

    async def _start_console(self) -> None:
        """The demo goes on without it if need be."""
        if not installed():
            click.echo('No console: it needs the extra "console".', err=True)
            return
        fire = self._systems["fire"]
        arguments = ["console", "-c", str(fire.folder / "console.toml")]
        console = Child("fire's console", arguments, fire.folder / "logs" / "console.log")
        token = load_token(fire.folder / "console.token")
        try:
            await self._supervisor.start(console)
        except McgwError as error:
            await self._supervisor.drop_last_stage()
            click.echo(f"No console: {error}", err=True)
        else:
            self._console = {"console": link(f"127.0.0.1:{fire.console_port}", token)}

    async def _stay(self, result: dict[str, Any]) -> None:
        def restarted(why: str) -> None:
            self._publish()
            note_restart(why)

        commands = handouts.commands(self._folder, self._publish())
        if self._as_json:
            print_json(result | {"dir": str(self._folder), "commands": commands} | self._console)
        else:
            click.secho("\nTry these in another terminal", bold=True)
            click.echo("\n\n".join(commands))
            if self._console:
                click.echo(f"\nFire's console: {self._console['console']}")
            click.echo(
                f"\nUp until Ctrl-C. Addresses and files: {self._folder / handouts.MANIFEST}"
            )
        await self._supervisor.keep_running(restarted)

    def _publish(self) -> dict[str, Any]:
        manifest = {
            name: handouts.describe(system, *self._children[name])
            for name, system in self._systems.items()
        }
        manifest["fire"] |= self._console
        text = json.dumps(manifest, indent=2) + "\n"
        write_file(self._folder / handouts.MANIFEST, text, private=True)  # the link is a secret
        return manifest


def _print_step(number: int, step: Step) -> None:
    words = step.name.replace("_", " ").capitalize()
    name = click.style(words, bold=True, fg=None if step.ok else "red")
    click.echo(f"\n{number:2}. {name}: {step.title}")
    for line in step.lines if step.ok else ["FAILED"]:
        click.echo(f"      {line}")
