"""What `mcgw check` looks for in a configuration that loads."""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import grpc

from mcgw.border.config.snapshot import Snapshot
from mcgw.border.ops.policy_lint import dead_rules, misleading_rules
from mcgw.border.ops.policy_tests import differences, read_expectations
from mcgw.border.ops.status import certificate_expiries
from mcgw.model.errors import printable
from mcgw.model.times import iso
from mcgw.pki.peers import ROLE_URI
from mcgw.pki.tls import CertificateError, sans_of
from mcgw.transport.link import Route
from mcgw.transport.probe import probe
from mcgw.transport.status import from_status


class Finding(NamedTuple):
    level: Literal["problem", "note", "ok"]
    #: The key in the configuration, the rule or the link.
    where: str
    text: str


def check_state(state: Snapshot, now: float, valid_for: float) -> Iterator[Finding]:
    yield from _certificates(state, now, valid_for)
    for key, book in (("rules", state.rules), ("shadow_policy", state.shadow)):
        for rule, text in dead_rules(state, book, now) if book else ():
            yield Finding("problem", f"{key}[{rule}]", text)
        for rule, text in misleading_rules(state, book, now) if book else ():
            yield Finding("note", f"{key}[{rule}]", text)
    for name, partner in state.partners.items():
        if not (partner.ids.outward or partner.ids.whole_domains):
            yield Finding("note", f"partners[{name}].mapping", "is empty: no user of ours crosses")
    if state.config.expectations:
        yield from _expectations(state, state.config.expectations, now)


def _expectations(state: Snapshot, path: Path, now: float) -> Iterator[Finding]:
    expectations = read_expectations(path)
    met = 0
    for number, expected in enumerate(expectations, 1):
        texts = list(differences(state, expected, now))
        met += not texts
        yield from (Finding("problem", f"expect[{expected.name or number}]", t) for t in texts)
    if not expectations:
        yield Finding("problem", "expectations", f"{path} has no [[expect]]: nothing is checked")
    elif met == len(expectations):
        yield Finding("ok", "expectations", f"{met} of {met} hold")


def _certificates(state: Snapshot, now: float, valid_for: float) -> Iterator[Finding]:
    config = state.config
    for key, credentials in (("inside.cert", state.inside), ("border.cert", state.border)):
        if not any(san.startswith(("dns:", "ip:")) for san in sans_of(credentials.chain[0])):
            text = "has no DNS name or IP address among its SANs, so no caller will accept it"
            yield Finding("problem", key, text)
    try:
        if (role := state.members.identify(state.inside.chain, now).role) != "gateway":
            text = f"has the role {role}: the LMS needs the SAN uri:{ROLE_URI}gateway in it"
            yield Finding("problem", "inside.cert", text)
    except CertificateError as error:
        yield Finding("problem", "inside.cert", str(error))
    for key, expiry in certificate_expiries(state).items():
        if text := _expiring(expiry, now, valid_for):
            yield Finding("problem", key, text)
    trusts = {f"partners[{name}].crls": p.route.trust for name, p in state.partners.items()}
    for key, trust in {"inside.crls": state.members.trust, **trusts}.items():
        for crl in trust.crls:
            if crl.next_update_utc and (due := crl.next_update_utc.timestamp()) < now:
                text = (
                    f"was due to be replaced at {iso(due)}: it still applies, but fetch a new one"
                )
                yield Finding("problem", key, text)
    secrets = {
        config.keys: "keys",
        config.border.key: "border.key",
        config.inside.key: "inside.key",
    }
    for path, key in secrets.items():
        if path.stat().st_mode & 0o004:
            yield Finding("note", key, f"anyone on this machine can read it: chmod 600 {path}")


def _expiring(expiry: float, now: float, valid_for: float) -> str:
    if expiry > now + valid_for:
        return ""
    return f"{'expires' if expiry > now else 'expired'} at {iso(expiry)}: have it renewed"


async def check_links(state: Snapshot, now: float, valid_for: float) -> list[Finding]:
    routes = {"lms": state.lms_route} | {name: p.route for name, p in state.partners.items()}
    return await asyncio.gather(
        *(
            _try_link(f"link {name}", route, address, now, valid_for)
            for name, route in routes.items()
            for address in route.addresses
        )
    )


async def _try_link(
    where: str, route: Route, address: str, now: float, valid_for: float
) -> Finding:
    found = await asyncio.to_thread(probe, route, address)
    if found.problem:
        return Finding("problem", where, found.problem)
    # A peer matches our SAN only once a call comes.
    async with route.open(address) as channel:
        check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")
        try:
            await check(b"", timeout=10)
        except grpc.aio.AioRpcError as error:
            failure = from_status(error)
            if failure.code not in ("UNIMPLEMENTED", "NOT_FOUND"):
                return Finding("problem", where, f"{address} says: {printable(failure.message)}")
    if text := _expiring(found.valid_until, now, valid_for):
        return Finding("problem", where, f"the certificate of {address} {text}")
    return Finding("ok", where, f"{address} accepts us")
