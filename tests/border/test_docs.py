"""The manual's examples load, and it names every key."""

import re
import tomllib
from pathlib import Path

from pydantic import BaseModel

from mcgw.border.config import schema
from mcgw.border.ops.policy_tests import Expectation
from mcgw.border.policy import rules
from mcgw.pki.peers import InsideSettings
from mcgw.transport.link import LinkSettings
from tests.support.processes import mcgw

DOCS = Path(__file__).parents[2] / "docs"
POLICY = (DOCS / "policy.md").read_text()


def test_every_key_of_the_gateway_is_documented():
    text = POLICY + (DOCS / "configuration.md").read_text()
    classes = [each for each in (vars(schema) | vars(rules)).values() if isinstance(each, type)]
    models = [each for each in classes if issubclass(each, BaseModel) and each is not BaseModel]
    assert {LinkSettings, InsideSettings, rules.Terms} <= set(models)
    for model in (*models, Expectation):
        for key in model.model_fields:
            assert re.search(rf"[`.\[]{key}[`.\]]|\b{key} =", text), key


def test_the_architecture_names_every_package_and_only_files_that_exist():
    text, package = (DOCS / "architecture.md").read_text(), DOCS.parent / "gateway/mcgw"
    packages = {path.parent.name for path in package.glob("*/__init__.py")}
    assert set(re.findall(r"^  (\w+)/ ", text, re.M)) == packages
    paths = re.findall(r"`([\w.]+/[\w./-]*\w)`", text)
    assert "border/policy/field_allowlist.py" in paths
    assert [p for p in paths if not ((package / p).exists() or (DOCS.parent / p).exists())] == []


async def test_the_policy_examples_pass_the_check_and_explain_as_shown(unstarted):
    rig, blocks = unstarted, re.findall(r"```toml\n(.*?)```", POLICY, re.S)
    examples = [tomllib.loads(block) for block in blocks]
    (mapping,) = (each["partners"]["mapping"] for each in examples if "partners" in each)
    (rig.folder / "expected.toml").write_text(next(b for b in blocks if "[[expect]]" in b))
    (rig.folder / "ids.csv").write_text("internal,external\n")
    rig.area()
    rig.config["domains"].append("crews.fire.internal")
    rig.config["expectations"] = "expected.toml"
    names = {"name": "ambulance", "domains": "ambulance.example", "san": "dns:ambulance.example"}
    rig.partners["ambulance"] = rig.partners["rail"] | names
    rig.partners["rail"]["mapping"] = mapping
    rig.save(*(rule for each in examples for rule in each.get("rules", ())))

    checked = mcgw("check", cwd=rig.folder)
    assert (checked.returncode, "1 of 1 hold" in checked.stdout) == (0, True), checked
    command, shown = re.search(r"\$ mcgw (explain .*?)\n(.*?)```", POLICY, re.S).groups()
    assert mcgw(*command.split(), cwd=rig.folder).stdout == shown
