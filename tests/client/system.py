"""One real LMS with simulated radios, and commands run against it."""

import contextlib
import io
import json
import subprocess
import sys
import time
from dataclasses import dataclass
from unittest import mock

import pytest

from mcgw.cli.main import main
from tests.support.pki import Pki
from tests.support.processes import MCGW, free_port

ENGINE_1, ENGINE_2 = "sip:engine-1@fire.example", "sip:engine-2@fire.example"
SHY, CHIEF, TRAINEE = (f"sip:{name}@fire.example" for name in ("shy", "chief", "trainee"))
ALIAS, GROUP = "sip:incident-commander@fire.example", "sip:crew@fire.example"

LMS = """
system = "fire"
domains = ["fire.example"]
users = ["sip:chief@fire.example", "sip:trainee@fire.example"]
inside = {{ listen = "{address}", cert = "{lms.cert}", key = "{lms.key}", ca = "{ca}" }}

[[rules]]
name = "all but the trainee"
effect = "allow"
direction = "local"
actions = ["*"]
targets = ["*"]

[[rules]]
name = "the trainee"
effect = "deny"
direction = "local"
requesters = ["sip:trainee@fire.example"]
actions = ["*"]
targets = ["*"]
"""
CLIENT = 'addresses = "{address}"\ncert = "{server.cert}"\nkey = "{server.key}"\nca = "{ca}"\n'
RADIOS = f"""
[[radios]]
user = "{ENGINE_1}"
ue_label = "=Engine <1>"
interval = "100ms"
aliases = "{ALIAS}"
groups = "{GROUP}"

[[radios]]
user = "{ENGINE_2}"
route = [{{ latitude = -33.5, longitude = -70.25 }}]
groups = "{GROUP}"

[[radios]]
user = "{SHY}"
refuse = true
"""


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]


class System(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.pki = folder, Pki(folder / "certs", "fire")
        self.address = f"127.0.0.1:{free_port()}"
        issued = {role: self.pki.role(role) for role in ("lms", "server")}
        for name, text in (("lms", LMS), ("client", CLIENT)):
            filled = text.format(address=self.address, ca=self.pki.ca, **issued)
            (folder / f"{name}.toml").write_text(filled)

    def start(self, *arguments, **options):
        """A command in a process of its own, which ends with the system at the latest."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        child = subprocess.Popen([*MCGW, *map(str, arguments)], cwd=self.folder, **options)
        self.enter_context(child)
        self.callback(child.kill)
        return child

    def start_lms(self):
        log = self.folder / "lms.log"
        with log.open("w") as file:
            self.lms = self.start("lms", "-c", "lms.toml", stdout=file, stderr=file)
        while '"ready"' not in log.read_text():
            assert self.lms.poll() is None, log.read_text()
            time.sleep(0.02)

    def simulate(self, *arguments):
        """Returns once the radios are registered."""
        child = self.start("simulate", "--json", "--wait", "2m", *arguments)
        for line in child.stdout:
            if json.loads(line)["event"] == "ready":
                return child
        raise AssertionError(child.stderr.read())

    def run(self, *arguments):
        """A command in this process, which spares the start of an interpreter."""
        out, err, status = io.StringIO(), io.StringIO(), 0
        with (
            mock.patch.object(sys, "argv", ["mcgw", *map(str, arguments)]),
            contextlib.chdir(self.folder),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            try:
                main()
            except SystemExit as end:
                status = end.code
        return Ran(status, out.getvalue(), err.getvalue())

    def until(self, condition, *arguments):
        """Runs a command again and again until its result satisfies the condition."""
        deadline = time.monotonic() + 60
        while not condition(ran := self.run(*arguments)):
            assert time.monotonic() < deadline, ran
            time.sleep(0.05)
        return ran


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    with System(tmp_path_factory.mktemp("fire")) as system:
        system.start_lms()
        yield system


@pytest.fixture(scope="module")
def fire(system):
    """The system, with the radios of RADIOS."""
    (system.folder / "radios.toml").write_text(RADIOS)
    system.simulate("--scenario", "radios.toml")
    return system
