"""pyproject.toml, constraints.txt and the generated code agree with each other."""

import re
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
RUNTIME = {each.name: each for each in map(Requirement, PROJECT["dependencies"])}
PIN_LINES = (ROOT / "constraints.txt").read_text().splitlines()
PINS = {canonicalize_name(line.partition("==")[0]): line.partition("==")[2] for line in PIN_LINES}


def floor(name):
    (specifier,) = RUNTIME[name].specifier
    assert specifier.operator == ">="
    return specifier.version


@pytest.mark.parametrize(
    ("package", "files", "pattern"),
    [
        ("protobuf", "*_pb2.py", r"# Protobuf Python Version: (\S+)"),
        ("grpcio", "*_pb2_grpc.py", r"GRPC_GENERATED_VERSION = '(.+)'"),
    ],
)
def test_the_floor_is_the_version_that_the_generated_code_demands(package, files, pattern):
    stubs = (ROOT / "gateway/mcgw/v1").glob(files)
    assert {re.search(pattern, path.read_text())[1] for path in stubs} == {floor(package)}


def test_the_grpc_floors_are_the_pinned_generator():
    family = [name for name in RUNTIME if name.startswith("grpcio")]
    assert {floor(name) for name in family} == {PINS["grpcio-tools"]}


def test_pins_are_plain_versions():
    assert [line for line in PIN_LINES if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []


def test_every_requirement_is_pinned_within_its_range():
    extras = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
    for wanted in [*RUNTIME.values(), *map(Requirement, extras)]:
        if wanted.name != "mcgw":
            assert PINS[canonicalize_name(wanted.name)] in wanted.specifier, wanted


def test_what_the_runtime_needs_in_turn_is_pinned_too():
    for name, wanted in RUNTIME.items():
        if wanted.marker is None or wanted.marker.evaluate():
            for further in map(Requirement, metadata.requires(name) or ()):
                if further.marker is None or further.marker.evaluate({"extra": ""}):
                    assert canonicalize_name(further.name) in PINS, f"{name} needs {further}"
