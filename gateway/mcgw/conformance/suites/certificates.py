"""Callers that an endpoint must turn away."""

from datetime import timedelta

import grpc

from mcgw.conformance.cases import EXTENSION, Suite, expect, preparing
from mcgw.conformance.trial import Trial
from mcgw.model.flows import REQUEST_LOCATION
from mcgw.pki.issuing import Authority, key_pem, new_key
from mcgw.pki.tls import CLIENT_AUTH, Credentials, sans_of

case = Suite("certificate")

#: A handshake that fails shows as UNAVAILABLE.
_REFUSALS = ("UNAVAILABLE", "UNAUTHENTICATED", "PERMISSION_DENIED")


async def _expect_refused(t: Trial, channel: grpc.aio.Channel) -> None:
    async with channel:
        answer = t.send(t.request(REQUEST_LOCATION, t.one), channel=channel)
        await answer.answered()
        refused = answer.code in _REFUSALS and not answer.messages
        expect(refused, f"no message, and status {' or '.join(_REFUSALS)}", answer)
    with preparing():  # an endpoint that has just gone down refuses everybody
        await t.locate(t.cast.unknown)


@case("none", EXTENSION)
async def none(t: Trial) -> None:
    """A caller with no certificate is refused."""
    await _expect_refused(t, t.endpoint.dial(None))


@case("plaintext", EXTENSION)
async def plaintext(t: Trial) -> None:
    """A caller without TLS is refused."""
    await _expect_refused(t, t.endpoint.dial_plaintext())


@case("unknown-ca", EXTENSION)
async def unknown_ca(t: Trial) -> None:
    """A certificate with the right names from an unknown CA is refused."""
    hour, key = timedelta(hours=1), new_key()
    names = sans_of(t.endpoint.credentials.chain[0])
    authority = Authority.create("mcgw conformance", hour)
    leaf = authority.issue("mcgw conformance", key.public_key(), names, [CLIENT_AUTH], hour)
    await _expect_refused(t, t.endpoint.dial(Credentials((leaf,), key_pem(key))))


def _add(name: str, what: str) -> None:
    @case(name, EXTENSION, f"refused.{name}", summary=f"{what} is refused.")
    async def check(t: Trial) -> None:
        await _expect_refused(t, t.endpoint.dial(t.endpoint.refused[name]))


_add("expired", "An expired certificate")
_add("revoked", "A revoked certificate")
_add("stranger", "A certificate from the right CA, for a name or role that may not call,")
_add("impostor", "A certificate with the right names from another partner's CA")
