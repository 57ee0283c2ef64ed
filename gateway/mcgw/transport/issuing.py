"""Making certificates to the profile in certs/README.md."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import (
    CertificateIssuerPrivateKeyTypes,
    CertificatePublicKeyTypes,
    PrivateKeyTypes,
)
from cryptography.x509.oid import NameOID

# Certificates start a little in the past, for peers whose clocks are behind.
_BACKDATE = timedelta(minutes=10)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def general_name(san: str) -> x509.GeneralName:
    """From 'dns:NAME', 'uri:URI' or 'ip:ADDRESS'."""
    kind, _, value = san.partition(":")
    if kind == "ip":
        return x509.IPAddress(ipaddress.ip_address(value))
    return x509.DNSName(value) if kind == "dns" else x509.UniformResourceIdentifier(value)


def subject(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name[:64])])


def _begin(
    name: str, key: CertificatePublicKeyTypes, lifetime: timedelta, ca: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not ca,
        key_cert_sign=ca,
        crl_sign=ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject(name))
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, now + lifetime) - _BACKDATE)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(ca=ca, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: CertificateIssuerPrivateKeyTypes

    @classmethod
    def create(
        cls, name: str, lifetime: timedelta, parent: "Authority | None" = None
    ) -> "Authority":
        key = new_key()
        draft = _begin(name, key.public_key(), lifetime, ca=True)
        if parent:
            return cls(parent._sign(draft), key)
        return cls(draft.issuer_name(subject(name)).sign(key, hashes.SHA256()), key)

    def issue(
        self,
        name: str,
        key: CertificatePublicKeyTypes,
        sans: Sequence[str],
        usages: Sequence[x509.ObjectIdentifier],
        lifetime: timedelta,
    ) -> x509.Certificate:
        draft = _begin(name, key, lifetime, ca=False)
        if sans:
            names = x509.SubjectAlternativeName(map(general_name, sans))
            draft = draft.add_extension(names, critical=False)
        if usages:
            draft = draft.add_extension(x509.ExtendedKeyUsage(usages), critical=False)
        return self._sign(draft)

    def revocation_list(
        self, serials: Sequence[int], lifetime: timedelta
    ) -> x509.CertificateRevocationList:
        now = datetime.now(UTC)
        draft = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self.certificate.subject)
            .last_update(now - _BACKDATE)
            .next_update(now + lifetime)
        )
        for serial in serials:
            entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(now)
            draft = draft.add_revoked_certificate(entry.build())
        return draft.sign(self.key, hashes.SHA256())

    def _sign(self, draft: x509.CertificateBuilder) -> x509.Certificate:
        own = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = draft.issuer_name(self.certificate.subject).add_extension(own, critical=False)
        return draft.sign(self.key, hashes.SHA256())
