"""What the gateway encrypts so that it needs no table: pseudonyms, UE labels, resume tokens.

All three use AES-SIV (RFC 5297), with the partner's name as associated data.
"""

import base64
import binascii
import os
from collections.abc import Sequence
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from mcgw.model.errors import FieldError

_PREFIX = "p-"
_NONCE_BYTES = 12
_shared_cipher = lru_cache(maxsize=4)(AESSIV)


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


class TokenSeal:
    """Hides an LMS's resume token, and binds it to one partner, requester and subscription."""

    def __init__(self, key: bytes, partner: str, requester: str, subscription_id: str) -> None:
        self._cipher = _shared_cipher(key)
        self._owner = f"1 {partner} {requester} {subscription_id}".encode()

    def seal(self, token: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)  # else equal tokens would show when the LMS is idle
        return nonce + self._cipher.encrypt(token, [self._owner, nonce])

    def open(self, sealed: bytes) -> bytes:
        try:
            return self._cipher.decrypt(sealed[_NONCE_BYTES:], [self._owner, sealed[:_NONCE_BYTES]])
        except (InvalidTag, ValueError):
            raise FieldError("resume_token", "was not given to this requester") from None
