"""What the gateway encrypts so that it needs no table: pseudonyms and UE labels.

Both use AES-SIV (RFC 5297), with the partner's name as associated data.
"""

import base64
import binascii
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

_PREFIX = "p-"


class Pseudonyms:
    """Stable for one partner, and unrelated between partners."""

    def __init__(self, keys: Sequence[bytes], partner: str) -> None:
        self._ciphers = [AESSIV(key) for key in keys]
        self._partner = partner.encode()

    def hide(self, text: str, context: str) -> str:
        # Padding hides the length of all but unusually long names.
        plain = text.encode()
        padded = plain.ljust((len(plain) // 24 + 1) * 24, b"\0")
        return _spell(self._ciphers[0].encrypt(padded, [self._partner, context.encode()]))

    def reveal(self, pseudonym: str, context: str) -> str | None:
        """Under the current key or a retired one. None if it is no pseudonym of ours."""
        code = pseudonym.removeprefix(_PREFIX).upper()
        try:
            sealed = base64.b32decode(code + "=" * (-len(code) % 8))
        except (binascii.Error, ValueError):
            return None
        if _spell(sealed) != pseudonym:
            return None
        for cipher in self._ciphers:
            try:
                padded = cipher.decrypt(sealed, [self._partner, context.encode()])
            except (InvalidTag, ValueError):
                continue
            return padded.rstrip(b"\0").decode()
        return None


def _spell(sealed: bytes) -> str:
    return _PREFIX + base64.b32encode(sealed).decode().rstrip("=").lower()
