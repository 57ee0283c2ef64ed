"""What radios keep through a restart, in one SQLite file.

Everything is read once, at the start. Changes collect in memory, and `commit` writes them in one
transaction, off the event loop.
"""

import asyncio
import os
import sqlite3
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from mcgw.model.errors import BadFileError
from mcgw.transport import logs

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"mcgR")

#: Each table maps a key to a value:
#:   sender          "id" -> the sender ID that numbers the batches
#:   batches         sequence -> ReportBatch, sent and not acknowledged
#:   unsent          rising number -> Report
#:   configurations  radio -> ReportingConfiguration
#:   numbers         radio -> the next StoredReport.number, in decimal
#:   stored          radio, a line feed and the number -> Report
#: A radio is its user, a space and its UE label.
Table: TypeAlias = Literal["sender", "batches", "unsent", "configurations", "numbers", "stored"]
Key: TypeAlias = str | int
_Changes: TypeAlias = dict[tuple[Table, Key], bytes | None]


class State:
    """With no path, nothing is kept."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self._changes: _Changes = {}
        self._writing = asyncio.Lock()
        self._database = _open(path) if path else None

    @property
    def dirty(self) -> bool:
        return bool(self._changes)

    def read(self, table: Table) -> dict[Key, bytes]:
        if self._database is None:
            return {}
        return dict(self._database.execute(f"SELECT key, value FROM {table} ORDER BY key"))

    def put(self, table: Table, key: Key, value: bytes) -> None:
        if self._database:
            self._changes[table, key] = value

    def delete(self, table: Table, key: Key) -> None:
        """For keys that are put only once: one that never reached the disk leaves no trace."""
        if self._database and self._changes.pop((table, key), None) is None:
            self._changes[table, key] = None

    async def commit(self) -> None:
        """A disk that fails must not stop reporting: it is logged, and tried again next time."""
        async with self._writing:
            if not self._changes or self._database is None:
                return
            changes, self._changes = self._changes, {}
            writing = asyncio.ensure_future(asyncio.to_thread(_write, self._database, changes))
            try:
                await asyncio.wait([writing])
            finally:
                await asyncio.wait([writing])  # if cancelled, still leave no thread at work
                if error := writing.exception():
                    logs.recurring("state not saved", "", file=str(self.path), why=str(error))
                    self._restore(changes)

    def close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _restore(self, failed: _Changes) -> None:
        newer, self._changes = self._changes, failed
        for (table, key), value in newer.items():
            if value is None:
                self.delete(table, key)
            else:
                self.put(table, key, value)


def _write(database: sqlite3.Connection, changes: _Changes) -> None:
    with database:
        for (table, key), value in changes.items():
            if value is None:
                database.execute(f"DELETE FROM {table} WHERE key = ?", (key,))
            else:
                database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (key, value))


def _open(path: Path) -> sqlite3.Connection:
    try:
        if not path.exists():
            os.close(os.open(path, os.O_CREAT, 0o600))  # it holds positions
        database = sqlite3.connect(path, timeout=0, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise BadFileError(
            f"{path}: cannot be opened: {getattr(error, 'strerror', error)}"
        ) from None
    try:
        _prepare(database, path)
    except BaseException as error:
        database.close()
        if not isinstance(error, sqlite3.Error):
            raise
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise BadFileError(f"{path}: is in use: give each uplink a file of its own") from None
        raise BadFileError(f"{path}: cannot be used as a radio's state: {error}") from None
    return database


def _prepare(database: sqlite3.Connection, path: Path) -> None:
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    used = database.execute("SELECT 1 FROM sqlite_master").fetchone()
    if used and application != _APPLICATION_ID:
        raise BadFileError(f"{path}: is another program's database, not a radio's state")
    if version > VERSION:
        raise BadFileError(f"{path}: version {version} is newer than this mcgw reads: upgrade mcgw")
    if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        raise BadFileError(f"{path}: is damaged: move it away to start afresh")
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")
    with database:
        database.execute("BEGIN EXCLUSIVE")  # the lock is kept until the file is closed
        if version == VERSION:
            return
        for table in get_args(Table):
            database.execute(
                f"CREATE TABLE IF NOT EXISTS {table} (key PRIMARY KEY, value BLOB) WITHOUT ROWID"
            )
        database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {VERSION}")
