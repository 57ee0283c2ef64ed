"""A longitude and a latitude, in each dialect that is seen in the field."""

import re

from mcgw import v1
from mcgw.formats.location_xml import coding
from mcgw.formats.location_xml.nodes import ENCRYPTED, Node, add, number
from mcgw.formats.safe_xml import Element

_could_be_code = re.compile(r"\+?([0-9]{1,20})").fullmatch
_AMBIGUOUS = (
    "has bare whole numbers, which are ambiguous: they may be degrees or the codes of TS 23.032, "
    "so name the dialect (--dialect degrees, or --dialect coded)"
)


def read_point(node: Node) -> tuple[v1.Point, bool]:
    """The point, and whether it was given in codes rather than degrees."""
    if node.encrypted:
        raise node.error(ENCRYPTED)
    axes = node.need("longitude"), node.need("latitude")
    texts = []
    for axis in axes:
        try:
            texts.append(axis.value("threebytes"))
        except ValueError as error:
            raise axis.error(error) from None
    wrapped = [axis.first("threebytes") is not None for axis in axes]
    bare = [text for text, is_wrapped in zip(texts, wrapped, strict=True) if not is_wrapped]
    coded = not bare or _bare_are_coded(node, bare)
    degrees = []
    decoders = coding.longitude_degrees, coding.latitude_degrees
    for axis, text, is_wrapped, decode, most in zip(
        axes, texts, wrapped, decoders, (180, 90), strict=True
    ):
        try:
            if is_wrapped or coded:
                degrees.append(decode(int(number(text, 0, coding.LARGEST_CODE, whole=True))))
            else:
                degrees.append(number(text, -most, most))
        except ValueError as error:
            raise axis.error(error) from None
    return v1.Point(longitude=degrees[0], latitude=degrees[1]), coded


def _bare_are_coded(node: Node, texts: list[str]) -> bool:
    if node.reading.dialect != v1.XML_DIALECT_UNSPECIFIED:
        return node.reading.dialect == v1.XML_DIALECT_CODED
    codes = [int(found[1]) for found in map(_could_be_code, texts) if found]
    if len(codes) < len(texts):  # no code has a minus sign or decimals
        return False
    if 0 < max(codes) <= 360:
        raise node.error(_AMBIGUOUS)
    return True


def write_point(parent: Element, name: str, point: v1.Point) -> Element:
    longitude = coding.longitude_code(point.longitude)
    # Receivers take two zeros for "no fix", so a true position there moves a metre north.
    latitude = coding.latitude_code(point.latitude) or int(not longitude)
    element = add(parent, name)
    add(element, "longitude/threebytes", longitude)
    add(element, "latitude/threebytes", latitude)
    return element
