"""Parsing JSON so that nothing in it is passed over, with errors that name the place."""

import json
import re
from collections import Counter
from typing import Any

from mcgw.model.errors import BadFileError, printable

_skip_space = re.compile(r"[\s\x1e\x1a\ufeff]*").match  # RFC 7464 puts 0x1e between values


def parse_values(text: str, name: object) -> list[Any]:
    """Each value of a JSON or JSON Lines text; at least one. Raises BadFileError."""
    decoder = json.JSONDecoder(object_pairs_hook=_object, parse_constant=_constant)
    values, end = [], 0
    try:
        while (space := _skip_space(text, end)) and space.end() < len(text):
            value, end = decoder.raw_decode(text, space.end())
            values.append(value)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise BadFileError(f"{name}: is not valid JSON: {place}: {_cause(error)}") from None
    except ValueError as error:
        raise BadFileError(f"{name}: is not valid JSON: {printable(str(error), 120)}") from None
    except RecursionError:
        raise BadFileError(f"{name}: is nested too deeply") from None
    if not values:
        raise BadFileError(f"{name}: is empty")
    return values


def _cause(error: json.JSONDecodeError) -> str:
    found = error.doc[error.pos : error.pos + 1]
    if found in ("]", "}") and error.doc[: error.pos].rstrip().endswith(","):
        return "remove the comma before the closing bracket"
    if found in ("/", "#"):
        return "remove the comment"
    if found and found in "'\u2018\u2019\u201c\u201d\u201e":
        return 'use plain double quotes (")'
    if found.isspace() and not found.isascii():
        return "replace the no-break space with a plain one"
    return error.msg if found else "it ends too early"


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} comes twice in one object")
    return members


def _constant(word: str) -> None:
    raise ValueError(f"{word} is not a number")
