"""A TLS handshake of our own, since gRPC neither shows a server's certificate nor says why a
connection failed."""

import base64
import http.client
import socket
import ssl
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from cryptography import x509

from mcgw.model.errors import printable
from mcgw.pki.tls import CLIENT_AUTH, SERVER_AUTH, CertificateError, check_fit, expiry_of
from mcgw.transport.link import Route

_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\0\0\0\4\0\0\0\0\0"
_CURES = {
    "mismatch": "set the server name to a DNS name in it",
    "expired": "its owner must renew it",
    "not yet valid": "check the clocks",
    "purpose": "it needs the extended key usage serverAuth",
}


@dataclass(frozen=True)
class Probe:
    #: What is wrong and what to do, for a person. Empty if the handshake worked.
    problem: str = ""
    #: The server's certificate and its issuers, if it got that far.
    chain: tuple[x509.Certificate, ...] = ()
    #: The server's certificate is on one of our CRLs.
    revoked: bool = False

    @property
    def certificate(self) -> x509.Certificate | None:
        return self.chain[0] if self.chain else None

    @property
    def valid_until(self) -> float:
        """When the first of the chain expires, in Unix seconds."""
        return expiry_of(self.chain) if self.chain else float("inf")


def probe(route: Route, address: str, timeout: float = 3.0) -> Probe:
    """Blocks for up to a few times `timeout`; from a loop, run it in a thread."""
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    name = route.server_name or host
    try:
        check_fit(route.credentials.chain[0], CLIENT_AUTH, time.time())
        plain = _connect(host, int(port), route.proxy, timeout)
    except CertificateError as error:
        return Probe(f"our side: {error}")
    except OSError as error:
        way = f"{address} through the proxy" if route.proxy else address
        return Probe(f"cannot connect to {way}: {printable(error.strerror or str(error))}")
    except (ValueError, http.client.HTTPException) as error:
        return Probe(f"cannot connect to {address}: {printable(str(error))}")
    chain: tuple[x509.Certificate, ...] = ()
    try:
        with plain, _context(route).wrap_socket(plain, server_hostname=name) as secured:
            chain = _chain(secured)
            if why := _revocation(route, chain):
                return Probe(f"{address}: {why}", chain, revoked=True)
            # Under TLS 1.3 a server judges our certificate only after the handshake.
            secured.sendall(_HTTP2_PREFACE)
            if secured.recv(1):
                return Probe("", chain)
    except ssl.SSLCertVerificationError as error:
        why = printable(error.verify_message.rstrip("."))
        cure = next((text for sign, text in _CURES.items() if sign in why), "check the CA file")
        return Probe(f"{address} has a certificate that we refuse ({why}): {cure}")
    except TimeoutError:
        return Probe(f"{address} accepts the connection but does not answer", chain)
    except (OSError, ValueError) as error:
        if not chain:
            return Probe(f"{address} does not complete a TLS handshake: {printable(str(error))}")
    issuer = printable(route.credentials.chain[-1].issuer.rfc4514_string())
    return Probe(f"{address} refuses our certificate: does it trust our CA, {issuer}?", chain)


def _connect(host: str, port: int, proxy: str | None, timeout: float) -> socket.socket:
    if not proxy:
        return socket.create_connection((host, port), timeout)
    url = urlsplit(proxy)
    headers = {}
    if url.username:
        secret = unquote(f"{url.username}:{url.password or ''}").encode()
        headers["Proxy-Authorization"] = f"Basic {base64.b64encode(secret).decode()}"
    tunnel = http.client.HTTPConnection(url.hostname or "", url.port, timeout)
    tunnel.set_tunnel(host, port, headers)
    tunnel.connect()
    return tunnel.sock


def _chain(secured: ssl.SSLSocket) -> tuple[x509.Certificate, ...]:
    # Public from Python 3.13 on, in another form; the method beneath is the same since 3.10.
    chain = secured._sslobj.get_verified_chain()  # type: ignore[attr-defined]
    return tuple(x509.load_pem_x509_certificate(each.public_bytes().encode()) for each in chain)


def _revocation(route: Route, chain: tuple[x509.Certificate, ...]) -> str:
    try:
        route.trust.verify(chain, SERVER_AUTH, time.time())
    except CertificateError as error:
        # In all else the handshake is the judge, as it is for gRPC.
        return str(error) if error.reason == "CERTIFICATE_REVOKED" else ""
    return ""


def _context(route: Route) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.hostname_checks_common_name = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # as gRPC does
    context.set_alpn_protocols(["h2"])
    context.load_verify_locations(cadata=route.trust.roots_pem.decode())
    with tempfile.TemporaryDirectory() as private:  # ssl reads keys from files alone
        path = Path(private, "credentials.pem")
        path.write_bytes(route.credentials.chain_pem + route.credentials.key_pem)
        context.load_cert_chain(path)
    return context
