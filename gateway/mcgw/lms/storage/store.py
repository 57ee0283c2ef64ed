"""Every statement on the store's tables. These calls block: run them in a thread."""

import json
from collections.abc import Sequence

from mcgw import v1
from mcgw.lms.storage.backends import Connection
from mcgw.lms.storage.entries import (
    CHANGES,
    KINDS_WITH_PAST,
    REPORTS,
    Change,
    Json,
    LogEntry,
    Part,
    Row,
    Snapshot,
    Write,
)

_ENTRIES_A_READ = 100
_ROWS_A_PURGE = 2000
#: A sender's numbering outlasts a short retention, so that what it sends again is still known.
_SENDER_MS = 30 * 86_400_000
_MARKS_A_READ = 200


#: By name: the position that created a record, and its value.
_Puts = dict[str, tuple[int, Json]]


class Store:
    def __init__(self, connection: Connection) -> None:
        self.db = connection

    def snapshot(self) -> Snapshot:
        db = self.db
        with db.transaction(writing=False):
            head = self.head()
            records = db.run("SELECT kind, subject, name, since, value FROM lms_records")
            past = db.run("SELECT kind, subject, name, since, until, value FROM lms_past")
            latest = db.run("SELECT bucket, through, data FROM lms_latest")
            statuses = db.run("SELECT bucket, data FROM lms_statuses")
        return Snapshot(
            head,
            [(*row[:4], json.loads(row[4])) for row in records],
            [(*row[:5], json.loads(row[5])) for row in past],
            latest,
            {row[0]: row[1] for row in statuses},
        )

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
            ((head, time),) = db.run(f"SELECT head, write_time FROM lms_store{lock}")
            time = max(time + (not writes), round(now * 1000))  # a probe must change a page
            stored = self._sequences(list({w.batch.sender for w in writes if w.batch}))
            advanced = {}
            changes = list[tuple[int, Change]]()
            for write in writes:
                parts = []
                if write.changes:
                    changes += enumerate(write.changes, head + 1)
                    parts.append(Part(CHANGES, len(write.changes), _json(write.changes).encode()))
                batch = write.batch
                if batch and batch.sequence > stored.get(batch.sender, 0):
                    stored[batch.sender] = advanced[batch.sender] = batch.sequence
                    parts += batch.parts
                for kind, size, data in (*parts, *write.parts):
                    if size:
                        entries.append(LogEntry(head + 1, head + size, kind, data, time / 1000))
                        head += size
                self._save_beside_log(write, time)
            db.insert("lms_log", [(e.last, e.first, time, e.kind, e.data) for e in entries])
            db.insert(
                "lms_senders",
                [(sender, sequence, time) for sender, sequence in advanced.items()],
                "ON CONFLICT (sender) DO UPDATE"
                " SET sequence = excluded.sequence, time = excluded.time",
            )
            self._change(changes)
            db.run("UPDATE lms_store SET head = ?, write_time = ?", head, time)
        db.note_head(head)
        return head, entries

    def read(self, after: int) -> list[LogEntry]:
        """The next few entries that reach past a position."""
        sql = "SELECT first, last, kind, data, time FROM lms_log WHERE last > ? ORDER BY last"
        rows = self.db.run(f"{sql} LIMIT ?", after, _ENTRIES_A_READ)
        return [LogEntry(row[0], row[1], row[2], row[3], row[4] / 1000) for row in rows]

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

    def purge(self, floor: int, before: float, replay_floor: int = 0) -> bool:
        """Delete some of what is past retention, or past replay. Returns whether more is left."""
        time = round(before * 1000)
        more = False
        for table, column, bound in (
            ("lms_log", "last", floor),
            ("lms_index", "through", floor),
            ("lms_past", "until", replay_floor),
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

    def _save_beside_log(self, write: Write, time: int) -> None:
        db = self.db
        segments = write.segments
        if write.uploads:
            rows = [(*each, time) for each in write.uploads]
            db.insert("lms_uploads", rows, "ON CONFLICT DO NOTHING")
        if not segments:
            return
        db.insert("lms_index", [s[:5] for s in segments if s.marks], "ON CONFLICT DO NOTHING")
        for table, states in (
            ("lms_latest", [(each.bucket, each.through, each.latest) for each in segments]),
            ("lms_statuses", [(each.bucket, each.through, each.statuses) for each in segments]),
        ):
            db.insert(
                table,
                states,
                "ON CONFLICT (bucket) DO UPDATE SET through = excluded.through,"
                f" data = excluded.data WHERE excluded.through >= {table}.through",
            )

    def _change(self, changes: Sequence[tuple[int, Change]]) -> None:
        """As `Records.apply` does in memory. Deletions go first, and what they spare is put."""
        puts: dict[tuple[str, str], _Puts] = {}
        for position, change in changes:
            waiting = puts.setdefault((change.kind, change.subject), {})
            if change.alone:
                others = [name for name in waiting if name != change.name]
                self._delete(position, change, "<>", {name: waiting.pop(name) for name in others})
            if change.value is None:
                own = {change.name: waiting.pop(change.name)} if change.name in waiting else {}
                self._delete(position, change, "=", own)
            else:
                since, _ = waiting.get(change.name, (position, None))
                waiting[change.name] = (since, change.value)
        rows = [
            (*key, name, position, _json(value))
            for key, waiting in puts.items()
            for name, (position, value) in waiting.items()
        ]
        conflict = "ON CONFLICT (kind, subject, name) DO UPDATE SET value = excluded.value"
        self.db.insert("lms_records", rows, conflict)

    def _delete(self, position: int, change: Change, comparison: str, unwritten: _Puts) -> None:
        """`unwritten` are records that this transaction has set, and now deletes again."""
        where = f"FROM lms_records WHERE kind = ? AND subject = ? AND name {comparison} ?"
        key = (change.kind, change.subject, change.name)
        if change.kind in KINDS_WITH_PAST:
            copy = f"SELECT kind, subject, name, CAST(? AS BIGINT), since, value {where}"
            self.db.run(f"INSERT INTO lms_past {copy}", position, *key)
            rows = [
                (change.kind, change.subject, name, position, since, _json(value))
                for name, (since, value) in unwritten.items()
            ]
            self.db.insert("lms_past", rows, "ON CONFLICT DO NOTHING")
        self.db.run(f"DELETE {where}", *key)


_json = json.JSONEncoder(separators=(",", ":")).encode
