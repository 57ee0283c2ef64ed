import re
import shutil
import stat
import time
from datetime import timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding

from mcgw.pki.issuing import Authority, key_pem, subject
from mcgw.pki.peers import Members
from mcgw.pki.tls import CertificateError, Credentials, Trust, read_certificates, to_pem

DAY = timedelta(days=1)


@pytest.fixture(autouse=True)
def ca(run):
    run("certs ca fire")


def identify(stem):
    """As a listener of the system would."""
    chain = Credentials.load(Path(f"certs/{stem}.crt"), Path(f"certs/{stem}.key")).chain
    trust = Trust.load(Path("certs/ca.crt"), [Path("certs/ca.crl")])
    return Members(trust, {}).identify(chain, time.time())


@pytest.mark.parametrize(
    ("role", "names", "stem", "usages"),
    [
        ("gateway", "Gateway.Fire.example 10.0.0.1", "gateway", {"serverAuth", "clientAuth"}),
        ("lms", "lms.fire.example", "lms", {"serverAuth", "clientAuth"}),
        ("server", "", "server", {"clientAuth"}),
        ("operator", "", "operator", {"clientAuth"}),
        ("client", "SIP:u1@Fire.Internal", "client-u1", {"clientAuth"}),
    ],
)
def test_each_role_is_known_by_a_listener(run, role, names, stem, usages):
    (facts,) = run(f"certs issue {role} {names} --json").json
    assert (facts["roles"], facts["key"], set(facts["usages"])) == ([role], "P-256", usages)
    peer = identify(stem)
    assert peer.role == role
    assert peer.users == (("sip:u1@fire.internal",) if role == "client" else ())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("issue client", "needs the ID of a user"),
        ("issue gateway 10.0.0.1", "needs a DNS name"),
        ("issue server sip:u1@fire.internal", "no user"),
        ("issue gateway '*.fire.example'", "is not a host name"),
        ("issue server --out ../server", "plain file name"),
        ("issue server --out CA --force", "not the CA's"),
        ("issue server --lifetime 30", "unit"),
        ("issue server --dir elsewhere", "there is no CA here"),
        ("revoke", "--serial"),
        ("revoke --serial xyz", "hexadecimal"),
        ("revoke certs/ca.crt", "is a CA"),
        ("inspect certs/ca.key", "is a private key"),
        ("inspect absent.crt", "absent.crt: cannot be read"),
    ],
)
def test_bad_usage_names_its_cause_and_writes_nothing(run, snapshot, line, cause):
    before = snapshot()
    assert cause in run(f"certs {line}", 2).err
    assert snapshot() == before


@pytest.mark.parametrize("line", ["ca fire", "issue server", "csr server"])
def test_a_key_is_private_and_replaced_only_by_force(run, snapshot, line):
    run("certs issue server")
    key = Path("certs/ca.key" if line.startswith("ca") else "certs/server.key")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    before = snapshot()
    assert "exists already" in run(f"certs {line}", 1).err
    assert snapshot() == before
    key.chmod(0o644)
    run(f"certs {line} --force")
    assert key.read_bytes() != before[key.resolve()]
    assert stat.S_IMODE(key.stat().st_mode) == 0o600


def test_revocations_add_up_and_outlast_a_new_list(run):
    stems = ("first", "second", "third")
    serials = [run(f"certs issue server --out {stem} --json").json[0]["serial"] for stem in stems]
    run("certs revoke certs/first.crt")
    run(f"certs revoke --serial 0x{serials[1].upper()}")
    (crl,) = run("certs crl --json").json
    assert (set(crl["revoked"]), crl["number"]) == (set(serials[:2]), 4)
    for stem in stems[:2]:
        with pytest.raises(CertificateError, match="revoked"):
            identify(stem)
    assert identify("third").role == "server"


def test_another_systems_certificate_cannot_be_revoked_or_renewed(run):
    run("certs ca rail --dir rail")
    run("certs issue server --dir rail")
    for verb in ("revoke", "renew"):
        assert "was not issued by a CA in" in run(f"certs {verb} rail/server.crt", 2).err


