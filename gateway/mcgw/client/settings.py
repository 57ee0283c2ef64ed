"""client.toml: where the LMS is, and who calls it."""

import time
from pathlib import Path

from mcgw.formats.config import load_config
from mcgw.model.settings import FilePath, Id
from mcgw.pki.tls import CLIENT_AUTH, Credentials, Trust
from mcgw.transport.link import LinkSettings, Route


class ClientSettings(LinkSettings):
    cert: FilePath
    key: FilePath
    ca: FilePath
    #: The user to act as. Absent: a client certificate's first user, or a server for itself.
    requester: Id | None = None

    def route(self) -> Route:
        """Reads the certificate files. Raises BadFileError."""
        credentials = Credentials.load(self.cert, self.key)
        credentials.check(self.cert, (CLIENT_AUTH,), time.time())
        return Route(self.addresses, credentials, Trust.load(self.ca), self.server_name)


def load_settings(path: Path) -> ClientSettings:
    return load_config(path, ClientSettings)
