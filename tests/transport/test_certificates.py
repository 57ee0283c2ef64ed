import asyncio
import json
import os
import socket
import ssl
import subprocess
import sys
import time
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from mcgw.model.errors import BadFileError, CallError
from mcgw.model.flows import CANCEL_SUBSCRIPTION
from mcgw.pki.issuing import Authority, key_pem, new_key
from mcgw.pki.peers import Members, Partners
from mcgw.pki.tls import (
    CLIENT_AUTH,
    SERVER_AUTH,
    CertificateError,
    Credentials,
    Trust,
    to_pem,
)
from mcgw.transport.link import Route
from mcgw.transport.probe import probe
from tests.support.peers import Feed, answers, ask, failure_of
from tests.support.pki import DAY, Issued, Pki
from tests.support.processes import eventually
from tests.support.tools import need_tool

POLICE, RAIL = "dns:gateway.police.example", "dns:gateway.rail.example"


async def refusal(link):
    with pytest.raises(CallError) as caught:
        await ask(link)
    return caught.value


async def probed(route):
    return await asyncio.to_thread(probe, route, route.addresses[0], 20)


def bundle(path, *pkis):
    path.write_bytes(b"".join(pki.ca.read_bytes() for pki in pkis))
    return path


def with_key(pki, key):
    issued = pki.role("server")
    sans, usages = ["dns:localhost", "uri:urn:mcgw:role:server"], [CLIENT_AUTH, SERVER_AUTH]
    certificate = pki.authority.issue("odd", key.public_key(), sans, usages, DAY)
    issued.cert.write_bytes(to_pem([certificate]))
    issued.key.write_bytes(key_pem(key))
    return issued


@pytest.fixture
async def border(net):
    police, rail = Pki(net.folder, "police"), Pki(net.folder, "rail")
    door = Partners({"police": (POLICE, police.trust), "rail": (RAIL, rail.trust)}, b"")
    return await net.listen(door=door), police, rail


async def test_one_partners_ca_cannot_vouch_for_another(net, border, logged):
    listener, police, rail = border
    assert await ask(net.link(listener, issued=police.issue(POLICE))) == "police"
    error = await refusal(net.link(listener, issued=rail.issue(POLICE)))
    assert (error.code, error.reason) == ("UNAUTHENTICATED", "CERTIFICATE_REFUSED")
    assert "police" not in error.message
    assert "claiming to be police" in logged("certificate refused")[0]["why"]


async def test_a_link_trusts_only_its_own_peers_ca(net):
    impostor = await net.listen(issued=Pki(net.folder, "rail").role("lms"))
    assert (await refusal(net.link(impostor))).code == "UNAVAILABLE"
    assert "check the CA file" in (await probed(net.route(impostor))).problem


async def test_a_partner_is_one_san_of_one_type(net, border):
    listener, police, _ = border
    for issued in (
        police.issue(name="gateway.police.example"),
        police.issue("uri:gateway.police.example"),
        police.issue("dns:*.police.example"),
        police.issue(POLICE, RAIL),
    ):
        assert (await refusal(net.link(listener, issued=issued))).code == "UNAUTHENTICATED"
    assert await ask(net.link(listener, issued=police.issue("dns:GATEWAY.police.example")))


def test_a_member_has_exactly_one_role(tmp_path):
    pki = Pki(tmp_path, "fire")
    members = Members(pki.trust, {"operator": ["dns:desk.example"]})

    def identify(*sans):
        return members.identify([pki.issue(*sans).certificate], time.time())

    assert identify("dns:desk.example").role == "operator"
    assert identify("uri:SIP:ann@FIRE.example").users == ("sip:ann@fire.example",)
    with pytest.raises(CertificateError, match="several roles"):
        identify("dns:desk.example", "uri:urn:mcgw:role:lms")
    with pytest.raises(CertificateError, match="no user and no role"):
        identify("dns:other.example")


