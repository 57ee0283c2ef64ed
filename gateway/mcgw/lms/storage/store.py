"""The store's tables, and every statement on them. These calls block: run them in a thread."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from mcgw import v1
from mcgw.lms.storage.backends import Connection, Row
from mcgw.lms.storage.entries import CHANGES, REPORTS, Change, LogEntry, Part, Write
from mcgw.model.errors import BadFileError

VERSION = 1

#: Each table's columns, and how many of the first ones are its key.
TABLES = {
    "lms_store": ("version BIGINT, head BIGINT, time BIGINT", 1),
    "lms_log": ("last BIGINT, first BIGINT, time BIGINT, kind BIGINT, data BLOB", 1),
    "lms_records": ("kind TEXT, subject TEXT, name TEXT, since BIGINT, value TEXT", 3),
    "lms_senders": ("sender TEXT, sequence BIGINT, time BIGINT", 1),
    "lms_latest": ("bucket BIGINT, through BIGINT, data BLOB", 1),
    "lms_index": ("bucket BIGINT, through BIGINT, earliest BIGINT, newest BIGINT, data BLOB", 2),
    "lms_uploads": (
        "subject TEXT, label TEXT, number BIGINT, seconds BIGINT, nanos BIGINT, event BIGINT, "
        "data BLOB, time BIGINT",
        3,
    ),
}
_INDEXED = {"lms_log": "time", "lms_senders": "time", "lms_index": "through", "lms_uploads": "time"}

_ENTRIES_A_READ = 100
_ROWS_A_PURGE = 2000
#: A sender's numbering outlasts a short retention, so that what it sends again is still known.
_SENDER_MS = 30 * 86_400_000
_MARKS_A_READ = 200


class Snapshot(NamedTuple):
    head: int
    #: Kind, subject, name, the position that created it, and value.
    records: list[Row]
    #: Bucket, the position that it is complete up to, and data.
    latest: list[Row]


def key_of(table: str) -> list[str]:
    columns, size = TABLES[table]
    return [column.split()[0] for column in columns.split(",")[:size]]


class Store:
    def __init__(self, connection: Connection) -> None:
        self.db = connection

    def check(self) -> bool:
        """Whether it has our tables. Raises BadFileError if it is another's, or newer."""
        db = self.db
        if not (tables := db.tables()):
            return False
        found = db.run("SELECT version FROM lms_store") if "lms_store" in tables else []
        if not found:
            raise BadFileError(f"{db.name}: is not the store of an mcgw LMS: name another")
        if found[0][0] > VERSION:
            text = f"has version {found[0][0]}, and this mcgw reads up to {VERSION}: upgrade mcgw"
            raise BadFileError(f"{db.name}: {text}")
        return True

    def create(self) -> None:
        """Make the tables unless they are there."""
        db = self.db
        exists = self.check()
        db.prepare()
        if exists:
            return
        with db.transaction(writing=True):
            db.exclude_others()
            if self.check():
                return
            for table, (columns, _) in TABLES.items():
                typed = f"{columns},".replace(",", " NOT NULL,").replace("BLOB", db.blob_type)
                if table == "lms_log" and not db.shared:  # only so is it SQLite's own row key
                    typed = typed.replace("BIGINT", "INTEGER")
                db.run(f"CREATE TABLE {table} ({typed} PRIMARY KEY ({', '.join(key_of(table))}))")
            for table, column in _INDEXED.items():
                db.run(f"CREATE INDEX {table}_by_{column} ON {table} ({column})")
            db.insert("lms_store", [(VERSION, 0, 0)])

    def snapshot(self) -> Snapshot:
        db = self.db
        with db.transaction(writing=False):
            head = self.head()
            records = db.run("SELECT kind, subject, name, since, value FROM lms_records")
            latest = db.run("SELECT bucket, through, data FROM lms_latest")
        return Snapshot(head, [(*row[:4], json.loads(row[4])) for row in records], latest)

    def head(self) -> int:
        return int(self.db.run("SELECT head FROM lms_store")[0][0])

    def append(self, writes: Sequence[Write], now: float) -> tuple[int, list[LogEntry]]:
        """One transaction. Returns the log's last position, and the entries that it added.

        The lock on the row of lms_store lasts until the commit is visible. So positions become
        visible in order, and whoever reads past one has missed nothing before it.
        """
        db = self.db
        entries = list[LogEntry]()
        with db.transaction(writing=True):
            lock = " FOR UPDATE" if db.shared else ""
            ((head, time),) = db.run(f"SELECT head, time FROM lms_store{lock}")
            time = max(time + (not writes), round(now * 1000))  # a probe must change a page
            stored = self._sequences(list({write.batch[0] for write in writes if write.batch}))
            advanced = {}
            changes = list[tuple[int, Change]]()
            for write in writes:
                parts = []
                if write.changes:
                    changes += enumerate(write.changes, head + 1)
                    parts.append(Part(CHANGES, len(write.changes), _json(write.changes).encode()))
                if write.batch and write.batch[1] > stored.get(write.batch[0], 0):
                    sender, sequence, part = write.batch
                    stored[sender] = advanced[sender] = sequence
                    parts.append(part)
                for kind, size, data in (*parts, *write.parts):
                    if size:
                        entries.append(LogEntry(head + 1, head + size, kind, data))
                        head += size
                self._shelve(write, time)
            db.insert("lms_log", [(e.last, e.first, time, e.kind, e.data) for e in entries])
            db.insert(
                "lms_senders",
                [(sender, sequence, time) for sender, sequence in advanced.items()],
                "ON CONFLICT (sender) DO UPDATE"
                " SET sequence = excluded.sequence, time = excluded.time",
            )
            self._change(changes)
            db.run("UPDATE lms_store SET head = ?, time = ?", head, time)
        return head, entries

    def read(self, after: int) -> list[LogEntry]:
        """The next few entries that reach past a position."""
        sql = "SELECT first, last, kind, data FROM lms_log WHERE last > ? ORDER BY last LIMIT ?"
        return [LogEntry(*row) for row in self.db.run(sql, after, _ENTRIES_A_READ)]

    def position_at(self, time: float) -> int:
        """The last position that was stored before then; 0 if the log holds none."""
        sql = "SELECT last FROM lms_log WHERE time < ? ORDER BY time DESC, last DESC LIMIT 1"
        rows = self.db.run(sql, round(time * 1000))
        return int(rows[0][0]) if rows else 0

    def reports_at(self, positions: Sequence[int]) -> dict[int, bytes]:
        """Those that are still there."""
        sql = "SELECT first, last, kind, data FROM lms_log WHERE last >= ? ORDER BY last LIMIT 1"
        found = {}
        first = 0
        last = 0
        reports: Sequence[v1.Report] = ()
        for position in sorted(positions):
            if position > last:
                for row in self.db.run(sql, position):
                    first, last, kind, data = row
                    reports = v1.ReportBatch.FromString(data).reports if kind == REPORTS else ()
            if 0 <= position - first < len(reports):
                found[position] = reports[position - first].SerializeToString()
        return found

    def marks(self, bucket: int, after: int, earliest: int, newest: int) -> list[Row]:
        """The next few rows (through, data) of a bucket's index that touch these seconds."""
        sql = (
            "SELECT through, data FROM lms_index WHERE bucket = ? AND through > ?"
            " AND newest >= ? AND earliest <= ? ORDER BY through LIMIT ?"
        )
        return self.db.run(sql, bucket, after, earliest, newest, _MARKS_A_READ)

    def uploads(self, user: str) -> list[Row]:
        """Label, number, seconds, nanos and event of each."""
        sql = "SELECT label, number, seconds, nanos, event FROM lms_uploads WHERE subject = ?"
        return self.db.run(f"{sql} ORDER BY label, number", user)

    def uploaded(self, user: str, keys: Sequence[tuple[str, int]]) -> dict[tuple[str, int], bytes]:
        """The reports with these labels and numbers, if they are still there."""
        sql = "SELECT data FROM lms_uploads WHERE subject = ? AND label = ? AND number = ?"
        return {key: data for key in keys for (data,) in self.db.run(sql, user, *key)}

    def purge(self, floor: int, before: float) -> bool:
        """Delete some of what is past retention. Returns whether more is left."""
        time = round(before * 1000)
        more = False
        for table, column, bound in (
            ("lms_log", "last", floor),
            ("lms_index", "through", floor),
            ("lms_uploads", "time", time),
            ("lms_senders", "time", time - _SENDER_MS),
        ):
            oldest = f"SELECT {column} FROM {table} WHERE {column} <= ? ORDER BY {column} LIMIT ?"
            sql = f"SELECT max({column}), count(*) FROM ({oldest}) AS oldest"
            ((reach, count),) = self.db.run(sql, bound, _ROWS_A_PURGE)
            if count:
                self.db.run(f"DELETE FROM {table} WHERE {column} <= ?", reach)
                more |= count == _ROWS_A_PURGE
        return more

    def _sequences(self, senders: Sequence[str]) -> dict[str, int]:
        found: dict[str, int] = {}
        for start in range(0, len(senders), 500):
            some = senders[start : start + 500]
            places = ",".join("?" * len(some))
            sql = f"SELECT sender, sequence FROM lms_senders WHERE sender IN ({places})"
            found.update((sender, sequence) for sender, sequence in self.db.run(sql, *some))
        return found

    def _shelve(self, write: Write, time: int) -> None:
        db = self.db
        shelves = write.shelves
        if write.uploads:
            rows = [(*each, time) for each in write.uploads]
            db.insert("lms_uploads", rows, "ON CONFLICT DO NOTHING")
        if shelves:
            db.insert("lms_index", [s[:5] for s in shelves if s.marks], "ON CONFLICT DO NOTHING")
            db.insert(
                "lms_latest",
                [(each.bucket, each.through, each.latest) for each in shelves],
                "ON CONFLICT (bucket) DO UPDATE SET through = excluded.through,"
                " data = excluded.data WHERE excluded.through >= lms_latest.through",
            )

    def _change(self, changes: Sequence[tuple[int, Change]]) -> None:
        """As `Records.apply` does in memory. Deletions go first, and what they spare is put."""
        puts: dict[tuple[str, str], dict[str, tuple[int, Any]]] = {}
        delete = "DELETE FROM lms_records WHERE kind = ? AND subject = ?"
        for position, (kind, subject, name, value, alone) in changes:
            waiting = puts.setdefault((kind, subject), {})
            if alone:
                self.db.run(f"{delete} AND name <> ?", kind, subject, name)
                waiting = puts[kind, subject] = {name: waiting[name]} if name in waiting else {}
            if value is None:
                self.db.run(f"{delete} AND name = ?", kind, subject, name)
                waiting.pop(name, None)
            else:
                waiting[name] = (waiting[name][0] if name in waiting else position, value)
        rows = [
            (*key, name, position, _json(value))
            for key, waiting in puts.items()
            for name, (position, value) in waiting.items()
        ]
        conflict = "ON CONFLICT (kind, subject, name) DO UPDATE SET value = excluded.value"
        self.db.insert("lms_records", rows, conflict)


_json = json.JSONEncoder(separators=(",", ":")).encode
