"""A folder that holds a system's CA, its revocation list and the certificates it issued.

ca.crt lists every CA that the system trusts, and ca.key is the key of the one that issues. During
a rotation each older CA keeps its key as ca-FINGERPRINT.key, to sign its part of ca.crl.
"""

import re
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import cast

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.types import (
    CertificateIssuerPrivateKeyTypes,
    CertificatePublicKeyTypes,
)
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from mcgw.cli.provision.files import write_file
from mcgw.model.errors import BadFileError, McgwError
from mcgw.pki.issuing import Authority, Profile, fingerprint, key_pem, new_key
from mcgw.pki.tls import (
    CLIENT_AUTH,
    SERVER_AUTH,
    Trust,
    allows,
    expiry_of,
    issued_by,
    read_certificates,
    read_crls,
    read_key,
    sans_of,
    signed_by,
    subject_of,
    to_pem,
)

CA_LIFETIME = timedelta(days=3650)
LIFETIME = timedelta(days=365)

Crl = x509.CertificateRevocationList


def crls_of(ca: x509.Certificate, crls: Sequence[Crl]) -> list[Crl]:
    return [crl for crl in crls if signed_by(crl, ca)]


def crls_pem(crls: Sequence[Crl]) -> bytes:
    return b"".join(crl.public_bytes(Encoding.PEM) for crl in crls)


def _new_authority(system: str, lifetime: timedelta) -> Authority:
    # TLS libraries look an issuer up by its name, so no two CAs may share one.
    return Authority.create(f"{system[:50]} CA {secrets.token_hex(4)}", lifetime)


