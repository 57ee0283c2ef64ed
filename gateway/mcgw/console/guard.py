"""Who may talk to the console, and what its page may do. No I/O.

The token is never a cookie: browsers send cookies to every port of a host, and on behalf of any
page.
"""

import hmac
import re
from collections.abc import Mapping
from typing import NamedTuple

from mcgw.console.config import Tiles, is_loopback

#: A page cannot set a WebSocket's headers, so it offers this subprotocol and then the token.
SUBPROTOCOL = "mcgw-console"

_HOST = re.compile(r"(\[[0-9a-f:]+\]|[a-z0-9.]+)(?::[0-9]{1,5})?")


class Refusal(NamedTuple):
    status: int
    text: str


FOREIGN_HOST = Refusal(403, "The console answers only to a loopback address or localhost.")
FOREIGN_ORIGIN = Refusal(403, "The console answers only its own page.")
NO_TOKEN = Refusal(401, "The token is missing or wrong: open the link that mcgw console printed.")


def check(token: str, path: str, query_token: str, headers: Mapping[str, str]) -> Refusal | None:
    """Why a request is refused, if it is."""
    # The name is what stops DNS rebinding. The port is free, since a tunnel may change it.
    host = headers.get("Host", "").lower()
    named = _HOST.fullmatch(host)
    if not named or not is_loopback(named[1]):
        return FOREIGN_HOST
    if headers.get("Origin", f"http://{host}").lower() != f"http://{host}":
        return FOREIGN_ORIGIN
    if path.startswith("/static/"):  # the package's own scripts and styles, which hold no data
        return None
    offered = query_token if path == "/" else _token_in(headers)
    same = hmac.compare_digest(offered.encode(errors="replace"), token.encode())
    return None if same else NO_TOKEN


def _token_in(headers: Mapping[str, str]) -> str:
    if "Sec-WebSocket-Protocol" in headers:
        name, _, token = headers["Sec-WebSocket-Protocol"].partition(",")
        return token.strip() if name == SUBPROTOCOL else ""
    scheme, _, token = headers.get("Authorization", "").partition(" ")
    return token if scheme.lower() == "bearer" else ""


def response_headers(tiles: Tiles | None) -> dict[str, str]:
    policy = (
        "default-src 'none'",
        "script-src 'self'",
        "style-src 'self'",
        "connect-src 'self'",
        # Leaflet stops a tile's download by pointing it at a data: URL.
        f"img-src 'self' data: {tiles.origin}" if tiles else "img-src 'self'",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        # The browser itself then refuses to turn any string into markup.
        "require-trusted-types-for 'script'",
        "trusted-types default",
    )
    return {
        "Content-Security-Policy": "; ".join(policy),
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "Cross-Origin-Opener-Policy": "same-origin",
        "Cross-Origin-Resource-Policy": "same-origin",
    }
