"""A whole <location-info> body."""

import uuid
from dataclasses import dataclass, field

from lxml import etree

from mcgw import v1
from mcgw.formats.location_xml.configurations import read_configuration, write_configuration
from mcgw.formats.location_xml.nodes import ENCRYPTED, SERVICE_WORDS, Node, Reading, add
from mcgw.formats.location_xml.reports import read_report, salvage_reports, unwritten, write_report
from mcgw.formats.safe_xml import local_name, parse_xml
from mcgw.model.errors import BadFileError, printable

MAX_BYTES = 1 << 20


@dataclass
class Body:
    service: v1.Service.ValueType = v1.SERVICE_MCPTT
    reports: list[v1.Report] = field(default_factory=list)
    requests: list[v1.LocationQuery] = field(default_factory=list)
    configurations: list[v1.ReportingConfiguration] = field(default_factory=list)


def read_body(
    data: bytes,
    dialect: v1.XmlDialect.ValueType,
    now: float,
    name: object = "body",
    *,
    salvage: bool = False,
) -> tuple[Body, list[str]]:
    """The messages, and a note on all that they could not hold. Raises BadFileError.

    `salvage` is as `salvage_reports` says.
    """
    if len(data) > MAX_BYTES:
        raise BadFileError(f"{name}: is larger than the limit of 1 MiB")
    element = parse_xml(data, name)
    if local_name(element).lower() != "location-info":
        found = printable(local_name(element), 40)
        raise BadFileError(
            f"{name}: is not location XML: its root is <{found}>, not <location-info>"
        )
    namespace = str(element.tag).rpartition("}")[0][1:]
    try:
        root = Node(element, Reading(name, namespace, dialect))
    except RecursionError:
        raise BadFileError(f"{name}: is nested too deeply") from None
    if root.encrypted:
        raise root.error(ENCRYPTED)
    services = [key for key, word in SERVICE_WORDS.items() if f":{word}loc" in namespace.lower()]
    if not services:
        root.note("is in the namespace of no MC service: read as MCPTT")
    nodes = list(root.each("Report"))
    body = Body(
        services[0] if services else v1.SERVICE_MCPTT,
        salvage_reports(nodes, now) if salvage else [read_report(node, now) for node in nodes],
        [v1.LocationQuery(query_id=node.attribute("RequestId")) for node in root.each("Request")],
        [read_configuration(node) for node in root.each("Configuration")],
    )
    if not (body.reports or body.requests or body.configurations):
        raise root.error("holds no <Report>, <Request> or <Configuration>")
    root.note_unread()
    return body, root.reading.notes


def read_reports(
    body: bytes, dialect: v1.XmlDialect.ValueType, now: float
) -> tuple[list[v1.Report], list[str]]:
    """One report or more, and notes as from `read_body`. Raises BadFileError.

    `user` is empty where the body names none, and `locations` for an alert with no position.
    """
    found, notes = read_body(body, dialect, now, salvage=True)
    if not found.reports:
        raise BadFileError("body: holds no <Report>")
    return found.reports, notes


def write_body(body: Body) -> tuple[bytes, list[str]]:
    """The XML of valid messages, and a note on all that it could not hold."""
    word = SERVICE_WORDS[body.service or v1.SERVICE_MCPTT]
    namespace = f"urn:3gpp:ns:{word}LocationInfo:1.0"
    root = etree.Element(f"{{{namespace}}}location-info", nsmap={None: namespace})
    notes: list[str] = []
    for configuration in body.configurations:
        notes += (f"configuration: {n}" for n in write_configuration(root, configuration, word))
    for request in body.requests:
        add(root, "Request", RequestId=request.query_id or uuid.uuid4().hex)
        if not request.query_id:
            notes.append("request: has no query_id, which location XML demands: one is made up")
        notes += (f"request: {note}" for note in unwritten(request, {"query_id"}))
    for report in body.reports:
        notes += (f"report: {note}" for note in write_report(root, report, word))
    data = b'<?xml version="1.0" encoding="UTF-8"?>\n' + etree.tostring(
        root, encoding="utf-8", pretty_print=True
    )
    if len(data) > MAX_BYTES:
        notes.append("the body is larger than the 1 MiB that mcgw reads")
    return data, [printable(note) for note in dict.fromkeys(notes)]
