"""mcgw conformance"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import click

from mcgw.cli.common import PATH, config_option, json_option, print_json, print_table
from mcgw.conformance import reports
from mcgw.conformance.cases import Case, select
from mcgw.conformance.config import EndpointConfig, PartnerConfig
from mcgw.conformance.endpoint import Endpoint
from mcgw.conformance.partner.judging import CLIENT_CASES
from mcgw.conformance.partner.playing import play
from mcgw.conformance.results import Run, Verdict
from mcgw.conformance.runner import run_cases
from mcgw.conformance.suites import CASES
from mcgw.formats.config import load_config
from mcgw.model.errors import BadFileError
from mcgw.transport import process

_COLOURS = {"failed": "red", "could_not_run": "yellow", "known_failure": "yellow"}


@click.command("conformance")
@click.argument("globs", nargs=-1, metavar="[GLOB]...")
@config_option("conformance.toml", "The endpoint and its cast; with --partner, the partner.")
@click.option("--core", is_flag=True, help="Only the cases that need no optional feature.")
@click.option("--partner", is_flag=True, help="Play a partner, and judge the client that calls.")
@click.option("--list", "only_list", is_flag=True, help="List the cases, and run none.")
@click.option("--junit", type=PATH, metavar="FILE", help="Write JUnit XML here.")
@click.option("--html", type=PATH, metavar="FILE", help="Write a self-contained page here.")
@json_option
def command(
    globs: tuple[str, ...],
    config: Path,
    core: bool,
    partner: bool,
    only_list: bool,
    junit: Path | None,
    html: Path | None,
    as_json: bool,
) -> None:
    """Test a server or a client against the contract.

    Each GLOB, such as 'subscribe/*', selects cases by name. The exit status is 1 if a case failed
    or could not run.
    """
    every = CLIENT_CASES if partner else CASES
    try:
        cases = select([case for case in every if case.core or not core], globs or ["*"])
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if only_list:
        _list(cases, as_json)
        return
    settings = _load(config, partner)
    try:
        known = {case.name for case in select(every, settings.known_failures)}
    except ValueError as error:
        raise BadFileError(f"{config}: known_failures: {error}") from None
    outputs = [(junit, reports.as_junit), (html, reports.as_html)]
    _check_outputs([path for path, _ in outputs if path], config)

    run = Run("", known, _progress(as_json), not_selected=len(every) - len(cases))
    process.run(_run(settings, cases, run))
    for path, render in outputs:
        if path:
            path.write_text(render(run), encoding="utf-8")
    if as_json:
        print_json(reports.as_json(run))
    for text in reports.skipped_lines(run):
        click.echo(text, err=as_json)
    for text in run.left_behind:
        click.secho(f"left behind by {text}", fg="red", err=as_json)
    click.secho(reports.summary(run), bold=True, err=as_json)
    sys.exit(0 if run.ok else 1)


def _load(path: Path, partner: bool) -> EndpointConfig | PartnerConfig:
    """The other direction's file gets one plain message, and not one for each of its keys."""
    try:
        return load_config(path, PartnerConfig) if partner else load_config(path, EndpointConfig)
    except BadFileError as error:
        if partner and ": endpoint: is not a known key" in str(error):
            raise BadFileError(f"{path}: describes a server to test: leave out --partner") from None
        if ": listen: is not a known key" in str(error) and ": endpoint: is missing" in str(error):
            raise BadFileError(f"{path}: describes a partner to play: add --partner") from None
        raise


async def _run(settings: EndpointConfig | PartnerConfig, cases: Sequence[Case], run: Run) -> None:
    stop = process.stop_signal()
    if isinstance(settings, EndpointConfig):
        run.subject = (
            f"the {'LMS' if settings.endpoint == 'lms' else 'border'} at {settings.address}"
        )
        await run_cases(Endpoint(settings), cases, run, stop)
        return

    def listening(address: str) -> None:
        run.subject = f"the client of {address}"
        time = f"for {settings.duration:g} s, or until Ctrl-C"
        click.echo(f"playing {settings.domain} on {address} {time}", err=True)

    await play(settings, cases, run, stop, listening)


def _list(cases: Sequence[Case], as_json: bool) -> None:
    if as_json:
        print_json({"version": reports.JSON_VERSION, "cases": list(map(reports.describe, cases))})
    else:
        rows = [(case.name, case.clause, " ".join(case.needs), case.summary) for case in cases]
        print_table(("case", "clause", "needs", "checks"), rows)


def _check_outputs(paths: Sequence[Path], config: Path) -> None:
    """Before the run, so that its result is not lost."""
    taken = {config.resolve()}
    for path in paths:
        if path.resolve() in taken:
            raise BadFileError(f"{path}: is named twice: give each report a file of its own")
        taken.add(path.resolve())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.open("a").close()
        except OSError as error:
            raise BadFileError(f"{path}: cannot be written: {error.strerror}") from None


def _progress(to_stderr: bool) -> Callable[[Verdict], None]:
    """One cause that stops every case is spelt out once. Skipped cases are summed up at the end."""
    causes: set[tuple[str, str]] = set()

    def show(verdict: Verdict) -> None:
        if verdict.status == "skipped":
            return
        text, cause = reports.as_lines(verdict), (verdict.wanted, verdict.got)
        if verdict.status == "could_not_run":
            text = f"{text.splitlines()[0]}: as above" if cause in causes else text
            causes.add(cause)
        click.secho(text, fg=_COLOURS.get(verdict.status), err=to_stderr)

    return show
