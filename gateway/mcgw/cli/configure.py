"""mcgw configure"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from mcgw import v1
from mcgw.cli.common import DURATION, ID, PATH, Parsed, json_option, list_option, print_table
from mcgw.cli.connecting import finish, usage_error, with_client
from mcgw.cli.results import conclude, tell_failures
from mcgw.client import Client
from mcgw.client.criteria import EMERGENCY_EVENTS
from mcgw.formats.config import load_config
from mcgw.lms.config import Reporting
from mcgw.model.errors import BadFileError
from mcgw.model.settings import enum_parser, enum_word, parse_distance, parse_duration
from mcgw.model.times import iso, seconds

_FLAGS = {
    "routine_triggers": "--interval, --distance or --trigger",
    "emergency_triggers": "--emergency-interval",
    "routine_elements": "--elements",
}


def _checked(name: str, parse: Callable[[str], object]) -> Parsed:
    """Leaves the text for `Reporting` to read, but lets an error name its own flag."""

    def check(text: str) -> str:
        parse(text)
        return text

    return Parsed(name, check)


_DURATION, _DISTANCE = _checked("duration", parse_duration), _checked("distance", parse_distance)
_EVENT = _checked("event", enum_parser(v1.TriggerEvent, "TRIGGER_EVENT_"))


@click.command()
@click.argument("user", type=ID)
@click.option("--interval", type=_DURATION, help="Report this often.")
@click.option("--distance", type=_DISTANCE, help="Report after moving this far.")
@list_option(
    "--trigger",
    "triggers",
    each=_EVENT,
    metavar="EVENT,...",
    help="Report at cell_change, and so on.",
)
@list_option(
    "--elements", each=click.STRING, metavar="NAME,...", help="Report just point, speed, ..."
)
@click.option("--emergency-interval", type=_DURATION, help="As --interval, in an emergency.")
@list_option(
    "--emergency-elements", each=click.STRING, metavar="NAME,...", help="As --elements, likewise."
)
@click.option("--min-interval", type=_DURATION, help="Leave this long between routine reports.")
@list_option(
    "--storage", each=click.STRING, metavar="CASE,...", help="Store when off_network or iops."
)
@click.option("--file", type=PATH, metavar="FILE", help="Or any keys of lms.toml's [reporting].")
@click.option("--restore", is_flag=True, help="Or return to the original configuration now.")
@click.option(
    "--for", "length", type=DURATION, default="0", help="How long.  [default: the owner's]"
)
@click.option("--ue-label", default="", help="Only this radio.  [default: all of the user's]")
@click.option("--alias", type=ID, help="Only if the user holds this alias.")
@json_option
@with_client
def command(
    client: Client,
    user: str,
    file: Path | None,
    restore: bool,
    length: float,
    ue_label: str,
    alias: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Change for a while how a user's radios report.

    What you do not name stays as it is. --interval, --distance and --trigger together replace
    the routine criteria. The owner accepts or refuses each parameter.
    """
    if sum(map(bool, (any(flags.values()), file, restore))) != 1:
        raise click.UsageError("give one of: parameters such as --interval 5s, --file, --restore")
    wanted = None if restore else _from_file(file) if file else _from_flags(**flags)
    answer = finish(
        client,
        client.configure(user, wanted, duration=length, ue_label=ue_label, alias=alias or ""),
    )
    tell_failures([answer.outcome])
    if not as_json and answer.outcome.result == v1.RESULT_OK:
        _show(answer, user, restore)
    conclude(answer, [answer.outcome], as_json)
    if any(each.status != v1.PARAMETER_STATUS_ACCEPTED for each in answer.parameters):
        raise SystemExit(1)


def _show(answer: v1.ConfigureTemporarilyResponse, user: str, restore: bool) -> None:
    if restore:
        click.echo(f"{user}: temporary configuration removed")
        return
    rows = [
        (enum_word(v1.Parameter, each.parameter), enum_word(v1.ParameterStatus, each.status))
        for each in answer.parameters
    ]
    print_table(("parameter", "status"), rows)
    if answer.HasField("expire_time"):
        click.echo(f"{user}: the original returns at {iso(seconds(answer.expire_time))}")


def _from_file(path: Path) -> v1.ReportingConfiguration:
    wanted = load_config(path, Reporting).message
    if not wanted.ListFields():  # sent as it is, it would mean --restore
        raise BadFileError(f'{path}: sets no parameter: add one, such as min_interval = "5s"')
    return wanted


def _from_flags(
    interval: str | None,
    distance: str | None,
    emergency_interval: str | None,
    min_interval: str | None,
    **words: list[str],
) -> v1.ReportingConfiguration:
    routine: list[object] = [*words["triggers"]]
    if interval:
        routine.append({"event": "periodic", "period": interval})
    if distance:
        routine.append({"event": "distance", "distance": distance})
    starts = [enum_word(v1.TriggerEvent, event) for event in EMERGENCY_EVENTS]
    emergency = [*starts, {"event": "periodic", "period": emergency_interval}]
    keys = {
        "routine_triggers": routine,
        "routine_elements": words["elements"],
        "emergency_triggers": emergency_interval and emergency,
        "emergency_elements": words["emergency_elements"],
        "min_interval": min_interval,
        "storage": words["storage"],
    }
    try:
        return Reporting.model_validate({k: value for k, value in keys.items() if value}).message
    except ValidationError as error:
        raise usage_error(error, _FLAGS) from None
