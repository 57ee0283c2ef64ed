"""Resume tokens.

A token is no secret and grants nothing. The lease is looked up under the authenticated requester,
and no position in a token counts from before the lease's start. The digest only tells a token
that is another's, or damaged, from one's own.
"""

import hashlib
import struct
from collections.abc import Mapping
from dataclasses import dataclass

from mcgw import v1
from mcgw.lms.state.records import Record
from mcgw.model.errors import FieldError

_VERSION = b"\x01"
_DIGEST_BYTES = 12

# Version 1 of a cursor had a flag, 0 or 1, in the byte where later ones have their version.
_CURSOR_VERSION = 2
_VERSION_AT = 32
_FIXED = struct.Struct("<8sQQQB8s8s?Q?Qd")
_FIXED_1 = struct.Struct("<8sQQQ??B")
#: A subscription with an interval has room for this many held reports, used or not.
MOST_OWED = 128
_OWED = struct.Struct(f"<B{MOST_OWED}I")


@dataclass(slots=True)
class Cursor:
    """What a stream has delivered. Its size says nothing of whom the stream follows."""

    #: Tells this lease from an earlier one with the same ID.
    nonce: bytes
    #: Everything up to this position.
    through: int
    #: Every urgent item up to this position, each with its own user's earlier reports.
    urgent: int = 0
    #: The last known positions of the users from this rank on are still to come. None: of nobody.
    opening: int | None = None
    #: If set, a gap goes before each of those: the log after this position was skipped.
    gap_from: int | None = None
    #: An interval holds back reports from this position on (0: none), and which, if they are few.
    owed_from: int = 0
    owed: tuple[int, ...] = ()
    #: The LMS's last start that the log had at the time. Empty in version 1.
    epoch: bytes = b""
    #: Of the rules under which the last known positions were given. Empty in version 1.
    fingerprint: bytes = b""
    #: When it was given. None in version 1.
    issue_time: float | None = None

    @property
    def horizon(self) -> int:
        """The members and radio states that were told are those of this position."""
        return max(self.through, self.urgent)

    def rank(self, user: str) -> int:
        """A user's place in the opening. It is random, so that the order gives no name away."""
        digest = hashlib.blake2b(user.encode(), digest_size=7, key=self.nonce).digest()
        return int.from_bytes(digest, "little")

    def pack(self, *, with_owed: bool) -> bytes:
        fixed = _FIXED.pack(
            self.nonce,
            self.through,
            self.urgent,
            self.owed_from,
            _CURSOR_VERSION,
            self.epoch,
            self.fingerprint,
            self.opening is not None,
            self.opening or 0,
            self.gap_from is not None,
            self.gap_from or 0,
            self.issue_time or 0,
        )
        if not with_owed:
            return fixed
        offsets = [position - self.owed_from for position in self.owed]
        if len(offsets) > MOST_OWED or max(offsets, default=0) >> 32:
            offsets = []
        return fixed + _OWED.pack(len(offsets), *offsets, *[0] * (MOST_OWED - len(offsets)))

    @classmethod
    def unpack(cls, data: bytes) -> "Cursor":
        try:
            if data[_VERSION_AT] < _CURSOR_VERSION:
                return cls._unpack_version_1(data)
            if data[_VERSION_AT] > _CURSOR_VERSION:
                raise FieldError("resume_token", "was given by a newer release: subscribe anew")
            nonce, through, urgent, owed_from, _, epoch, fingerprint, *rest = _FIXED.unpack_from(
                data
            )
            opens, opening, has_gap, gap_from, issue_time = rest
            count, *offsets = _OWED.unpack(data[_FIXED.size :]) if data[_FIXED.size :] else (0,)
        except (struct.error, IndexError):
            raise _not_yours() from None
        return cls(
            nonce=nonce,
            through=through,
            urgent=urgent,
            opening=opening if opens else None,
            gap_from=gap_from if has_gap else None,
            owed_from=owed_from,
            owed=tuple(owed_from + offset for offset in offsets[:count]),
            epoch=epoch,
            fingerprint=fingerprint,
            issue_time=issue_time or None,
        )

    @classmethod
    def _unpack_version_1(cls, data: bytes) -> "Cursor":
        """Its opening went by name, so one that was under way begins again."""
        nonce, through, urgent, owed_from, opens, with_gaps, count = _FIXED_1.unpack_from(data)
        owed = struct.unpack_from(f"<{count}Q", data, _FIXED_1.size)
        opening = 0 if opens else None
        return cls(nonce, through, urgent, opening, through if with_gaps else None, owed_from, owed)

    def fork(self, epochs: Mapping[str, Record]) -> int | None:
        """If the store was put back from a backup since: the last position known to be shared.

        Each start of an LMS adds an epoch to the log. A cursor's positions all lie before the
        epoch that follows its own, unless that one was added to an older copy of the log.
        """
        own = epochs.get(self.epoch.hex())
        if own is None and self.epoch:
            return max((each.since for each in epochs.values()), default=0)
        later = [each for each in epochs.values() if own is None or each.since > own.since]
        if later and (self.horizon >= later[0].since or any(each.value for each in later)):
            return later[0].since
        return None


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
