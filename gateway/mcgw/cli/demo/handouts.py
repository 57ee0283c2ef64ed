"""What a demo that stays up hands out: demo.json, conformance settings, and commands to try."""

import json
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcgw.cli.demo import cast, harness
from mcgw.cli.provision.supervisor import Child
from mcgw.cli.provision.system import System

MANIFEST = "demo.json"
FILES = (MANIFEST, harness.AT_BORDER, harness.AT_LMS)


def describe(system: System, lms: Child, gateway: Child) -> dict[str, Any]:
    """One system's entry in demo.json."""
    pairs = {role: system.certs.files(role) for role in ("server", "gateway", "operator")}
    return {
        "lms": f"localhost:{system.lms_port}",
        "inside": f"localhost:{system.inside_port}",
        "border": f"localhost:{system.border_port}",
        **{
            f"{name}_config": str(system.folder / f"{name}.toml")
            for name in ("gateway", "lms", "client", "console")
        },
        "gateway_pid": gateway.pid,
        "lms_pid": lms.pid,
        "ca": str(system.certs.ca),
        "ca_key": str(system.certs.key),
        **{role: {"cert": str(cert), "key": str(key)} for role, (cert, key) in pairs.items()},
    }


def commands(folder: Path, manifest: Mapping[str, Any]) -> list[str]:
    """Each is one line for a shell, in any directory."""
    police, fire = manifest["police"], manifest["fire"]
    request = {"requester": {"user": cast.DISPATCH}, "targets": {"users": [cast.ENGINE_1]}}
    data, service = ["-d", json.dumps(request)], "mcgw.v1.LocationService"

    def grpcurl(ca: str, pair: Mapping[str, str], *rest: str) -> Sequence[str]:
        return ["grpcurl", "-cacert", ca, "-cert", pair["cert"], "-key", pair["key"], *rest]

    mcgw = ["mcgw"] if shutil.which("mcgw") else [sys.executable, "-m", "mcgw"]
    at_home, at_the_border = (police["ca"], police["server"]), (fire["ca"], police["gateway"])
    lines = (
        grpcurl(*at_the_border, fire["border"], "list"),
        grpcurl(*at_the_border, fire["border"], "describe", service),
        grpcurl(*at_home, *data, police["lms"], f"{service}/RequestLocation"),
        [*mcgw, "locate", "-c", police["client_config"], cast.ENGINE_1],
        [*mcgw, "watch", "-c", manifest["rail"]["client_config"], cast.ENGINE_2],
        [*mcgw, "status", "-c", fire["gateway_config"]],
        [*mcgw, "conformance", "-c", str(folder / harness.AT_BORDER)],
    )
    return [shlex.join(line) for line in lines]
