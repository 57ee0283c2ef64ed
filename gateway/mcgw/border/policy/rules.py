"""A gateway's rules and their terms, as its file has them. docs/policy.md describes each key."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mcgw import v1
from mcgw.model.rules import Rule
from mcgw.model.settings import (
    ElementName,
    FilePath,
    Metres,
    OneOrMany,
    ParameterName,
    Seconds,
    Section,
)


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

    @cached_property
    def text(self) -> str:
        """Without the area's path, which may differ between replicas that hold the same file."""
        return self.model_dump_json(exclude={"terms": {"area"}}) + str(bool(self.terms.area))
