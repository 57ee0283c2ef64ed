"""The configuration file and the token file."""

from pathlib import Path

import pytest

from mcgw.console.config import ConsoleConfig
from mcgw.console.token import load_token
from mcgw.formats.config import load_config
from mcgw.model.errors import BadFileError

SAMPLE = Path(__file__).parent / "samples" / "console-v1.toml"


def load_with(tmp_path, old, new):
    text = SAMPLE.read_text(encoding="utf-8")
    assert old in text
    (tmp_path / "console.toml").write_text(text.replace(old, new), encoding="utf-8")
    return load_config(tmp_path / "console.toml", ConsoleConfig)


def test_version_1_opens_and_has_every_key():
    config = load_config(SAMPLE, ConsoleConfig)
    assert config.model_fields_set == set(ConsoleConfig.model_fields)
    assert config.token_file == SAMPLE.with_name("console.token")
    assert config.partner_units.targets.groups == ["sip:track-crews@rail.example"]
    assert config.requesters == {"rail": ("sip:control@rail.example",)}
    assert config.tiles.origin == "https://tiles.example"


@pytest.mark.parametrize("address", ["localhost:1", "127.0.0.2:1", "[::1]:1"])
def test_it_may_listen_on_loopback(tmp_path, address):
    assert load_with(tmp_path, "127.0.0.1:7403", address).listen == address


@pytest.mark.parametrize("address", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "localhost.example:1"])
def test_it_may_listen_nowhere_else(tmp_path, address):
    with pytest.raises(BadFileError, match=r"listen: .* must be on loopback"):
        load_with(tmp_path, "127.0.0.1:7403", address)


@pytest.mark.parametrize(
    "url",
    [
        "https://{s}.tiles.example/{z}/{x}/{y}.png",
        "https://tiles.example; script-src */{z}/{x}/{y}",
        "https://tiles.example/map.png",
        "file:///tiles/{z}/{x}/{y}.png",
    ],
)
def test_a_tile_url_names_one_host_and_a_tile(tmp_path, url):
    with pytest.raises(BadFileError, match=r"tiles\.url: must name one host"):
        load_with(tmp_path, "https://tiles.example/{z}/{x}/{y}.png", url)


def test_without_a_file_each_start_has_a_new_token():
    assert load_token(None) != load_token(None)


def test_the_token_file_is_made_once_and_for_its_owner_alone(tmp_path):
    path = tmp_path / "token"
    assert load_token(path) == load_token(path) == path.read_text().strip()
    assert path.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_may_be_saved_by_any_editor(tmp_path, encoding):
    (tmp_path / "token").write_text(f"{'a' * 22}\r\n", encoding=encoding)
    assert load_token(tmp_path / "token") == "a" * 22


@pytest.mark.parametrize("text", ["", "secret", "a long token but with spaces"])
def test_a_weak_token_is_refused(tmp_path, text):
    (tmp_path / "token").write_text(text)
    with pytest.raises(BadFileError, match="delete it to get a new token"):
        load_token(tmp_path / "token")


def test_a_token_file_that_cannot_be_made_is_named(tmp_path):
    with pytest.raises(BadFileError, match="absent/token: cannot be written"):
        load_token(tmp_path / "absent" / "token")
