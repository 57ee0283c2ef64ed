"""Real grpcurl and buf against the demo, with no .proto file at hand."""

import re

import pytest

from mcgw.transport.reflection import commented_files
from tests.interop.manual import bash, sections, shows
from tests.support.tools import need_tool

RECIPES = sections("grpcurl.md")
(SETTING_UP,) = RECIPES.pop("Setting up")
COMMON = {
    "grpc.health.v1.Health",
    "grpc.reflection.v1.ServerReflection",
    "grpc.reflection.v1alpha.ServerReflection",
    "mcgw.v1.LocationService",
}
WITHIN = ["mcgw.v1.AdminService", "mcgw.v1.DeviceService", "mcgw.v1.DirectoryService"]


@pytest.fixture
def shell(demo):
    """Runs commands as a reader would who has followed "Setting up"."""
    for program in ("grpcurl", "buf", "jq"):
        need_tool(program)
    return lambda script: bash(SETTING_UP.script + script, demo.folder)


def test_there_is_a_recipe_for_every_rpc():
    scripts = "".join(step.script for steps in RECIPES.values() for step in steps)
    assert set(re.findall(r"mcgw\.v1\.(\w+/\w+)", scripts)) == {
        f"{service.name}/{method.name}"
        for file in commented_files().values()
        for service in file.service
        for method in service.method
    }


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ('{"a": 1}', '{\n  "a": 1\n}\n', True),
        ('{"a": 1}', '{"a": 1} and more', False),
        ("a ... c ... e", "a b c d e", True),
        ("a ... d ... b ...", "a b c d e", False),
        ("b ...", "a b", False),
        ("... a", "a b", False),
        ("a ... a", "a", False),
        ("", "anything", False),
    ],
)
def test_how_answers_are_compared(shown, printed, same):
    assert shows(shown, printed) == same


@pytest.mark.tooling
@pytest.mark.parametrize("heading", RECIPES)
def test_recipe(shell, heading):
    for step in RECIPES[heading]:
        status, printed = shell(step.script)
        assert shows(step.shown, printed), f"{step.script}\nprinted:\n{printed}"
        assert (status != 0) == ("ERROR:" in step.shown)


@pytest.mark.tooling
@pytest.mark.parametrize(
    ("listener", "further"),
    [
        ('"${partner[@]}" $FIRE_BORDER', []),
        ('"${operator[@]}" $FIRE_INSIDE', WITHIN[:1]),
        ('"${fire[@]}" $FIRE_LMS', WITHIN[1:]),
    ],
    ids=["border", "inside", "lms"],
)
def test_each_listener_lists_its_own_services(shell, listener, further):
    _, printed = shell(f"grpcurl {listener} list")
    assert set(printed.split()) == COMMON.union(further)


@pytest.mark.tooling
@pytest.mark.parametrize("symbol", [*WITHIN, "mcgw.v1.LinkStatus", "mcgw.v1.AttachRequest"])
def test_the_border_describes_nothing_from_inside(shell, symbol):
    status, printed = shell(f'grpcurl "${{partner[@]}}" $FIRE_BORDER describe {symbol}')
    assert status != 0
    assert "Symbol not found" in printed


@pytest.mark.tooling
@pytest.mark.parametrize("method", ["AdminService/GetStatus", "DirectoryService/ListUsers"])
def test_the_border_serves_nothing_from_inside_to_one_who_has_the_protos(shell, method):
    _, printed = shell(
        "mcgw protos protos > /dev/null\n"
        f'grpcurl "${{partner[@]}}" -protoset protos/mcgw.binpb $FIRE_BORDER mcgw.v1.{method}'
    )
    assert "Code: Unimplemented" in printed


@pytest.mark.tooling
def test_describe_shows_the_comment_of_each_rpc(shell):
    _, printed = shell('grpcurl "${partner[@]}" $FIRE_BORDER describe mcgw.v1.LocationService')
    assert "// The location flows of 3GPP TS 23.280" in printed
    assert (
        len(re.findall(r"^ *// .*\n *rpc ", printed, re.MULTILINE)) == printed.count(" rpc ") == 9
    )


@pytest.mark.tooling
def test_without_a_certificate_there_is_no_reflection(shell):
    status, printed = shell(
        "grpcurl -connect-timeout 5 -cacert fire/certs/ca.crt $FIRE_BORDER list"
    )
    assert status != 0
    assert printed.startswith("Failed to ") and "mcgw.v1" not in printed


@pytest.mark.tooling
def test_buf_curl_names_the_bad_field(shell):
    status, printed = shell(
        "buf curl --protocol grpc --cacert fire/certs/ca.crt --cert police/certs/gateway.crt "
        "--key police/certs/gateway.key https://$FIRE_BORDER/mcgw.v1.LocationService/Subscribe"
    )
    assert status != 0
    assert shows('{"code": "invalid_argument", "message": "targets: needs ...}', printed), printed


@pytest.mark.tooling
def test_the_commands_that_the_demo_prints_work_when_pasted(demo, tmp_path):
    need_tool("grpcurl")
    commands = [line for line in demo.output.splitlines() if line.startswith("grpcurl ")]
    results = [bash(command, tmp_path) for command in commands]
    assert [status for status, _ in results] == [0] * len(commands), results
    printed = "".join(text for _, text in results)
    for wanted in ("grpc.health.v1.Health", "// Asks where users are now", '"latitude":'):
        assert wanted in printed
