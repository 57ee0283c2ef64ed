"""All that a configuration and its files amount to. A reload swaps it whole, or not at all."""

import hashlib
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mcgw.border.config.keys import Keys
from mcgw.border.config.schema import GatewayConfig, PartnerSettings, ShadowPolicy
from mcgw.border.identity.id_map import IdMap
from mcgw.border.identity.pseudonyms import Pseudonyms
from mcgw.border.policy.authorizer import BorderPolicy, PartnerView
from mcgw.border.policy.rulebook import Rulebook
from mcgw.border.policy.rules import BorderRule
from mcgw.formats.config import load_config
from mcgw.formats.geojson import read_area
from mcgw.formats.id_table import load_table
from mcgw.model.errors import BadFileError, printable
from mcgw.model.ids import canonical, canonical_domain, domain_of
from mcgw.model.rules import matches
from mcgw.pki.peers import Members, Partners
from mcgw.pki.tls import CLIENT_AUTH, SERVER_AUTH, Credentials, Trust
from mcgw.transport.link import Route

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    """An ID table as read, kept over reloads for as long as its file is unchanged."""

    stamp: tuple[int, ...]
    outward: dict[str, str]
    inward: dict[str, str]
    internal_domains: frozenset[str]
    external_domains: frozenset[str]
    #: Of its pairs, so the same on every replica.
    digest: bytes


@dataclass(frozen=True)
class Partner(PartnerView):
    settings: PartnerSettings
    route: Route


@dataclass(frozen=True)
class Snapshot(BorderPolicy):
    path: Path
    load_time: float
    config: GatewayConfig
    keys: Keys
    inside: Credentials
    members: Members
    border: Credentials
    partners: Mapping[str, Partner]
    by_domain: Mapping[str, Partner]
    tables: Mapping[Path, Table]

    @property
    def lms_route(self) -> Route:
        lms = self.config.lms
        return Route(lms.addresses, self.inside, self.members.trust, lms.server_name)

    @property
    def partner_authenticator(self) -> Partners:
        known = {name: (p.settings.san, p.route.trust) for name, p in self.partners.items()}
        return Partners(known, self.border.chain_pem)


def load_snapshot(path: Path, now: float, previous: Snapshot | None = None) -> Snapshot:
    """Raises BadFileError, naming the file, the key and the cure."""
    config = load_config(path, GatewayConfig)

    def under(key: str, load: Callable[[], T]) -> T:
        try:
            return load()
        except (BadFileError, ValueError) as error:
            lines = str(error).splitlines()
            raise BadFileError("\n".join(f"{path}: {key}: {line}" for line in lines)) from None

    keys = under("keys", lambda: Keys.load(config.keys))
    inside, members = under("inside", lambda: config.inside.load(now))
    border = under("border", lambda: Credentials.load(config.border.cert, config.border.key))
    under("border", lambda: border.check(config.border.cert, (SERVER_AUTH, CLIENT_AUTH), now))
    under("partners", lambda: _check_partners(config))
    under("rules", lambda: _check_denials(config, config.rules))
    rules = under("rules", lambda: load_rulebook(config.rules))
    shadow = under("shadow_policy", lambda: _load_shadow(config))
    if previous and previous.rules.source == rules.source:
        rules = previous.rules  # open streams then keep their decisions
    if previous and previous.shadow and shadow and previous.shadow.source == shadow.source:
        shadow = previous.shadow

    tables: dict[Path, Table] = {}
    known = ChainMap(tables, dict(previous.tables) if previous else {})

    def load_partner(settings: PartnerSettings) -> Partner:
        table = None
        if source := settings.mapping.table:
            table = tables[source] = _load_table(source, known.get(source))
        ids, shown = _build_map(config, settings, table, keys)
        trust = Trust.load(settings.ca, settings.crls)
        route = Route(settings.addresses, border, trust, settings.expected_name, settings.proxy)
        mapping = settings.mapping.model_dump_json(exclude={"table"}).encode()
        return Partner(
            name=settings.name,
            domains=settings.domains,
            suspended=settings.suspended,
            ids=ids,
            secret_domains=frozenset(config.domains) - shown,
            mapping_digest=_digest(mapping, table.digest if table else b"", keys.pseudonyms[0]),
            settings=settings,
            route=route,
        )

    partners = {
        each.name: under(f"partners[{each.name}]", lambda: load_partner(each))  # noqa: B023
        for each in config.partners
    }
    by_domain = {domain: p for p in partners.values() for domain in p.settings.domains}
    return Snapshot(
        domains=config.domains,
        rules=rules,
        shadow=shadow,
        path=path,
        load_time=now,
        config=config,
        keys=keys,
        inside=inside,
        members=members,
        border=border,
        partners=partners,
        by_domain=by_domain,
        tables=tables,
    )


