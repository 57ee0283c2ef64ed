"""A configuration that was written for an earlier mcgw keeps its meaning."""

from pathlib import Path

import pytest

from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig
from mcgw.model.errors import BadFileError

SAMPLE = Path(__file__).with_name("lms-v1.toml")


def test_version_1_opens() -> None:
    config = load_config(SAMPLE, LmsConfig)
    assert (config.store.path.name, config.store.retention) == ("positions.db", 172_800)
    assert (config.subscriptions.replay_window, config.radios.max_clock_skew) == (180, 0.5)
    moved, left = config.reporting_for("sip:engine-1@fire.internal").routine_triggers.triggers
    assert (moved.distance_metres, left.area.arc.radius_metres) == (100, 1000)
    usual = config.reporting_for("sip:dispatch@fire.internal")
    assert usual.emergency_triggers.triggers[1].period.seconds == 2
    assert config.rules[0].covers_caller("local", "", "sip:dispatch@fire.internal", "subscribe")


def test_a_newer_version_is_refused(tmp_path: Path) -> None:
    path = tmp_path / "lms.toml"
    path.write_text(SAMPLE.read_text().replace("version = 1", "version = 2"))
    with pytest.raises(BadFileError, match="upgrade mcgw"):
        load_config(path, LmsConfig)
