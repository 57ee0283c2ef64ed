"""How the flow commands name targets, and show reports, radio states and outcomes."""

import contextlib
import functools
import io
import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self, TextIO

import click

from mcgw import v1
from mcgw.cli.common import ID, PATH, as_dict, counted, json_option, print_json
from mcgw.cli.connecting import note
from mcgw.cli.radio_events import event_json, event_line, located
from mcgw.client import RadioEvent
from mcgw.formats.writers import FORMATS, Writer, open_writer
from mcgw.model.errors import BadFileError, printable
from mcgw.model.settings import enum_word
from mcgw.model.times import iso, seconds

_Command = Callable[..., Any]
_PROGRESS_SECONDS = 5.0

_MEANINGS = {
    v1.RESULT_DENIED: "not permitted, or a partner has no such user",
    v1.RESULT_UNKNOWN_TARGET: "there is no such ID, or no partner for its domain",
    v1.RESULT_NO_FIX: "there is no current position",
    v1.RESULT_UNREACHABLE: "a radio is not connected, or did not answer",
    v1.RESULT_REFUSED: "the user declined",
    v1.RESULT_RESTRICTED: "the user withholds their location from you",
    v1.RESULT_WITHHELD: "the owner's terms do not cover the user at present",
    v1.RESULT_UNAVAILABLE: "the owning system cannot be reached; try again",
    v1.RESULT_PENDING: "the owning system has not answered yet",
    v1.RESULT_INTERRUPTED: "the link is down, so silence does not mean standing still",
    v1.RESULT_EXPIRED: "the subscription ran out; subscribe anew",
    v1.RESULT_NOT_SUBSCRIBED: "there is no such subscription",
    v1.RESULT_UNSUPPORTED: "the owning system does not offer this",
    v1.RESULT_OVER_LIMIT: "a limit of the owning system was passed; try later, or with less",
    v1.RESULT_FAILED: "the owning system answered with an error",
}
_GAPS = {
    v1.GAP_REASON_SLOW_READER: "we read too slowly",
    v1.GAP_REASON_REPLAY_WINDOW: "the owner cannot replay that time",
    v1.GAP_REASON_INVALID_REPORT: "they broke the contract",
    v1.GAP_REASON_AUDIT_UNAVAILABLE: "a gateway could not write its audit log",
    v1.GAP_REASON_OFF_NETWORK: "the radio stored them off the network; `mcgw history` fetches them",
}


def with_targets(function: _Command) -> _Command:
    """Adds USERS, --alias and --group, and hands the command `targets`, as keywords for Client."""

    @click.argument("users", nargs=-1, type=ID)
    @click.option("--alias", "aliases", type=ID, multiple=True, help="Whoever holds this alias.")
    @click.option("--group", "groups", type=ID, multiple=True, help="The members of this group.")
    @functools.wraps(function)
    def targeted(**options: Any) -> Any:
        targets = {name: options.pop(name) for name in ("users", "aliases", "groups")}
        if not any(targets.values()):
            raise click.UsageError(
                "name a user, such as sip:engine-1@fire.example, or give --alias or --group"
            )
        return function(targets=targets, **options)

    return targeted


def with_output(function: _Command) -> _Command:
    """Adds --json, --format and --output, and hands the command an unopened `output`."""

    @json_option
    @click.option(
        "--format", type=click.Choice(FORMATS, case_sensitive=False), help="Write reports as this."
    )
    @click.option(
        "-o", "--output", type=PATH, metavar="FILE", help="Write them here, as its ending says."
    )
    @functools.wraps(function)
    def shown(as_json: bool, format: str | None, output: Path | None, **options: Any) -> Any:
        if as_json and (format or output):
            raise click.UsageError("--json goes to standard output: for a file use --format jsonl")
        if output and not format:
            format = output.suffix.lower().removeprefix(".")
            if format not in FORMATS:
                raise click.UsageError(
                    f"--output: end it in .{', .'.join(FORMATS)} or give --format"
                )
        path = None if output == Path("-") else output
        return function(output=Output(as_json, format, path), **options)

    return shown


