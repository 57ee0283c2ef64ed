"""Who is calling, judged by the certificate alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Protocol, get_args

from cryptography import x509

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.ids import canonical
from mcgw.model.settings import Address, FilePath, OneOrMany, Section
from mcgw.pki.tls import (
    CLIENT_AUTH,
    SERVER_AUTH,
    CertificateError,
    Credentials,
    San,
    Trust,
    sans_of,
    subject_of,
)

Role = Literal["client", "server", "lms", "gateway", "operator"]
ROLES: tuple[Role, ...] = get_args(Role)
#: A certificate states its role as a URI SAN: this prefix and the role.
ROLE_URI = "urn:mcgw:role:"


@dataclass(frozen=True)
class Peer:
    #: One of ROLES inside a system; "partner" on the border.
    role: str
    #: The partner's name, or the subject of the certificate.
    name: str
    #: The users that a client certificate names.
    users: tuple[str, ...] = ()
    #: When the certificate's chain expires, in Unix seconds.
    valid_until: float = float("inf")

    def require(self, *roles: str) -> None:
        if self.role not in roles:
            text = f"this needs a certificate with the role {' or '.join(roles)}, not {self.role}"
            raise CallError("PERMISSION_DENIED", "WRONG_ROLE", text)

    def vouch_for(self, requester: v1.Requester) -> None:
        """A client acts only as a user of its certificate, by default the first."""
        if self.role != "client":
            return
        requester.user = requester.user or self.users[0]
        try:
            named = canonical(requester.user) in self.users
        except ValueError:
            return  # checking the request will name the field
        if not named:
            text = "requester.user is not a user of this certificate"
            raise CallError("PERMISSION_DENIED", "REQUESTER_NOT_YOURS", text)


class Authenticator(Protocol):
    """Decides who may come in at one listener."""

    @property
    def roots_pem(self) -> bytes: ...

    def identify(self, chain: Sequence[x509.Certificate], now: float) -> Peer:
        """Raises CertificateError."""


class InsideSettings(Section):
    """A listener for the system's own members."""

    listen: Address
    cert: FilePath
    key: FilePath
    ca: FilePath
    crls: Annotated[tuple[FilePath, ...], OneOrMany] = ()
    #: Roles by SAN, for a PKI that cannot put the role in the certificate.
    roles: Mapping[Role, Annotated[tuple[San, ...], OneOrMany]] = {}

    def load(self, now: float) -> tuple[Credentials, "Members"]:
        credentials = Credentials.load(self.cert, self.key)
        credentials.check(self.cert, (SERVER_AUTH, CLIENT_AUTH), now)
        return credentials, Members(Trust.load(self.ca, self.crls), self.roles)


@dataclass(frozen=True)
class Members:
    """The members of one system, each with one role."""

    trust: Trust
    roles: Mapping[Role, Sequence[str]]

    @property
    def roots_pem(self) -> bytes:
        return self.trust.roots_pem

    def identify(self, chain: Sequence[x509.Certificate], now: float) -> Peer:
        valid_until = self.trust.verify(chain, CLIENT_AUTH, now)
        sans, name = set(sans_of(chain[0])), subject_of(chain[0])
        roles = [
            role
            for role in ROLES
            if f"uri:{ROLE_URI}{role}" in sans or sans.intersection(self.roles.get(role, ()))
        ]
        users = users_of(chain[0])
        if len(roles) > 1:
            text = f"the certificate {name} has several roles ({', '.join(roles)}): give it one"
            raise CertificateError("CERTIFICATE_REFUSED", text)
        role = roles[0] if roles else "client"
        if role == "client" and not users:
            raise CertificateError(
                "CERTIFICATE_REFUSED",
                f"the certificate {name} names no user and no role: give it a URI SAN such as "
                f"sip:name@domain or {ROLE_URI}server, or list one of its SANs under `roles`",
            )
        return Peer(role, name, users, valid_until)


def users_of(certificate: x509.Certificate) -> tuple[str, ...]:
    """The URI SANs that are IDs."""
    users = []
    for san in sans_of(certificate):
        if san.startswith("uri:"):
            try:
                users.append(canonical(san.removeprefix("uri:")))
            except ValueError:
                continue
    return tuple(users)


@dataclass(frozen=True)
class Partners:
    """Partner gateways: each is one SAN under its own CAs.

    gRPC checks a caller against all roots at once, so it would accept one partner's CA
    vouching for another's name. Verifying again here closes that.
    """

    #: For each partner's name, its SAN and its CAs.
    known: Mapping[str, tuple[str, Trust]]
    #: Stands in as the root bundle while there is no partner, since TLS needs one.
    placeholder_pem: bytes

    @property
    def roots_pem(self) -> bytes:
        return b"".join(trust.roots_pem for _, trust in self.known.values()) or self.placeholder_pem

    def identify(self, chain: Sequence[x509.Certificate], now: float) -> Peer:
        sans, subject = sans_of(chain[0]), subject_of(chain[0])
        fits = [name for name, (san, _) in self.known.items() if san in sans]
        if len(fits) != 1:
            found = f"the SANs of {' and '.join(fits)}" if fits else "no partner's SAN"
            text = f"the certificate {subject} ({', '.join(sans) or 'no SANs'}) has {found}"
            raise CertificateError("CERTIFICATE_REFUSED", text)
        try:
            valid_until = self.known[fits[0]][1].verify(chain, CLIENT_AUTH, now)
        except CertificateError as error:
            raise CertificateError(error.reason, f"claiming to be {fits[0]}, {error}") from None
        return Peer("partner", fits[0], (), valid_until)