def test_renewing_keeps_keys_and_names_and_revives_nothing_revoked(run):
    (old,) = run("certs issue gateway gw.fire.example ::1 --lifetime 1d --json").json
    run("certs issue server")
    run("certs revoke certs/server.crt")
    (new,) = run("certs renew --json").json
    assert (new["sans"], new["usages"]) == (old["sans"], old["usages"])
    assert new["not_after"] > old["not_after"]
    assert identify("gateway").role == "gateway"
    assert "is revoked" in run("certs renew certs/server.crt", 1).err


def test_a_certificate_does_not_outlive_its_ca(run):
    (authority,) = run("certs ca fire --force --lifetime 2d --json").json
    assert run("certs issue server --json").json[0]["not_after"] <= authority["not_after"]


def test_a_request_gets_the_role_that_the_signer_gives(run):
    run("certs csr operator desk.fire.example --out desk")
    (facts,) = run("certs sign certs/desk.csr server --out desk --json").json
    assert facts["sans"] == ["dns:desk.fire.example"]
    assert identify("desk").role == "server"


def test_a_request_for_a_key_that_grpc_cannot_use_is_refused(run):
    draft = x509.CertificateSigningRequestBuilder().subject_name(subject("desk"))
    request = draft.sign(ed25519.Ed25519PrivateKey.generate(), None)
    Path("desk.csr").write_bytes(request.public_bytes(Encoding.DER))
    assert "cannot use this Ed25519 key" in run("certs sign desk.csr server", 2).err


def test_a_rotation_never_leaves_a_member_outside(run):
    run("certs issue server")
    run("certs issue operator")
    run("certs rotate-ca")
    run("certs revoke certs/operator.crt")
    with pytest.raises(CertificateError, match="revoked"):
        identify("operator")
    assert identify("server").role == "server"
    assert "would stop working" in run("certs retire-ca", 1).err
    run("certs renew")
    run("certs retire-ca")
    assert identify("server").role == "server"
    assert len(read_certificates(Path("certs/ca.crt"))) == 1
    assert not list(Path("certs").glob("ca-*.key"))


def test_an_agencys_intermediate_can_issue_and_revoke(run):
    root = Authority.create("agency root", 900 * DAY)
    middle = Authority.create("agency issuing CA", 400 * DAY, root)
    Path("certs/ca.crt").write_bytes(to_pem([root.certificate, middle.certificate]))
    Path("certs/ca.key").write_bytes(key_pem(middle.key))
    run("certs crl")
    chain = run("certs issue server --json").json
    assert [each["subject"] for each in chain] == ["CN=server", "CN=agency issuing CA"]
    assert identify("server").role == "server"
    run("certs revoke certs/server.crt")
    with pytest.raises(CertificateError, match="revoked"):
        identify("server")


@pytest.mark.parametrize("name", ["server.crt", "ca.crl", "desk.csr"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_inspect_reads_files_as_windows_saves_them(run, name, encoding):
    run("certs issue server")
    run("certs csr server --out desk")
    path = Path("certs", name)
    clean = run(f"certs inspect {path} --json").json
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert run(f"certs inspect {path} --json").json == clean


def test_a_subject_cannot_write_to_the_terminal(run):
    authority = Authority.create("red \x1b[31m CA", DAY)
    Path("odd.crt").write_bytes(to_pem([authority.certificate]))
    assert r"red \x1b[31m CA" in run("certs inspect odd.crt").out


def test_the_commands_of_the_profile_page_run(run):
    shutil.rmtree("certs")
    page = (Path(__file__).resolve().parents[3] / "certs" / "README.md").read_text()
    for line in re.findall("^mcgw (certs [^#\n]*)", page, re.MULTILINE):
        run(line)
    assert [identify(stem).role for stem in ("gateway", "desk")] == ["gateway", "server"]
    with pytest.raises(CertificateError):
        identify("client-u1001")
