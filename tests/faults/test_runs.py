"""Short fault runs. How quickly the product recovers is the tool's to judge, and not asserted."""

import json
import subprocess
import sys

import pytest

from tests.support.postgres import Postgres
from tests.support.tools import ROOT

pytestmark = [pytest.mark.tooling, pytest.mark.timeout(600)]


def faults(*arguments):
    command = [sys.executable, ROOT / "tools" / "faults", "--json", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as tool:
        try:
            result = json.loads(tool.communicate()[0])
        finally:
            tool.terminate()
    assert tool.returncode == (0 if result["passed"] else 1)
    return result


@pytest.mark.parametrize(("store", "kinds"), [("sqlite", 11), ("postgres", 12)])
def test_one_fault_of_each_kind_loses_nothing(store, kinds):
    if store == "postgres":
        Postgres()  # skips if it is not installed
    result = faults("--store", store, "--faults", kinds, "--rate", 100)
    assert (result["stuck"], result["examples"], result["crashes"]) == ("", [], {})
    assert result["broken_audit_logs"] == []
    assert len(result["faults"]) == kinds
    assert result["emergencies"] > 0
    told = {name for name, each in result["subscribers"].items() if each["starts_and_ends"]}
    assert told == {"dispatch", "coarse", "local", "slow"}
    assert result["subscribers"]["dispatch"]["interruptions"] > 0


def test_the_checker_fails_when_replay_is_off():
    result = faults("--no-replay", "--only", "kill, timed", "--faults", 1)
    assert (result["passed"], result["stuck"]) == (False, "")
    # The LMS owns up to each gap, so no loss is silent.
    assert set(result["findings"]) == {
        "emergency lost",
        "start of an emergency not told",
        "end of an emergency not told",
        "gap within the replay window",
    }


def test_churn_leaves_every_process_at_its_baseline():
    result = faults("--churn", 500)
    assert len(result["after"]) == 4
    assert (result["grown"], result["crashes"]) == ([], {})
