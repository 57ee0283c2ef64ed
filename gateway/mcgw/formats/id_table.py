"""ID tables: CSV with the columns `internal` and `external`, as a spreadsheet saves it.

The gateway loads a table in a thread beside open streams. So the file is worked through in small
pieces, and no single call holds the interpreter for long.
"""

import csv
import io
import re
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from mcgw.formats.text import encoding_of, read_bytes
from mcgw.model.errors import BadFileError, printable
from mcgw.model.ids import canonical

MAX_ROWS = 1_000_000
MAX_BYTES = 512 << 20

_COLUMNS = ("internal", "external")
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 100
_MOST_LINES = 4 * MAX_ROWS  # with empty rows and line breaks inside cells
_LONGEST_LINE = 1 << 20
_MOST_ERRORS = 10
_ROWS_A_TURN = 500
# Spaces of every kind, and what else is invisible. The last is a no-break space in a code page.
_BLANK = (
    " \t\n\x1a\xa0\u1680\u202f\u205f\u2060\u3000\ufeff"
    + "".join(map(chr, range(0x2000, 0x2010)))
    + "\udca0"
)
_NOT_CSV = {b"PK\x03\x04": "a workbook", b"\xd0\xcf\x11\xe0": "a workbook", b"\x1f\x8b": "packed"}
_declared_separator = re.compile(r'"?sep=(.)"?[,;\t ]*\n?', re.IGNORECASE).fullmatch
_holds_id = re.compile(r"[A-Za-z]:[^\s@:]{1,255}@").search


def read_pairs(path: Path) -> Iterator[tuple[int, str, str]]:
    """Each row's number and its two canonical IDs. Bad rows are raised together, at the end."""
    return _Sheet(path).pairs()


def load_table(path: Path) -> tuple[dict[str, str], dict[str, str]]:
    """Internal to external, and the reverse, in the file's order. A repeated pair counts once."""
    sheet = _Sheet(path)
    outward: dict[str, str] = {}
    inward: dict[str, str] = {}
    for row, internal, external in sheet.pairs():
        if outward.setdefault(internal, external) != external:
            raise sheet.clash(row, "internal", internal, external)
        if inward.setdefault(external, internal) != internal:
            raise sheet.clash(row, "external", external, internal)
    return outward, inward


