"""One system's folder, as `mcgw init` and the demo write it."""

from dataclasses import dataclass
from pathlib import Path

from mcgw.border.config.keys import Keys
from mcgw.cli.provision.authority import AuthorityFolder
from mcgw.cli.provision.files import write_file
from mcgw.cli.provision.partner_file import PartnerFile, default_path
from mcgw.pki.issuing import Profile, name_san
from mcgw.pki.tls import Trust

_LOOPBACK = ("dns:localhost", "ip:127.0.0.1")

_GATEWAY = """\
# The gateway of {name}: `mcgw serve -c gateway.toml`. Paths count from this file.
version = 1
system = "{name}"
domains = ["{internal_domain}"]  # our own IDs; a partner sees only what its mapping gives it
keys = "keys.json"

[border]  # partners' gateways connect here
listen = "{border_listen}"
cert = "certs/gateway.crt"
key = "certs/gateway.key"

[inside]  # our LMS, servers and operators connect here
listen = "127.0.0.1:{inside_port}"
cert = "certs/gateway.crt"
key = "certs/gateway.key"
ca = "certs/ca.crt"
crls = ["certs/ca.crl"]

[lms]
addresses = ["localhost:{lms_port}"]

[audit]
directory = "audit"

# Nothing crosses the border without one of [[partners]] and one of [[rules]].
# `mcgw partner add`, `mcgw partner share` and `mcgw partner ask` write them below.
"""

_LMS = """\
# The location management server of {name}: `mcgw lms -c lms.toml`. Paths count from this file.
version = 1
system = "{name}"
domains = ["{internal_domain}"]  # IDs of any other domain go to the gateway

[inside]  # radios and dispatchers connect here; 0.0.0.0 admits those on other machines
listen = "127.0.0.1:{lms_port}"
cert = "certs/lms.crt"
key = "certs/lms.key"
ca = "certs/ca.crt"
crls = ["certs/ca.crl"]

[gateway]
addresses = ["localhost:{inside_port}"]

[store]
path = "lms.db"
retention = "7d"

[reporting]  # when radios report
routine_triggers = ["registration", {{ event = "periodic", period = "{report_period}" }}]
storage = ["off_network"]

[[rules]]  # what no rule allows is denied
name = "our MC service server"
effect = "allow"
direction = "local"
requesters = ["server"]
actions = ["*"]
targets = ["*"]

[[rules]]
name = "users may withhold their own location"
effect = "allow"
direction = "local"
actions = ["restrict"]
targets = ["*"]

[[rules]]
name = "the gateway decides what partners get"
effect = "allow"
direction = "inbound"
actions = ["*"]
targets = ["*"]

[[rules]]
name = "the gateway decides who may ask partners"
effect = "allow"
direction = "outbound"
actions = ["*"]
targets = ["*"]
"""

_CLIENT = """\
# How `mcgw locate`, `watch`, `simulate` and the other flow commands reach the LMS of {name}.
version = 1
addresses = ["localhost:{lms_port}"]
cert = "certs/server.crt"  # an MC service server: it may act for any of our users (--as), or none
key = "certs/server.key"
ca = "certs/ca.crt"
"""

_CONSOLE = """\
# The operator's web page for {name}: `mcgw console -c console.toml`.
version = 1
listen = "127.0.0.1:{console_port}"
token_file = "console.token"
cert = "certs/operator.crt"
key = "certs/operator.key"
ca = "certs/ca.crt"

[gateway]
addresses = ["localhost:{inside_port}"]

[lms]
addresses = ["localhost:{lms_port}"]
"""

_TEMPLATES = {
    "gateway.toml": _GATEWAY,
    "lms.toml": _LMS,
    "client.toml": _CLIENT,
    "console.toml": _CONSOLE,
}


@dataclass(frozen=True)
class System:
    folder: Path
    name: str
    #: The domain of our IDs as partners see them, and as we know them ourselves.
    domain: str
    internal_domain: str
    #: Where partners reach the border.
    host: str
    border_port: int
    inside_port: int
    lms_port: int
    console_port: int
    report_period: str = "30s"

    @property
    def certs(self) -> AuthorityFolder:
        return AuthorityFolder(self.folder / "certs")

    @property
    def partner_path(self) -> Path:
        return default_path(self.folder, self.name)

    def profiles(self) -> dict[str, Profile]:
        hosts = (name_san(self.host), *_LOOPBACK)
        return {
            "gateway": Profile.of("gateway", (f"dns:gateway.{self.domain}", *hosts)),
            "lms": Profile.of("lms", (f"dns:lms.{self.domain}", *hosts)),
            "server": Profile.of("server", [f"dns:server.{self.domain}"]),
            "operator": Profile.of("operator", [f"dns:operator.{self.domain}"]),
        }

    def paths(self) -> list[Path]:
        """Every file that `write` makes."""
        pairs = [path for stem in ("ca", *self.profiles()) for path in self.certs.files(stem)]
        plain = [self.folder / name for name in (*_TEMPLATES, "keys.json")]
        return [*plain, self.partner_path, *pairs, self.certs.crl]

    def write(self) -> PartnerFile:
        (self.folder / "partners").mkdir(parents=True, exist_ok=True)
        self.certs.create(self.name)
        for stem, profile in self.profiles().items():
            self.certs.issue(stem, profile)
        Keys.generate().save(self.folder / "keys.json")
        values = vars(self) | {"border_listen": f"{self._interface()}:{self.border_port}"}
        for name, template in _TEMPLATES.items():
            write_file(self.folder / name, template.format(**values))
        details = PartnerFile(
            self.name,
            [self.domain],
            [f"{self.host}:{self.border_port}"],
            f"dns:gateway.{self.domain}",
            None,
            Trust.load(self.certs.ca, [self.certs.crl]),
        )
        write_file(self.partner_path, details.text())
        return details

    def _interface(self) -> str:
        if name_san(self.host) in _LOOPBACK:
            return "127.0.0.1"
        if self.host.startswith("["):
            return "[::1]" if name_san(self.host) == "ip:::1" else "[::]"
        return self.host if name_san(self.host).startswith("ip:127.") else "0.0.0.0"
