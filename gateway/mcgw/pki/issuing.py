"""Making certificates to the profile in certs/README.md."""

import ipaddress
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519
from cryptography.hazmat.primitives.asymmetric.types import (
    CertificateIssuerPrivateKeyTypes,
    CertificatePublicKeyTypes,
    PrivateKeyTypes,
)
from cryptography.x509.oid import NameOID

from mcgw.model.errors import printable
from mcgw.model.ids import canonical, canonical_domain
from mcgw.pki.peers import ROLE_URI, Role
from mcgw.pki.tls import CLIENT_AUTH, SERVER_AUTH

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
    fitting = common_name.encode()[:64].decode(errors="ignore")  # RFC 5280 ub-common-name
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, fitting)])


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def name_san(name: str) -> str:
    """The SAN for a host name, an IP address or a user's ID. Raises ValueError."""
    try:
        return f"ip:{ipaddress.ip_address(name.strip('[]'))}"
    except ValueError:
        pass
    if "@" in name:
        return f"uri:{canonical(name)}"
    if re.fullmatch(r"[0-9.]+|.*[:*].*|.{254,}", name):
        raise ValueError("is not a host name, an IP address or an ID such as sip:name@domain")
    return f"dns:{canonical_domain(name)}"


@dataclass(frozen=True)
class Profile:
    """What a certificate says of its holder."""

    name: str
    sans: Sequence[str]
    usages: Sequence[x509.ObjectIdentifier]

    @classmethod
    def of(cls, role: Role, sans: Iterable[str]) -> "Profile":
        """Raises ValueError if the names do not suit the role."""
        # A partner is known by the first DNS name, so those lead, in the order given.
        names = sorted(dict.fromkeys(sans), key=lambda san: not san.startswith("dns:"))
        serves = role in ("lms", "gateway")
        for san in names:
            if san.startswith("uri:") != (role == "client"):
                wanted = "only users' IDs" if role == "client" else "only hosts, and no user"
                raise ValueError(f"the role {role} takes {wanted}: leave out {printable(san)}")
        if role == "client" and not names:
            raise ValueError("a client needs the ID of a user, such as sip:u1001@fire.example")
        if serves and not (names and names[0].startswith("dns:")):
            raise ValueError(f"the role {role} needs a DNS name, such as {role}.fire.example")
        return cls(
            names[0].partition(":")[2] if names else role,
            (*names, f"uri:{ROLE_URI}{role}"),
            (SERVER_AUTH, CLIENT_AUTH) if serves else (CLIENT_AUTH,),
        )

    def request(self, key: ec.EllipticCurvePrivateKey) -> x509.CertificateSigningRequest:
        return (
            x509.CertificateSigningRequestBuilder()
            .subject_name(subject(self.name))
            .add_extension(x509.SubjectAlternativeName(map(general_name, self.sans)), False)
            .add_extension(x509.ExtendedKeyUsage(self.usages), False)
            .sign(key, hashes.SHA256())
        )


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
        self,
        serials: Sequence[int],
        lifetime: timedelta,
        previous: x509.CertificateRevocationList | None = None,
    ) -> x509.CertificateRevocationList:
        """A CRL of these serial numbers, and of all that `previous` lists."""
        now = datetime.now(UTC)
        dates = dict.fromkeys(serials, now)
        dates |= {entry.serial_number: entry.revocation_date_utc for entry in previous or ()}
        number = 1 if previous is None else crl_number(previous) + 1
        draft = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self.certificate.subject)
            .last_update(now - _BACKDATE)
            .next_update(now + lifetime)
            .add_extension(x509.CRLNumber(number), critical=False)  # RFC 5280 5.2.3
            .add_extension(self._identifier(), critical=False)
        )
        for serial, date in dates.items():
            entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(date)
            draft = draft.add_revoked_certificate(entry.build())
        return draft.sign(self.key, self._digest())

    def _sign(self, draft: x509.CertificateBuilder) -> x509.Certificate:
        draft = draft.issuer_name(self.certificate.subject)
        return draft.add_extension(self._identifier(), False).sign(self.key, self._digest())

    def _identifier(self) -> x509.AuthorityKeyIdentifier:
        """A CA made elsewhere may derive its key identifier in another way than we would."""
        try:
            own = self.certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier)
        except x509.ExtensionNotFound:
            return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own.value)

    def _digest(self) -> hashes.SHA256 | None:
        edwards = isinstance(self.key, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
        return None if edwards else hashes.SHA256()


def crl_number(crl: x509.CertificateRevocationList) -> int:
    try:
        return crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
    except x509.ExtensionNotFound:
        return 0
