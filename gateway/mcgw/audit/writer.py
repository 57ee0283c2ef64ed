"""Writing the audit log: JSON Lines in a keyed hash chain. docs/audit.md has the format."""

import asyncio
import fcntl
import hmac
import os
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import orjson

from mcgw.audit.chain import VERSION, file_name, last_record, log_files, seal
from mcgw.model.errors import McgwError
from mcgw.model.times import iso
from mcgw.transport import logs

#: While the log cannot be written, records wait in memory up to this size.
_MOST_WAITING_BYTES = 64 << 20


class AuditLog:
    """`write` returns once the operating system has the record, or has set `error`."""

    def __init__(self, directory: Path, key: bytes, max_file_bytes: int) -> None:
        self.directory = directory
        self.max_file_bytes = max_file_bytes
        #: Why the log cannot be written. Empty while it can.
        self.error = ""
        #: The newest record's MAC. Kept elsewhere, it shows whether the log's end was cut off.
        self.head = ""
        self._key = hmac.new(key, digestmod="sha256")
        self._sequence = self._number = self._size = 0
        self._file: int | None = None
        self._retired: list[int] = []
        self._unsynced = False
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._lost = 0
        self._second = 0
        self._stamp = ""
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(directory / "lock", os.O_WRONLY | os.O_CREAT, 0o600)
        except OSError as error:
            raise McgwError(f"audit.directory: cannot use {directory}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._resume()
        except BaseException as error:
            os.close(self._lock)
            if isinstance(error, BlockingIOError):
                raise McgwError(
                    f"audit.directory: another gateway is writing to {directory}: "
                    "give each replica a directory of its own"
                ) from None
            raise

    def _resume(self) -> None:
        """Go on from the last whole record, in a new file. A torn line is left as it is."""
        files = log_files(self.directory)
        self._number = max(files, default=0)
        for number in sorted(files, reverse=True):
            if record := last_record(files[number]):
                self._sequence = record["seq"]
                self.head = record["mac"]
                return

    def write(self, event: str, fields: Mapping[str, Any]) -> None:
        body = orjson.dumps({"time": self._time(), "event": event, **fields})
        if not self.error:
            try:
                self._append(body)
                return
            except OSError as error:
                self._fail(error)
        if self._waiting_bytes + len(body) > _MOST_WAITING_BYTES:
            self._lost += 1
        else:
            self._waiting.append(body)
            self._waiting_bytes += len(body)

    async def tend(self) -> None:
        """Call about once a second: puts records on disk, and tries again after a failure."""
        try:
            if self.error:
                self._catch_up()
            elif self._file is not None and not os.fstat(self._file).st_nlink:
                self._retire()
                raise OSError(0, "its file was deleted")
            if self._unsynced:
                self._unsynced = False
                await asyncio.to_thread(_sync, [*self._retired], self._file)
        except OSError as error:
            self._fail(error)
        finally:
            while self._retired:
                os.close(self._retired.pop())

    def close(self) -> None:
        self._retire()
        for file in self._retired:
            try:
                os.fsync(file)
            except OSError as error:
                self._fail(error)
            os.close(file)
        self._retired.clear()
        os.close(self._lock)

    def _catch_up(self) -> None:
        while self._waiting:
            self._append(self._waiting[0])
            self._waiting_bytes -= len(self._waiting.popleft())
        fields = {"time": self._time(), "event": "resumed", "lost_records": self._lost}
        self._append(orjson.dumps(fields))
        logs.warning("audit log is written again", lost_records=self._lost)
        self.error = ""
        self._lost = 0

    def _fail(self, error: OSError) -> None:
        self.error = f"{self.directory}: {error.strerror}"
        logs.recurring("audit log cannot be written: only emergencies cross", "", why=self.error)

    def _append(self, body: bytes) -> None:
        if self._file is None or self._size >= self.max_file_bytes:
            self._begin_file()
        self._put(body)

    def _begin_file(self) -> None:
        self._retire()
        path = self.directory / file_name(self._number + 1)
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)
        self._size = 0
        try:
            # Naming the MAC before it lets a file be verified once older ones are archived.
            self._put(
                orjson.dumps({"time": self._time(), "event": "opened", "previous": self.head})
            )
        except OSError:
            self._retire()
            path.unlink()
            raise
        self._number += 1
        logs.info("audit file opened", file=path.name, seq=self._sequence, mac=self.head)

    def _put(self, body: bytes) -> None:
        assert self._file is not None
        text = b'{"version":%d,"seq":%d,%b' % (VERSION, self._sequence + 1, body[1:-1])
        line, mac = seal(self._key, self.head, text)
        try:
            written = os.write(self._file, line)
            while written < len(line):
                written += os.write(self._file, line[written:])
        except OSError:
            try:
                os.ftruncate(self._file, self._size)
            except OSError:
                self._retire()  # a torn line may only be a file's last
            raise
        self._size += len(line)
        self._sequence += 1
        self.head = mac
        self._unsynced = True

    def _retire(self) -> None:
        if self._file is not None:
            self._retired.append(self._file)
            self._file = None

    def _time(self) -> str:
        second, millis = divmod(time.time_ns() // 1_000_000, 1000)
        if second != self._second:
            self._second = second
            self._stamp = iso(second)[:-4]
        return f"{self._stamp}{millis:03}Z"


def _sync(retired: list[int], current: int | None) -> None:
    for file in retired if current is None else [*retired, current]:
        os.fsync(file)
