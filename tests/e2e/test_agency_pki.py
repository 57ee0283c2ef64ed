"""certs/README.md's "An agency's own PKI", with openssl as the agency."""

import shlex
import subprocess

import pytest

from tests.support.federation import free_ports_from
from tests.support.processes import MCGW, eventually, mcgw
from tests.support.tools import need_tool

ROLES = ("gateway", "lms", "server", "operator")


@pytest.mark.tooling
@pytest.mark.timeout(400)
async def test_a_system_under_an_intermediate_with_no_role_uris_serves_a_partner(tmp_path):
    def run(line):
        program, *words = shlex.split(line)
        if program == "openssl":
            subprocess.run([need_tool(program), *words], cwd=tmp_path, check=True)
        else:
            ran = mcgw(*words, cwd=tmp_path)
            assert ran.returncode == 0, ran

    first, certs = free_ports_from(8), tmp_path / "fire" / "certs"
    run(f"mcgw init fire --address localhost:{first}")
    run(f"mcgw init police --address localhost:{first + 4}")
    for path in certs.iterdir():
        path.unlink()
    new_ca = "openssl req -x509 -newkey rsa:2048 -nodes -days 90"
    run(f"{new_ca} -subj /CN=root -keyout root.key -out fire/certs/ca.crt")
    under_root = "-CA fire/certs/ca.crt -CAkey root.key"
    run(f"{new_ca} -subj /CN=issuing -keyout issuing.key -out issuing.crt {under_root}")
    for role in ROLES:
        run(f"mcgw certs csr {role} {role}.fire.example --dir fire/certs")
        (tmp_path / "names").write_text(f"subjectAltName=DNS:{role}.fire.example,DNS:localhost")
        run(
            f"openssl x509 -req -in fire/certs/{role}.csr -CA issuing.crt -CAkey issuing.key "
            "-days 60 -extfile names -out leaf.crt"
        )
        chain = [(tmp_path / name).read_text() for name in ("leaf.crt", "issuing.crt")]
        (certs / f"{role}.crt").write_text("".join(chain))
    roles = "".join(f'{role} = "dns:{role}.fire.example"\n' for role in ROLES)
    for path in (tmp_path / "fire" / name for name in ("gateway.toml", "lms.toml")):
        text = path.read_text().replace('crls = ["certs/ca.crl"]\n', f"[inside.roles]\n{roles}")
        path.write_text(text)
    run("mcgw partner export -c fire/gateway.toml")
    run("mcgw partner add -c police/gateway.toml fire/fire.partner.toml")
    run("mcgw partner add -c fire/gateway.toml police/police.partner.toml")
    run("mcgw partner share -c fire/gateway.toml police sip:crew@fire.example")
    run("mcgw partner ask -c police/gateway.toml fire")

    def empty_group_is_answered():
        assert up.poll() is None
        asked = ("locate", "-c", "police/client.toml", "--group", "sip:crew@fire.example")
        return mcgw(*asked, cwd=tmp_path).returncode == 0

    with subprocess.Popen(
        [*MCGW, "up", "fire", "police"], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as up:
        try:
            assert "fire is up" in up.stderr.readline()
            await eventually(empty_group_is_answered, 60)
            run("mcgw check -c fire/gateway.toml --links")
            run("mcgw partner suspend -c fire/gateway.toml police")
            assert not empty_group_is_answered()
            run("mcgw partner resume -c fire/gateway.toml police")
            assert empty_group_is_answered()
        finally:
            up.terminate()
