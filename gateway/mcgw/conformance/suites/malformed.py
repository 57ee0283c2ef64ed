"""Requests that break the contract get INVALID_ARGUMENT, and a description of the fault."""

import math
from collections.abc import Callable
from typing import Any

from google.protobuf.duration_pb2 import Duration

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.suites.checks import OK, SPARE, periodic
from mcgw.conformance.trial import Trial
from mcgw.model import flows
from mcgw.model.flows import REQUEST_LOCATION, Flow

case = Suite("malformed")

_NEGATIVE = Duration(seconds=-1)
_FEATURES = {"configure", "history", "trigger", "restrict"}


async def _rejected(exchange: Exchange) -> list[str]:
    """Returns the fields that the status names."""
    await exchange.answered()
    refused = exchange.code == "INVALID_ARGUMENT" and not exchange.messages
    expect(refused, "status INVALID_ARGUMENT", exchange)
    return [each.field for each in exchange.bad_request.field_violations]


def _add(
    name: str, clause: str, flow: Flow, field: str, what: str, spoil: Callable[[Any], object]
) -> None:
    """`spoil` makes a good request bad. That a field is named at all is a case of its own."""
    configures = flow in (flows.CONFIGURE_TEMPORARILY, flows.TRIGGER_REPORTING)
    needs, summary = _FEATURES & {flow.action}, f"{flow.name} with {what} is INVALID_ARGUMENT."

    @case(name, clause, *needs, lane=SPARE if configures else "", summary=summary)
    async def check(t: Trial) -> None:
        if flow is flows.RESTRICT_DISSEMINATION:  # it would lift what nobody has
            request = t.request(flow, restrict=False)
            request.users.append(t.cast.unknown)
        else:
            request = t.request(flow, t.cast.spare if configures else t.one)
        spoil(request)
        named = await _rejected(t.send(request))
        fits = not named or any(each.startswith(field) for each in named)
        expect(fits, f"a violation of {field or 'any field'}", named)


def _with(**fields: Any) -> Callable[[Any], None]:
    def spoil(request: Any) -> None:
        for name in fields:
            request.ClearField(name)
        request.MergeFrom(type(request)(**fields))

    return spoil


def _add_id(name: str, what: str, spell: Callable[[str], str]) -> None:
    def spoil(request: Any) -> None:
        request.targets.users.append(spell(request.targets.users[0]))

    _add(f"id/{name}", EXTENSION, REQUEST_LOCATION, "targets", f"an ID {what}", spoil)


_add_id("empty", "that is empty", lambda user: "")
_add_id("no-scheme", "that has no scheme", lambda user: user.partition(":")[2])
_add_id("no-domain", "that has no domain", lambda user: user.rpartition("@")[0])
_add_id("parameter", "that has a URI parameter", lambda user: f"{user};transport=tcp")
_add_id("header", "that has a URI header", lambda user: f"{user}?subject=x")
_add_id("password", "that has a password", lambda user: user.replace("@", ":secret@"))
_add_id("port", "that has a port", lambda user: f"{user}:5060")
_add_id("line-break", "that holds a line break", lambda user: user.replace("@", "\n@"))
_add_id("too-long", "of 256 bytes", lambda user: user.replace("@", "x" * (256 - len(user)) + "@"))


def _trigger(event: int, **fields: Any) -> dict[str, Any]:
    return {"routine_triggers": {"triggers": [{"event": event, **fields}]}}


def _area(*corners: tuple[float, float]) -> dict[str, Any]:
    points = [{"latitude": north, "longitude": east} for north, east in corners]
    return _trigger(v1.TRIGGER_EVENT_AREA_ENTRY, area={"polygon": {"corners": points}})


_BAD_CONFIGURATIONS: dict[str, tuple[str, Any]] = {
    "no-event": ("a trigger that has no event", _trigger(0)),
    "no-period": ("a periodic trigger that has no period", _trigger(v1.TRIGGER_EVENT_PERIODIC)),
    "period-too-short": ("a period of 1 ms", periodic(0.001)),
    "on-demand": ("ON_DEMAND as a criterion", _trigger(v1.TRIGGER_EVENT_ON_DEMAND)),
    "distance-nan": (
        "a distance of NaN",
        _trigger(v1.TRIGGER_EVENT_DISTANCE, distance_metres=math.nan),
    ),
    "two-corners": ("a polygon of two corners", _area((1, 1), (2, 2))),
    "latitude": ("a corner at latitude 91", _area((1, 1), (2, 2), (91, 1))),
    "accuracy-alone": (
        "accuracy as the only element",
        {"routine_elements": {"elements": [v1.ELEMENT_ACCURACY]}},
    ),
}
for _name, (_what, _bad) in _BAD_CONFIGURATIONS.items():
    _spoil = _with(configuration=_bad)
    _add(
        f"configure/{_name}",
        "10.9.2.1",
        flows.CONFIGURE_TEMPORARILY,
        "configuration",
        _what,
        _spoil,
    )

_ALIAS_ALONE = {"functional_alias": "sip:alias@conformance.invalid"}

