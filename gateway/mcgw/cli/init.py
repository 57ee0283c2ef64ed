"""mcgw init: a working system in a folder, sharing nothing."""

import os
import shlex
from pathlib import Path

import click

from mcgw.cli.common import ADDRESS, DOMAIN, Parsed, json_option, print_json
from mcgw.cli.provision.files import refuse_existing
from mcgw.cli.provision.inspection import print_facts
from mcgw.cli.provision.system import System
from mcgw.model.errors import printable
from mcgw.model.settings import parse_name
from mcgw.pki.issuing import name_san

_LAST_PORT = 65535 - 3


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--name", type=Parsed("name", parse_name), help="The system's name.  [default: DIR's]"
)
@click.option(
    "--domain",
    type=DOMAIN,
    help="The domain of our IDs as partners see them.  [default: NAME.example]",
)
@click.option(
    "--internal-domain", type=DOMAIN, help="The domain of our IDs within the system, if it differs."
)
@click.option(
    "--address",
    type=ADDRESS,
    default="localhost:7400",
    show_default=True,
    help="Where partners reach the gateway. The next three ports go to the gateway's inside "
    "listener, the LMS and the console, on loopback.",
)
@json_option
def command(
    folder: Path,
    name: str | None,
    domain: str | None,
    internal_domain: str | None,
    address: str,
    as_json: bool,
) -> None:
    """Write a working system into DIR: a CA, certificates, keys and configuration.

    It shares nothing until `mcgw partner` says so, and no file is overwritten.
    """
    name = name or _name_of(folder)
    domain = domain or f"{name.replace('_', '-')}.example"
    host, port = _split(address)
    ports = (port, port + 1, port + 2, port + 3)
    system = System(folder, name, domain, internal_domain or domain, host, *ports)
    refuse_existing(*system.paths(), cure="choose another folder")
    try:
        details = system.write()
    except BaseException:
        for path in filter(os.path.lexists, system.paths()):
            path.unlink()
        raise
    facts = {
        "domain": domain,
        "internal_domain": system.internal_domain,
        "border": address,
        "inside": f"localhost:{system.inside_port}",
        "lms": f"localhost:{system.lms_port}",
        "partner_file": str(system.partner_path),
        "fingerprint": details.fingerprint,
    }
    if as_json:
        print_json({"name": name, "dir": str(folder), **facts})
        return
    print_facts(f"Wrote the system {name} into {folder}. It shares nothing yet.", facts)
    run = f"mcgw up {shlex.quote(str(folder))}"
    click.echo(f"Send the partner file to each partner, and run the system: {run}", err=True)


def _name_of(folder: Path) -> str:
    try:
        return parse_name(folder.resolve().name.lower())
    except ValueError as error:
        found = printable(folder.resolve().name)
        raise click.UsageError(f"give --name: {found!r} will not do, as a name {error}") from None


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    try:
        if name_san(host) in ("ip:0.0.0.0", "ip:::"):
            raise ValueError("is no address that a partner can dial: give this machine's name")
        if not 1 <= int(port) <= _LAST_PORT:
            raise ValueError(f"needs a port from 1 to {_LAST_PORT}")
    except ValueError as error:
        raise click.BadParameter(f"{address!r} {error}", param_hint="--address") from None
    return host, int(port)
