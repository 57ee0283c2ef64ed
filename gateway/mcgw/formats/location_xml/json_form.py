"""A body as JSON: lists of mcgw.v1 messages, with the field names of the .proto files."""

import re
from collections.abc import Iterator
from typing import Any, TypeVar

from google.protobuf.json_format import MessageToDict, ParseDict, ParseError
from google.protobuf.message import Message

from mcgw import v1
from mcgw.formats.location_xml.body import Body
from mcgw.formats.safe_json import parse_values
from mcgw.model.errors import BadFileError, FieldError, printable
from mcgw.model.locations import check_report
from mcgw.model.reporting import check_configuration
from mcgw.model.settings import enum_parser

M = TypeVar("M", bound=Message)

_LISTS = ("reports", "requests", "configurations")
_CONFIGURATION_KEYS = {
    name
    for field in v1.ReportingConfiguration.DESCRIPTOR.fields
    for name in (field.name, field.json_name)
}
_LOOSE_TIME = re.compile(r"^(\d{4}-\d\d-\d\d) (\d)")
_LOOSE_OFFSET = re.compile(r"([+-]\d\d)(\d\d)$")
_parse_service = enum_parser(v1.Service, "SERVICE_")


def to_json(body: Body) -> dict[str, Any]:
    result: dict[str, Any] = {"service": v1.Service.Name(body.service)}
    for key in _LISTS:
        if messages := getattr(body, key):
            result[key] = [MessageToDict(m, preserving_proto_field_name=True) for m in messages]
    for report in result.get("reports", ()):
        report.setdefault("emergency", False)  # the XML always says which
    return result


def from_json(text: str, name: object) -> tuple[Body, list[str]]:
    """Reads what `to_json` gives, a response that holds reports, or bare messages.

    They may stand in a list, or one after another. Raises BadFileError.
    """
    body = Body()
    notes: list[str] = []
    try:
        for value in parse_values(text, name):
            for item in value if isinstance(value, list) else [value]:
                notes += _take(item, body)
    except ValueError as error:
        raise BadFileError(f"{name}: {printable(str(error), 400)}") from None
    notes = [printable(note) for note in dict.fromkeys(notes)]
    if not (body.reports or body.requests or body.configurations):
        lines = [f"{name}: holds no reports, requests or configurations", *notes[:10]]
        raise BadFileError("\n".join(lines))
    return body, notes


def _take(item: Any, body: Body) -> Iterator[str]:
    if not isinstance(item, dict):
        raise ValueError('needs an object, such as {"reports": [...]}')
    if "locations" in item:
        item = {"report": item}
    elif "query_id" in item and "report" not in item:
        item = {"request": item}
    elif _CONFIGURATION_KEYS.intersection(item):
        item = {"configuration": item}
    for key, value in item.items():
        values = value if isinstance(value, list) else [value]
        if key in ("reports", "report"):
            for each in values:
                body.reports.append(_report(each, f"reports[{len(body.reports)}]"))
        elif key in ("requests", "request"):
            for each in values:
                place = f"requests[{len(body.requests)}]"
                body.requests.append(_message(each, v1.LocationQuery(), place))
        elif key in ("configurations", "configuration"):
            for each in values:
                place = f"configurations[{len(body.configurations)}]"
                body.configurations.append(_configuration(each, place))
        elif key == "service":
            try:
                body.service = _parse_service(str(value).lower().removeprefix("service_"))
            except ValueError as error:
                raise ValueError(f"service: {error}") from None
        elif key in ("outcomes", "outcome"):
            for each in values:
                outcome = _message(each, v1.Outcome(), key)
                if outcome.result != v1.RESULT_OK:
                    yield f"the outcome {each.get('result')} of {outcome.target} is left out"
        elif value:
            yield f"{key} has no place in location XML: left out"


def _message(value: Any, message: M, place: str) -> M:
    if not isinstance(value, dict):
        raise ValueError(f"{place}: must be an object")
    try:
        return ParseDict(value, message)
    except (ParseError, TypeError, OverflowError, AttributeError) as error:
        cause = re.sub(r"Failed to parse (\w+) field: ", r"\1: ", str(error).partition("\n")[0])
        raise ValueError(f"{place}: {cause.rstrip('.')}") from None


def _report(value: Any, place: str) -> v1.Report:
    """Checked as the contract asks, except that XML can do without a user and a time."""
    report = _message(_with_strict_times(value), v1.Report(), place)
    nameless = not report.user
    timeless = [each for each in report.locations if not each.HasField("measure_time")]
    if nameless:
        report.user = "sip:nobody@invalid"
    for location in timeless:
        location.measure_time.SetInParent()
    try:
        check_report(report)
    except FieldError as error:
        raise ValueError(str(error.within(place))) from None
    if nameless:
        report.ClearField("user")
    for location in timeless:
        location.ClearField("measure_time")
    return report


def _with_strict_times(value: Any, depth: int = 3) -> Any:
    """ProtoJSON takes one spelling of a time. A space for the T, or +0100, means the same."""
    if depth and isinstance(value, list):
        return [_with_strict_times(item, depth - 1) for item in value]
    if depth and isinstance(value, dict):
        return {
            key: _LOOSE_TIME.sub(r"\1T\2", _LOOSE_OFFSET.sub(r"\1:\2", item.strip().upper()))
            if key in ("measure_time", "measureTime") and isinstance(item, str)
            else _with_strict_times(item, depth - 1)
            for key, item in value.items()
        }
    return value


def _configuration(value: Any, place: str) -> v1.ReportingConfiguration:
    configuration = _message(value, v1.ReportingConfiguration(), place)
    try:
        check_configuration(configuration, place)
    except FieldError as error:
        raise ValueError(str(error)) from None
    return configuration
