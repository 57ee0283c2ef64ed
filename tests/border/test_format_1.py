"""What was stored in format 1 opens whole. The files in format_1 are never to be changed."""

import base64
import json
import shutil
import time
from pathlib import Path

import pytest

from mcgw.audit.chain import Reading
from mcgw.audit.search import who_saw
from mcgw.audit.writer import AuditLog
from mcgw.border.config.keys import Keys
from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.config.suspensions import read_suspensions
from mcgw.border.ops.policy_tests import differences, read_expectations
from mcgw.model.errors import BadFileError
from tests.border.rig import DISPATCH, U1
from tests.support.pki import Pki

# No secrets: each is just a run of numbers.
KEYS = Keys(bytes(range(32)), bytes(range(32, 64)), (bytes(range(64)),))


@pytest.fixture
def stored(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "fire")
    pki = Pki(tmp_path / "pki", "fire")
    own = pki.role("gateway")
    for source, name in ((pki.ca, "ca.crt"), (own.cert, "gateway.crt"), (own.key, "gateway.key")):
        shutil.copy(source, folder / name)
    audit, tokens, pseudonyms = (
        base64.b64encode(key).decode() for key in (KEYS.audit, KEYS.tokens, *KEYS.pseudonyms)
    )
    keys = {"version": 1, "audit": audit, "tokens": tokens, "pseudonyms": [pseudonyms]}
    (folder / "keys.json").write_text(json.dumps(keys))
    return folder


def test_the_configuration_and_the_keys(stored):
    state = load_snapshot(stored / "gateway.toml", time.time())
    assert state.keys == KEYS
    assert state.rules.grants["the incident"].describe() == [
        "from 2026-12-21T06:00:00.000Z",
        "until 2026-12-21T21:00:00.000Z",
        "only within incident.geojson",
        "only in an emergency",
        "coarsened to 1000 m",
        "no UE label",
        "one position in 30s",
        "history of the last 2h",
        "may configure routine_triggers for up to 15m, periods from 30s, periods up to 5m, "
        "distances from 100 m",
    ]
    (expected,) = read_expectations(state.config.expectations)
    assert not list(differences(state, expected, 0))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("gateway.toml", "version = 1", "version = 2"), ("keys.json", ": 1,", ": 2,")],
)
def test_a_newer_version_is_refused(stored, name, old, new):
    (stored / name).write_text((stored / name).read_text().replace(old, new))
    with pytest.raises(BadFileError, match="upgrade mcgw"):
        load_snapshot(stored / "gateway.toml", time.time())


def test_the_audit_log_verifies_answers_and_goes_on(stored):
    AuditLog(stored / "audit", KEYS.audit, 1024).close()
    log = AuditLog(stored / "audit", KEYS.audit, 1024)
    log.write("started", {})
    log.close()
    reading = Reading(stored / "audit", KEYS.audit)
    (viewer,) = who_saw(reading.records(), U1)
    assert (viewer.requester, viewer.reports, viewer.rules) == (DISPATCH, 1, ["share"])
    assert (reading.count, reading.faults, reading.notes) == (11, [], [])
    assert read_suspensions(stored / "audit") == {"rail"}
