"""What docs/clauses.md and docs/lms.md name exists, and what exists is named."""

import re

from pydantic import BaseModel

from mcgw import v1
from mcgw.formats.config import load_config
from mcgw.lms import config
from mcgw.v1 import device_service_pb2, directory_service_pb2, location_service_pb2
from tests.support.tools import ROOT

RPCS = {
    method.name
    for module in (location_service_pb2, device_service_pb2, directory_service_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}


def named(text):
    return re.findall("`([^`]+)`", text)


def test_each_clause_has_a_row_that_names_real_rpcs_fields_and_tests():
    lines = (ROOT / "docs/clauses.md").read_text().splitlines()
    rows = [line.strip("| ").split(" | ") for line in lines if line.startswith("| 10.9.")]
    clauses = [f"10.9.2.{n}" for n in range(1, 22)] + [f"10.9.3.{n}" for n in range(1, 10)]
    assert [row[0] for row in rows] == clauses
    for clause, _, rpcs, fields, tests in rows:
        assert named(rpcs) and named(fields) and named(tests), clause
        assert set(named(rpcs)) <= RPCS, clause
        for message, field in (each.split(".") for each in named(fields)):
            assert field in getattr(v1, message).DESCRIPTOR.fields_by_name, (clause, field)
        for path, test in (each.split("::") for each in named(tests)):
            assert f"def {test}(" in (ROOT / "tests" / path).read_text(), (clause, test)
    assert RPCS - {rpc for row in rows for rpc in named(row[2])} == {"ListUsers"}


def test_the_manual_names_every_key_and_its_example_loads(tmp_path):
    text = (ROOT / "docs/lms.md").read_text()
    words = {part for each in named(re.sub("(?s)```.*?```", "", text)) for part in each.split(".")}
    for model in vars(config).values():
        if isinstance(model, type) and issubclass(model, BaseModel) and model is not config.Rule:
            assert model.model_fields.keys() <= words, model
    (path := tmp_path / "lms.toml").write_text(re.search("(?s)```toml\n(.*?)```", text)[1])
    loaded = load_config(path, config.LmsConfig)
    assert loaded.reporting_for("sip:engine-1@fire.internal") == loaded.profiles[0].message
    assert loaded.reporting_for("sip:dispatch@fire.internal") == loaded.reporting.message
