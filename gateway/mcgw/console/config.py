"""The console's configuration file. docs/console.md describes each key."""

import ipaddress
import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator, Field

from mcgw import v1
from mcgw.model.ids import canonical_pattern
from mcgw.model.settings import Address, FilePath, Id, Name, OneOrMany, Section
from mcgw.transport.link import LinkSettings

Ids = Annotated[tuple[Id, ...], OneOrMany]
_Pattern = Annotated[str, AfterValidator(canonical_pattern)]

# The origin goes into the Content-Security-Policy, so it may hold nothing but a host and a port.
_TILE_URL = re.compile(r"(https?://[A-Za-z0-9.-]+(?::[0-9]{1,5})?)/[!-~]*")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _on_loopback(address: str) -> str:
    if not is_loopback(address.rpartition(":")[0]):
        raise ValueError("must be on loopback, such as 127.0.0.1:7480; from elsewhere, use ssh -L")
    return address


def _tile_template(url: str) -> str:
    names = set(re.findall("{([^}]*)}", url))
    if not _TILE_URL.fullmatch(url) or names - {"r"} not in ({"z", "x", "y"}, {"z", "x", "-y"}):
        raise ValueError("must name one host, as in https://tiles.example/{z}/{x}/{y}.png")
    return url


class PartnerUnits(Section):
    users: Ids = ()
    functional_aliases: Ids = ()
    groups: Ids = ()

    @property
    def targets(self) -> v1.Targets:
        return v1.Targets(**self.model_dump())


class Tiles(Section):
    url: Annotated[str, AfterValidator(_tile_template)]
    attribution: str = ""

    @property
    def origin(self) -> str:
        return "/".join(self.url.split("/")[:3])


class ConsoleConfig(Section):
    listen: Annotated[Address, AfterValidator(_on_loopback)] = "127.0.0.1:7480"
    token_file: FilePath | None = None
    cert: FilePath
    key: FilePath
    ca: FilePath
    gateway: LinkSettings
    lms: LinkSettings
    own_units: Annotated[tuple[_Pattern, ...], OneOrMany, Field(min_length=1)] = ("*",)
    #: Whom partners see asking for `partner_units`. None: an MC service server.
    requester: Id | None = None
    partner_units: PartnerUnits = PartnerUnits()
    #: Each partner's users that "view as partner" offers.
    requesters: Mapping[Name, Ids] = {}
    tiles: Tiles | None = None
