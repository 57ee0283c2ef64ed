"""What `mcgw partner` does to a gateway's configuration."""

import itertools
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcgw.border.config.schema import GatewayConfig
from mcgw.border.identity.id_map import IdMap
from mcgw.cli.provision.editing import GatewayFile
from mcgw.cli.provision.files import refuse_existing
from mcgw.cli.provision.inspection import names_in
from mcgw.cli.provision.partner_file import PartnerFile, crl_path, default_path
from mcgw.model.errors import BadFileError, McgwError
from mcgw.model.ids import domain_of
from mcgw.model.rules import SERVER, matches
from mcgw.pki.peers import ROLE_URI
from mcgw.pki.tls import (
    CLIENT_AUTH,
    CertificateError,
    Credentials,
    Trust,
    read_crls,
)


def last_export(path: Path, config: GatewayConfig) -> PartnerFile | None:
    own = default_path(path.parent, config.system)
    return PartnerFile.read(own) if own.exists() else None


def own_details(
    config: GatewayConfig,
    domains: Sequence[str],
    addresses: Sequence[str],
    ca: Path | None,
    crls: Sequence[Path],
    known_by: str,
) -> PartnerFile:
    """Our partner file. We stay `known_by` that SAN for as long as the certificate has it."""
    cert = config.border.cert
    chain = Credentials.load(cert, config.border.key).chain
    trust = Trust.load(ca, crls) if ca else Trust.load(config.inside.ca, crls or config.inside.crls)
    try:
        trust.verify(chain, CLIENT_AUTH, time.time())
    except CertificateError as error:
        cure = "" if ca or error.reason != "CERTIFICATE_REFUSED" else ": name its CA with --ca"
        raise BadFileError(f"{cert}: partners would refuse it: {error}{cure}") from None
    names = [name.lower() if name.startswith("dns:") else name for name in names_in(chain[0])]
    usable = [
        name
        for kind in ("dns:", "uri:")
        for name in names
        if name.startswith(kind) and "*" not in name and ROLE_URI not in name
    ]
    if not usable:
        raise BadFileError(f"{cert}: has no DNS or URI SAN by which a partner could know it")
    san = known_by if known_by in usable else usable[0]
    return PartnerFile(config.system, domains, addresses, san, None, trust)


def add_partner(file: GatewayFile, name: str, theirs: PartnerFile) -> Mapping[str, str]:
    """Returns the domain mapping that it was given, which is none where that would be a guess."""
    entry, files = theirs.as_partner(name)
    refuse_existing(*(file.path.parent / path for path in files), cure="move it, or give --name")
    own, inner = last_export(file.path, file.config), file.config.domains
    domains: dict[str, str] = {}
    if own and len(inner) == len(own.domains) == 1:
        domains = {inner[0]: own.domains[0]}
    elif own:
        domains = {domain: domain for domain in inner if domain in own.domains}
    file.append("partners", entry | ({"mapping": {"domains": domains}} if domains else {}))
    for path, content in files.items():
        file.attach(path, content)
    return domains


def update_partner(file: GatewayFile, name: str, theirs: PartnerFile) -> None:
    """Its mapping, its limits, the rules and the CRL files that the operator added all stay."""
    known = [crl for path in file.partner(name).crls for crl in read_crls(path)]
    entry, files = theirs.as_partner(name, known)

    def change(table: Any) -> None:
        listed = table.get("crls", [])
        listed = [listed] if isinstance(listed, str) else listed
        crls = [str(path) for path in listed if path != crl_path(name)] + entry.get("crls", [])
        for key, value in ({"server_name": None} | entry | {"crls": crls}).items():
            if not value:
                table.pop(key, None)
            elif table.get(key) != value:
                table[key] = value

    file.change_partner(name, change)
    for path, content in files.items():
        file.attach(path, content)


def add_pair(file: GatewayFile, partner: str, internal: str, external: str) -> None:
    given = file.partner(partner).mapping.pairs.get(internal, external)
    if given != external:
        raise McgwError(f"{partner} knows {internal} as {given}: change that in {file.path}")

    def change(table: Any) -> None:
        if "mapping" not in table:
            table["mapping"] = {"pairs": {internal: external}}
        elif "pairs" not in table["mapping"]:
            table["mapping"]["pairs"] = {internal: external}
        else:
            table["mapping"]["pairs"][internal] = external

    file.change_partner(partner, change)


def add_rule(file: GatewayFile, title: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    """An allow rule. Where there is one just like it, that one."""
    rule = {"effect": "allow"} | {key: value for key, value in keys.items() if value}
    for present in file.entries("rules"):
        if present == {"name": present["name"], **rule}:
            return present
    taken = {each.name for each in file.config.rules}
    title = re.sub("[^A-Za-z0-9 ._-]+", "-", title)[:90]
    names = itertools.chain([title], (f"{title} {number}" for number in itertools.count(2)))
    rule = {"name": next(name for name in names if name not in taken), **rule}
    file.append("rules", rule)
    return rule


def require_within(patterns: Sequence[str], domains: Sequence[str], whose: str) -> None:
    for pattern in patterns:
        if "@" in pattern and not any(matches(domain_of(pattern), each) for each in domains):
            raise McgwError(f"{pattern} is in none of {whose} domains ({', '.join(domains)})")


def seen_as(ids: IdMap, partner: str, ours: Sequence[str], cure: str) -> dict[str, str]:
    """What the partner calls each of our IDs that is no pattern. One with no name is refused."""
    found = {}
    for internal in ours:
        if "*" not in internal and internal != SERVER:
            if (external := ids.to_external(internal)) is None:
                raise McgwError(f"{partner} has no name for {internal}: {cure}")
            found[internal] = external
    return found
