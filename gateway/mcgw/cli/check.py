"""mcgw check"""

import sys
import time
from pathlib import Path

import click

from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.ops.check import Finding, check_links, check_state
from mcgw.cli.common import DURATION, counted, gateway_config_option, json_option, print_json
from mcgw.model.errors import BadFileError, printable
from mcgw.transport import process

_COLOURS = {"problem": "red", "note": "yellow", "ok": "green"}


@click.command()
@gateway_config_option
@click.option(
    "--valid-for",
    type=DURATION,
    default="30d",
    show_default=True,
    help="A certificate that expires sooner is a problem.",
)
@click.option("--links", is_flag=True, help="Also connect to the LMS and to each partner.")
@json_option
def command(config: Path, valid_for: float, links: bool, as_json: bool) -> None:
    """Check a gateway's configuration, certificates, rules and expected decisions.

    The exit status is 2 if the gateway would not start, and 1 if there is another problem.
    """
    now = time.time()
    try:
        state = load_snapshot(config, now)
        findings = list(check_state(state, now, valid_for))
    except BadFileError as error:
        if as_json:
            _print_json([Finding("problem", str(config), text) for text in str(error).splitlines()])
        raise
    if links:
        findings += process.run(check_links(state, now, valid_for))
    problems = sum(finding.level == "problem" for finding in findings)
    if as_json:
        _print_json(findings)
    else:
        for level, where, text in findings:
            label = click.style(f"{level:7}", fg=_COLOURS[level])
            click.echo(f"{label}  {printable(f'{where}: {text}', 2000)}")
        counts = {"partner": len(state.partners), "rule": len(state.config.rules)}
        summary = ", ".join(counted(number, word) for word, number in counts.items())
        click.echo(f"{config}: {summary}, {counted(problems, 'problem')}")
    sys.exit(bool(problems))


def _print_json(findings: list[Finding]) -> None:
    ok = all(finding.level != "problem" for finding in findings)
    print_json({"ok": ok, "findings": [finding._asdict() for finding in findings]})
