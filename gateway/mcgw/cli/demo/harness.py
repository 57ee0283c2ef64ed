"""Settings that aim `mcgw conformance` at fire's border, and at its LMS."""

from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from mcgw.cli.demo import cast
from mcgw.cli.provision.authority import LIFETIME
from mcgw.cli.provision.files import toml_table, write_file
from mcgw.cli.provision.system import System
from mcgw.pki.issuing import Profile
from mcgw.pki.tls import CLIENT_AUTH

AT_BORDER, AT_LMS = "conformance.toml", "conformance-lms.toml"

_FEATURES = [
    *("aliases", "groups", "last_known", "leases"),
    *("replay", "cancel_other", "configure", "history"),
    *("radio_states", "members_complete"),
]
_CAST = {
    "requester": cast.TESTERS[0],
    "second_requester": cast.TESTERS[1],
    "forbidden_requester": cast.TRAINEE,
    "supervisor": cast.DISPATCH,
    "moving": [cast.ENGINE_1, cast.ENGINE_2],
    "unknown": cast.UNKNOWN,
    "forbidden": cast.INVESTIGATOR,
    "offline": cast.OFFLINE,
    "no_fix": cast.NO_FIX,
    "emergency": cast.IN_EMERGENCY,
    "spare": cast.SPARE,
    "alias": {"id": cast.COMMANDER, "members": [cast.ENGINE_1]},
    "group": {"id": cast.CREW, "members": [cast.ENGINE_1, cast.ENGINE_2]},
}


def write_settings(folder: Path, systems: Mapping[str, System]) -> None:
    police, fire, rail = systems["police"], systems["fire"], systems["rail"]
    rail.certs.issue("impostor", police.profiles()["gateway"])
    fire.certs.issue("stranger", Profile("stranger", ["dns:stranger.example"], [CLIENT_AUTH]))
    _write(
        folder / AT_BORDER,
        {"endpoint": "border", "address": f"localhost:{fire.border_port}"}
        | _pair(police, "gateway")
        | {"features": _FEATURES, "secrets": [fire.internal_domain]},
        _CAST,
        _spoilt(police, "gateway")
        | {"stranger": _pair(police, "server"), "impostor": _pair(rail, "impostor")},
    )
    _write(
        folder / AT_LMS,
        {"endpoint": "lms", "address": f"localhost:{fire.lms_port}"}
        | _pair(fire, "server")
        | {"features": [*_FEATURES, "trigger", "restrict", "server_requester"]},
        _within_fire(_CAST),
        _spoilt(fire, "server") | {"stranger": _pair(fire, "stranger")},
    )


def _write(path: Path, keys: Mapping[str, Any], users: Any, refused: Mapping[str, Any]) -> None:
    title = f"# mcgw conformance -c {path.name}"
    tables = (
        toml_table(title, {"version": 1, "ca": "fire/certs/ca.crt", **keys}),
        toml_table("[cast]", users),
        toml_table("[refused]", refused),
    )
    write_file(path, "\n".join(tables))


def _pair(system: System, stem: str) -> dict[str, Any]:
    cert, key = (str(path.relative_to(system.folder.parent)) for path in system.certs.files(stem))
    return {"cert": cert, "key": key}


def _spoilt(system: System, role: str) -> dict[str, Any]:
    profile = system.profiles()[role]
    system.certs.issue("expired", profile, timedelta(days=-1))
    system.certs.revoke([system.certs.issue("revoked", profile)], [], LIFETIME)
    return {stem: _pair(system, stem) for stem in ("expired", "revoked")}


def _within_fire(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _within_fire(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_within_fire, value))
    return (cast.INTERNAL | cast.STAND_INS)[value]
