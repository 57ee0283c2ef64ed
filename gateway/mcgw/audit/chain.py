"""The audit log's chain: how a line is sealed, and reading the log back with proof."""

import hmac
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import orjson

from mcgw.model.errors import BadFileError

VERSION = 1
Record = dict[str, Any]

_TAIL_BYTES = len(b',"mac":""}\n') + 64


def file_name(number: int) -> str:
    return f"audit-{number:06}.jsonl"


def log_files(directory: Path) -> dict[int, Path]:
    found = (re.fullmatch(r"audit-([0-9]+)\.jsonl", path.name) for path in directory.iterdir())
    return dict(sorted((int(name[1]), directory / name[0]) for name in found if name))


def seal(key: hmac.HMAC, previous: str, text: bytes) -> tuple[bytes, str]:
    """The line and its MAC. `text` is the record's JSON without its closing brace."""
    keyed = key.copy()
    keyed.update(previous.encode() + text)
    mac = keyed.hexdigest()
    return b'%b,"mac":"%b"}\n' % (text, mac.encode()), mac


def _parse(line: bytes, path: Path) -> Record | None:
    try:
        record = orjson.loads(line)
        version = record["version"]
        newer = version > VERSION
        shaped = isinstance(record["seq"], int) and isinstance(record["mac"], str)
    except (ValueError, KeyError, TypeError):
        return None
    if newer:
        raise BadFileError(f"{path}: has records of version {version}: upgrade mcgw")
    return record if shaped and line.endswith(b"\n") else None


def last_record(path: Path) -> Record | None:
    with path.open("rb") as file:
        lines = file.readlines()
    return next(filter(None, (_parse(line, path) for line in reversed(lines))), None)


@dataclass
class Reading:
    """One pass over a log. The fields are complete when `records` is exhausted."""

    directory: Path
    key: bytes = field(repr=False)
    count: int = 0
    files: int = 0
    first_seq: int = 0
    head: str = ""
    #: Where the chain does not hold.
    faults: list[str] = field(default_factory=list)
    #: What is worth knowing, and no fault.
    notes: list[str] = field(default_factory=list)

    def records(self) -> Iterator[Record]:
        """Each record whose MAC is right."""
        try:
            paths = list(log_files(self.directory).values())
        except OSError as error:
            raise BadFileError(f"{self.directory}: cannot be read: {error.strerror}") from None
        if not paths:
            raise BadFileError(f"{self.directory}: holds no audit log")
        key = hmac.new(self.key, digestmod="sha256")
        started = False
        for path in paths:
            self.files += 1
            with path.open("rb") as file:
                for number, line in enumerate(file, 1):
                    where = f"{path.name} line {number}"
                    if not line.endswith(b"\n"):
                        self.notes.append(f"{where} is unfinished, as after a crash")
                        continue
                    if (record := _parse(line, path)) is None:
                        self.faults.append(f"{where} is not a record")
                        continue
                    if number == 1 and record.get("event") == "opened":
                        self._join(where, record, started)
                    started = True
                    expected, _ = seal(key, self.head, line[:-_TAIL_BYTES])
                    self.head = record["mac"]
                    if not hmac.compare_digest(expected, line):
                        self.faults.append(
                            f"{where} does not follow from the line before: "
                            "it was changed, a line was removed, or the key is another"
                        )
                        continue
                    self.count += 1
                    self.first_seq = self.first_seq or record["seq"]
                    if record.get("lost_records"):
                        lost = record["lost_records"]
                        self.notes.append(f"{where}: {lost} records were lost while it was full")
                    yield record

    def _join(self, where: str, record: Record, started: bool) -> None:
        previous = str(record.get("previous", ""))
        if started and previous != self.head:
            self.faults.append(f"{where} does not follow from the file before: records are missing")
        elif not started and previous:
            self.notes.append(f"the log begins at record {record['seq']}; older files are not here")
        self.head = previous
