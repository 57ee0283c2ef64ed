"""The LMS's configuration file. docs/lms.md describes each key."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mcgw import v1
from mcgw.model.errors import FieldError
from mcgw.model.ids import canonical_pattern, domain_of
from mcgw.model.reporting import check_configuration
from mcgw.model.rules import Rule, matches, unique_names
from mcgw.model.settings import (
    Domain,
    ElementName,
    FilePath,
    Id,
    Metres,
    Name,
    OneOrMany,
    Seconds,
    Section,
    enum_parser,
)
from mcgw.model.times import duration
from mcgw.pki.peers import InsideSettings
from mcgw.transport.link import LinkSettings
from mcgw.transport.options import HEARTBEAT
from mcgw.transport.process import MetricsSettings

_DAY = 86_400.0
_Positive = Annotated[Seconds, Field(gt=0)]
_Event = Annotated[int, BeforeValidator(enum_parser(v1.TriggerEvent, "TRIGGER_EVENT_"))]
_Case = Annotated[int, BeforeValidator(enum_parser(v1.StorageCase, "STORAGE_CASE_"))]
_Elements = Annotated[tuple[ElementName, ...], OneOrMany]
_Pattern = Annotated[str, AfterValidator(canonical_pattern)]


class PointSettings(Section):
    latitude: float
    longitude: float


class TriggerSettings(Section):
    """One criterion. A bare word stands for `{event = word}`."""

    event: _Event
    id: str = ""
    period: Seconds | None = None
    distance: Metres | None = None
    polygon: tuple[PointSettings, ...] | None = None
    centre: PointSettings | None = None
    radius: Metres | None = None
    entering: Annotated[tuple[str, ...], OneOrMany] = ()
    leaving: Annotated[tuple[str, ...], OneOrMany] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_a_word(cls, value: Any) -> Any:
        return {"event": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_area(self) -> Self:
        if (self.centre is None) != (self.radius is None) or (self.centre and self.polygon):
            raise ValueError("an area is either a polygon, or a centre with a radius")
        return self

    def message(self) -> v1.Trigger:
        made = v1.Trigger(id=self.id, entering=self.entering, leaving=self.leaving)
        made.event = v1.TriggerEvent.ValueType(self.event)
        if self.period is not None:
            made.period.CopyFrom(duration(self.period))
        if self.distance is not None:
            made.distance_metres = self.distance
        for corner in self.polygon or ():
            made.area.polygon.corners.add(**corner.model_dump())
        if self.centre and self.radius is not None:
            made.area.arc.centre.CopyFrom(v1.Point(**self.centre.model_dump()))
            made.area.arc.radius_metres = self.radius
        return made


class Reporting(Section):
    """The parameters of table 10.9.2.1-1. With none, radios report only on demand."""

    routine_elements: _Elements | None = None
    emergency_elements: _Elements | None = None
    routine_triggers: tuple[TriggerSettings, ...] | None = None
    emergency_triggers: tuple[TriggerSettings, ...] | None = None
    min_interval: Seconds | None = None
    storage: Annotated[tuple[_Case, ...], OneOrMany] | None = None
    storage_triggers: tuple[TriggerSettings, ...] | None = None

    @model_validator(mode="after")
    def _is_valid(self) -> Self:
        try:
            check_configuration(self.message, "")
        except FieldError as error:
            raise ValueError(error.message.lstrip(".").replace(".triggers[", "[")) from None
        return self

    @cached_property
    def message(self) -> v1.ReportingConfiguration:
        given: dict[str, Any] = {}
        for name in Reporting.model_fields:
            if (value := getattr(self, name)) is None:
                continue
            if name.endswith("elements"):
                given[name] = v1.ElementSet(elements=value)
            elif name.endswith("triggers"):
                given[name] = v1.TriggerSet(triggers=[each.message() for each in value])
            else:
                given[name] = v1.StorageSet(cases=value) if name == "storage" else duration(value)
        return v1.ReportingConfiguration(**given)


class Profile(Reporting):
    """Takes the place of [reporting] for some users."""

    users: Annotated[tuple[_Pattern, ...], OneOrMany, Field(min_length=1)]


_DEFAULT_REPORTING = {
    "routine_triggers": ["registration", {"event": "periodic", "period": "30s"}],
    "storage": ["off_network"],
}


class StoreSettings(Section):
    path: FilePath = Field(default="lms.db", validate_default=True)
    url: Annotated[str, Field(pattern="^postgres(ql)?://")] | None = None
    retention: Annotated[Seconds, Field(ge=1)] = 7 * _DAY

    @model_validator(mode="after")
    def _one_engine(self) -> Self:
        if {"path", "url"} <= self.model_fields_set:
            raise ValueError("give path (SQLite) or url (PostgreSQL), not both")
        return self


class SubscriptionSettings(Section):
    lease: _Positive = 300.0
    max_lease: _Positive = _DAY
    replay_window: Seconds = 600.0
    max_backlog: Annotated[int, Field(ge=1)] = 100_000


class RadioSettings(Section):
    answer_timeout: _Positive = 5.0
    max_clock_skew: Seconds = 5.0
    temporary_duration: _Positive = 600.0
    max_temporary_duration: _Positive = _DAY


class LmsConfig(Section):
    system: Name
    domains: Annotated[tuple[Domain, ...], OneOrMany, Field(min_length=1)]
    #: Known before any radio has registered.
    users: Annotated[tuple[Id, ...], OneOrMany] = ()
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    heartbeat: Annotated[Seconds, Field(ge=0.1, le=60)] = HEARTBEAT
    inside: InsideSettings
    gateway: LinkSettings | None = None
    store: StoreSettings = Field(default={}, validate_default=True)
    subscriptions: SubscriptionSettings = SubscriptionSettings()
    radios: RadioSettings = RadioSettings()
    reporting: Reporting = Field(default=_DEFAULT_REPORTING, validate_default=True)
    profiles: tuple[Profile, ...] = ()
    metrics: MetricsSettings | None = None
    rules: Annotated[tuple[Rule, ...], AfterValidator(unique_names)] = ()

    @model_validator(mode="after")
    def _users_are_ours(self) -> Self:
        for user in self.users:
            if domain_of(user) not in self.domains:
                raise ValueError(f"users: {user} is in none of domains: add its domain there")
        return self

    @model_validator(mode="after")
    def _partners_are_known(self) -> Self:
        """Else a deny rule would look as if it held, and match nothing."""
        for rule in self.rules:
            if rule.direction != "inbound" and rule.partners != ("*",):
                cure = "an LMS knows the partner only of an inbound call: name targets instead"
                raise ValueError(f"rules[{rule.name}].partners: {cure}")
        return self

    def reporting_for(self, user: str) -> v1.ReportingConfiguration:
        """The first profile that names the user, else [reporting]."""
        for profile in self.profiles:
            if any(matches(pattern, user) for pattern in profile.users):
                return profile.message
        return self.reporting.message
