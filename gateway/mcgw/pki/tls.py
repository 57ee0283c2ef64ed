"""Certificates as files: our own credentials, and what we trust a peer under."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID
from pydantic import AfterValidator

from mcgw.model.errors import BadFileError, McgwError, printable
from mcgw.model.times import iso

CLIENT_AUTH, SERVER_AUTH = ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH
USAGE_NAMES = {CLIENT_AUTH: "clientAuth", SERVER_AUTH: "serverAuth"}

_MAX_FILE_BYTES = 32 << 20
_PEM = serialization.Encoding.PEM


class CertificateError(McgwError):
    """A peer's certificate is not acceptable. The text is for our operator, not for the peer."""

    def __init__(self, reason: str, text: str) -> None:
        super().__init__(text)
        self.reason = reason


def parse_san(text: str) -> str:
    kind, _, value = text.partition(":")
    if kind.lower() not in ("dns", "uri") or not value or "*" in value:
        raise ValueError("must be dns:NAME or uri:URI, with no wildcard")
    return text.lower() if kind.lower() == "dns" else f"uri:{value}"


#: One subject alternative name with its type: "dns:gateway.fire.example" or "uri:...".
San = Annotated[str, AfterValidator(parse_san)]


def _read(path: Path) -> bytes:
    """The file's content; PEM saved as UTF-16 or with a byte-order mark is put right."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise BadFileError(f"{path}: cannot be read: {error.strerror}") from None
    plain = data.replace(b"\0", b"")
    start = plain.find(b"-----BEGIN")
    return data if start < 0 else plain[start:].replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def read_certificates(path: Path) -> list[x509.Certificate]:
    data = _read(path)
    try:
        if data.startswith(b"-----"):
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise BadFileError(f"{path}: holds no certificate in PEM or DER form") from None


def read_key(path: Path) -> PrivateKeyTypes:
    data = _read(path)
    pem = data.startswith(b"-----")
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        return load(data, None)
    except TypeError:
        raise BadFileError(f"{path}: has a passphrase: remove it with `openssl pkey`") from None
    except (ValueError, UnsupportedAlgorithm):
        raise BadFileError(f"{path}: holds no private key in PEM or DER form") from None


def read_crls(path: Path) -> list[x509.CertificateRevocationList]:
    data, begin = _read(path), b"-----BEGIN X509 CRL"
    try:
        blocks = [x509.load_pem_x509_crl(begin + block) for block in data.split(begin)[1:]]
        return blocks or [x509.load_der_x509_crl(data)]
    except ValueError:
        raise BadFileError(f"{path}: holds no CRL in PEM or DER form") from None


def to_pem(certificates: Sequence[x509.Certificate]) -> bytes:
    return b"".join(certificate.public_bytes(_PEM) for certificate in certificates)


def sans_of(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [
        *(f"dns:{name.lower()}" for name in names.get_values_for_type(x509.DNSName)),
        *(f"uri:{name}" for name in names.get_values_for_type(x509.UniformResourceIdentifier)),
        *(f"ip:{address}" for address in names.get_values_for_type(x509.IPAddress)),
    ]


def allows(certificate: x509.Certificate, usage: x509.ObjectIdentifier) -> bool:
    """An extended key usage binds where it is present."""
    try:
        usages = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except x509.ExtensionNotFound:
        return True
    return usage in usages


def expiry_of(certificates: Sequence[x509.Certificate]) -> float:
    return min(certificate.not_valid_after_utc.timestamp() for certificate in certificates)


def subject_of(certificate: x509.Certificate) -> str:
    return printable(certificate.subject.rfc4514_string() or ", ".join(sans_of(certificate)))


def check_fit(certificate: x509.Certificate, usage: x509.ObjectIdentifier, now: float) -> None:
    """Raise unless the certificate is in date and may be used so."""
    start, end = certificate.not_valid_before_utc.timestamp(), expiry_of([certificate])
    name = f"the certificate {subject_of(certificate)}"
    if now > end:
        raise CertificateError("CERTIFICATE_EXPIRED", f"{name} expired at {iso(end)}: renew it")
    if now < start:
        text = f"{name} is not valid until {iso(start)}: check the clocks"
        raise CertificateError("CERTIFICATE_REFUSED", text)
    if not allows(certificate, usage):
        text = f"{name} lacks the extended key usage {USAGE_NAMES[usage]}: have it issued anew"
        raise CertificateError("CERTIFICATE_REFUSED", text)


@dataclass(frozen=True)
class Credentials:
    """A certificate, its intermediates and its key."""

    chain: tuple[x509.Certificate, ...]
    key_pem: bytes

    def __repr__(self) -> str:
        return f"Credentials({subject_of(self.chain[0])})"

    @property
    def chain_pem(self) -> bytes:
        return to_pem(self.chain)

    @classmethod
    def load(cls, cert: Path, key: Path) -> "Credentials":
        chain, private = read_certificates(cert), read_key(key)
        curve = private.curve.name if isinstance(private, ec.EllipticCurvePrivateKey) else None
        strong_rsa = isinstance(private, rsa.RSAPrivateKey) and private.key_size >= 2048
        if not strong_rsa and curve not in ("secp256r1", "secp384r1"):
            kind = curve or type(private).__name__.removesuffix("PrivateKey")
            raise BadFileError(
                f"{key}: gRPC's TLS cannot use this {kind} key: "
                "use P-256, P-384, or RSA of 2048 bits or more"
            )
        own = [each for each in chain if each.public_key() == private.public_key()]
        if not own:
            raise BadFileError(f"{key}: is not the key of the certificate in {cert}")
        pem = private.private_bytes(
            _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return cls((own[0], *(each for each in chain if each not in own)), pem)

    def check(self, path: Path, usages: Sequence[x509.ObjectIdentifier], now: float) -> None:
        """Refuse at once what every peer would refuse obscurely."""
        try:
            for usage in usages:
                check_fit(self.chain[0], usage, now)
        except CertificateError as error:
            raise BadFileError(f"{path}: {error}") from None


def issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def is_ca(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        return False


def signed_by(crl: x509.CertificateRevocationList, issuer: x509.Certificate) -> bool:
    key = issuer.public_key()
    return crl.issuer == issuer.subject and crl.is_signature_valid(key)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Trust:
    """One system's CAs, old and new during a rotation, and their CRLs."""

    authorities: tuple[x509.Certificate, ...]
    crls: tuple[x509.CertificateRevocationList, ...] = ()

    @property
    def roots_pem(self) -> bytes:
        return to_pem(self.authorities)

    @classmethod
    def load(cls, ca: Path, crls: Sequence[Path] = ()) -> "Trust":
        authorities = read_certificates(ca)
        for authority in authorities:
            if not is_ca(authority):
                raise BadFileError(
                    f"{ca}: {subject_of(authority)} is not a CA (basic constraints): "
                    "name the issuer's certificate here"
                )
        lists = []
        for path in crls:
            for crl in read_crls(path):
                if not any(signed_by(crl, authority) for authority in authorities):
                    raise BadFileError(
                        f"{path}: is not signed by a CA in {ca}: add the issuing CA to that file"
                    )
                lists.append(crl)
        return cls(tuple(authorities), tuple(lists))

    def verify(
        self, chain: Sequence[x509.Certificate], usage: x509.ObjectIdentifier, now: float
    ) -> float:
        """Verify a leaf, given first, under these CAs alone. Returns when that stops holding."""
        leaf = chain[0]
        check_fit(leaf, usage, now)
        # An intermediate in the CA file is no anchor, so that its root can still revoke it.
        inner = [
            each
            for each in self.authorities
            if each.subject != each.issuer and any(issued_by(each, up) for up in self.authorities)
        ]
        anchors = [each for each in self.authorities if each not in inner] or inner
        # Private CAs often lack what the web's profile demands, such as keyUsage.
        lenient = verification.ExtensionPolicy.permit_all()
        ca_policy = lenient.require_present(
            x509.BasicConstraints, verification.Criticality.AGNOSTIC, None
        )
        verifier = (
            verification.PolicyBuilder()
            .store(verification.Store(anchors))
            .time(datetime.fromtimestamp(now, UTC))
            .extension_policies(ca_policy=ca_policy, ee_policy=lenient)
            .build_client_verifier()
        )
        try:
            path = verifier.verify(leaf, [*chain[1:], *inner]).chain
        except verification.VerificationError as error:
            raise CertificateError(
                "CERTIFICATE_REFUSED",
                f"the certificate {subject_of(leaf)}, issued by "
                f"{printable(leaf.issuer.rfc4514_string())}, does not verify under "
                f"{'; '.join(map(subject_of, anchors))}: {printable(str(error), 120)}",
            ) from None
        for certificate, issuer in zip(path, path[1:], strict=False):  # noqa: RUF007
            check_fit(issuer, usage, now)
            for crl in self.crls:
                entry = crl.get_revoked_certificate_by_serial_number(certificate.serial_number)
                if entry is not None and signed_by(crl, issuer):
                    text = f"the certificate {subject_of(certificate)} is revoked"
                    raise CertificateError("CERTIFICATE_REVOKED", text)
        return expiry_of(path)
