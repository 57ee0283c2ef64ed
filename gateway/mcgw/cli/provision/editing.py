"""Changing a gateway's configuration file, and leaving the rest of it as its owner wrote it."""

import re
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import tomlkit
from tomlkit.exceptions import TOMLKitError

from mcgw.border.config.schema import GatewayConfig, PartnerSettings
from mcgw.cli.provision.files import locked, toml_table, write_file
from mcgw.formats.config import MAX_BYTES, load_config
from mcgw.formats.text import decode, read_bytes
from mcgw.model.errors import BadFileError, McgwError, printable

T = TypeVar("T")

_HEADER = re.compile(r"\s*\[")
_PARTNER = re.compile(r"""\s*\[\[\s*["']?partners["']?\s*\]\]""")
_PARTNER_PART = re.compile(r"""\s*\[\s*["']?partners["']?\s*\.""")
_NO_CONTENT = re.compile(r"\s*(#|$)")


class GatewayFile:
    """Each edit is made twice, on the text and on the plain data, and the two must agree."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = load_config(path, GatewayConfig)
        saved = read_bytes(path, MAX_BYTES)
        self._newline = "\r\n" if b"\r\n" in saved.replace(b"\0", b"") else "\n"
        self._text = self._original = decode(saved, path)
        self._files: dict[Path, bytes] = {}

    def partner(self, name: str) -> PartnerSettings:
        for partner in self.config.partners:
            if partner.name == name:
                return partner
        known = ", ".join(partner.name for partner in self.config.partners) or "none yet"
        raise BadFileError(
            f"{self.path}: has no partner {printable(name)} (it has {known}): "
            "add it with `mcgw partner add FILE`"
        )

    def entries(self, array: str) -> list[dict[str, Any]]:
        """[[partners]] or [[rules]], as written."""
        return list(tomllib.loads(self._text).get(array, []))

    def append(self, array: str, entry: Mapping[str, Any]) -> None:
        """Add one of [[partners]] or [[rules]], at the end."""
        wanted = tomllib.loads(self._text)
        wanted.setdefault(array, []).append(entry)

        def in_inline_array() -> str:
            document: Any = tomlkit.parse(self._text)
            document[array].append(entry)
            return tomlkit.dumps(document)

        table = toml_table(f"[[{array}]]", entry)
        self._adopt(wanted, lambda: f"{self._text.rstrip()}\n\n{table}", in_inline_array)

    def change_partner(self, name: str, change: Callable[[Any], object]) -> None:
        """`change` edits the partner's table as it would a dict."""
        wanted = tomllib.loads(self._text)
        index = [partner["name"] for partner in wanted["partners"]].index(name)
        change(wanted["partners"][index])

        def edited(text: str, place: int) -> str:
            document: Any = tomlkit.parse(text)
            change(document["partners"][place])
            return tomlkit.dumps(document)

        # tomlkit regroups [[partners]] and [[rules]] that alternate, parting them from their
        # comments. So it is given only this partner's lines.
        def in_own_lines() -> str:
            lines = re.split("(?<=\n)", self._text)
            start, end = _partner_lines(lines, index)
            own = edited("".join(lines[start:end]), 0).rstrip() + "\n"
            return "".join([*lines[:start], own, *lines[end:]])

        self._adopt(wanted, in_own_lines, lambda: edited(self._text, index))

    def attach(self, relative: str, content: bytes) -> None:
        """A file to be written with the configuration."""
        self._files[self.path.parent / relative] = content

    def save(self, check: Callable[[Path], T]) -> T:
        """Replace the files if a draft of the result passes `check`; else leave all as it was."""
        before = {path: path.read_bytes() if path.exists() else None for path in self._files}
        try:
            for path, content in self._files.items():
                write_file(path, content)
            found = self._validate(check)
            if self._text != self._original:
                write_file(self.path, self._text.replace("\n", self._newline))
            return found
        except BaseException:
            for path, old in before.items():
                if old is None:
                    path.unlink(missing_ok=True)
                else:
                    write_file(path, old)
            raise

    def _validate(self, check: Callable[[Path], T]) -> T:
        # The draft lies beside the file, so that relative paths mean the same.
        with tempfile.NamedTemporaryFile(dir=self.path.parent, prefix=".draft-") as draft:
            draft.write(self._text.encode())
            draft.flush()
            try:
                return check(Path(draft.name))
            except BadFileError as error:
                why = str(error).replace(f"{draft.name}: ", "")
                raise McgwError(f"{self.path} is unchanged, since it would fail:\n{why}") from None

    def _adopt(self, wanted: Mapping[str, Any], *ways: Callable[[], str]) -> None:
        for way in ways:
            with suppress(tomllib.TOMLDecodeError, TOMLKitError, LookupError, ValueError):
                text = way()
                if tomllib.loads(text) == wanted:
                    self._text = text
                    return
        raise McgwError(f"{self.path}: is laid out in a way that mcgw cannot edit: edit it by hand")


@contextmanager
def editing(path: Path) -> Iterator[GatewayFile]:
    read_bytes(path, MAX_BYTES)  # a missing file is named, rather than its missing folder
    with locked(path.parent):
        yield GatewayFile(path)


def _partner_lines(lines: Sequence[str], index: int) -> tuple[int, int]:
    """Where a partner's tables begin and end. Comments at their end belong to what follows."""
    start = [number for number, line in enumerate(lines) if _PARTNER.match(line)][index]
    end = start + 1
    while end < len(lines) and (not _HEADER.match(lines[end]) or _PARTNER_PART.match(lines[end])):
        end += 1
    while _NO_CONTENT.match(lines[end - 1]):
        end -= 1
    return start, end
