import pytest

from mcgw.formats.config import load_config
from mcgw.model.errors import BadFileError
from mcgw.model.settings import FilePath, Seconds, Section


class Entry(Section):
    name: str
    period: Seconds = 1.0


class Settings(Section):
    keys: FilePath
    entries: tuple[Entry, ...] = ()


GOOD = '# Köln\nkeys = "k.json"\n[[entries]]\nname = "a"\nperiod = "1.5m"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_reads_the_same_however_it_was_saved(saved, encoding, ending):
    path = saved(GOOD.replace("\n", ending), encoding)
    settings = load_config(path, Settings)
    assert settings.keys == path.parent / "k.json"
    assert [(entry.name, entry.period) for entry in settings.entries] == [("a", 90)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "keys: is missing"),
        (GOOD + "peroid = 1", r"entries\[a\].peroid: is not a known key: did you mean period"),
        (GOOD.replace('"1.5m"', "90"), r"entries\[a\].period: needs a number and a unit"),
        ("version = 2\n" + GOOD, "newer than this mcgw reads"),
        ("keys = \n", "is not valid TOML.*line 1"),
        ('keys =\xa0"k"\n', "replace the no-break"),
        ("keys = \u201ck\u201d\n", "use plain quotes"),
        ('keys = "C:\\Users\\k"\n', "in single quotes"),
        (GOOD.replace("k.json", "köln").encode("cp1252"), "is not UTF-8"),
    ],
)
def test_an_error_names_the_key_and_the_cure(saved, content, message):
    with pytest.raises(BadFileError, match=message):
        load_config(saved(content), Settings)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(BadFileError, match=r"none\.toml: cannot be read: No such file"):
        load_config(tmp_path / "none.toml", Settings)
