"""SQLite and PostgreSQL behind one small interface. The SQL is the same for both."""

import fcntl
import os
import socket
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mcgw.lms.config import StoreSettings
from mcgw.lms.storage.entries import Row, StoreError
from mcgw.model.errors import BadFileError, McgwError, printable

_ROWS_A_STATEMENT = 500


class Connection(ABC):
    """For one thread at a time. It connects when it is used, and again after any failure."""

    #: The store, for messages. It holds no password.
    name: str
    #: Whether other processes may write to it.
    shared: bool
    blob_type: str
    _errors: tuple[type[Exception], ...]
    #: When the running statement began (monotonic). Another thread may read it.
    busy_since: float | None = None
    _raw: Any = None
    _socket: socket.socket | None = None

    @abstractmethod
    def _connect(self) -> Any: ...

    @abstractmethod
    def _begin(self, *, writing: bool) -> None: ...

    @abstractmethod
    def tables(self) -> set[str]:
        """The tables that say whose store this is."""

    @abstractmethod
    def prepare(self) -> None:
        """Called once the store is known to be ours, or empty."""

    @abstractmethod
    def exclude_others(self) -> None:
        """Until this transaction ends, no other process may create or migrate the tables."""

    @abstractmethod
    def note_head(self, head: int) -> None:
        """Keep the log's last position outside the store, where there is such a place."""

    @abstractmethod
    def noted_head(self) -> int:
        """If it is past the store's own, the store was put back from a backup. 0: not known."""

    def _execute(self, sql: str, values: Row) -> Any:
        return self._raw.execute(sql, values)

    def run(self, sql: str, *values: Any) -> list[Row]:
        self.busy_since = time.monotonic()
        try:
            if self._raw is None:
                self._raw = self._connect()
            cursor = self._execute(sql, values)
            return cursor.fetchall() if cursor.description else []
        except self._errors as error:
            self.close()
            raise StoreError(printable(str(error).partition("\n")[0])) from None
        finally:
            self.busy_since = None

    def cut(self) -> None:
        """From another thread: make a statement that waits for the network fail."""
        if (own := self._socket) is not None:
            with suppress(OSError):
                own.shutdown(socket.SHUT_RDWR)

    def insert(self, table: str, rows: Sequence[Row], conflict: str = "") -> None:
        """Many rows a statement, since each statement must win the interpreter lock back."""
        for start in range(0, len(rows), _ROWS_A_STATEMENT):
            some = rows[start : start + _ROWS_A_STATEMENT]
            places = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            values = [value for row in some for value in row]
            self.run(f"INSERT INTO {table} VALUES {places} {conflict}", *values)

    @contextmanager
    def transaction(self, *, writing: bool) -> Iterator[None]:
        """One that only reads sees a single moment."""
        self._begin(writing=writing)
        try:
            yield
        except BaseException:
            self.close()
            raise
        self.run("COMMIT")

    def close(self) -> None:
        raw = self._raw
        self._raw = None
        if raw is not None:
            with suppress(*self._errors):
                raw.close()
        own = self._socket
        self._socket = None
        if own is not None:
            own.close()


