"""The store's tables, and the version of their format."""

from mcgw.lms.storage.backends import Connection
from mcgw.model.errors import BadFileError

VERSION = 2

#: Each table's columns, and how many of the first ones are its key.
TABLES = {
    "lms_store": ("version BIGINT, head BIGINT, write_time BIGINT", 1),
    "lms_log": ("last BIGINT, first BIGINT, time BIGINT, kind BIGINT, data BLOB", 1),
    "lms_records": ("kind TEXT, subject TEXT, name TEXT, since BIGINT, value TEXT", 3),
    "lms_past": ("kind TEXT, subject TEXT, name TEXT, until BIGINT, since BIGINT, value TEXT", 4),
    "lms_senders": ("sender TEXT, sequence BIGINT, time BIGINT", 1),
    "lms_latest": ("bucket BIGINT, through BIGINT, data BLOB", 1),
    "lms_statuses": ("bucket BIGINT, through BIGINT, data BLOB", 1),
    "lms_index": ("bucket BIGINT, through BIGINT, earliest BIGINT, newest BIGINT, data BLOB", 2),
    "lms_uploads": (
        "subject TEXT, label TEXT, number BIGINT, seconds BIGINT, nanos BIGINT, event BIGINT, "
        "data BLOB, time BIGINT",
        3,
    ),
}
_INDEXED = {
    "lms_log": "time",
    "lms_past": "until",
    "lms_senders": "time",
    "lms_index": "through",
    "lms_uploads": "time",
}


def key_of(table: str) -> list[str]:
    columns, size = TABLES[table]
    return [column.split()[0] for column in columns.split(",")[:size]]


def stored_version(db: Connection) -> int:
    """0 for an empty database. Raises BadFileError if it is another's, or newer."""
    tables = db.tables()
    if not tables:
        return 0
    found = db.run("SELECT version FROM lms_store") if "lms_store" in tables else []
    if not found:
        raise BadFileError(f"{db.name}: is not the store of an mcgw LMS: name another")
    version = int(found[0][0])
    if version > VERSION:
        text = f"has version {version}, and this mcgw reads up to {VERSION}: upgrade mcgw"
        raise BadFileError(f"{db.name}: {text}")
    return version


def create_table(db: Connection, table: str) -> None:
    columns, _ = TABLES[table]
    typed = f"{columns},".replace(",", " NOT NULL,").replace("BLOB", db.blob_type)
    if table == "lms_log" and not db.shared:  # only so is it SQLite's own row key
        typed = typed.replace("BIGINT", "INTEGER")
    db.run(f"CREATE TABLE {table} ({typed} PRIMARY KEY ({', '.join(key_of(table))}))")
    if column := _INDEXED.get(table):
        db.run(f"CREATE INDEX {table}_by_{column} ON {table} ({column})")