async def test_a_caller_without_a_certificate_gets_nowhere(net):
    feed = Feed()
    listener = await net.listen(feed)
    anonymous = grpc.ssl_channel_credentials(net.pki.trust.roots_pem)
    async with grpc.aio.secure_channel(listener.address, anonymous) as channel:
        with pytest.raises(grpc.aio.AioRpcError) as caught:
            await channel.unary_unary(CANCEL_SUBSCRIPTION.path)(b"", timeout=20)
    assert caught.value.code() is grpc.StatusCode.UNAVAILABLE
    assert not feed.calls


def test_a_ca_file_must_hold_cas(tmp_path):
    (tmp_path / "empty.crt").touch()
    with pytest.raises(BadFileError, match="holds no certificate"):
        Trust.load(tmp_path / "empty.crt")
    with pytest.raises(BadFileError, match="is not a CA"):
        Trust.load(Pki(tmp_path, "fire").role("lms").cert)


def test_a_leaf_cannot_issue(tmp_path):
    pki, key = Pki(tmp_path, "fire"), new_key()
    leaf = pki.authority.issue("radio", key.public_key(), ["dns:a.example"], [], DAY)
    forged = Authority(leaf, key).issue("x", new_key().public_key(), [POLICE], [], DAY)
    with pytest.raises(CertificateError, match="does not verify"):
        pki.trust.verify([forged, leaf], CLIENT_AUTH, time.time())


@pytest.mark.parametrize("trusted", ["root", "root and intermediate", "intermediate"])
async def test_an_agencys_pki_with_intermediates(net, trusted):
    issuing = Pki(net.folder, "fire", parent=net.pki)
    pkis = [pki for word, pki in (("root", net.pki), ("intermediate", issuing)) if word in trusted]
    trust = Trust.load(bundle(net.folder / "cas.crt", *pkis))
    listener = await net.listen(issued=issuing.role("lms"), door=Members(trust, {}))
    route = Route([listener.address], issuing.role("server").credentials, trust, "localhost")
    assert await ask(net.link(route=route)) == "CN=server"
    assert (await probed(route)).problem == ""


async def test_a_root_can_revoke_an_intermediate(net):
    issuing = Pki(net.folder, "fire", parent=net.pki)
    crl = net.pki.revoke(issuing.authority.certificate)
    for cas in (net.pki.ca, bundle(net.folder / "cas.crt", net.pki, issuing)):
        trust = Trust.load(cas, [crl])
        listener = await net.listen(issued=issuing.role("lms"), door=Members(trust, {}))
        error = await refusal(net.link(listener, issued=issuing.role("server")))
        assert error.reason == "CERTIFICATE_REVOKED"
        assert (await probed(replace(net.route(listener), trust=trust))).revoked


@pytest.mark.tooling
async def test_a_ca_as_plain_openssl_makes_it(net):
    def openssl(line):
        subprocess.run([need_tool("openssl"), *line.split()], cwd=net.folder, check=True)

    (net.folder / "ext").write_text("subjectAltName=DNS:localhost,URI:urn:mcgw:role:server\n")
    openssl("req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=ca")
    openssl("req -newkey rsa:2048 -nodes -keyout a.key -out a.csr -subj /CN=a")
    openssl("x509 -req -in a.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile ext -out a.crt")
    issued = Issued(net.folder / "a.crt", net.folder / "a.key", None)
    trust = Trust.load(net.folder / "ca.crt")
    listener = await net.listen(issued=issued, door=Members(trust, {}))
    route = Route([listener.address], issued.credentials, trust, "localhost")
    assert await ask(net.link(route=route)) == "CN=a"
    assert (await probed(route)).problem == ""


def test_an_extended_key_usage_binds_where_present(tmp_path):
    pki = Pki(tmp_path, "fire")
    assert pki.trust.verify([pki.role("lms", usages=()).certificate], CLIENT_AUTH, time.time())
    serving = pki.role("lms", usages=[SERVER_AUTH])
    with pytest.raises(CertificateError, match="clientAuth"):
        pki.trust.verify([serving.certificate], CLIENT_AUTH, time.time())
    with pytest.raises(BadFileError, match="clientAuth"):
        serving.credentials.check(serving.cert, [CLIENT_AUTH], time.time())