class _Sheet:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._data = read_bytes(path, MAX_BYTES)
        for mark, kind in _NOT_CSV.items():
            if self._data.startswith(mark):
                raise BadFileError(f"{path}: is {kind}, not text: save it as CSV")
        self._separator, self._header_row, names = self._find_header()
        for name in _COLUMNS:
            if names.count(name) > 1:
                raise self._error(self._header_row, f"two columns are named {name}: rename one")
        self._places = names.index("internal"), names.index("external")
        self._check_length()

    def pairs(self) -> Iterator[tuple[int, str, str]]:
        first, second = self._places
        faults: list[str] = []
        for row, cells in self._rows():
            try:
                internal = canonical(cells[first].strip(_BLANK))
                external = canonical(cells[second].strip(_BLANK))
            except (IndexError, ValueError):
                faults += (f"{self._path}: row {row}: {fault}" for fault in self._faults(cells))
                if len(faults) >= _MOST_ERRORS:
                    faults.append(f"{self._path}: the rows after row {row} were not checked")
                    break
            else:
                yield row, internal, external
        if faults:
            raise BadFileError("\n".join(faults))

    def clash(self, row: int, column: str, shared: str, other: str) -> BadFileError:
        """Finds the earlier row only now, so that a good table need not remember its rows."""
        side = _COLUMNS.index(column)
        earlier, *pair = next(found for found in self.pairs() if found[1 + side] == shared)
        return BadFileError(
            f"{self._path}: rows {earlier} and {row}: the {column} ID {shared} is paired with both "
            f"{pair[1 - side]} and {other}: the table must be one to one, so remove one row"
        )

    def _text(self) -> io.TextIOWrapper:
        # IDs are ASCII, so a legacy code page in the other columns need not be known.
        encoding = encoding_of(self._data)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        return io.TextIOWrapper(io.BytesIO(self._data), encoding, errors)

    def _lines(self) -> Iterator[str]:
        text = self._text()
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise BadFileError(f"{self._path}: has a line of over 1 MiB: save it as CSV")
            yield line

    def _find_header(self) -> tuple[str, int, list[str]]:
        top = list(islice(self._lines(), _HEADER_WITHIN))
        declared = _declared_separator(top[0]) if top else None
        separators = (declared[1].strip('"\n') if declared else "") + _SEPARATORS
        for separator in separators:
            records = csv.reader(top, delimiter=separator, skipinitialspace=True)
            try:
                for row, cells in enumerate(records, 1):
                    names = [_heading(cell) for cell in cells]
                    if all(name in names for name in _COLUMNS):
                        return separator, row, names
            except csv.Error:
                continue
        begins = next((line.strip() for line in top if line.strip(_BLANK)), None)
        raise BadFileError(
            f"{self._path}: needs a header row with the columns internal and external, but "
            + (f"begins with '{printable(begins, 80)}'" if begins else "is empty")
        )

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows below the header, numbered as a spreadsheet numbers them."""
        records = csv.reader(self._lines(), delimiter=self._separator, skipinitialspace=True)
        row = folded = 0
        try:
            for row, cells in enumerate(records, 1):
                if records.line_num != row + folded:
                    folded = records.line_num - row
                    self._check_quotes(row, cells)
                if not row % _ROWS_A_TURN:
                    time.sleep(0)  # hands the interpreter to a thread that waits for it
                if cells and row > self._header_row:
                    yield row, cells
        except csv.Error:
            cure = "a cell is too long: look for a quote that is not closed"
            raise self._error(row + 1, cure) from None

    def _check_quotes(self, row: int, cells: list[str]) -> None:
        """A stray quote makes one cell of the rows after it, which would be lost unseen."""
        for cell in cells:
            for line in cell.split("\n")[1:]:
                if all(map(_holds_id, self._ids(line.split(self._separator)))):
                    raise self._error(row, "a quote is not closed, and swallows the next rows")

    def _check_length(self) -> None:
        """Refuses too long a table before the work of reading its IDs."""
        text, lines = self._text(), 0
        while lines <= _MOST_LINES and (piece := text.read(1 << 18)):
            lines += piece.count("\n") + (not piece.endswith("\n") and len(piece) < 1 << 18)
        if lines - self._header_row <= MAX_ROWS:
            return
        place = self._places[0]
        filled = (None for _, cells in self._rows() if len(cells) > place and "@" in cells[place])
        if lines > _MOST_LINES or list(islice(filled, MAX_ROWS, MAX_ROWS + 1)):
            raise BadFileError(f"{self._path}: has more than the limit of {MAX_ROWS:,} rows")

    def _ids(self, cells: list[str]) -> list[str]:
        return [cells[place].strip(_BLANK) if place < len(cells) else "" for place in self._places]

    def _faults(self, cells: list[str]) -> Iterator[str]:
        """What is wrong with a row that gave no pair. Nothing, if it was not meant as one."""
        ids = self._ids(cells)
        if tuple(map(_heading, ids)) == _COLUMNS:  # the header again, where files were joined
            return
        if cells[0].lstrip(_BLANK).startswith(("#", "```")) and (0 in self._places or not any(ids)):
            return
        if not any(ids) and not any(map(_holds_id, cells)):
            return
        for column, text in zip(_COLUMNS, ids, strict=True):
            try:
                canonical(text)
            except ValueError as error:
                yield f"{column} '{printable(text, 80)}' {error}" if text else f"{column} {error}"

    def _error(self, row: int, text: str) -> BadFileError:
        return BadFileError(f"{self._path}: row {row}: {text}")


def _heading(cell: str) -> str:
    return cell.strip(_BLANK).lower()
