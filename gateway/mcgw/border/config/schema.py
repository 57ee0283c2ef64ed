"""The gateway's configuration file. docs/configuration.md describes each key."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from mcgw import v1
from mcgw.model.ids import MAX_ID_BYTES
from mcgw.model.rules import Rule, unique_names
from mcgw.model.settings import (
    Address,
    Domain,
    ElementName,
    FilePath,
    Id,
    Metres,
    Name,
    OneOrMany,
    ParameterName,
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


class ConfigureTerms(Section):
    """What a partner may change with a temporary configuration."""

    parameters: Annotated[tuple[ParameterName, ...], OneOrMany] = (
        v1.PARAMETER_ROUTINE_ELEMENTS,
        v1.PARAMETER_ROUTINE_TRIGGERS,
        v1.PARAMETER_MIN_INTERVAL,
    )
    min_period: Seconds = 0.0
    max_period: Seconds | None = None
    min_distance: Metres = 0.0
    max_duration: Annotated[Seconds, Field(gt=0)] = 3600.0


class Terms(Section):
    area: FilePath | None = None
    emergency_only: bool = False
    elements: Annotated[tuple[ElementName, ...], OneOrMany, Field(min_length=1)] | None = None
    ue_label: bool = True
    precision: Annotated[Metres, Field(ge=1, le=1_000_000)] | None = None
    min_interval: Seconds = 0.0
    history_reach: Seconds | None = None
    configure: ConfigureTerms = ConfigureTerms()

    @model_validator(mode="after")
    def _something_crosses(self) -> Self:
        if self.elements is not None:
            if not set(self.elements) - {v1.ELEMENT_ACCURACY}:
                raise ValueError("elements needs at least one besides accuracy")
            if self.precision and v1.ELEMENT_POINT not in self.elements:
                raise ValueError("precision coarsens the point: add point to elements")
        return self


class BorderRule(Rule):
    direction: Literal["inbound", "outbound"]
    terms: Terms = Terms()

    @model_validator(mode="after")
    def _fits_the_border(self) -> Self:
        if "terms" in self.model_fields_set and (self.effect, self.direction) != (
            "allow",
            "inbound",
        ):
            raise ValueError("terms belong on inbound allow rules: the owner of a user sets them")
        if self.effect == "allow" and "partners" not in self.model_fields_set:
            raise ValueError('an allow rule must name its partners; write "*" for all')
        if within := {"trigger", "restrict"}.intersection(self.actions):
            raise ValueError(f"{within.pop()} never crosses a border: remove it from actions")
        return self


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
