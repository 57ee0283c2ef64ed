"""The server under test, and the ways to dial it."""

import grpc

from mcgw.conformance.config import EndpointConfig
from mcgw.pki.tls import Credentials, Trust
from mcgw.transport.link import Route
from mcgw.transport.options import Options
from mcgw.transport.probe import probe


class Endpoint:
    def __init__(self, config: EndpointConfig) -> None:
        """Reads the certificate files. Raises BadFileError."""
        self.config = config
        self.trust = Trust.load(config.ca)
        self.credentials = Credentials.load(config.cert, config.key)
        self.refused = {
            name: Credentials.load(files.cert, files.key) for name, files in config.refused if files
        }

    def dial(self, credentials: Credentials | None, *more: tuple[str, int]) -> grpc.aio.Channel:
        """With gRPC's defaults, as any client has them, and not with the gateway's tuning."""
        own = (credentials.key_pem, credentials.chain_pem) if credentials else (None, None)
        secured = grpc.ssl_channel_credentials(self.trust.roots_pem, *own)
        options = [*self._options(), *more]
        if self.config.server_name:
            options.append(("grpc.ssl_target_name_override", self.config.server_name))
        return grpc.aio.secure_channel(f"dns:///{self.config.address}", secured, options)

    def dial_plaintext(self) -> grpc.aio.Channel:
        return grpc.aio.insecure_channel(f"dns:///{self.config.address}", self._options())

    def diagnose(self) -> str:
        """Why no connection can be made, if a handshake shows it. Blocks."""
        address = self.config.address
        route = Route([address], self.credentials, self.trust, self.config.server_name)
        return probe(route, address).problem

    def _options(self) -> Options:
        return [
            ("grpc.enable_http_proxy", 0),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
            ("grpc.service_config_disable_resolution", 1),
        ]
