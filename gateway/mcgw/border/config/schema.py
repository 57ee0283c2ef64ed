"""The gateway's configuration file. docs/configuration.md describes each key."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from mcgw.border.policy.rules import BorderRule
from mcgw.model.ids import MAX_ID_BYTES
from mcgw.model.rules import unique_names
from mcgw.model.settings import (
    Address,
    Domain,
    FilePath,
    Id,
    Name,
    OneOrMany,
    Seconds,
    Section,
)
from mcgw.pki.peers import InsideSettings
from mcgw.pki.tls import San
from mcgw.transport.link import LinkSettings
from mcgw.transport.options import HEARTBEAT, MAX_MESSAGE_BYTES
from mcgw.transport.process import MetricsSettings

Domains = Annotated[tuple[Domain, ...], OneOrMany, Field(min_length=1)]
Positive = Annotated[int, Field(gt=0)]


Rules = Annotated[tuple[BorderRule, ...], AfterValidator(unique_names)]


class ShadowPolicy(Section):
    rules: Rules = ()


class MappingSettings(Section):
    """Our internal IDs and domains, each with what this partner sees instead."""

    pairs: Mapping[str, Id] = {}
    table: FilePath | None = None
    domains: Mapping[str, Domain] = {}
    pseudonyms: Mapping[str, Domain] = {}


class Limits(Section):
    calls_per_second: Positive = 1000
    open_calls: Positive = 10_000
    targets_per_call: Positive = 10_000
    request_bytes: Annotated[int, Field(ge=1024, le=MAX_MESSAGE_BYTES)] = 1 << 20
    string_bytes: Annotated[int, Field(ge=MAX_ID_BYTES)] = 1024


class PartnerSettings(LinkSettings):
    name: Name
    domains: Domains
    san: San
    ca: FilePath
    crls: Annotated[tuple[FilePath, ...], OneOrMany] = ()
    proxy: Annotated[str, Field(pattern="^http://")] | None = None
    suspended: bool = False
    mapping: MappingSettings = MappingSettings()
    limits: Limits = Limits()

    @property
    def expected_name(self) -> str | None:
        """The name that its border must bear: a DNS `san`, unless `server_name` says otherwise."""
        return self.server_name or (self.san[4:] if self.san.startswith("dns:") else None)


class BorderSettings(Section):
    listen: Address
    cert: FilePath
    key: FilePath


class AuditSettings(Section):
    directory: FilePath = Field(default="audit", validate_default=True)
    max_file_bytes: Annotated[int, Field(ge=1024)] = 64 << 20


class GatewayConfig(Section):
    system: Name
    #: Our internal domains.
    domains: Domains
    keys: FilePath = Field(default="keys.json", validate_default=True)
    shadow_policy: FilePath | None = None
    expectations: FilePath | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    heartbeat: Annotated[Seconds, Field(ge=0.1, le=60)] = HEARTBEAT
    inside: InsideSettings
    border: BorderSettings
    lms: LinkSettings
    audit: AuditSettings = Field(default={}, validate_default=True)
    metrics: MetricsSettings | None = None
    partners: tuple[PartnerSettings, ...] = ()
    rules: Rules = ()
