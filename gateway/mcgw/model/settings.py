"""The building blocks of every configuration file."""

import re
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

from mcgw import v1
from mcgw.model.ids import canonical, canonical_domain

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_METRES = {"m": 1, "km": 1000}


class Section(BaseModel):
    """A table of a configuration file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _quantity(value: object, units: dict[str, Any], example: str) -> float:
    found = re.fullmatch(r"\s*([0-9]{1,9}(?:\.[0-9]+)?)\s*([a-z]+)\s*", str(value).lower())
    if value in (0, "0") and value is not False:
        return 0.0
    if not found or found[2] not in units:
        raise ValueError(f"needs a number and a unit ({', '.join(units)}), such as {example}")
    return float(found[1]) * float(units[found[2]])


def parse_duration(value: object) -> float:
    """'90s' or '1.5h', in seconds. A bare number is refused, since its unit would be a guess."""
    return _quantity(value, _SECONDS, '"30s"')


def parse_distance(value: object) -> float:
    """'250m' or '1km', in metres."""
    return _quantity(value, _METRES, '"500m"')


def parse_time(value: object) -> float:
    """A date and time with its zone, as Unix seconds."""
    cure = "needs a date, a time and a zone, such as 2026-12-21T22:00:00+01:00"
    try:
        moment = (
            value if isinstance(value, datetime) else datetime.fromisoformat(str(value).upper())
        )
    except ValueError:
        raise ValueError(cure) from None
    if moment.tzinfo is None:
        raise ValueError(cure)
    return moment.timestamp()


def parse_address(value: str) -> str:
    found = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+):([0-9]{1,5})", value)
    if not found or int(found[2]) > 65535:
        raise ValueError("needs a host and a port, such as gateway.fire.example:7400")
    return value


def parse_name(value: str) -> str:
    if not re.fullmatch("[a-z0-9][a-z0-9_-]{0,62}", value):
        raise ValueError("may hold only lower-case letters, digits, '-' and '_', such as fire")
    return value


def enum_parser(enum: Any, prefix: str) -> Callable[[object], Any]:
    """Reads 'area_entry' as TRIGGER_EVENT_AREA_ENTRY, and so on."""
    known = {name.removeprefix(prefix).lower(): value for name, value in enum.items() if value}

    def parse(value: object) -> Any:
        word = str(value).strip().lower().replace("-", "_")
        if word not in known:
            raise ValueError(f"must be one of {', '.join(known)}")
        return known[word]

    return parse


def enum_word(enum: Any, value: int) -> str:
    """The reverse: RESULT_NO_FIX as 'no_fix'."""
    prefix = enum.Name(0).removesuffix("UNSPECIFIED")
    known = value in enum.values()
    return str(enum.Name(value)).removeprefix(prefix).lower() if known else str(value)


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", ".")) / path.expanduser()


def _one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value


Seconds = Annotated[float, BeforeValidator(parse_duration)]
Metres = Annotated[float, BeforeValidator(parse_distance)]
Time = Annotated[float, BeforeValidator(parse_time)]
Address = Annotated[str, AfterValidator(parse_address)]
Name = Annotated[str, AfterValidator(parse_name)]
Domain = Annotated[str, AfterValidator(canonical_domain)]
Id = Annotated[str, AfterValidator(canonical)]
#: A relative path counts from the folder of the file that names it.
FilePath = Annotated[Path, AfterValidator(_beside_file)]
ElementName = Annotated[int, BeforeValidator(enum_parser(v1.Element, "ELEMENT_"))]
ParameterName = Annotated[int, BeforeValidator(enum_parser(v1.Parameter, "PARAMETER_"))]
#: Annotates a list for which one bare string will do.
OneOrMany = BeforeValidator(_one_or_many)
