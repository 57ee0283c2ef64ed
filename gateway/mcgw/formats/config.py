"""Reading a TOML file into settings, with errors that name the file, the key and the cure."""

import difflib
import re
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mcgw.formats.text import read_text
from mcgw.model.errors import BadFileError, printable

MAX_BYTES = 16 << 20
_MOST_ERRORS = 10
#: What a word processor or Windows leaves in a line, unseen or unsuspected.
_SLIPS = {
    "[\xa0\u2000-\u200b\u202f\u3000]": "replace the no-break space with a plain one",
    "[\u2018\u2019\u201c\u201d\u201e]": 'use plain quotes (")',
    r'"[^"]*\\': "write a path with / or in single quotes",
}
#: The files that are mistaken for each other, and keys by which to tell. The first to fit counts.
_KINDS = (
    ("a gateway's configuration", {"inside", "border", "lms"}),
    ("an LMS's configuration", {"system", "inside", "store"}),
    ("an LMS's configuration", {"system", "inside", "gateway"}),
    ("a console's configuration", {"cert", "gateway", "lms"}),
    ("a partner file", {"name", "addresses", "san"}),
    ("a client's configuration", {"addresses", "cert", "key"}),
)

S = TypeVar("S", bound=BaseModel)


def load_config(path: Path, model: type[S], version: int = 1) -> S:
    """Read a file whose `version` key, if it has one, is at most `version`."""
    text = read_text(path, MAX_BYTES)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise BadFileError(f"{path}: is not valid TOML: {_syntax_fault(error, text)}") from None
    found = data.pop("version", 1)
    if type(found) is not int or found < 1:
        raise BadFileError(f"{path}: version: must be the number {version}")
    if found > version:
        raise BadFileError(f"{path}: version: {found} is newer than this mcgw reads: upgrade mcgw")
    try:
        return model.model_validate(data, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = error.errors()
        if mistake := _wrong_file(faults, model, data):
            raise BadFileError(f"{path}: {mistake}") from None
        # A list whose only entry is wrong also counts as too short, which would mislead.
        faults = [fault for fault in faults if fault["type"] != "too_short"] or faults
        lines = [f"{path}: {_describe(fault, model, data)}" for fault in faults[:_MOST_ERRORS]]
        raise BadFileError("\n".join(lines)) from None


def _wrong_file(faults: list[ErrorDetails], model: type[BaseModel], data: dict[str, Any]) -> str:
    """Else the advice would be to add and remove keys until a good file is ruined."""
    found, wanted = (
        next((kind for kind, marks in _KINDS if marks <= keys.keys()), None)
        for keys in (data, model.model_fields)
    )
    misfit = any(len(f["loc"]) == 1 and f["type"] in ("missing", "extra_forbidden") for f in faults)
    if not misfit or found in (None, wanted) or not data.keys() - model.model_fields.keys():
        return ""
    return f"is {found}: name {wanted or 'another file'} here"


def _syntax_fault(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1][:1000] if place else ""
    cures = [cure for slip, cure in _SLIPS.items() if re.search(slip, line)]
    return ": ".join([printable(str(error)), *cures[:1]])


def _describe(fault: ErrorDetails, model: type[BaseModel], data: Any) -> str:
    key = ""
    for part in fault["loc"]:
        try:
            data = data[part]
        except (LookupError, TypeError):
            data = None
        if isinstance(part, int):
            name = data.get("name") if isinstance(data, dict) else None
            key += f"[{name}]" if isinstance(name, str) else f"[{part + 1}]"
        elif part != "[key]":
            key += f".{part}" if key else part
    if fault["type"] == "missing":
        cure = "is missing: add it"
    elif fault["type"] == "extra_forbidden":
        known = _keys_at(model, fault["loc"][:-1])
        close = difflib.get_close_matches(str(fault["loc"][-1]).lower(), known, 1)
        cure = "is not a known key: " + (
            f"did you mean {close[0]}?" if close else f"remove it, or use {', '.join(known)}"
        )
    elif fault["type"] == "too_short":
        cure = "is empty: give at least one entry"
    else:
        cure = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
        cure = cure.replace("a valid tuple", "a list")
        if isinstance(fault["input"], str) and not key.endswith("url"):  # may hold a password
            cure = f"{fault['input'][:80]!r} {cure}"
    return printable(f"{key}: {cure}" if key else cure, 600)


def _keys_at(model: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    for part in place:
        if isinstance(part, str) and part in model.model_fields:
            model = _section_in(model.model_fields[part].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