async def test_revocation_ends_just_that_callers_streams(net):
    feed, other = Feed(), net.pki.role("server")
    listener = await net.listen(feed)
    link = net.link(listener)
    doomed, spared = (
        await net.subscribe(link),
        await net.subscribe(net.link(listener, issued=other)),
    )
    trust = Trust.load(net.pki.ca, [net.pki.revoke(net.caller.certificate)])
    listener.replace(net.server.credentials, Members(trust, {}))
    feed.publish()
    with pytest.raises(CallError, match="revoked"):
        await anext(doomed)
    assert (await refusal(link)).reason == "CERTIFICATE_REVOKED"
    assert (await anext(spared)).reports


def test_a_crl_counts_only_from_the_issuer(tmp_path):
    old, new = Pki(tmp_path, "fire"), Pki(tmp_path, "fire")
    leaf = new.role("lms").certificate
    with pytest.raises(BadFileError, match="not signed by a CA"):
        Trust.load(new.ca, [old.revoke(leaf)])
    both = Trust.load(bundle(tmp_path / "cas.crt", old, new), [old.revoke(leaf)])
    assert both.verify([leaf], CLIENT_AUTH, time.time())


async def test_expiry_ends_an_open_stream(net):
    listener = await net.listen()
    lasting = await net.subscribe(net.link(listener))
    link = net.link(listener, issued=net.pki.role("server", lifetime=timedelta(seconds=3)))
    error = await failure_of(await net.subscribe(link))
    assert (error.code, error.reason) == ("UNAUTHENTICATED", "CERTIFICATE_EXPIRED")
    assert (await refusal(link)).reason == "CERTIFICATE_EXPIRED"
    assert lasting and listener.open_calls == 1


async def test_a_changed_role_ends_open_streams(net):
    issued = net.pki.issue("dns:desk.example")
    listener = await net.listen(door=Members(net.pki.trust, {"server": ["dns:desk.example"]}))
    stream = await net.subscribe(net.link(listener, issued=issued))
    demoted = Members(net.pki.trust, {"operator": ["dns:desk.example"]})
    listener.replace(net.server.credentials, demoted)
    assert (await failure_of(stream)).reason == "ROLE_CHANGED"


async def test_swapping_certificates_and_cas_on_a_live_port(net):
    feed, new = Feed(), Pki(net.folder, "fire")
    listener = await net.listen(feed)
    link = net.link(listener)
    stream = await net.subscribe(link)
    both, renewed = Trust.load(bundle(net.folder / "cas.crt", net.pki, new)), new.role("lms")
    listener.replace(renewed.credentials, Members(both, {}))
    feed.publish()
    assert (await anext(stream)).reports

    route = new.route(new.role("operator"), listener.address)
    assert (await probed(route)).certificate == renewed.certificate
    link.move(route)
    assert (await failure_of(stream)).reason == "MOVED"
    listener.replace(renewed.credentials, Members(new.trust, {}))
    assert await eventually(lambda: answers(link)) == "CN=operator"
    assert not await answers(net.link(route=replace(net.route(listener), trust=both)))


@pytest.mark.parametrize("key", [ed25519.Ed25519PrivateKey.generate(), ec.SECP521R1()], ids=type)
def test_a_key_that_grpc_cannot_use_is_named(tmp_path, key):
    key = ec.generate_private_key(key) if isinstance(key, ec.EllipticCurve) else key
    issued = with_key(Pki(tmp_path, "fire"), key)
    with pytest.raises(BadFileError, match=r"cannot use this (Ed25519|secp521r1) key"):
        Credentials.load(issued.cert, issued.key)


async def test_the_keys_that_we_accept_do_work(net):
    for key in (ec.generate_private_key(ec.SECP384R1()), rsa.generate_private_key(65537, 2048)):
        issued = with_key(net.pki, key)
        assert await ask(net.link(await net.listen(issued=issued), issued=issued)) == "CN=odd"


async def test_the_address_and_the_server_name_are_apart(net):
    listener = await net.listen(issued=net.pki.issue("dns:lms.fire.example"))
    by_address = replace(net.route(listener), server_name=None)
    assert not await answers(net.link(route=by_address))
    assert "set the server name" in (await probed(by_address)).problem
    assert await ask(net.link(route=replace(by_address, server_name="lms.fire.example")))


