"""The examples of docs/client.md and docs/commands.md, run against a real LMS."""

import ast
import asyncio
import contextlib
import inspect
import re
import shlex
import subprocess
import textwrap
from pathlib import Path

import pytest

import mcgw.client
from mcgw import v1
from mcgw.cli.main import COMMANDS
from mcgw.client.scenario import Emergency, Outage, Radios
from tests.client.system import CHIEF, ENGINE_2, fire, system  # noqa: F401
from tests.support import processes
from tests.support.tools import need_tool

# ruff: noqa: F811

DOCS = Path(__file__).parents[2] / "docs"
LIBRARY, MANUAL = ((DOCS / name).read_text() for name in ("client.md", "commands.md"))


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


@pytest.mark.parametrize("number", range(len(blocks(LIBRARY, "python"))))
def test_a_python_example_prints_what_its_comments_say(fire, capsys, number):
    source = blocks(LIBRARY, "python")[number]
    code = compile(source, "client.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)

    async def fragment():
        async with mcgw.client.Client.from_file() as client:
            await eval(code, {"client": client, "v1": v1, "asyncio": asyncio})

    with contextlib.chdir(fire.folder):
        asyncio.run(fragment()) if code.co_flags & inspect.CO_COROUTINE else exec(code, {})
    printed, promised = capsys.readouterr().out, re.findall(r"print\(.*  # (.*)", source)
    assert promised
    for line in promised:
        assert re.search(f"^{re.escape(line).replace(re.escape('...'), '.*')}$", printed, re.M)


@pytest.mark.tooling
@pytest.mark.timeout(900)
def test_the_python_examples_pass_a_strict_type_check(tmp_path):
    program, *fragments = blocks(LIBRARY, "python")
    source = f"{program}\nfrom mcgw import v1\n"
    for number, fragment in enumerate(fragments):
        source += f"async def example_{number}(client: Client) -> None:\n"
        source += textwrap.indent(fragment, "    ")
    (path := tmp_path / "examples.py").write_text(source)
    command = [need_tool("mypy"), "--strict", "--follow-imports=silent", path]
    command += ["--cache-dir", tmp_path / "cache"]
    done = subprocess.run(command, cwd=DOCS.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_command_shown_succeeds(fire):
    (scenario,) = [text for text in blocks(MANUAL, "toml") if "[[radios]]" in text]
    (fire.folder / "exercise.toml").write_text(scenario)
    (fire.folder / "drive.gpx").write_text(
        '<gpx><rte><rtept lat="1" lon="2"/><rtept lat="1" lon="2.00001"/></rte></gpx>'
    )
    shown = [line for block in blocks(MANUAL, "sh") for line in block.splitlines()]
    assert len(shown) > 10
    for line in shown:
        _, name, *words = shlex.split(line, comments=True)
        briefly = ["--for", "50ms"] if name in ("watch", "simulate") else []
        fewer = ["--count", "20"] if "--count" in words else []
        ran = fire.run(name, *words, *briefly, *fewer)
        assert ran.status == 0, (line, ran)


def test_the_pages_name_every_command_key_and_public_name():
    for name in (name for section in COMMANDS.values() for name in section):
        assert f"| `{name}` |" in MANUAL
    for model in (Radios, Emergency, Outage):
        for key in model.model_fields:
            assert f"`{key}`" in MANUAL
    for name in mcgw.client.__all__:
        assert f"`{name}`" in LIBRARY
        public = getattr(mcgw.client, name)
        for member in () if issubclass(public, Exception) else vars(public):
            assert member.startswith("_") or re.search(rf"[`.]{member}\b", LIBRARY), member


def test_submit_xml_stores_the_report_of_a_body(fire, tmp_path):
    (path := tmp_path / "found.json").write_text(fire.run("locate", ENGINE_2, "--json").out)
    body, user = processes.mcgw("convert", path).stdout.encode(), "sip:legacy@fire.example"

    async def submit():
        async with mcgw.client.Client.from_file(fire.folder / "client.toml") as client:
            return await client.submit_xml(body, user=user, dialect=v1.XML_DIALECT_CODED)

    assert [report.user for report in asyncio.run(submit())] == [user]
    (stored,) = fire.run("locate", user, "--last-known", "--json").json["reports"]
    assert stored["locations"][0]["point"]["latitude"] == pytest.approx(-33.5, abs=1e-4)


async def test_a_restriction_applies_to_everyone_only_when_that_is_said(fire):
    async with mcgw.client.Client.from_file(fire.folder / "client.toml") as server:
        client = server.acting_as(ENGINE_2)
        assert (await client.restrict(everyone=True)).everyone
        for unclear in ({"users": []}, {"aliases": iter(())}, {"users": CHIEF, "everyone": True}):
            with pytest.raises(mcgw.client.FieldError, match="everyone=True"):
                await client.restrict(**unclear, lift=True)
        assert (await client.restrict(CHIEF)).everyone
        lifted = await client.restrict(everyone=True, lift=True)
    assert (lifted.everyone, lifted.users) == (False, [])