#: For each flow: name, clause, what is wrong, and the fields that make it so, the faulty one first.
_BAD_REQUESTS: dict[tuple[str, Flow], list[tuple[str, str, str, dict[str, Any]]]] = {
    ("request", REQUEST_LOCATION): [
        ("no-targets", "10.9.2.3", "no target", {"targets": {}}),
        (
            "bad-alias",
            EXTENSION,
            "an alias that is no URI",
            {"targets": {"functional_aliases": ["x"]}},
        ),
        ("bad-group", EXTENSION, "a group that is no URI", {"targets": {"groups": ["x"]}}),
        ("bad-requester", EXTENSION, "a requester that is no URI", {"requester": {"user": "x"}}),
        (
            "alias-without-user",
            "10.9.2.3",
            "a requester's alias alone",
            {"requester": _ALIAS_ALONE},
        ),
    ],
    ("subscribe", flows.SUBSCRIBE): [
        ("no-targets", "10.9.2.5", "no target", {"targets": {}}),
        ("negative-interval", "10.9.2.5", "a negative interval", {"interval": _NEGATIVE}),
        ("negative-lease", EXTENSION, "a negative lease", {"lease_duration": _NEGATIVE}),
        ("bad-id", EXTENSION, "a space in its ID", {"subscription_id": "a b"}),
        ("long-id", EXTENSION, "an ID of 65 letters", {"subscription_id": "a" * 65}),
        ("long-token", EXTENSION, "a token over 64 KiB", {"resume_token": bytes(65_537)}),
    ],
    ("cancel", flows.CANCEL_SUBSCRIPTION): [
        ("no-targets", "10.9.2.8", "no target", {"targets": {}, "subscription_id": "none"}),
        (
            "bad-subscriber",
            "10.9.2.8",
            "a bad subscriber",
            {"subscriber": "x", "subscription_id": "none"},
        ),
    ],
    ("configure", flows.CONFIGURE_TEMPORARILY): [
        ("no-user", "10.9.2.17", "no user", {"user": "", "configuration": periodic(1)}),
        (
            "negative-duration",
            "10.9.2.17",
            "a negative duration",
            {"duration": _NEGATIVE, "configuration": periodic(1)},
        ),
    ],
    ("history-status", flows.GET_HISTORY_STATUS): [
        ("no-user", "10.9.2.11", "no user", {"user": ""})
    ],
    ("history", flows.REQUEST_HISTORY): [
        ("no-user", "10.9.2.13", "no user", {"user": ""}),
        ("zero-reports", "10.9.2.13", "max_reports of 0", {"filter": {"max_reports": 0}}),
        ("negative-pace", "10.9.2.13", "a negative pace", {"pace": _NEGATIVE}),
    ],
    ("history-cancel", flows.CANCEL_HISTORY): [("no-user", "10.9.2.15", "no user", {"user": ""})],
    ("trigger", flows.TRIGGER_REPORTING): [
        ("no-requester", "10.9.2.4", "no requesting user", {"requester": {}, "immediate": True}),
        (
            "storage",
            "10.9.2.4",
            "a storage parameter",
            {"configuration": {"storage": {"cases": [1]}}},
        ),
    ],
    ("restrict", flows.RESTRICT_DISSEMINATION): [
        ("no-requester", "10.9.2.19", "no requesting user", {"requester": {}}),
        ("no-choice", "10.9.2.19", "`restrict` absent", {"restrict": None}),
    ],
}
for (_prefix, _flow), _rows in _BAD_REQUESTS.items():
    for _name, _clause, _what, _fields in _rows:
        _add(f"{_prefix}/{_name}", _clause, _flow, next(iter(_fields)), _what, _with(**_fields))

# Either of two fields may be blamed for these.
_spoil = _with(resume_token=b"x", subscription_id="")
_add("subscribe/token-without-id", EXTENSION, flows.SUBSCRIBE, "", "a token and no ID", _spoil)
_what = "neither `immediate` nor a configuration"
_add("trigger/nothing-asked", "10.9.2.4", flows.TRIGGER_REPORTING, "", _what, _with())


@case("error-info", EXTENSION)
async def error_info(t: Trial) -> None:
    """A failed call has an ErrorInfo of the domain "mcgw", with a reason."""
    exchange = t.start(REQUEST_LOCATION)
    await _rejected(exchange)
    expect_equal("ErrorInfo.domain", "mcgw", exchange.error_info.domain)
    expect(exchange.error_info.reason, "an ErrorInfo.reason", "none")


@case("field-is-named", EXTENSION)
async def field_is_named(t: Trial) -> None:
    """INVALID_ARGUMENT has a BadRequest that names the field."""
    named = await _rejected(t.start(REQUEST_LOCATION, t.one, "x"))
    fits = any(each.startswith("targets.users") for each in named)
    expect(fits, "a violation of targets.users", named or "no BadRequest")


@case("not-protobuf", EXTENSION)
async def not_protobuf(t: Trial) -> None:
    """Bytes that are no message fail that call, and the next one works."""
    # gRPC's libraries answer for the server here, each with a status of its own.
    exchange = t.send(b"\xff\xff\xff\xff", flow=REQUEST_LOCATION)
    await exchange.ended("INVALID_ARGUMENT", "INTERNAL", "UNKNOWN")
    (await t.locate(t.one)).expect_outcomes((t.one, OK))
