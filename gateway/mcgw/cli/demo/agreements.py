"""The demo's three systems as files, with what they have agreed to share."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcgw.cli.demo import cast, harness
from mcgw.cli.demo.cast import CONTROL, DISPATCH, INTERNAL, STAND_INS, TESTERS, TRAINEE
from mcgw.cli.provision.files import toml_table, write_file
from mcgw.cli.provision.system import System
from mcgw.formats.gpx import TrackPoint
from mcgw.pki.tls import Trust

PORTS = 4 * len(cast.SYSTEMS)

_FIRE_IDS = {"pairs": {internal: external for external, internal in INTERNAL.items()}}
#: For each system its partners, and how its IDs look to each.
_MAPPINGS: Mapping[str, Mapping[str, Any]] = {
    "police": {"fire": {"domains": {"police.example": "police.example"}}},
    "fire": {"police": _FIRE_IDS, "rail": _FIRE_IDS},
    "rail": {"fire": {"domains": {"rail.example": "rail.example"}}},
}

_ALL = ["*"]
_FOLLOW = ["request", "subscribe"]
_OWN_FLOWS = [*_FOLLOW, "configure", "history"]
_ENGINES = [ours for theirs, ours in INTERNAL.items() if theirs != cast.INVESTIGATOR]
_AREA = "railway.geojson"


def _rule(
    name: str,
    way: str,
    requesters: Sequence[str],
    actions: Sequence[str],
    targets: Sequence[str],
    **terms: str,
) -> dict[str, Any]:
    """`way` is the effect, the direction and the partners, such as "allow inbound police"."""
    effect, direction, *partners = way.split()
    rule = {"name": name, "effect": effect, "direction": direction, "partners": partners}
    keys = rule | {"requesters": requesters, "actions": actions, "targets": targets, "terms": terms}
    return {key: value for key, value in keys.items() if value}


def _partner_of_fire(user: str) -> list[dict[str, Any]]:
    return [
        _rule("who may ask fire", "allow outbound fire", [user], _ALL, ["sip:*@fire.example"]),
        _rule("fire may follow our vehicle", "allow inbound fire", ["server"], _FOLLOW, [user]),
    ]


_BORDER_RULES = {
    "police": _partner_of_fire(DISPATCH),
    "rail": _partner_of_fire(CONTROL),
    "fire": [
        _rule("investigator withheld", "deny inbound", _ALL, _ALL, [INTERNAL[cast.INVESTIGATOR]]),
        _rule(
            "police dispatch has the engines", "allow inbound police", [DISPATCH], _ALL, _ENGINES
        ),
        _rule(
            "rail sees engine-2 to 1 km",
            "allow inbound rail",
            [CONTROL],
            [*_FOLLOW, "history"],
            [INTERNAL[cast.ENGINE_2]],
            precision=f"{cast.RAIL_PRECISION_METRES}m",
        ),
        _rule(
            "rail sees engine-3 near the railway",
            "allow inbound rail",
            [CONTROL],
            _FOLLOW,
            [INTERNAL[cast.SPARE]],
            area=_AREA,
        ),
        _rule(
            "our console", "allow outbound police rail", ["server"], _FOLLOW, [DISPATCH, CONTROL]
        ),
        _rule("conformance", "allow inbound police", TESTERS, _OWN_FLOWS, _ENGINES),
    ],
}
_FIRE_LMS_RULES = [
    _rule("trainee", "deny local", [STAND_INS[TRAINEE]], _ALL, _ALL),
    _rule("supervisor", "allow local", [STAND_INS[DISPATCH]], _ALL, _ENGINES),
    _rule(
        "conformance",
        "allow local",
        [STAND_INS[tester] for tester in TESTERS],
        [*_OWN_FLOWS, "trigger"],
        _ENGINES,
    ),
]


def write_systems(
    folder: Path, ports: Iterator[int], railway: Sequence[TrackPoint]
) -> dict[str, System]:
    """Each system as `mcgw init` writes it, joined to its partners."""
    systems = {
        name: System(
            folder / name,
            name,
            f"{name}.example",
            "fire.internal" if name == "fire" else f"{name}.example",
            "localhost",
            border_port=next(ports),
            inside_port=next(ports),
            lms_port=next(ports),
            console_port=next(ports),
            report_period=f"{cast.REPORT_SECONDS}s",
        )
        for name in cast.SYSTEMS
    }
    details = {name: system.write() for name, system in systems.items()}
    harness.write_settings(folder, systems)  # it revokes certificates, which partners must know
    for name, system in systems.items():
        tables = []
        for partner, mapping in _MAPPINGS[name].items():
            certs = systems[partner].certs
            current = replace(details[partner], trust=Trust.load(certs.ca, [certs.crl]))
            entry, files = current.as_partner(partner)
            for path, content in files.items():
                write_file(system.folder / path, content)
            tables.append(toml_table("[[partners]]", entry))
            tables += [toml_table(f"[partners.mapping.{key}]", mapping[key]) for key in mapping]
        tables += [toml_table("[[rules]]", rule) for rule in _BORDER_RULES[name]]
        _append(system.folder / "gateway.toml", *tables)
    for name, requester in (("police", DISPATCH), ("rail", CONTROL)):
        _append(folder / name / "client.toml", f'requester = "{requester}"\n')
    _furnish_fire(folder / "fire", railway)
    return systems


def _furnish_fire(folder: Path, railway: Sequence[TrackPoint]) -> None:
    ring = [[corner.longitude, corner.latitude] for corner in (*railway, railway[0])]
    write_file(folder / _AREA, json.dumps({"type": "Polygon", "coordinates": [ring]}) + "\n")
    slower = {"event": "periodic", "period": "1s"}
    _append(
        folder / "lms.toml",
        *(toml_table("[[rules]]", rule) for rule in _FIRE_LMS_RULES),
        toml_table(
            "[[profiles]]",
            {"users": [INTERNAL[cast.SPARE]], "routine_triggers": ["registration", slower]},
        ),
    )
    _append(
        folder / "console.toml",
        toml_table("[partner_units]", {"users": [DISPATCH, CONTROL]}),
        toml_table("[requesters]", {"police": [DISPATCH, TRAINEE], "rail": [CONTROL]}),
    )


def _append(path: Path, *parts: str) -> None:
    write_file(path, "\n".join([path.read_text(encoding="utf-8"), *parts]))
