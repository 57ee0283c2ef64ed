"""The one public file that a system hands to its partners. docs/joining.md describes it."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cryptography import x509
from pydantic import AfterValidator

from mcgw.border.config.schema import Domains, PartnerSettings
from mcgw.cli.provision.authority import Crl, crls_of, crls_pem
from mcgw.cli.provision.files import toml_value
from mcgw.cli.provision.inspection import describe_certificate
from mcgw.formats.config import load_config
from mcgw.model.errors import BadFileError
from mcgw.model.ids import canonical_domain
from mcgw.model.settings import Name
from mcgw.pki.issuing import fingerprint
from mcgw.pki.tls import San, Trust, is_ca, subject_of, to_pem
from mcgw.transport.link import LinkSettings

VERSION = 1


class _Content(LinkSettings):
    name: Name
    domains: Domains
    san: San
    server_name: Annotated[str, AfterValidator(canonical_domain)] | None = None
    ca: str
    crls: str = ""


@dataclass(frozen=True)
class PartnerFile:
    name: str
    domains: Sequence[str]
    addresses: Sequence[str]
    san: str
    server_name: str | None
    trust: Trust

    @classmethod
    def read(cls, path: Path) -> "PartnerFile":
        content = load_config(path, _Content, VERSION)
        try:
            authorities = [x509.load_pem_x509_certificate(pem) for pem in _blocks(content.ca)]
            not_cas = [each for each in authorities if not is_ca(each)]
            crls = [x509.load_pem_x509_crl(pem) for pem in _blocks(content.crls)]
        except (ValueError, x509.DuplicateExtension, x509.InvalidVersion):
            raise BadFileError(f"{path}: ca or crls is damaged: ask for the file again") from None
        if not authorities:
            raise BadFileError(f"{path}: ca: holds no certificate: ask for the file again")
        if not_cas:
            raise BadFileError(f"{path}: ca: {subject_of(not_cas[0])} is not a CA")
        if not all(any(crls_of(ca, [crl]) for ca in authorities) for crl in crls):
            raise BadFileError(f"{path}: crls: a list is not signed by a CA of this file")
        trust = Trust(tuple(authorities), tuple(crls))
        return cls(
            content.name,
            content.domains,
            content.addresses,
            content.san,
            content.server_name,
            trust,
        )

    @classmethod
    def installed(cls, partner: PartnerSettings) -> "PartnerFile":
        """A partner as our configuration has it now."""
        trust = Trust.load(partner.ca, partner.crls)
        return cls(
            partner.name,
            partner.domains,
            partner.addresses,
            partner.san,
            partner.server_name,
            trust,
        )

    def settings(self) -> dict[str, Any]:
        """The keys that this file and a [[partners]] entry have in common."""
        keys = {"domains": list(self.domains), "addresses": list(self.addresses), "san": self.san}
        return keys | ({"server_name": self.server_name} if self.server_name else {})

    def as_partner(
        self, name: str, known: Sequence[Crl] = ()
    ) -> tuple[dict[str, Any], dict[str, bytes]]:
        """Its [[partners]] entry, and the files that the entry names."""
        ca, crl = f"partners/{name}.crt", crl_path(name)
        entry, files = {"name": name, **self.settings(), "ca": ca}, {ca: self.trust.roots_pem}
        if crls := self.newest_crls(known):
            entry["crls"], files[crl] = [crl], crls_pem(crls)
        return entry, files

    @property
    def fingerprint(self) -> str:
        """Covers all that decides who is trusted, and for what.

        The CRLs are left out: their CAs sign them, and so a renewed one needs no new check.
        """
        covered = self.settings() | {"ca": sorted(map(fingerprint, self.trust.authorities))}
        text = json.dumps(covered, sort_keys=True, separators=(",", ":"))
        return "-".join(re.findall(".{8}", hashlib.sha256(text.encode()).hexdigest()))

    def newest_crls(self, known: Sequence[Crl]) -> list[Crl]:
        """For each CA its latest list, so that an old export cannot undo a revocation."""
        lists = (crls_of(ca, [*self.trust.crls, *known]) for ca in self.trust.authorities)
        return [max(own, key=lambda crl: (crl.last_update_utc, len(crl))) for own in lists if own]

    def summary(self) -> dict[str, Any]:
        facts = map(describe_certificate, self.trust.authorities)
        return {
            "name": self.name,
            **self.settings(),
            "cas": [{key: ca[key] for key in ("subject", "not_after", "sha256")} for ca in facts],
            "fingerprint": self.fingerprint,
        }

    def text(self) -> str:
        keys = {"version": VERSION, "name": self.name, **self.settings()}
        lines = [
            f"# How to reach and recognise {self.name}'s gateway. It holds no secret.",
            "# Add it with `mcgw partner add FILE`, and confirm the fingerprint with its sender.",
            *(f"{key} = {toml_value(value)}" for key, value in keys.items()),
            f'ca = """\n{to_pem(self.trust.authorities).decode()}"""',
        ]
        if self.trust.crls:
            lines.append(f'crls = """\n{crls_pem(self.trust.crls).decode()}"""')
        return "\n".join(lines) + "\n"


def default_path(folder: Path, system: str) -> Path:
    return folder / f"{system}.partner.toml"


def crl_path(partner: str) -> str:
    return f"partners/{partner}.crl"


def parse_fingerprint(text: str) -> str:
    digits = re.sub(r"[\s:-]", "", text.lower())
    if not re.fullmatch("[0-9a-f]{64}", digits):
        raise ValueError("is not a whole fingerprint: 64 hexadecimal digits")
    return "-".join(re.findall(".{8}", digits))


def _blocks(pem: str) -> list[bytes]:
    """Each PEM block, without the indentation and blank lines that mail programs add."""
    tidy = "".join(f"{line.strip()}\n" for line in pem.splitlines() if line.strip())
    return [block.encode() for block in re.split("(?=-----BEGIN )", tidy) if block]
