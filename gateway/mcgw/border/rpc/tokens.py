"""The resume token that a partner gets: the LMS's and the session's own, padded and encrypted."""

import os
import struct
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from mcgw.border.policy.authorizer import Fingerprint
from mcgw.border.session.bookmark import FILTER_BITS, Bookmark
from mcgw.model.errors import FieldError

#: The branch of a joined token that holds the bookmark. No partner can have this name.
BOOKMARK = "+"

_NONCE_BYTES = 12
_BOOKMARK = struct.Struct(f"<8s8sq{FILTER_BITS // 8}s")
#: Our own LMS's tokens have one size. Another's may grow with what is hidden.
_PADDING_BYTES = 128
_shared_cipher = lru_cache(maxsize=4)(AESSIV)


def pack_bookmark(bookmark: Bookmark, beside: bytes) -> bytes:
    """Padded, so that together with the LMS's token it has a round size."""
    stated = bookmark.stated.to_bytes(FILTER_BITS // 8)
    padding = bytes(-len(beside) % _PADDING_BYTES)
    return _BOOKMARK.pack(*bookmark.fingerprint, bookmark.owed_from, stated) + padding


def unpack_bookmark(data: bytes) -> Bookmark:
    rules, terms, owed_from, stated = _BOOKMARK.unpack_from(data)
    return Bookmark(Fingerprint(rules, terms), owed_from, int.from_bytes(stated))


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
