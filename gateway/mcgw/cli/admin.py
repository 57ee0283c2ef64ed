"""How an operator's commands reach a running gateway, and the two that suspend and resume."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import grpc
from pydantic import ConfigDict

from mcgw import v1
from mcgw.cli.common import (
    ADDRESS,
    PATH,
    gateway_config_option,
    json_option,
    key_file,
    key_option,
    print_json,
)
from mcgw.formats.config import load_config
from mcgw.model.errors import McgwError
from mcgw.model.settings import Section
from mcgw.pki.peers import InsideSettings
from mcgw.pki.tls import Credentials, Trust, read_certificates, sans_of
from mcgw.transport import process
from mcgw.transport.link import Route
from mcgw.transport.probe import probe
from mcgw.transport.status import from_status

#: Calls one RPC of AdminService, by name.
Ask = Callable[[str, Any], Any]

_TIMEOUT = 120.0  # a reload may read a large ID table
_ANYWHERE = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}

_OPTIONS = (
    gateway_config_option,
    click.option("--server", type=ADDRESS, help="The gateway.  [default: inside.listen]"),
    click.option("--server-name", metavar="NAME", help="The name in the gateway's certificate."),
    click.option(
        "--cert",
        type=PATH,
        metavar="FILE",
        help="An operator's certificate.  [default: certs/operator.crt]",
    ),
    key_option,
    click.option(
        "--ca", type=PATH, metavar="FILE", help="The system's CA certificate.  [default: inside.ca]"
    ),
)


class _Inside(Section):
    """Only this is read, so that a fault elsewhere in the file cannot hold up a suspension."""

    model_config = ConfigDict(extra="ignore")
    inside: InsideSettings


def _route(config: Path, **flags: Any) -> Route:
    server, name, ca = flags["server"], flags["server_name"], flags["ca"]
    if not (server and ca):
        inside = load_config(config, _Inside).inside
        host, _, port = inside.listen.rpartition(":")
        server, ca = server or f"{_ANYWHERE.get(host, host)}:{port}", ca or inside.ca
        sans = sans_of(read_certificates(inside.cert)[0])
        name = name or next((san[4:] for san in sans if san.startswith("dns:")), None)
    cert = flags["cert"] or config.parent / "certs" / "operator.crt"
    key = key_file(cert, flags["key"])
    return Route([server], Credentials.load(cert, key), Trust.load(ca), name)


async def _call(route: Route, rpc: str, request: Any) -> Any:
    (address,) = route.addresses
    async with route.open(address) as channel:
        try:
            return await getattr(v1.AdminServiceStub(channel), rpc)(request, timeout=_TIMEOUT)
        except grpc.aio.AioRpcError as error:
            failure = from_status(error)
    if failure.code == "UNAVAILABLE" and (problem := probe(route, address).problem):
        raise McgwError(f"the gateway cannot be reached: {problem}")
    if failure.code == "UNIMPLEMENTED":
        raise McgwError(
            f"{address} is not a gateway's inside listener: check -c and --server. "
            "An LMS reloads on SIGHUP."
        )
    raise failure


def as_operator(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the connection options, and hands the command `ask` in their place."""

    @functools.wraps(function)
    def connected(config: Path, **options: Any) -> Any:
        names = ("server", "server_name", "cert", "key", "ca")
        route = _route(config, **{name: options.pop(name) for name in names})
        return function(ask=lambda *call: process.run(_call(route, *call)), **options)

    for option in reversed(_OPTIONS):
        connected = option(connected)
    return connected


def _set_suspension(ask: Ask, partner: str, suspend: bool, as_json: bool) -> None:
    request = v1.SuspendPartnerRequest(partner=partner, suspend=suspend)
    suspended = ask("SuspendPartner", request).suspended
    if as_json:
        print_json({"partner": partner, "suspended": suspended})
    elif suspended == suspend:
        click.echo(f"{partner} is suspended" if suspend else f"{partner} is no longer suspended")
    if suspended != suspend:
        raise McgwError(f"{partner} stays suspended: its configuration says `suspended = true`")


@click.command()
@click.argument("partner")
@as_operator
@json_option
def suspend(ask: Ask, partner: str, as_json: bool) -> None:
    """Stop all traffic with a partner at once.

    It holds for this gateway, through reloads and restarts. Run it against each replica.
    """
    _set_suspension(ask, partner, True, as_json)


@click.command()
@click.argument("partner")
@as_operator
@json_option
def resume(ask: Ask, partner: str, as_json: bool) -> None:
    """Lift a partner's suspension."""
    _set_suspension(ask, partner, False, as_json)
