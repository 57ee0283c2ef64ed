import time
from datetime import timedelta
from pathlib import Path

import pytest

from mcgw.border.config.snapshot import load_snapshot
from mcgw.border.policy.authorizer import Authorizer
from mcgw.cli.provision.inspection import read_request
from mcgw.cli.provision.partner_file import PartnerFile
from mcgw.model.flows import USER
from mcgw.pki.issuing import Authority
from mcgw.pki.tls import CertificateError, read_certificates, to_pem

CONFIG, THEIRS = Path("fire/gateway.toml"), Path("police/police.partner.toml")
FIRE, POLICE = f"-c {CONFIG}", "-c police/gateway.toml"
ADD = f"partner add {FIRE} {THEIRS}"
DISPATCH = "sip:dispatch@police.example"
SAMPLE = Path(__file__).with_name("version-1.partner.toml")


@pytest.fixture(autouse=True)
def fingerprint(run):
    run("init fire --internal-domain fire.internal")
    return run("init police --address localhost:7500 --json").json["fingerprint"]


def state():
    return load_snapshot(CONFIG, time.time())


def verdict(target, requester=DISPATCH, action="request", inbound=True, later=0):
    now = state()
    judge = Authorizer(now, inbound, now.partners["police"], requester, action, time.time() + later)
    return judge.named((USER, target))


def at_the_border(cert="police/certs/gateway.crt"):
    return state().partner_authenticator.identify(read_certificates(Path(cert)), time.time()).name


def test_adding_shows_the_fingerprint_and_shares_nothing(run, fingerprint):
    assert fingerprint in run(ADD).out
    assert at_the_border() == "police"
    assert not verdict("sip:u1@fire.example").grants
    assert not verdict(DISPATCH, "sip:u1@fire.internal", inbound=False).grants
    assert state().partners["police"].ids.to_external("sip:u1@fire.internal").endswith(".example")


def test_a_file_changed_on_the_way_fails_its_fingerprint(run, snapshot, fingerprint):
    text = THEIRS.read_text()
    for old, new in (
        ('["police.example"]', '["police.example", "rail.example"]'),
        ("localhost:7500", "localhost:7600"),
        ("dns:gateway.", "dns:server."),
        ('ca = """\n', f'ca = """\n{Path("fire/certs/ca.crt").read_text()}'),
    ):
        THEIRS.write_text(text.replace(old, new))
        before = snapshot()
        assert "not the one given" in run(f"{ADD} --fingerprint {fingerprint}", 1).err
        assert snapshot() == before
    THEIRS.write_text(text)
    run(f"{ADD} --fingerprint '{fingerprint.upper().replace('-', ' ')}'")
    assert "not a whole fingerprint" in run(f"{ADD} --fingerprint {fingerprint[:8]}", 2).err


def test_a_known_partner_changes_only_with_a_fingerprint_and_keeps_its_terms(run):
    run(ADD)
    run(f"partner share {FIRE} police sip:u1@fire.internal --known-as sip:engine-1@fire.example")
    run("certs rotate-ca --dir police/certs")
    run("certs renew --dir police/certs")
    new = run(f"partner export {POLICE} --address localhost:7600 --json").json["fingerprint"]
    refusal = run(ADD, 1).err
    assert "--fingerprint" in refusal and new not in refusal
    with pytest.raises(CertificateError):
        at_the_border()
    assert run(f"{ADD} --fingerprint {new} --json").json["updated"]
    assert at_the_border() == "police"
    assert state().config.partners[0].addresses == ("localhost:7600",)
    assert verdict("sip:engine-1@fire.example").grants


def test_a_revocation_travels_in_the_file_and_an_old_file_cannot_undo_it(run, fingerprint):
    run(ADD)
    old = THEIRS.read_text()
    stolen = Path("police/certs/gateway.crt").rename("stolen.crt")
    run(f"certs revoke {stolen} --dir police/certs")
    run("certs issue gateway localhost gateway.police.example --force --dir police/certs")
    assert run(f"partner export {POLICE} --json").json["fingerprint"] == fingerprint
    for text in (THEIRS.read_text(), old):
        THEIRS.write_text(text)
        run(ADD)
        with pytest.raises(CertificateError, match="revoked"):
            at_the_border(stolen)
        assert at_the_border() == "police"


