"""Throw-away certificates for tests."""

import itertools
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from mcgw.pki.issuing import Authority, key_pem, new_key
from mcgw.pki.peers import ROLE_URI
from mcgw.pki.tls import CLIENT_AUTH, SERVER_AUTH, Credentials, Trust, to_pem
from mcgw.transport.link import Route

DAY = timedelta(days=1)
_numbers = itertools.count()


@dataclass
class Issued:
    cert: Path
    key: Path
    certificate: x509.Certificate

    @property
    def credentials(self):
        return Credentials.load(self.cert, self.key)


class Pki:
    """One system's CA, with its files in `folder`."""

    def __init__(self, folder, system, parent=None):
        self.folder, self.system, self.parent = Path(folder), system, parent
        self.folder.mkdir(parents=True, exist_ok=True)
        name = f"{system} CA {next(_numbers)}"
        self.authority = Authority.create(name, 400 * DAY, parent and parent.authority)
        self.ca = self._path("ca", "crt")
        self.ca.write_bytes(to_pem([self.authority.certificate]))

    @property
    def trust(self):
        return Trust.load(self.ca)

    def issue(self, *sans, usages=(CLIENT_AUTH, SERVER_AUTH), lifetime=90 * DAY, name="test"):
        key = new_key()
        certificate = self.authority.issue(name, key.public_key(), sans, usages, lifetime)
        issued = Issued(self._path(name, "crt"), self._path(name, "key"), certificate)
        chain = [certificate, *([self.authority.certificate] if self.parent else [])]
        issued.cert.write_bytes(to_pem(chain))
        issued.key.write_bytes(key_pem(key))
        return issued

    def role(self, role, **options):
        """An lms, gateway, server or operator, named ROLE.SYSTEM.example and localhost."""
        names = (f"dns:{role}.{self.system}.example", "dns:localhost", "ip:127.0.0.1")
        return self.issue(*names, f"uri:{ROLE_URI}{role}", name=role, **options)

    def client(self, *users, **options):
        sans = [f"uri:{user}" for user in users]
        return self.issue(*sans, f"uri:{ROLE_URI}client", usages=(CLIENT_AUTH,), **options)

    def revoke(self, *certificates):
        """The path of a CRL that lists these."""
        crl = self.authority.revocation_list([each.serial_number for each in certificates], DAY)
        path = self._path("revoked", "crl")
        path.write_bytes(crl.public_bytes(Encoding.PEM))
        return path

    def route(self, issued, *addresses, server_name="localhost"):
        """The way to a server under this CA, calling as `issued`."""
        return Route(addresses, issued.credentials, self.trust, server_name)

    def _path(self, name, suffix):
        return self.folder / f"{self.system}-{name}-{next(_numbers)}.{suffix}"
