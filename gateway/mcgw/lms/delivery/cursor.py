"""Resume tokens.

A token is no secret and grants nothing. The lease is looked up under the authenticated requester,
and no position in a token counts from before the lease's start. The digest only tells a token
that is another's, or damaged, from one's own.
"""

import hashlib
import struct
from dataclasses import dataclass

from mcgw import v1
from mcgw.model.errors import FieldError

_VERSION = b"\x01"
_DIGEST_BYTES = 12
_FIXED = struct.Struct("<8sQQQ??B")


@dataclass(slots=True)
class Cursor:
    """What a stream has delivered."""

    #: Tells this lease from an earlier one with the same ID.
    nonce: bytes
    #: Every report up to this position.
    through: int
    #: Every emergency report up to this position, each with its own user's earlier reports.
    urgent: int = 0
    #: The last known positions of the users after this ID are still to come. None: of nobody.
    opening: str | None = None
    #: A gap goes before each of those.
    with_gaps: bool = False
    #: An interval holds back reports from this position on (0: none), and which, if they are few.
    owed_from: int = 0
    owed: tuple[int, ...] = ()

    def pack(self) -> bytes:
        opens = self.opening is not None
        owed = self.owed
        fixed = _FIXED.pack(
            self.nonce, self.through, self.urgent, self.owed_from, opens, self.with_gaps, len(owed)
        )
        return fixed + struct.pack(f"<{len(owed)}Q", *owed) + (self.opening or "").encode()

    @classmethod
    def unpack(cls, data: bytes) -> "Cursor":
        try:
            nonce, through, urgent, owed_from, opens, with_gaps, count = _FIXED.unpack_from(data)
            owed = struct.unpack_from(f"<{count}Q", data, _FIXED.size)
            opening = data[_FIXED.size + 8 * count :].decode() if opens else None
        except (struct.error, UnicodeDecodeError):
            raise _not_yours() from None
        return cls(nonce, through, urgent, opening, with_gaps, owed_from, owed)


class Stamp:
    """Marks tokens as given to one requester, for one subscription."""

    def __init__(self, request: v1.SubscribeRequest) -> None:
        requester = request.requester
        self._owner = f"{requester.system}\n{requester.user}\n{request.subscription_id}\n".encode()

    def put(self, token: bytes) -> bytes:
        digest = hashlib.blake2b(self._owner + token, digest_size=_DIGEST_BYTES).digest()
        return _VERSION + digest + token

    def remove(self, stamped: bytes) -> bytes:
        token = stamped[len(_VERSION) + _DIGEST_BYTES :]
        if self.put(token) != stamped:
            raise _not_yours()
        return token


def _not_yours() -> FieldError:
    return FieldError("resume_token", "was not given to this requester for this subscription")
