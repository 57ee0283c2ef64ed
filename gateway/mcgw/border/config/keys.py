"""The gateway's secrets: one file, the same on every replica."""

import base64
import json
import os
import secrets
from dataclasses import dataclass, field, replace
from pathlib import Path

from mcgw.formats.text import read_text
from mcgw.model.errors import BadFileError

VERSION = 1


@dataclass(frozen=True)
class Keys:
    #: Keys the audit log's hash chain.
    audit: bytes = field(repr=False)
    #: Seals resume tokens.
    tokens: bytes = field(repr=False)
    #: AES-SIV keys, newest first. The first makes pseudonyms; all of them read pseudonyms.
    pseudonyms: tuple[bytes, ...] = field(repr=False)

    @classmethod
    def generate(cls) -> "Keys":
        return cls(secrets.token_bytes(32), secrets.token_bytes(32), (secrets.token_bytes(64),))

    def rotated(self, keep: int) -> "Keys":
        """With a new pseudonym key, and `keep` of the old ones."""
        return replace(self, pseudonyms=(secrets.token_bytes(64), *self.pseudonyms[:keep]))

    @classmethod
    def load(cls, path: Path) -> "Keys":
        if not path.exists():
            raise BadFileError(f"{path}: there is no such key file: run `mcgw keys create {path}`")
        try:
            data = json.loads(read_text(path, 1 << 20))
            if data["version"] > VERSION:
                raise BadFileError(f"{path}: is newer than this mcgw reads: upgrade mcgw")
            pseudonyms = tuple(_decode(key, 64) for key in data["pseudonyms"])
            if not pseudonyms:
                raise ValueError
            return cls(_decode(data["audit"], 32), _decode(data["tokens"], 32), pseudonyms)
        except (ValueError, KeyError, TypeError):
            raise BadFileError(f"{path}: is not an mcgw key file: restore it from a copy") from None

    def save(self, path: Path) -> None:
        """Readable by its owner alone, and replaced all at once."""
        data = {
            "version": VERSION,
            "audit": _encode(self.audit),
            "tokens": _encode(self.tokens),
            "pseudonyms": [_encode(key) for key in self.pseudonyms],
        }
        draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(json.dumps(data, indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def _encode(key: bytes) -> str:
    return base64.b64encode(key).decode()


def _decode(text: str, size: int) -> bytes:
    key = base64.b64decode(text, validate=True)
    if len(key) != size:
        raise ValueError
    return key
