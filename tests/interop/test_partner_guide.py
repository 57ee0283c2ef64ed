"""docs/partner-guide.md, followed to the letter, with the Go LMS as the partner's server."""

import re
import socket
from contextlib import ExitStack
from xml.etree import ElementTree

import pytest

from tests.interop.manual import bash, sections, shows, started
from tests.support.processes import eventually
from tests.support.tools import ROOT, need_tool

GUIDE = sections("partner-guide.md")
RAISED = re.compile(r'(?:CallError|__init__)\(\s*"([A-Z_]+)",\s*"([A-Z_]+)"')
FURTHER = ["last_known", "leases", "cancel_other", "server_requester"]
FURTHER_CAST = """
second_requester = "sip:deputy@tester.example"
supervisor = "sip:chief@tester.example"
"""


def three_free_ports():
    """The first of three in a row, below the range from which the kernel hands ports out."""
    for first in range(27_400, 28_400, 4):
        with ExitStack() as stack:
            try:
                for port in range(first, first + 3):
                    stack.enter_context(socket.create_server(("127.0.0.1", port)))
            except OSError:
                continue
            return first
    pytest.fail("no free ports")


@pytest.fixture
def checkout(example, tmp_path):
    """A folder with what `make examples ARGS=go` leaves."""
    (tmp_path / "build/stubs").mkdir(parents=True)
    (tmp_path / "build/stubs/go").symlink_to(example("go"))
    return tmp_path


@pytest.fixture
async def follow(checkout):
    """Starts the Go LMS and its gateway. Gives a function that runs further commands."""
    first = three_free_ports()

    def on_free_ports(script):
        return re.sub(r":740(\d)\b", lambda found: f":{first + int(found[1])}", script)

    def run(script):
        status, printed = bash(on_free_ports(script), checkout)
        assert status == 0, printed
        return printed

    set_up, start = GUIDE["Put it behind a gateway"]
    run(GUIDE["Get the contract"][0].script + set_up.script)
    with started(on_free_ports(start.script) + "wait -n", checkout) as (shell, printed):
        await eventually(lambda: "link up" in printed() or shell.poll() is not None, 120)
        assert shell.poll() is None, printed()
        yield run


def passed(report):
    cases = list(ElementTree.parse(report).iter("testcase"))
    assert [case.attrib for case in cases if case.findall("failure") + case.findall("error")] == []
    return {case.get("name") for case in cases if case.find("skipped") is None}


@pytest.mark.tooling
@pytest.mark.timeout(900)
async def test_the_go_lms_behind_our_gateway_passes_the_harness(follow, checkout):
    (harness,) = GUIDE["Run the harness"]
    follow(harness.script)
    core = passed(checkout / "report.xml")
    assert len(core) >= 30
    assert (checkout / "report.html").is_file()

    settings = checkout / "conformance.toml"
    claims = settings.read_text().replace("features = []", f"features = {FURTHER}")
    settings.write_text(claims + FURTHER_CAST)
    follow(
        "mcgw partner share tester '*' --action cancel_other --requester sip:chief@tester.example -c ambulance/gateway.toml; mcgw reload -c ambulance/gateway.toml"
    )
    follow("mcgw conformance --junit further.xml")
    assert passed(checkout / "further.xml") > core


@pytest.mark.tooling
@pytest.mark.timeout(900)
def test_the_client_prints_what_the_guide_shows(checkout, demo):
    need_tool("jq")
    (checkout / "demo").symlink_to(demo.folder)
    (client,) = GUIDE["Writing a client"]
    status, printed = bash(client.script, checkout)
    assert status == 0 and shows(client.shown, printed), printed


def test_the_table_of_errors_has_each_reason_that_a_partner_can_get():
    package = ROOT / "gateway/mcgw"
    files = [*package.glob("border/*.py"), *package.glob("lms/*.py")]
    files += [package / "transport/listener.py", package / "transport/peers.py"]
    raised = {
        found
        for path in files
        for found in re.findall(RAISED, path.read_text())
        if found[0] != "FAILED_PRECONDITION"  # AdminService alone
    }
    table = (ROOT / "docs/partner-guide.md").read_text().partition("## Errors")[2]
    listed = {
        (code, reason)
        for code, reasons in re.findall(r"^\| `(\w+)` \| (.+?) \|", table, re.MULTILINE)
        for reason in re.findall(r"\w+", reasons)
    }
    assert raised >= {("PERMISSION_DENIED", "WRONG_ROLE"), ("UNAVAILABLE", "DRAINING")}
    assert raised - listed == set()