@dataclass(frozen=True)
class AuthorityFolder:
    path: Path

    @property
    def ca(self) -> Path:
        return self.path / "ca.crt"

    @property
    def key(self) -> Path:
        return self.path / "ca.key"

    @property
    def crl(self) -> Path:
        return self.path / "ca.crl"

    def files(self, stem: str) -> tuple[Path, Path]:
        return self.path / f"{stem}.crt", self.path / f"{stem}.key"

    def create(self, system: str, lifetime: timedelta = CA_LIFETIME) -> None:
        authority = _new_authority(system, lifetime)
        write_file(self.key, key_pem(authority.key), private=True)
        write_file(self.ca, to_pem([authority.certificate]))
        write_file(self.crl, crls_pem([authority.revocation_list([], LIFETIME)]))

    def trusted(self) -> tuple[x509.Certificate, ...]:
        if not self.ca.exists():
            raise BadFileError(
                f"{self.ca}: there is no CA here: name its folder with --dir, "
                "or make one with `mcgw certs ca NAME`"
            )
        return Trust.load(self.ca).authorities

    def issuer(self) -> Authority:
        return self._authority(self.key)

    def sign(
        self, profile: Profile, key: CertificatePublicKeyTypes, lifetime: timedelta
    ) -> list[x509.Certificate]:
        """The certificate, followed by its issuer if that is an intermediate."""
        issuer = self.issuer()
        left = timedelta(seconds=expiry_of([issuer.certificate]) - time.time())
        if left <= timedelta(0):
            raise McgwError(f"{self.ca}: the CA has expired: run `mcgw certs rotate-ca`")
        leaf = issuer.issue(profile.name, key, profile.sans, profile.usages, min(lifetime, left))
        is_root = issuer.certificate.subject == issuer.certificate.issuer
        return [leaf] if is_root else [leaf, issuer.certificate]

    def issue(self, stem: str, profile: Profile, lifetime: timedelta = LIFETIME) -> Path:
        key, (cert_path, key_path) = new_key(), self.files(stem)
        chain = self.sign(profile, key.public_key(), lifetime)
        write_file(key_path, key_pem(key), private=True)
        write_file(cert_path, to_pem(chain))
        return cert_path

    def renew(self, paths: Sequence[Path], lifetime: timedelta) -> None:
        """Certify the same keys and names anew, so that each file changes in one step."""
        chains = []
        for path in paths:
            old = read_certificates(path)[0]
            self._issuer_of(old, path)
            if old in self.trusted():
                raise BadFileError(f"{path}: is a CA: use `mcgw certs rotate-ca`")
            if self.is_revoked(old):
                raise McgwError(f"{path}: is revoked: use `mcgw certs issue --force` for a new key")
            usages = [usage for usage in (SERVER_AUTH, CLIENT_AUTH) if allows(old, usage)]
            profile = Profile(_common_name(old), sans_of(old), usages)
            chains.append(self.sign(profile, old.public_key(), lifetime))
        for path, chain in zip(paths, chains, strict=True):
            write_file(path, to_pem(chain))

    def issued(self) -> list[Path]:
        """The certificates in this folder that one of its CAs issued, and has not revoked."""
        trusted, found = self.trusted(), []
        for path in sorted(self.path.glob("*.crt")):
            leaf = read_certificates(path)[0]
            ours = leaf not in trusted and any(issued_by(leaf, ca) for ca in trusted)
            if ours and not self.is_revoked(leaf):
                found.append(path)
        return found

    def crls(self) -> list[Crl]:
        return read_crls(self.crl) if self.crl.exists() else []

    def is_revoked(self, certificate: x509.Certificate) -> bool:
        return any(
            crl.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
            for crl in self.crls()
            if crl.issuer == certificate.issuer
        )

    def revoke(self, paths: Sequence[Path], serials: Sequence[int], lifetime: timedelta) -> None:
        """Write the CRL anew, with these added. A bare serial number goes on every CA's list."""
        signers = {each.certificate: each for each in self._signers()}
        added = {ca: list(serials) for ca in signers}
        for path in paths:
            leaf = read_certificates(path)[0]
            ca = self._issuer_of(leaf, path)
            if leaf in self.trusted():
                raise BadFileError(f"{path}: is a CA: use `mcgw certs rotate-ca`, then `retire-ca`")
            if ca not in signers:
                raise McgwError(f"{path}: the key of its issuer, {subject_of(ca)}, is not here")
            added[ca].append(leaf.serial_number)
        before, lists = self.crls(), []
        for ca in self.trusted():
            own = crls_of(ca, before)
            if ca in signers:
                listed = [entry.serial_number for crl in own for entry in crl]
                previous = own[-1] if own else None
                own = [signers[ca].revocation_list([*listed, *added[ca]], lifetime, previous)]
            lists += own
        write_file(self.crl, crls_pem(lists))

    def rotate(self, lifetime: timedelta) -> None:
        """Issue from a new CA, and go on trusting the old ones."""
        old, trusted = self.issuer(), self.trusted()
        system = re.sub(r" CA( [0-9a-f]{8})?$", "", _common_name(old.certificate))
        new = _new_authority(system, lifetime)
        # In this order the folder is usable wherever it is interrupted.
        write_file(self._old_key(old.certificate), key_pem(old.key), private=True)
        write_file(self.ca, to_pem([new.certificate, *trusted]))
        write_file(self.key, key_pem(new.key), private=True)
        write_file(self.crl, crls_pem([new.revocation_list([], LIFETIME), *self.crls()]))

    def retire(self, force: bool) -> list[x509.Certificate]:
        """Stop trusting all but the issuing CA and those above it. Returns what was dropped."""
        kept, trusted = [self.issuer().certificate], self.trusted()
        for ca in kept:
            kept += [up for up in trusted if up not in kept and issued_by(ca, up)]
        for path in [] if force else self.issued():
            if not any(issued_by(read_certificates(path)[0], ca) for ca in kept):
                raise McgwError(
                    f"{path}: was issued by an old CA and would stop working: "
                    "run `mcgw certs renew` first, or give --force"
                )
        if lists := [crl for ca in kept for crl in crls_of(ca, self.crls())]:
            write_file(self.crl, crls_pem(lists))
        write_file(self.ca, to_pem(kept))
        dropped = [ca for ca in trusted if ca not in kept]
        for ca in dropped:
            self._old_key(ca).unlink(missing_ok=True)
        return dropped

    def _old_key(self, ca: x509.Certificate) -> Path:
        return self.path / f"ca-{fingerprint(ca)[:16]}.key"

    def _signers(self) -> list[Authority]:
        old = [path for path in map(self._old_key, self.trusted()) if path.exists()]
        return [self._authority(path) for path in (self.key, *old)]

    def _authority(self, key_path: Path) -> Authority:
        trusted, key = self.trusted(), read_key(key_path)
        for ca in trusted:
            if ca.public_key() == key.public_key():
                return Authority(ca, cast(CertificateIssuerPrivateKeyTypes, key))
        raise BadFileError(f"{key_path}: is not the key of a CA in {self.ca}")

    def _issuer_of(self, certificate: x509.Certificate, path: Path) -> x509.Certificate:
        for ca in self.trusted():
            if issued_by(certificate, ca):
                return ca
        raise BadFileError(f"{path}: was not issued by a CA in {self.ca}: check --dir")


def _common_name(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if names else "mcgw"
