"""MC service IDs, functional aliases and group IDs: URIs with one canonical spelling."""

import re
import string

from mcgw.model.errors import FieldError

MAX_ID_BYTES = 255

_UNRESERVED = frozenset(string.ascii_letters + string.digits + "-_.!~*'()")  # RFC 3261 25.1
_SCHEME = r"[a-z][a-z0-9+.-]*"
_PLAIN = r"[A-Za-z0-9\-_.!~*'()&=+$,/]"
_DOMAIN = r"[a-z0-9-]+(?:\.[a-z0-9-]+)*"
_is_canonical = re.compile(f"{_SCHEME}:{_PLAIN}+@{_DOMAIN}").fullmatch
_is_scheme = re.compile(_SCHEME).fullmatch
_is_name = re.compile(f"(?:{_PLAIN}|%[0-9A-Fa-f]{{2}})+").fullmatch
_is_domain = re.compile(_DOMAIN).fullmatch
_ESCAPE = re.compile("%[0-9A-Fa-f]{2}")


def canonical(text: str) -> str:
    """The one spelling of an ID. Raises ValueError with the cause, never quoting the text."""
    if len(text) > MAX_ID_BYTES:
        raise ValueError(f"is longer than {MAX_ID_BYTES} bytes")
    if _is_canonical(text):
        return text
    scheme, colon, rest = text.partition(":")
    name, at, domain = rest.rpartition("@")
    if not text:
        raise ValueError("is empty")
    if not text.isascii():
        raise ValueError("holds characters outside ASCII; write them as %-escapes of UTF-8")
    if not colon or not at or not _is_scheme(scheme.lower()):
        raise ValueError("is not a URI of the form sip:name@domain")
    if "?" in rest:
        raise ValueError("has URI headers (after '?'), which an ID may not have")
    if ";" in rest:
        raise ValueError("has URI parameters (after ';'), which an ID may not have")
    if ":" in name:
        raise ValueError("has a password (after ':'), which an ID may not have")
    if ":" in domain:
        raise ValueError("has a port, which an ID may not have")
    if not _is_name(name):
        raise ValueError("has a name that is empty, or holds a space or another unescaped sign")
    return f"{scheme.lower()}:{_decode(name)}@{canonical_domain(domain)}"


def canonical_domain(text: str) -> str:
    """A domain in lower case. Raises ValueError."""
    domain = text.lower().removesuffix(".")
    if not text.isascii() or not _is_domain(domain):
        raise ValueError("has no valid domain, such as fire.example")
    return domain


def canonical_pattern(text: str) -> str:
    """An ID in which `*` stands for any run of characters, spelt as canonical IDs are."""
    head, at, domain = text.rpartition("@")
    if text == "*":
        return text
    if not at:
        raise ValueError("is neither * nor of the form sip:name@domain, with * for any text")
    scheme, colon, name = head.partition(":")
    if not colon and not head.startswith("*"):
        raise ValueError("has no scheme: write sip:name@domain")
    canonical((head if colon else f"sip:{head}").replace("*", "x") + "@" + domain.replace("*", "x"))
    head = f"{scheme.lower()}:{_decode(name)}" if colon else _decode(head)
    return f"{head}@{domain.lower().removesuffix('.')}"


def canonical_field(text: str, field: str) -> str:
    """As `canonical`, for the field of a message."""
    try:
        return canonical(text)
    except ValueError as error:
        raise FieldError(field, str(error)) from None


def domain_of(canonical_id: str) -> str:
    return canonical_id.rpartition("@")[2]


def _decode(name: str) -> str:
    def one(escape: re.Match[str]) -> str:
        character = chr(int(escape[0][1:], 16))
        return character if character in _UNRESERVED else escape[0].upper()

    return _ESCAPE.sub(one, name)