class Output:
    """Reports go to standard output or the file. All that is said about them goes to stderr."""

    def __init__(self, as_json: bool, format: str | None, path: Path | None) -> None:
        self.as_json, self.format, self._path = as_json, format, path
        self.count = 0
        self._files = contextlib.ExitStack()
        self._writer: Writer | None = None
        self._stream: TextIO = sys.stdout
        self._created = False
        self._progress_due = time.monotonic() + _PROGRESS_SECONDS

    def __enter__(self) -> Self:
        """A file that cannot be written fails now, and one that exists is left until `begin`."""
        if self._path:
            try:
                self._created = not os.path.lexists(self._path)
                handle = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)  # it holds positions
            except OSError as error:
                raise BadFileError(f"{self._path}: cannot be written: {error.strerror}") from None
            self._stream = self._files.enter_context(open(handle, "w", encoding="utf-8"))
        elif isinstance(sys.stdout, io.TextIOWrapper):  # no locale may make a label stop a watch
            encoding = "utf-8" if self.format else None
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        try:
            self._files.__exit__(kind, error, trace)
        except OSError as closing:
            error = closing
        if isinstance(error, OSError):
            error.filename = error.filename or self._path
            raise error
        if self._writer and self._writer.without_point:
            note(f"{self._writer.without_point:,} locations have no point, which GPX cannot show")
        if self._path and self._writer:
            note(f"wrote {counted(self.count, 'report')} to {self._path}")
        elif self._path and self._created:
            self._path.unlink()

    def begin(self) -> None:
        """There is a result, even if it has no reports."""
        if self.format and self._writer is None:
            if self._path and self._path.is_file():
                self._stream.truncate(0)
            self._writer = self._files.enter_context(open_writer(self.format, self._stream))

    def reports(self, reports: Iterable[v1.Report]) -> None:
        """With --json this only counts them: the command prints whole messages."""
        for report in reports:
            self.begin()
            self.count += 1
            if self._writer:
                self._writer.write(report)
            elif not self.as_json:
                for location in report.locations:
                    urgent = report.emergency
                    click.secho(_line(report, location), fg="red" if urgent else None, bold=urgent)
        if self._path and time.monotonic() > self._progress_due:
            self._progress_due = time.monotonic() + _PROGRESS_SECONDS
            note(f"{counted(self.count, 'report')} so far")

    def radio_events(self, events: Sequence[RadioEvent], reports: Iterable[v1.Report]) -> None:
        """`reports` came with them. No file format holds a state, so those say it on stderr."""
        if not events:
            return
        positions = located(reports)
        for event in events:
            radio = event.radio
            line = event_line(event, has_position=(radio.user, radio.ue_label) in positions)
            if self.format or self.as_json:
                note(line)
            elif radio.emergency:
                click.secho(line, fg="red", bold=True)
            else:
                click.echo(line)

    def message(self, message: Any, events: Sequence[RadioEvent] = ()) -> None:
        """One of a stream's messages, on one line."""
        if not self.as_json:
            return
        data = as_dict(message)
        if events:
            data["radio_events"] = [event_json(event) for event in events]
        click.echo(json.dumps(data))


def tell(outcome: v1.Outcome, meaning: str = "") -> None:
    via = f" (of {outcome.via})" if outcome.via else ""
    meaning = meaning or _MEANINGS.get(outcome.result, "")
    word = enum_word(v1.Result, outcome.result)
    note(f"{outcome.target}{via}: {word}{': ' * bool(meaning)}{meaning}")


def tell_failures(outcomes: Iterable[v1.Outcome]) -> None:
    for outcome in outcomes:
        if outcome.result != v1.RESULT_OK:
            tell(outcome)


def tell_gap(gap: v1.Gap) -> None:
    known = gap.HasField("skipped_reports")
    missing = f"{counted(gap.skipped_reports, 'report')} missing" if known else "may lack reports"
    why = _GAPS.get(gap.reason, enum_word(v1.GapReason, gap.reason))
    note(f"{gap.user or gap.via}: gap: {missing}: {why}")


def succeeded(outcomes: Iterable[v1.Outcome]) -> bool:
    """Whether every target that was named is OK. Members of an alias or group do not count."""
    return {each.result for each in outcomes if not each.via} == {v1.RESULT_OK}


def conclude(answer: Any, outcomes: Iterable[v1.Outcome], as_json: bool) -> None:
    """The end of every command with one answer. It does not return from a failure."""
    if as_json:
        print_json(answer)
    if not succeeded(outcomes):
        raise SystemExit(1)


def _line(report: v1.Report, location: v1.Location) -> str:
    measured = seconds(location.measure_time)
    parts = [
        iso(measured),
        f"{report.user} ({report.ue_label})" if report.ue_label else report.user,
    ]
    if report.emergency:
        parts.append("EMERGENCY")
    if location.HasField("point"):
        parts.append(f"{location.point.latitude}, {location.point.longitude}")
    else:
        cell = location.ncgi or location.ecgi
        parts.append(f"no point, cell {cell}" if cell else "no point")
    for field, shape in (
        ("horizontal_accuracy_metres", "within {:.0f} m"),
        ("precision_metres", "coarsened to {:.0f} m"),
        ("altitude_metres", "altitude {:.0f} m"),
        ("speed_metres_per_second", "{:.1f} m/s"),
        ("bearing_degrees", "bearing {:.0f}"),
    ):
        if location.HasField(field):  # type: ignore[arg-type]
            parts.append(shape.format(getattr(location, field)))
    if report.trigger:
        parts.append(enum_word(v1.TriggerEvent, report.trigger))
    if report.last_known:
        parts.append(f"last known, {_age(time.time() - measured)} old")
    if report.off_network:
        parts.append("off-network")
    if location.time_estimated:
        parts.append("time estimated")
    parts += [f"as {alias}" for alias in report.functional_aliases]
    parts += [f"in {group}" for group in report.groups]
    return printable("  ".join(parts), 2000)


def _age(length: float) -> str:
    units = (("d", 86_400), ("h", 3600), ("min", 60))
    unit, size = next((each for each in units if length >= 2 * each[1]), ("s", 1))
    return f"{max(length, 0) / size:.0f} {unit}"
