"""Parsing XML from anybody: no DTD, no entities, no network, and any usual encoding."""

import codecs
import re
from typing import TypeAlias

from lxml import etree

from mcgw.formats.text import decode, encoding_of
from mcgw.model.errors import BadFileError, printable

Element: TypeAlias = etree._Element

_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]*\?>")
_declared_encoding = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]{1,40})""").match
_is_code_page = re.compile("iso8859|cp(?:12|9|8|437)|mac-|koi8|shift_jis|euc|gb|big5").match
_has_doctype = re.compile(r"(?:\s|<!--.*?-->|<\?.*?\?>)*+<!DOCTYPE", re.DOTALL).match


def parse_xml(data: bytes, name: object) -> Element:
    """The root element, without comments. Raises BadFileError."""
    text = _DECLARATION.sub(r"\1", _decode(data, name))
    if not text.strip():
        raise BadFileError(f"{name}: is empty")
    if _has_doctype(text):
        raise BadFileError(f"{name}: has a DTD (<!DOCTYPE ...>), which is not allowed: remove it")
    parser = etree.XMLParser(
        encoding="utf-8",
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    try:
        return etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError as error:
        raise BadFileError(f"{name}: is not well-formed XML: {printable(error.msg)}") from None


def local_name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def _decode(data: bytes, name: object) -> str:
    """A byte-order mark outranks the declaration, which editors leave as it was."""
    declared = _declared_encoding(data[:200])
    if not declared or encoding_of(data) != "utf-8-sig":
        return decode(data, name)
    label = declared[1].decode()
    try:
        encoding = codecs.lookup(label).name
        return data.decode(encoding) if _is_code_page(encoding) else decode(data, name)
    except (LookupError, UnicodeDecodeError):
        raise BadFileError(f"{name}: cannot be read as {label}: save the file as UTF-8") from None
