"""docs/partner-guide.md, followed to the letter, with the Go LMS as the partner's server."""

import asyncio
import json
import re
import socket
import tomllib
from contextlib import ExitStack
from xml.etree import ElementTree

import pytest

from mcgw import v1
from mcgw.client import CallError, Client
from tests.interop.manual import bash, sections, shows, started
from tests.support.processes import eventually
from tests.support.tools import ROOT, need_tool

GUIDE = sections("partner-guide.md")
RAISED = re.compile(r'(?:CallError|__init__)\(\s*"([A-Z_]+)",\s*"([A-Z_]+)"')
FURTHER = ["last_known", "leases", "cancel_other", "server_requester"]
MEDIC, CHIEF = "sip:medic-1@ambulance.example", "sip:chief@tester.example"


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


def caller(checkout, listener, system, role):
    """A holder of one of the guide's certificates, at the gateway's "border" or at the "lms"."""
    settings = tomllib.loads((checkout / "ambulance/gateway.toml").read_text())
    address = settings["border"]["listen"] if listener == "border" else settings["lms"]["addresses"]
    pair = checkout / system / "certs" / role
    ca = checkout / "ambulance/certs/ca.crt"
    return Client(address, ca=ca, cert=pair.with_suffix(".crt"), key=pair.with_suffix(".key"))


@pytest.mark.tooling
@pytest.mark.timeout(900)
def test_the_go_lms_behind_our_gateway_passes_the_harness(follow, checkout):
    (harness,) = GUIDE["Run the harness"]
    follow(harness.script)
    core = passed(checkout / "report.xml")
    listed = json.loads(follow("mcgw conformance --list --core --json"))["cases"]
    assert core > {case["name"] for case in listed if not case["needs"]} != set()
    assert (checkout / "report.html").is_file()

    settings = checkout / "conformance.toml"
    claims = settings.read_text().replace("features = []", f"features = {FURTHER}")
    settings.write_text(f'{claims}supervisor = "{CHIEF}"\n')
    follow(
        f"mcgw partner share tester '*' --action cancel_other --requester {CHIEF} "
        "-c ambulance/gateway.toml\n"
        "mcgw reload -c ambulance/gateway.toml\n"
        "mcgw conformance --junit further.xml"
    )
    assert passed(checkout / "further.xml") > core


@pytest.mark.tooling
@pytest.mark.timeout(900)
async def test_what_the_go_lms_lacks_is_said_plainly(follow, checkout):
    follow("mcgw partner share tester '*' --action history -c ambulance/gateway.toml")
    follow("mcgw reload -c ambulance/gateway.toml")
    async with caller(checkout, "border", "tester", "gateway") as partner:
        assert (await partner.history_status(MEDIC)).outcome.result == v1.RESULT_UNSUPPORTED

        async with partner.subscribe(MEDIC, keep=True) as first:
            await anext(message async for message in first if message.reports)
        token = first.resume_token
        async with partner.subscribe(MEDIC, subscription_id=first.id, resume_token=token) as again:
            async with asyncio.timeout(60):
                (gap,) = await anext(message.gaps async for message in again if message.gaps)
        assert (gap.user, gap.reason) == (MEDIC, v1.GAP_REASON_REPLAY_WINDOW)


@pytest.mark.tooling
@pytest.mark.timeout(900)
async def test_the_go_lms_lets_in_the_gateway_alone(follow, checkout):
    async with caller(checkout, "lms", "ambulance", "gateway") as gateway:
        assert [report.user for report in (await gateway.locate(MEDIC)).reports] == [MEDIC]
    for other in (("ambulance", "server"), ("tester", "gateway")):
        async with caller(checkout, "lms", *other) as stranger:
            with pytest.raises(CallError):
                await stranger.locate(MEDIC)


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
    files = [*package.glob("border/**/*.py"), *package.glob("lms/**/*.py")]
    files += [package / "transport/listener.py", package / "pki/peers.py"]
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
