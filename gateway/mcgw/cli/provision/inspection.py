"""What a certificate, a signing request or a CRL says, as data and as text."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from mcgw.formats.text import decode, read_bytes
from mcgw.model.errors import BadFileError, printable
from mcgw.model.times import iso
from mcgw.pki.issuing import crl_number, fingerprint
from mcgw.pki.peers import ROLE_URI
from mcgw.pki.tls import USAGE_NAMES, allows, expiry_of, is_ca, read_certificates, read_crls

Signed = x509.Certificate | x509.CertificateSigningRequest
_MAX_REQUEST_BYTES = 1 << 20
_KINDS = {"DNSName": "dns", "UniformResourceIdentifier": "uri", "IPAddress": "ip"}


def read_request(path: Path) -> x509.CertificateSigningRequest:
    data = read_bytes(path, _MAX_REQUEST_BYTES)
    try:
        if b"-----BEGIN" in data.replace(b"\0", b""):
            request = x509.load_pem_x509_csr(decode(data, path).encode())
        else:
            request = x509.load_der_x509_csr(data)
        valid = request.is_signature_valid
    except (ValueError, UnsupportedAlgorithm):
        raise BadFileError(f"{path}: holds no signing request in PEM or DER form") from None
    if not valid:
        raise BadFileError(f"{path}: its signature does not match its key: ask for it again")
    return request


def names_in(signed: Signed) -> list[str]:
    """The SANs in their own order, of every type."""
    try:
        names = signed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    kinds = [type(name).__name__ for name in names]
    return [f"{_KINDS.get(k, k)}:{name.value}" for k, name in zip(kinds, names, strict=True)]


def key_kind(signed: Signed) -> str:
    key = signed.public_key()
    if isinstance(key, ec.EllipticCurvePublicKey):
        nist = key.curve.name in ("secp256r1", "secp384r1", "secp521r1")
        return f"P-{key.curve.key_size}" if nist else key.curve.name
    if isinstance(key, rsa.RSAPublicKey):
        return f"RSA-{key.key_size}"
    return type(key).__name__.removesuffix("PublicKey")


def _holder(kind: str, signed: Signed) -> dict[str, Any]:
    names, role = names_in(signed), f"uri:{ROLE_URI}"
    return {
        "kind": kind,
        "subject": signed.subject.rfc4514_string(),
        "roles": [name.removeprefix(role) for name in names if name.startswith(role)],
        "sans": [name for name in names if not name.startswith(role)],
        "key": key_kind(signed),
    }


def describe_certificate(certificate: x509.Certificate) -> dict[str, Any]:
    usages = [name for usage, name in USAGE_NAMES.items() if allows(certificate, usage)]
    return _holder("ca" if is_ca(certificate) else "certificate", certificate) | {
        "usages": [] if is_ca(certificate) else usages,
        "issuer": certificate.issuer.rfc4514_string(),
        "serial": f"{certificate.serial_number:x}",
        "not_before": iso(certificate.not_valid_before_utc.timestamp()),
        "not_after": iso(expiry_of([certificate])),
        "expired": expiry_of([certificate]) < time.time(),
        "sha256": fingerprint(certificate),
    }


def _describe_crl(crl: x509.CertificateRevocationList) -> dict[str, Any]:
    return {
        "kind": "crl",
        "issuer": crl.issuer.rfc4514_string(),
        "number": crl_number(crl),
        "next_update": crl.next_update_utc and iso(crl.next_update_utc.timestamp()),
        "revoked": [f"{entry.serial_number:x}" for entry in crl],
    }


def describe_file(path: Path) -> list[dict[str, Any]]:
    """One entry for each certificate, CRL or request in the file."""
    content = read_bytes(path, 32 << 20)
    for describe in (
        lambda: [describe_certificate(each) for each in read_certificates(path)],
        lambda: [_describe_crl(each) for each in read_crls(path)],
        lambda: [_holder("request", read_request(path))],
    ):
        try:
            return [{"file": str(path), **entry} for entry in describe()]  # type: ignore[no-untyped-call]
        except BadFileError:
            continue
        except (ValueError, x509.DuplicateExtension, UnsupportedAlgorithm) as error:
            raise BadFileError(f"{path}: is malformed: {printable(str(error))}") from None
    found = "is a private key, not a" if b"PRIVATE KEY" in content else "holds no"
    raise BadFileError(f"{path}: {found} certificate, CRL or signing request")


def print_facts(title: str, facts: Mapping[str, Any]) -> None:
    """A heading and its facts, leaving out what is empty."""
    click.secho(printable(title), bold=True)
    width = max(map(len, facts))
    for key, value in facts.items():
        if value is True:
            value = "yes"
        elif isinstance(value, Sequence) and not isinstance(value, str):
            value = ", ".join(value)
        if value:
            click.echo(f"  {key.replace('_', ' '):{width}}  {printable(str(value), 4000)}")
