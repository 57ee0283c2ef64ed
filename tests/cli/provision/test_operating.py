"""How the operator's commands find a system's files, and what they say of the wrong one."""

import shutil
from pathlib import Path

import pytest

from mcgw.border.config.keys import Keys
from tests.border import test_format_1 as stored
from tests.border.rig import U1


@pytest.fixture(autouse=True)
def fire(run):
    run("init fire")


def test_a_folder_stands_for_the_commands_own_file_in_it(run):
    assert run("check -c fire").out.startswith("fire/gateway.toml: 0 partners")
    assert "lms.db: there is no such store" in run("store move -c fire --to postgres://x", 2).err
    Path("fire/client.toml").unlink()
    assert "fire/client.toml: cannot be read" in run("locate -c fire sip:a@fire.example", 2).err


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("check -c fire/lms.toml", "is an LMS's configuration: name a gateway's configuration"),
        ("lms -c fire/gateway.toml", "is a gateway's configuration: name an LMS's configuration"),
        ("locate sip:a@b.example -c fire/console.toml", "is a console's configuration: name a cl"),
        ("status -c fire/client.toml", "is a client's configuration: name another file"),
        ("partner add -c fire fire/gateway.toml", "is a gateway's configuration: name a partner"),
        ("serve -c fire/fire.partner.toml", "is a partner file: name a gateway's"),
    ],
)
def test_the_wrong_file_is_told_in_one_line(run, line, said):
    (error,) = run(line, 2).err.splitlines()
    assert said in error


def test_a_stray_table_does_not_make_it_the_wrong_file(run):
    with Path("fire/gateway.toml").open("a") as file:
        file.write("[store]\n")
    assert "store: is not a known key" in run("check -c fire", 2).err


def test_keys_are_those_that_the_configuration_names(run):
    config, named = Path("fire/gateway.toml"), Path("fire/secrets.json")
    config.write_text(config.read_text().replace("keys.json", named.name))
    run("keys create -c fire")
    run("keys rotate -c fire")
    assert len(Keys.load(named).pseudonyms) == 2
    assert len(Keys.load(Path("fire/keys.json")).pseudonyms) == 1


@pytest.fixture
def audit():
    """A log of one call, and a copy of it with a record changed."""
    stored.KEYS.save(Path("fire/keys.json"))
    for folder in ("fire/audit", "changed"):
        shutil.copytree(Path(stored.__file__).with_name("format_1") / "audit", folder)
    log = Path("changed/audit-000001.jsonl")
    log.write_text(log.read_text().replace("dispatch", "somebody", 1))


def test_who_saw_takes_how_long_ago(run, audit):
    line = f"audit who-saw -c fire {U1} --json"
    assert run(f"{line} --since 10000d").json["viewers"]
    assert not run(f"{line} --until 10000d").json["viewers"]
    assert "later than" in run(f"{line} --since 1h --until 2h", 2).err


def test_verify_says_which_replicas_log_is_broken(run, audit):
    lines = run("audit verify -c fire --dir fire/audit --dir changed", 1).out.splitlines()
    assert [line.rpartition(", ")[2] for line in lines[::2]] == ["chain intact", "BROKEN"]


def test_check_takes_how_long_certificates_must_last(run):
    run("check -c fire --valid-for 300d")
    assert "border.cert: expires at" in run("check -c fire --valid-for 400d", 1).out


def test_explain_shows_a_rule_that_shares_members(run):
    run("init police")
    run("partner add police/police.partner.toml -c fire")
    run("partner share police sip:chief@fire.example -c fire")
    with Path("fire/gateway.toml").open("a") as file:
        file.write(
            '[[rules]]\nname = "crew"\neffect = "allow"\ndirection = "inbound"\n'
            'partners = "police"\nrequesters = "*"\n'
            'actions = "request"\ntargets = "sip:crew@*"\nkinds = "group"\nmembers = true\n'
        )
    asking = "explain -c fire --partner police --as sip:dispatch@police.example"
    assert "rule crew: with the members" in run(f"{asking} --group sip:crew@fire.example").out
    told = run(f"{asking} sip:engine-1@fire.example").out
    assert "denied" in told and "as a member, while in an alias or group of rule crew" in told