@pytest.mark.parametrize(
    "save",
    [
        lambda pem: pem.replace(b"\n", b"\r\n"),
        lambda pem: pem.decode().encode("utf-8-sig"),
        lambda pem: pem.decode().encode("utf-16"),
        lambda pem: b"Bag Attributes\n  friendlyName: x\n" + pem.rstrip(),
    ],
)
def test_pem_as_people_save_it(tmp_path, save):
    issued = Pki(tmp_path, "fire", parent=Pki(tmp_path, "root")).role("lms")
    clean = issued.credentials
    issued.cert.write_bytes(save(to_pem(clean.chain[::-1])))
    issued.key.write_bytes(save(clean.key_pem))
    assert issued.credentials == clean


def test_the_wrong_key_is_named(tmp_path):
    issued = Pki(tmp_path, "fire").role("lms")
    issued.key.write_bytes(key_pem(new_key()))
    with pytest.raises(BadFileError, match="is not the key of"):
        Credentials.load(issued.cert, issued.key)
    locked = serialization.BestAvailableEncryption(b"secret")
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    issued.key.write_bytes(new_key().private_bytes(*form, locked))
    with pytest.raises(BadFileError, match="passphrase"):
        Credentials.load(issued.cert, issued.key)


async def test_the_probe_explains_a_failed_handshake_to_the_caller(net):
    listener = await net.listen()
    for issued, words in (
        (Pki(net.folder, "rail").role("server"), "refuses our certificate: does it trust our CA"),
        (net.pki.role("server", lifetime=-DAY), "our side: the certificate CN=server expired"),
        (net.pki.role("server", usages=[SERVER_AUTH]), "lacks the extended key usage clientAuth"),
    ):
        assert words in (await probed(net.route(listener, issued=issued))).problem
    stale = await net.listen(issued=net.pki.role("lms", lifetime=-DAY))
    assert "must renew it" in (await probed(net.route(stale))).problem
    await stale.stop(0)
    assert "cannot connect" in (await probed(net.route(stale))).problem
    relay = await net.relay(listener)
    relay.stall()
    silent = await asyncio.to_thread(probe, net.route(relay), relay.address, 0.2)
    assert "does not answer" in silent.problem


SERVER = """
import asyncio, sys
from pathlib import Path
from mcgw.transport import handshakes
from mcgw.transport import logs
from mcgw.transport import listener
from mcgw.pki import peers
from mcgw.pki import tls

async def main(cert, key, ca):
    door = peers.Members(tls.Trust.load(ca), {})
    port = listener.Listener("127.0.0.1:0", tls.Credentials.load(cert, key), door)
    await port.start()
    logs.info("ready", address=port.address)
    await asyncio.to_thread(sys.stdin.read)
    await port.stop()

logs.configure()
handshakes.explain_failures()
asyncio.run(main(*map(Path, sys.argv[1:])))
"""


def test_a_failed_handshake_is_explained_to_the_servers_operator(tmp_path):
    pki = Pki(tmp_path, "fire")
    own = pki.role("lms")
    with subprocess.Popen(
        [sys.executable, "-c", SERVER, own.cert, own.key, pki.ca],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "GRPC_VERBOSITY": "NONE"},
    ) as server:
        host, port = json.loads(server.stderr.readline())["address"].split(":")
        for issued, words in (
            (None, "sent no certificate"),
            (pki.role("server", lifetime=-DAY), "has expired"),
            (Pki(tmp_path, "rail").role("server"), "a CA that we do not trust"),
            (pki.role("server", usages=[SERVER_AUTH]), "clientAuth"),
        ):
            context = ssl.create_default_context(cafile=pki.ca)
            if issued:
                context.load_cert_chain(issued.cert, issued.key)
            plain = socket.create_connection((host, int(port)))
            with context.wrap_socket(plain, server_hostname="localhost"):
                line = json.loads(server.stderr.readline())
            assert line["event"] == "handshake failed"
            assert words in line["why"]
    assert server.returncode == 0