def test_an_update_keeps_a_crl_that_the_operator_fetches(run):
    run(ADD)
    CONFIG.write_text(CONFIG.read_text().replace('["partners/police.crl"]', '"../fetched.crl"'))
    Path("fetched.crl").write_bytes(Path("police/certs/ca.crl").read_bytes())
    run(ADD)
    assert [path.name for path in state().config.partners[0].crls] == ["fetched.crl", "police.crl"]


def test_a_border_certificate_from_the_agencys_own_pki(run):
    year = timedelta(days=365)
    root = Authority.create("agency root", year)
    middle = Authority.create("agency issuing CA", year, root)
    run("certs csr gateway border.police.example --out border --dir police/certs")
    key = read_request(Path("police/certs/border.csr")).public_key()
    leaf = middle.issue("border", key, ["dns:border.police.example"], [], year)
    Path("police/certs/border.crt").write_bytes(to_pem([leaf, middle.certificate]))
    Path("root.crt").write_bytes(to_pem([root.certificate]))
    config = Path("police/gateway.toml")
    config.write_text(config.read_text().replace("certs/gateway.", "certs/border.", 2))
    assert "name its CA with --ca" in run(f"partner export {POLICE}", 2).err
    exported = run(f"partner export {POLICE} --ca root.crt --json").json
    assert exported["san"] == "dns:border.police.example"
    run(ADD)
    assert at_the_border("police/certs/border.crt") == "police"


def test_a_partner_that_claims_what_another_has_leaves_no_trace(run, snapshot):
    run(ADD)
    before = snapshot()
    assert "as police has" in run(f"{ADD} --name other", 1).err
    assert "is unchanged" in run(f"partner add {FIRE} fire/fire.partner.toml", 1).err
    assert snapshot() == before


def test_with_no_export_to_go_by_no_mapping_is_guessed(run):
    Path("fire/fire.partner.toml").unlink()
    assert "no names for our users" in run(ADD).err
    assert "has no name for" in run(f"partner share {FIRE} police sip:u1@fire.internal", 1).err
    assert "give --domain and --address" in run(f"partner export {FIRE}", 2).err


def test_share_gives_just_what_it_says(run):
    run(ADD)
    line = (
        f"partner share {FIRE} police sip:u1@fire.internal --known-as sip:engine-1@fire.example "
        f"--requester {DISPATCH} --precision 1km --until 2999-01-01T00:00Z --json"
    )
    assert run(line).json["known_as"] == {"sip:u1@fire.internal": "sip:engine-1@fire.example"}
    run(line)
    (rule,) = state().config.rules
    assert rule.terms.precision == 1000
    assert verdict("sip:engine-1@fire.example").grants
    for refused in (
        verdict("sip:u1@fire.example"),
        verdict("sip:u2@fire.example"),
        verdict("sip:engine-1@fire.example", "sip:trainee@police.example"),
        verdict("sip:engine-1@fire.example", action="history"),
        verdict("sip:engine-1@fire.example", later=1000 * 366 * 86_400),
    ):
        assert not refused.grants


def test_share_takes_a_length_and_a_list_of_actions(run):
    run(ADD)
    run(f"partner share {FIRE} police sip:u1@fire.internal --for 2d --action request,history")
    assert verdict("sip:u1@fire.example", action="history", later=86_400).grants
    assert not verdict("sip:u1@fire.example", action="subscribe").grants
    assert not verdict("sip:u1@fire.example", later=3 * 86_400).grants


@pytest.mark.parametrize("limit", ["--precision 1km", "--for 1h"])
def test_share_does_not_pretend_to_narrow_an_earlier_rule(run, snapshot, limit):
    share = f"partner share {FIRE} police"
    run(ADD)
    run(f"{share} 'sip:u1*@fire.internal'")
    before = snapshot()
    assert "would never apply" in run(f"{share} sip:u1@fire.internal {limit}", 1).err
    assert snapshot() == before
    assert "comes first" not in run(f"{share} sip:u2@fire.internal {limit}").err
    partly = run(f"{share} sip:u1@fire.internal sip:u3@fire.internal {limit}")
    assert '"shared with police" comes first' in partly.err


