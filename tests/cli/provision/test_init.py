import stat
import time
from pathlib import Path

import pytest

from mcgw.border.config.snapshot import load_snapshot
from mcgw.client.settings import load_settings
from mcgw.console.config import ConsoleConfig
from mcgw.formats.config import load_config
from mcgw.lms.config import LmsConfig


def test_every_file_loads_and_points_at_the_others_after_a_move(run):
    run("init fire --internal-domain Fire.Internal --address gw.fire.example:9000")
    folder = Path("fire").rename("moved")
    gateway = load_snapshot(folder / "gateway.toml", time.time()).config
    lms = load_config(folder / "lms.toml", LmsConfig)
    console = load_config(folder / "console.toml", ConsoleConfig)
    lms.inside.load(time.time())
    assert gateway.domains == lms.domains == ("fire.internal",)
    assert (gateway.partners, gateway.rules) == ((), ())
    assert (gateway.border.listen, gateway.inside.listen, lms.inside.listen, console.listen) == (
        "0.0.0.0:9000",
        "127.0.0.1:9001",
        "127.0.0.1:9002",
        "127.0.0.1:9003",
    )
    assert lms.gateway.addresses == console.gateway.addresses == ("localhost:9001",)
    client = load_settings(folder / "client.toml").route()
    assert tuple(client.addresses) == gateway.lms.addresses == ("localhost:9002",)


def test_a_new_system_passes_check_and_listens_on_loopback_alone(run):
    run("init fire")
    assert run("check -c fire/gateway.toml --json").json["ok"]
    assert load_snapshot(Path("fire/gateway.toml"), time.time()).config.border.listen.startswith(
        "127."
    )


def test_secrets_are_private_and_none_is_in_the_partner_file(run):
    run("init fire --internal-domain fire.internal")
    secrets = [*Path("fire").rglob("*.key"), Path("fire/keys.json")]
    assert [stat.S_IMODE(path.stat().st_mode) for path in secrets] == [0o600] * 6
    public = Path("fire/fire.partner.toml").read_text()
    assert "PRIVATE" not in public and "fire.internal" not in public
    assert "fire.internal" not in run("certs inspect fire/certs/gateway.crt").out


def test_nothing_is_overwritten(run, snapshot):
    run("certs ca old --dir fire/certs")
    before = snapshot()
    assert "exists already" in run("init fire", 1).err
    assert snapshot() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("'Fire Brigade'", "give --name"),
        ("fire --address 0.0.0.0:7400", "no address that a partner can dial"),
        ("fire --address localhost:65535", "needs a port from"),
        ("fire --address localhost", "needs a host and a port"),
        ("fire --domain 'a b'", "no valid domain"),
    ],
)
def test_bad_usage_names_its_cause_and_writes_nothing(run, snapshot, line, cause):
    assert cause in run(f"init {line}", 2).err
    assert not snapshot()
