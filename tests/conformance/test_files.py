"""The harness's files, and the names that are kept for good."""

import ast
import re
from pathlib import Path

import pytest

import mcgw.conformance
from mcgw.conformance.cases import EXTENSION, select
from mcgw.conformance.config import EndpointConfig, PartnerConfig
from mcgw.conformance.partner.judging import CLIENT_CASES
from mcgw.conformance.suites import CASES
from mcgw.formats.config import load_config
from mcgw.model.errors import BadFileError

SAMPLES = Path(__file__).with_name("samples")
EVERY = [*CASES, *CLIENT_CASES]


def test_the_version_1_files_open():
    endpoint = load_config(SAMPLES / "endpoint-v1.toml", EndpointConfig)
    assert (endpoint.patience, endpoint.ca) == (30, SAMPLES / "fire-ca.crt")
    assert {"border", "replay", "cast.no_fix", "refused.expired"} <= endpoint.offers()
    assert not {"lms", "history", "refused.revoked"} & endpoint.offers()
    partner = load_config(SAMPLES / "partner-v1.toml", PartnerConfig)
    assert (partner.domain, partner.duration) == ("partner.example", 120)


def test_words_may_be_in_any_letter_case(tmp_path):
    text = (SAMPLES / "endpoint-v1.toml").read_text()
    path = tmp_path / "conformance.toml"
    path.write_text(text.replace('"border"', '"LMS"').replace('"groups"', '"Groups "'), "utf-16")
    assert {"lms", "groups"} <= load_config(path, EndpointConfig).offers()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "newer than this mcgw reads"),
        ('"leases", ', "", "replay needs the feature leases"),
        ('"leases"', '"leases", "trigger"', "trigger never crosses a border"),
        ('"leases"', '"lease"', "features.*should be 'aliases'"),
        ("spare = ", "# ", "configure needs cast.spare"),
        ("no_fix", "nofix", "did you mean no_fix"),
        ("engine-3", "engine-1", "sip:engine-1@fire.example has two parts"),
        (', "sip:engine-2@fire.example"', "", "moving needs exactly two"),
        ('members = ["sip:engine-1', 'members = ["sip:engine-3', "only users of moving"),
        ('"fire.internal"', '""', "secrets"),
        ('"30s"', "30", "patience.*a number and a unit"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, old, new, cause):
    path = tmp_path / "conformance.toml"
    path.write_text((SAMPLES / "endpoint-v1.toml").read_text().replace(old, new))
    with pytest.raises(BadFileError, match=cause):
        load_config(path, EndpointConfig)


def test_no_name_is_lost_and_none_comes_twice():
    names = [case.name for case in EVERY]
    assert len(set(names)) == len(names)
    assert set((SAMPLES / "names-v1.txt").read_text().split()) <= set(names)


def test_every_case_has_a_plain_name_a_clause_and_a_summary():
    for case in EVERY:
        assert re.fullmatch("[a-z-]+(/[a-z-]+)+", case.name)
        assert re.fullmatch(rf"10\.9(\.\d+)+|{EXTENSION}", case.clause), case.name
        assert case.summary.endswith("."), case.name


def test_every_information_flow_has_a_case():
    # 10.9.2.1 to .21. The radio's own leg of each is DeviceService, which no partner serves.
    assert {f"10.9.2.{number}" for number in range(1, 22)} <= {case.clause for case in CASES}


def test_globs_select_in_the_usual_order_and_once():
    chosen = select(CASES, ["cancel/tw?ce", "CANCEL/ends-*", "cancel/twice"])
    assert [case.name for case in chosen] == ["cancel/ends-the-stream", "cancel/twice"]
    with pytest.raises(ValueError, match="'cancel' matches no case"):
        select(CASES, ["request/*", "cancel"])


def test_the_harness_knows_neither_the_gateway_nor_the_lms_nor_the_client():
    imported = {
        node.module.split(".")[1]
        for path in Path(mcgw.conformance.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mcgw.")
    }
    assert imported == {"conformance", "model", "pki", "transport"}
