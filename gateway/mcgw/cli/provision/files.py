"""Writing files whole or not at all, and TOML that people will go on to edit."""

import fcntl
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomlkit

from mcgw.model.errors import McgwError


def write_file(path: Path, content: str | bytes, *, private: bool = False) -> None:
    """Replace `path` at once. A file that was there passes on its owner and permissions."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with open(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
            with suppress(FileNotFoundError, PermissionError):
                before = path.stat()
                os.fchmod(file.fileno(), before.st_mode & (0o600 if private else 0o777))
                os.fchown(file.fileno(), before.st_uid, before.st_gid)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise McgwError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def refuse_existing(*paths: Path, cure: str = "give --force to replace it") -> None:
    for path in paths:
        if os.path.lexists(path):
            raise McgwError(f"{path}: exists already: {cure}")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Two commands that edit one folder take turns, so that neither's change is lost."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def toml_value(value: Any) -> str:
    """One value on one line, tables included."""
    if isinstance(value, Mapping):
        pairs = (f"{tomlkit.key(key).as_string()} = {toml_value(value[key])}" for key in value)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return str(tomlkit.item(value).as_string())


def toml_table(header: str, keys: Mapping[str, Any]) -> str:
    lines = (f"{tomlkit.key(key).as_string()} = {toml_value(keys[key])}\n" for key in keys)
    return f"{header}\n{''.join(lines)}"
