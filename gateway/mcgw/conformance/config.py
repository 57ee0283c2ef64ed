"""The harness's two files: an endpoint to test, and a partner to play. See docs/conformance.md."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mcgw.model.settings import Address, Domain, FilePath, Id, OneOrMany, Seconds, Section

Feature = Literal[
    "aliases",
    "groups",
    "last_known",
    "leases",
    "replay",
    "cancel_other",
    "server_requester",
    "configure",
    "history",
    "trigger",
    "restrict",
    "radio_states",
    "members_complete",
]

_CAST_OF_FEATURE = {
    "aliases": "alias",
    "groups": "group",
    "cancel_other": "supervisor",
    "configure": "spare",
    "trigger": "spare",
    "restrict": "spare",
    "radio_states": "emergency",
}
_AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
_Texts = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], OneOrMany]


class Certificate(Section):
    cert: FilePath
    key: FilePath


class Refused(Section):
    """Certificates that the endpoint must turn away."""

    expired: Certificate | None = None
    revoked: Certificate | None = None
    stranger: Certificate | None = None
    impostor: Certificate | None = None


class Collective(Section):
    """An alias or a group, with the members that the requester may see."""

    id: Id
    members: Annotated[tuple[Id, ...], OneOrMany, Field(min_length=1)]


class Cast(Section):
    """An empty ID stands for a part that nobody plays."""

    requester: Id
    moving: Annotated[tuple[Id, ...], OneOrMany]
    unknown: Id
    second_requester: Id = ""
    forbidden_requester: Id = ""
    supervisor: Id = ""
    forbidden: Id = ""
    offline: Id = ""
    no_fix: Id = ""
    emergency: Id = ""
    alerting: Id = ""
    spare: Id = ""
    alias: Collective | None = None
    group: Collective | None = None

    @model_validator(mode="after")
    def _one_part_each(self) -> Self:
        if len(self.moving) != 2:
            raise ValueError("moving needs exactly two users")
        ids = [*self.moving, *(value for _, value in self if value and isinstance(value, str))]
        for each in ids:
            if ids.count(each) > 1:
                raise ValueError(f"{each} has two parts: give each part a user of its own")
        for name, collective in (("alias", self.alias), ("group", self.group)):
            if collective and not set(collective.members) <= set(self.moving):
                raise ValueError(f"{name}.members may hold only users of moving")
        return self


class _Side(Certificate):
    ca: FilePath
    known_failures: _Texts = ()


class EndpointConfig(_Side):
    endpoint: Annotated[Literal["border", "lms"], _AnyCase]
    address: Address
    server_name: str | None = None
    features: Annotated[tuple[Annotated[Feature, _AnyCase], ...], OneOrMany] = ()
    secrets: _Texts = ()
    #: How long to wait for anything that must happen. It bounds failures, and slows no pass.
    patience: Annotated[Seconds, Field(ge=1, le=600)] = 20.0
    cast: Cast
    refused: Refused = Refused()

    @model_validator(mode="after")
    def _claims_can_be_tested(self) -> Self:
        for feature in self.features:
            part = _CAST_OF_FEATURE.get(feature)
            if part and not getattr(self.cast, part):
                raise ValueError(f"the feature {feature} needs cast.{part}: add it")
            if feature in ("trigger", "restrict") and self.endpoint == "border":
                raise ValueError(f"{feature} never crosses a border: remove it from features")
        if "replay" in self.features and "leases" not in self.features:
            raise ValueError("the feature replay needs the feature leases: add it")
        return self

    def offers(self) -> set[str]:
        """All that a case may need, spelt as the file spells it."""
        return {
            self.endpoint,
            *self.features,
            *(["secrets"] if self.secrets else []),
            *(f"cast.{name}" for name, value in self.cast if value),
            *(f"refused.{name}" for name, value in self.refused if value),
        }


class PartnerConfig(_Side):
    listen: Address
    #: The domain of the users whom the partner plays.
    domain: Domain
    duration: Annotated[Seconds, Field(gt=0, le=3600)] = 60.0