def load_rulebook(rules: Sequence[BorderRule]) -> Rulebook:
    paths = {rule.terms.area for rule in rules}
    return Rulebook(rules, {path: read_area(path) for path in paths if path})


def _digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"\0".join(parts), digest_size=16).digest()


def _load_shadow(config: GatewayConfig) -> Rulebook | None:
    if config.shadow_policy is None:
        return None
    rules = load_config(config.shadow_policy, ShadowPolicy).rules
    _check_denials(config, rules)
    return load_rulebook(rules)


def _check_partners(config: GatewayConfig) -> None:
    owners = dict.fromkeys((f"the domain {domain}" for domain in config.domains), "this system")
    owners["the name lms"] = "the link to the LMS"
    for partner in config.partners:
        claims = [f"the name {partner.name}", f"the SAN {partner.san}"]
        for claim in claims + [f"the domain {domain}" for domain in set(partner.domains)]:
            if claim in owners:
                raise ValueError(f"{partner.name} has {claim}, as {owners[claim]} has: change one")
            owners[claim] = partner.name


def _check_denials(config: GatewayConfig, rules: Iterable[BorderRule]) -> None:
    """A deny rule that names our users by their external IDs would protect nobody."""
    for rule in rules:
        ours = rule.targets if rule.direction == "inbound" else rule.requesters
        for pattern in ours if rule.effect == "deny" else ():
            if "@" in pattern and not any(matches(domain_of(pattern), d) for d in config.domains):
                raise ValueError(
                    f"the deny rule {rule.name} names {pattern}, which is in none of our domains "
                    f"({', '.join(config.domains)}) and so would never match: use the internal ID"
                )


def _load_table(path: Path, known: Table | None) -> Table:
    try:
        status = path.stat()
    except OSError as error:
        raise BadFileError(f"{path}: cannot be read: {error.strerror}") from None
    stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if known and known.stamp == stamp:
        return known
    outward, inward = load_table(path)
    digest = _digest("\n".join(outward).encode(), "\n".join(outward.values()).encode())
    return Table(stamp, outward, inward, _domains_of(outward), _domains_of(inward), digest)


def _domains_of(ids: Iterable[str]) -> frozenset[str]:
    return frozenset({each.rpartition("@")[2] for each in ids})


def _canonical_keys(
    given: Mapping[str, str], parse: Callable[[str], str], key: str
) -> dict[str, str]:
    found: dict[str, str] = {}
    for text, value in given.items():
        try:
            internal = parse(text)
        except ValueError as error:
            raise ValueError(f"mapping.{key}: {printable(text)!r} {error}") from None
        if found.setdefault(internal, value) != value:
            raise ValueError(f"mapping.{key}: {internal} stands twice, which is not one to one")
    return found


def _build_map(
    config: GatewayConfig, partner: PartnerSettings, table: Table | None, keys: Keys
) -> tuple[IdMap, frozenset[str]]:
    """The map, and the domains that it shows."""
    pairs = _canonical_keys(partner.mapping.pairs, canonical, "pairs")
    domains = _canonical_keys(partner.mapping.domains, canonical_domain, "domains")
    hidden = _canonical_keys(partner.mapping.pseudonyms, canonical_domain, "pseudonyms")
    outward: Mapping[str, str] = pairs
    reverse: dict[str, str] = {}
    inward: Mapping[str, str] = reverse
    for internal, external in pairs.items():
        other = reverse.setdefault(external, internal)
        if table:
            other = table.inward.get(external, other)
            if table.outward.get(internal, external) != external:
                raise ValueError(f"mapping: {internal} has one name in pairs, another in the table")
        if other != internal:
            raise ValueError(
                f"mapping: {other} and {internal} both become {external}, which is not one to one"
            )
    used = _domains_of(pairs) | domains.keys() | hidden.keys()
    shown = _domains_of(reverse) | {*domains.values(), *hidden.values()}
    if table:
        used = used | table.internal_domains
        shown = shown | table.external_domains
        outward = ChainMap(table.outward, pairs) if pairs else table.outward
        inward = ChainMap(table.inward, reverse) if pairs else table.inward
    if strange := used - set(config.domains):
        raise ValueError(
            f"mapping: {min(strange)} is not among our domains ({', '.join(config.domains)}): "
            "the internal ID comes first"
        )
    if taken := shown & {domain for each in config.partners for domain in each.domains}:
        raise ValueError(f"mapping: {min(taken)} is a partner's domain: use one of ours")
    pseudonyms = Pseudonyms(keys.pseudonyms, partner.name)
    return IdMap(outward, inward, domains, hidden, pseudonyms), frozenset(shown)
