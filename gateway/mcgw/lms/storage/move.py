"""Copying a store to another engine. Positions stay as they are, so resume tokens still hold."""

from collections.abc import Callable, Iterator

from mcgw.lms.storage.backends import Connection
from mcgw.lms.storage.entries import Row
from mcgw.lms.storage.migrate import prepare_store
from mcgw.lms.storage.schema import TABLES, VERSION, key_of, stored_version
from mcgw.lms.storage.store import Store
from mcgw.model.errors import BadFileError, McgwError

_ROWS_A_READ = 200


def count_rows(db: Connection) -> dict[str, int]:
    return {table: db.run(f"SELECT count(*) FROM {table}")[0][0] for table in TABLES}


def copy_store(source: Store, target: Store, advance: Callable[[int, int], object]) -> int:
    """All or nothing. An older source is migrated first. Returns the number of rows.

    `advance` is told how many rows are done, and how many there are.
    """
    version = stored_version(source.db)
    if not version:
        raise BadFileError(f"{source.db.name}: is empty: there is nothing to move")
    taken = McgwError(f"{target.db.name}: holds an LMS's store already: name an empty database")
    if stored_version(target.db) and target.db.run("SELECT head FROM lms_store")[0][0]:
        raise taken  # before either is migrated
    if version < VERSION:
        prepare_store(source)  # as the LMS would at its next start
    prepare_store(target)
    db = target.db
    done = 0
    with source.db.transaction(writing=False), db.transaction(writing=True):
        db.run("SET LOCAL idle_in_transaction_session_timeout = 0")
        if db.run("SELECT head FROM lms_store FOR UPDATE")[0][0]:
            raise taken
        db.run("DELETE FROM lms_store")
        counts = count_rows(source.db)
        for table in TABLES:
            for rows in _pages(source.db, table):
                db.insert(table, rows)
                done += len(rows)
                advance(done, sum(counts.values()))
        if count_rows(db) != counts:
            raise McgwError(f"{db.name}: does not hold what was copied: nothing is kept")
    return done


def _pages(db: Connection, table: str) -> Iterator[list[Row]]:
    key = key_of(table)
    columns = ", ".join(key)
    places = ", ".join("?" * len(key))
    order = f"ORDER BY {columns} LIMIT {_ROWS_A_READ}"
    rows = db.run(f"SELECT * FROM {table} {order}")
    while rows:
        yield rows
        later = f"WHERE ({columns}) > ({places})"
        rows = db.run(f"SELECT * FROM {table} {later} {order}", *rows[-1][: len(key)])