def test_ask_lets_out_just_the_named_requester(run):
    run(ADD)
    run(f"partner ask {FIRE} police --requester sip:u1@fire.internal")
    assert verdict(DISPATCH, "sip:u1@fire.internal", inbound=False).grants
    assert not verdict(DISPATCH, "sip:u2@fire.internal", inbound=False).grants
    assert not verdict("sip:u1@fire.example").grants


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("share rail sip:u1@fire.internal", 2, "has no partner rail (it has police)"),
        ("share police sip:u1@fire.example", 1, "none of our internal domains"),
        ("share police '*' --requester sip:a@rail.example", 1, "none of police's domains"),
        ("share police '*' --known-as sip:a@fire.example", 2, "names one ID"),
        (
            "share police sip:u1@fire.internal --known-as sip:a@police.example",
            1,
            "partner's domain",
        ),
        ("share police '*' --until 2001-01-01T00:00Z", 2, "in the past"),
        ("share police '*' --until 2999-01-01T00:00Z --for 1h", 2, "not both"),
        ("share police '*' --for 0", 2, "at least 1s"),
        ("share police '*' --action request,watch", 2, "'watch' is not one of"),
        ("share police '*' --precision 0", 1, "precision"),
        ("share police engine-1", 2, "sip:name@domain"),
        ("ask police sip:a@rail.example", 1, "none of police's domains"),
    ],
)
def test_a_rule_that_cannot_be_meant_is_not_written(run, snapshot, line, status, cause):
    run(ADD)
    before = snapshot()
    assert cause in run(f"partner {line} {FIRE}", status).err
    assert snapshot() == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_edits_keep_the_operators_comments_and_line_ends(run, encoding):
    run("init rail --address localhost:7600")
    run(ADD)
    run(f"partner ask {FIRE} police")
    run(f"partner add {FIRE} rail/rail.partner.toml")
    text = CONFIG.read_text().replace("\n[[rules]]", "\n# agreed in Zürich\n[[rules]]")
    CONFIG.write_text(text, encoding=encoding, newline="\r\n")
    run(f"partner share {FIRE} police sip:u1@fire.internal --known-as sip:e1@fire.example")
    after = CONFIG.read_bytes().decode()
    assert after.count("\n") == after.count("\r\n")
    (changed,) = [
        old for old, new in zip(text.splitlines(), after.splitlines(), strict=False) if old != new
    ]
    assert changed.startswith("mapping") and "# agreed in Zürich\r\n[[rules]]" in after
    assert verdict("sip:e1@fire.example").grants
    assert not state().config.partners[1].mapping.pairs


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "upgrade mcgw"),
        ('name = "police"', 'name = "../police"', "name"),
        ("CERTIFICATE-----\nMII", "CERTIFICATE-----\n", "is damaged"),
        ("san = ", "mapping = {}\nsan = ", "mapping: is not a known key"),
    ],
)
def test_a_bad_partner_file_is_named(run, snapshot, old, new, cause):
    THEIRS.write_text(THEIRS.read_text().replace(old, new))
    before = snapshot()
    error = run(ADD, 2).err
    assert str(THEIRS) in error and cause in error
    assert snapshot() == before


def test_a_partner_file_pasted_from_a_mail_has_the_same_fingerprint(fingerprint):
    pasted = "".join(f"  {line} \n\n" for line in THEIRS.read_text().splitlines())
    THEIRS.write_text(pasted, encoding="utf-16", newline="\r\n")
    assert PartnerFile.read(THEIRS).fingerprint == fingerprint


def test_version_1_of_the_partner_file_keeps_its_fingerprint(run):
    added = run(f"partner add {FIRE} {SAMPLE} --json").json
    assert (added["name"], added["domains"]) == ("coastguard", ["coastguard.example"])
    assert (
        added["fingerprint"]
        == "5fbcf854-8cbea1dc-0eb9787b-18d058ad-87dc4f7a-c97aa825-74ee4271-c94f9000"
    )
