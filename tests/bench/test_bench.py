"""The benchmark's keys and its checks of delivery. Nothing here looks at speed."""

import importlib
import json
import pstats
import subprocess
import sys

import pytest

from mcgw import v1
from tests.support.tools import ROOT, need_tool

pytestmark = pytest.mark.timeout(600)

BENCH = ROOT / "tools" / "bench"
RATIOS = {
    "stream_vs_bare",
    "stream_vs_envoy_single",
    "stream_vs_envoy_batched",
    "request_vs_bare",
    "terms_vs_plain",
    "tenfold_growth",
}


def bench(*arguments, **scale):
    need_tool("envoy")
    sizes = [f"--set={name}={value}" for name, value in scale.items()]
    command = [sys.executable, BENCH, "--json", *arguments, *sizes]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.tooling
def test_the_quick_run_gives_the_six_ratios():
    found = bench("--quick", users=200, batch=50, notifications=200, singles=20, calls=10)
    assert all(found[key] > 0 for key in RATIOS)
    # Nine rounds of five busy streams, less the two users outside the area; single messages; three
    # kinds of call.
    assert found["cpu"]["reports_checked"] == 9 * (5 * 200 - 2 + 20 + 3 * 10)


@pytest.mark.tooling
def test_the_chain_and_both_stores_deliver_everything():
    found = bench("chain", "store", fleet=500, rate=500, seconds=2, steps=0, stored=1000)
    steady = found["chain"]["steady"]
    assert (steady["routine"]["delivered"], steady["emergency"]["delivered"]) == (998, 2)
    for part in (found["chain"], found["store"]["sqlite"], found["store"]["postgresql"]):
        assert part["users_checked_on_disk"] == 200


@pytest.mark.tooling
def test_thin_streams_and_a_reload_deliver_everything_and_can_be_profiled(tmp_path):
    scale = {"fleet": 500, "subscriptions": 100, "thin_notifications": 600, "table": 1000}
    found = bench("subscriptions", "reload", "--profile", tmp_path, **scale)
    assert (found["subscriptions"]["open"], found["subscriptions"]["reports_checked"]) == (100, 600)
    assert found["reload"]["reports_checked"] > 0
    profile = pstats.Stats(str(tmp_path / "subscriptions.gateway.prof")).get_stats_profile()
    assert "disclose" in profile.func_profiles and "load_state" not in profile.func_profiles


@pytest.fixture
def fleet(monkeypatch):
    monkeypatch.syspath_prepend(BENCH)
    return importlib.import_module("fleet")


FAULTS = {
    "lost": lambda reports: reports.pop(),
    "repeated": lambda reports: reports.append(reports[0]),
    "not mapped": lambda reports: setattr(reports[0], "user", "sip:s0-u0@fire.internal"),
    "mapped to another": lambda reports: setattr(reports[0], "user", reports[1].user),
    "not withheld": lambda reports: setattr(reports[0].locations[0], "altitude_metres", 1),
    "moved": lambda reports: setattr(reports[0].locations[0].point, "latitude", 1),
}


@pytest.mark.parametrize("spoil", FAULTS.values(), ids=FAULTS)
def test_a_wrong_delivery_is_noticed(fleet, spoil):
    users = fleet.Fleet(3, 100)
    view = fleet.View(users.external, fleet.reduced)

    def delivered():
        reports = v1.SubscribeResponse().reports
        for user in range(3):
            report = users.add_report(reports, user)
            report.user = users.external[user]
            report.locations[0].ClearField("ecgi")
            report.locations[0].ClearField("altitude_metres")
        return reports

    assert view.check_all(range(3), delivered()) == 3
    spoil(reports := delivered())
    with pytest.raises(fleet.WrongDelivery):
        view.check_all(range(3), reports)


def test_an_exact_position_does_not_pass_for_a_coarse_one(fleet):
    assert not fleet.coarsened(fleet.sample(0), fleet.sample(0))


def test_the_policy_has_as_many_rules_as_is_said(fleet):
    assert [len(list(fleet.Fleet(10, count).rules())) for count in (100, 1000)] == [100, 1000]