class Sqlite(Connection):
    shared = False
    blob_type = "BLOB"
    _errors = (sqlite3.Error,)

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path
        self._lock_file: int | None = None

    def _connect(self) -> sqlite3.Connection:
        uri = f"{self._path.absolute().as_uri()}?mode=rw"
        raw = sqlite3.connect(uri, 2, isolation_level=None, check_same_thread=False, uri=True)
        try:
            raw.execute("PRAGMA synchronous = FULL")
            raw.execute("PRAGMA fullfsync = ON")
            raw.execute("PRAGMA journal_size_limit = 67108864")
        except sqlite3.Error:
            raw.close()
            raise
        return raw

    def _begin(self, *, writing: bool) -> None:
        self.run("BEGIN IMMEDIATE" if writing else "BEGIN")

    def tables(self) -> set[str]:
        return {name for (name,) in self.run("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def prepare(self) -> None:
        self.run("PRAGMA journal_mode = WAL")

    def exclude_others(self) -> None:
        """BEGIN IMMEDIATE has done so."""

    def note_head(self, head: int) -> None:
        # It is only a hint, so it is not synced, and a failure is ignored.
        with suppress(OSError):
            if self._lock_file is None:
                self._lock_file = os.open(_lock_path(self._path), os.O_WRONLY)
            os.pwrite(self._lock_file, b"%20d" % head, 0)

    def noted_head(self) -> int:
        try:
            return int(_lock_path(self._path).read_bytes())
        except (OSError, ValueError):
            return 0

    def close(self) -> None:
        super().close()
        if self._lock_file is not None:
            os.close(self._lock_file)
            self._lock_file = None


class Postgres(Connection):
    shared = True
    blob_type = "BYTEA"

    def __init__(self, url: str) -> None:
        try:
            import psycopg
        except ImportError:
            raise McgwError("PostgreSQL needs an extra: pip install 'mcgw[postgres]'") from None
        try:
            given: dict[str, Any] = psycopg.conninfo.conninfo_to_dict(url)
        except psycopg.Error:  # its text may quote the password
            cure = "write postgresql://user@host/database"
            raise BadFileError(f"the PostgreSQL URL cannot be read: {cure}") from None
        self.name = printable(f"PostgreSQL database {given.get('dbname', '')}".strip())
        self._errors = (psycopg.Error,)
        self._open = psycopg.connect
        self._options: dict[str, Any] = {
            "application_name": "mcgw",
            "connect_timeout": 3,
            "keepalives_idle": 3,
            "keepalives_interval": 1,
            "tcp_user_timeout": 8000,
            **given,
        }

    def _connect(self) -> Any:
        raw = self._open(autocommit=True, **self._options)
        self._socket = socket.socket(fileno=os.dup(raw.fileno()))
        try:
            # A process that freezes while it appends must not hold up the others for long.
            raw.execute(
                "SET idle_in_transaction_session_timeout = '4s'; SET lock_timeout = '8s';"
                "SELECT set_config('synchronous_commit', 'on', false)"
                " WHERE current_setting('synchronous_commit') = 'off'"
            )
        except self._errors:
            raw.close()
            raise
        return raw

    def _execute(self, sql: str, values: Row) -> Any:
        return self._raw.execute(sql.replace("?", "%s"), values, binary=True)

    def _begin(self, *, writing: bool) -> None:
        self.run(f"BEGIN ISOLATION LEVEL {'READ COMMITTED' if writing else 'REPEATABLE READ'}")

    def tables(self) -> set[str]:
        rows = self.run("SELECT tablename FROM pg_tables WHERE schemaname = current_schema()")
        return {name for (name,) in rows if name.startswith("lms_")}

    def prepare(self) -> None:
        """The server's own settings stand."""

    def exclude_others(self) -> None:
        self.run("SELECT pg_advisory_xact_lock(1835231095)::text")  # "mcgw"

    def note_head(self, head: int) -> None:
        """Its processes share no other place."""

    def noted_head(self) -> int:
        return 0


def _lock_path(store: Path) -> Path:
    return Path(f"{store.resolve()}.lock")


def connection_to(settings: StoreSettings) -> Connection:
    return Postgres(settings.url) if settings.url else Sqlite(settings.path)


@contextmanager
def sole_use(path: Path) -> Iterator[None]:
    """Keeps other processes off a SQLite store, and creates its file for the owner's eyes only."""
    try:
        if not path.exists():
            path.touch(0o600)
        lock = os.open(_lock_path(path), os.O_CREAT | os.O_RDWR, 0o600)
    except OSError as error:
        raise BadFileError(f"{path}: the store cannot be opened: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cure = "stop it first; only PostgreSQL can be shared"
            raise McgwError(f"{path}: is in use by a running LMS: {cure}") from None
        yield
    finally:
        os.close(lock)
