"""A TLS handshake of our own, since gRPC neither shows a server's certificate nor says why a
connection failed."""

import socket
import ssl
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509

from mcgw.model.errors import printable
from mcgw.transport.link import Route
from mcgw.transport.tls import CLIENT_AUTH, SERVER_AUTH, CertificateError, check_fit

_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\0\0\0\4\0\0\0\0\0"


@dataclass(frozen=True)
class Probe:
    #: What is wrong and what to do, for a person. Empty if the handshake worked.
    problem: str = ""
    #: The server's certificate, if it got that far.
    certificate: x509.Certificate | None = None
    #: The server's certificate is on one of our CRLs.
    revoked: bool = False


def probe(route: Route, address: str, timeout: float = 3.0) -> Probe:
    """Blocks for up to a few times `timeout`; from a loop, run it in a thread."""
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    name = route.server_name or host
    try:
        check_fit(route.credentials.chain[0], CLIENT_AUTH, time.time())
        plain = socket.create_connection((host, int(port)), timeout)
    except CertificateError as error:
        return Probe(f"our side: {error}")
    except OSError as error:
        return Probe(f"cannot connect to {address}: {error.strerror or 'no answer'}")
    leaf = None
    try:
        with plain, _context(route).wrap_socket(plain, server_hostname=name) as secured:
            leaf = x509.load_der_x509_certificate(secured.getpeercert(binary_form=True) or b"")
            if why := _revocation(route, leaf):
                return Probe(f"{address}: {why}", leaf, revoked=True)
            # Under TLS 1.3 a server judges our certificate only after the handshake.
            secured.sendall(_HTTP2_PREFACE)
            if secured.recv(1):
                return Probe("", leaf)
    except ssl.SSLCertVerificationError as error:
        mismatch = "mismatch" in error.verify_message
        cure = "set the server name to a DNS name in it" if mismatch else "check the CA file"
        why = printable(error.verify_message.rstrip("."))
        return Probe(f"{address} has a certificate that we refuse ({why}): {cure}")
    except TimeoutError:
        return Probe(f"{address} accepts the connection but does not answer", leaf)
    except OSError as error:
        if leaf is None:
            return Probe(f"{address} does not complete a TLS handshake: {printable(str(error))}")
    issuer = printable(route.credentials.chain[-1].issuer.rfc4514_string())
    return Probe(f"{address} refuses our certificate: does it trust our CA, {issuer}?", leaf)


def _revocation(route: Route, leaf: x509.Certificate) -> str:
    try:
        route.trust.verify([leaf], SERVER_AUTH, time.time())
    except CertificateError as error:
        # Anything else is for want of intermediates that the handshake had and we cannot see.
        return str(error) if error.reason == "CERTIFICATE_REVOKED" else ""
    return ""


def _context(route: Route) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.hostname_checks_common_name = False
    context.set_alpn_protocols(["h2"])
    context.load_verify_locations(cadata=route.trust.roots_pem.decode())
    with tempfile.TemporaryDirectory() as private:  # ssl reads keys from files alone
        path = Path(private, "credentials.pem")
        path.write_bytes(route.credentials.chain_pem + route.credentials.key_pem)
        context.load_cert_chain(path)
    return context
