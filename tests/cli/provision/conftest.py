import json
import shlex
import sys
from dataclasses import dataclass

import pytest

from mcgw.cli.main import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process and an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MCGW_DEBUG", "1")

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["mcgw", *shlex.split(line)])
        with pytest.raises(SystemExit) as ending:
            main()
        result = Result(int(ending.value.code or 0), *capsys.readouterr())
        assert result.status == status, result
        return result

    return run


@pytest.fixture
def snapshot(tmp_path):
    """Every file of the folder, with its content."""
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
