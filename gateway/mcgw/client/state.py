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

VERSION = 2
_APPLICATION_ID = int.from_bytes(b"mcgR")

#: Each table maps a key to a value:
#:   sender          "id" -> the sender ID that numbers the batches
#:   batches         sequence -> ReportBatch, sent and not acknowledged
#:   unsent          rising number -> Report
#:   configurations  radio -> ReportingConfiguration
#:   numbers         radio -> the next StoredReport.number, in decimal
#:   stored          radio, a line feed and the number -> Report
#: Version 2 adds:
#:   changes         rising number, counted with those of `unsent` -> EmergencyChange
#:   emergencies     radio -> the TriggerEvent that raised the emergency it is in, in decimal
#:   successors      radio -> the Unix time of receipt in decimal, a line feed, RadioConfiguration
#:   announced       radio -> its entry in `numbers` when it last registered
#: A radio is its user, a space and its UE label.
Table: TypeAlias = Literal[
    "sender",
    "batches",
    "unsent",
    "configurations",
    "numbers",
    "stored",
    "changes",
    "emergencies",
    "successors",
    "announced",
]
_SINCE_VERSION_2: frozenset[Table] = frozenset(
    {"changes", "emergencies", "successors", "announced"}
)
#: The tables in which a key is put only once.
_PUT_ONCE: frozenset[Table] = frozenset({"unsent", "changes", "stored"})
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
        if table in _SINCE_VERSION_2 and _version(self._database) < 2:
            return {}
        return dict(self._database.execute(f"SELECT key, value FROM {table} ORDER BY key"))

    def put(self, table: Table, key: Key, value: bytes) -> None:
        if self._database:
            self._changes[table, key] = value

    def delete(self, table: Table, key: Key) -> None:
        if not self._database:
            return
        if table in _PUT_ONCE and self._changes.get((table, key)) is not None:
            del self._changes[table, key]  # it never reached the disk
        else:
            self._changes[table, key] = None

    async def commit(self) -> None:
        """A disk that fails must not stop reporting: it is logged, and tried again next time."""
        async with self._writing:
            if not self._changes or self._database is None:
                return
            changes = self._changes
            self._changes = {}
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
        newer = self._changes
        self._changes = failed
        for (table, key), value in newer.items():
            if value is None:
                self.delete(table, key)
            else:
                self.put(table, key, value)


def _write(database: sqlite3.Connection, changes: _Changes) -> None:
    with database:
        database.execute("BEGIN")
        # An older file is upgraded only now, so that one which proves damaged stays untouched.
        _upgrade(database)
        for (table, key), value in changes.items():
            if value is None:
                database.execute(f"DELETE FROM {table} WHERE key = ?", (key,))
            else:
                database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (key, value))


def _version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _upgrade(database: sqlite3.Connection) -> None:
    """Within a transaction. So far each version has only added tables."""
    if _version(database) == VERSION:
        return
    for table in get_args(Table):
        database.execute(
            f"CREATE TABLE IF NOT EXISTS {table} (key PRIMARY KEY, value BLOB) WITHOUT ROWID"
        )
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {VERSION}")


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
    version = _version(database)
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
        if not version:
            _upgrade(database)
