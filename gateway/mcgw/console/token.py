"""The secret in the console's link."""

import os
import re
import secrets
from pathlib import Path

from mcgw.formats.text import read_text
from mcgw.model.errors import BadFileError

_is_token = re.compile("[A-Za-z0-9_-]{22,200}").fullmatch


def load_token(path: Path | None) -> str:
    """The token in a file, which is made if absent. With no file, a new one."""
    fresh = secrets.token_urlsafe(24)
    if path is None:
        return fresh
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        token = read_text(path, 1 << 20).strip()
        if not _is_token(token):
            raise BadFileError(
                f"{path}: must hold 22 to 200 letters, digits, '-' or '_': "
                "delete it to get a new token"
            ) from None
        return token
    except OSError as error:
        raise BadFileError(f"{path}: cannot be written: {error.strerror}") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(f"{fresh}\n")
    return fresh


def link(address: str, token: str) -> str:
    return f"http://{address}/?token={token}"
