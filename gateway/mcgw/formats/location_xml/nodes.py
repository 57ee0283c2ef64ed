"""XML elements, as the readers and the writers want them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from lxml import etree

from mcgw import v1
from mcgw.formats.safe_xml import Element, local_name
from mcgw.model.errors import BadFileError, printable

#: The word by which a service's namespace and two of its elements differ.
SERVICE_WORDS = {
    v1.SERVICE_MCPTT: "mcptt",
    v1.SERVICE_MCDATA: "mcdata",
    v1.SERVICE_MCVIDEO: "mcvideo",
}

_is_number = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?").fullmatch
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass
class Reading:
    """What the nodes of one body share."""

    name: object
    namespace: str
    dialect: v1.XmlDialect.ValueType
    notes: list[str] = field(default_factory=list)


class Node:
    """An element, read in any order and letter case, inside `anyExt` or not.

    It remembers what was asked of it, so that `note_unread` can name all the rest.
    """

    def __init__(self, element: Element, reading: Reading) -> None:
        self.name = local_name(element)
        self.reading = reading
        self._element = element
        self._attributes = {_key(str(key), reading): str(value) for key, value in element.items()}
        self._children = [Node(child, reading) for child in _without_extensions(element)]
        self._key = _key(str(element.tag), reading)
        self._read = False
        self.encrypted = self._attributes.pop("type", "").strip().lower() == "encrypted" or any(
            child.name == "EncryptedData" for child in self._children
        )

    @property
    def text(self) -> str:
        return "".join([self._element.text or "", *(c.tail or "" for c in self._element)]).strip()

    def attribute(self, name: str) -> str:
        return self._attributes.pop(name.lower(), "").strip()

    def each(self, *names: str) -> Iterator["Node"]:
        keys = [name.lower() for name in names]
        for child in self._children:
            if child._key in keys:
                child._read = True
                yield child

    def first(self, *names: str) -> "Node | None":
        return next(self.each(*names), None)

    def need(self, *names: str) -> "Node":
        if child := self.first(*names):
            return child
        raise self.error(f"has no <{names[0]}>")

    def value(self, *wrappers: str) -> str:
        """The text, inside its wrapping element or bare. Raises ValueError if it is encrypted."""
        inner = self.first(*wrappers) or self
        if self.encrypted or inner.encrypted:
            raise ValueError(ENCRYPTED)
        return inner.text

    def note(self, text: str) -> None:
        self.reading.notes.append(self._about(text))

    def leave_out(self, why: object) -> None:
        self.note(f"{why}: left out")
        self._children, self._attributes = [], {}

    def error(self, text: object) -> BadFileError:
        return BadFileError(f"{self.reading.name}: {self._about(str(text))}")

    def note_unread(self) -> None:
        for key in self._attributes:
            if not key.startswith("{http://www.w3.org/"):
                self.note(f"has the attribute {key}, which has no place in mcgw.v1: left out")
        seen = set()
        for child in self._children:
            if child._read:
                seen.add(child._key)
                child.note_unread()
            elif child.encrypted:
                child.leave_out(ENCRYPTED)
            else:
                child.leave_out("is repeated" if child._key in seen else "has no place in mcgw.v1")

    def _about(self, text: str) -> str:
        return printable(f"line {self._element.sourceline}: <{self.name[:60]}> {text}", 500)


ENCRYPTED = 'is encrypted (type="Encrypted"), and mcgw does not have the keys'


def _key(qualified: str, reading: Reading) -> str:
    """An element's or attribute's name in lower case. Only a foreign one keeps its namespace."""
    namespace, _, name = qualified.removeprefix("{").rpartition("}")
    ours = namespace in ("", reading.namespace) or "locationinfo" in namespace.lower()
    return (name if ours else qualified).lower()


def _without_extensions(element: Element) -> Iterator[Element]:
    for child in element:
        if local_name(child).lower() == "anyext":
            yield from _without_extensions(child)
        else:
            yield child


def number(text: str, low: float, high: float, whole: bool = False) -> float:
    """Raises ValueError, which does not quote the text: it may be a coordinate."""
    if not (_is_number(text) and low <= float(text) <= high and not (whole and float(text) % 1)):
        kind = "whole number" if whole else "number"
        cure = ", with a point for decimals" if "," in text and not whole else ""
        raise ValueError(f"must be a {kind} from {low:.10g} to {high:.10g}{cure}")
    return float(text)


def add(parent: Element, path: str, text: object = None, /, **attributes: str) -> Element:
    """Append a chain of elements, such as "longitude/threebytes", and give the last."""
    namespace = etree.QName(parent).namespace
    for name in path.split("/"):
        parent = etree.SubElement(parent, f"{{{namespace}}}{name}")
    if text is not None:
        parent.text = _NOT_XML.sub("\ufffd", str(text))
    for key, value in attributes.items():
        parent.set(key, _NOT_XML.sub("\ufffd", value))
    return parent


def extension(parent: Element) -> Element:
    """The `anyExt` that ends an element. Nothing else may be added to the element after it."""
    if len(parent) and local_name(parent[-1]) == "anyExt":
        return parent[-1]
    return add(parent, "anyExt")
