"""Creating a store, or bringing an older one up to this release's version.

It is one transaction, so a start that is interrupted leaves the store as it was.
"""

import json

from mcgw.lms.storage.backends import Connection
from mcgw.lms.storage.schema import TABLES, VERSION, create_table, stored_version
from mcgw.lms.storage.store import Store


def prepare_store(store: Store) -> None:
    """Runs at every start. Raises BadFileError for a store that is another's, or newer."""
    db = store.db
    version = stored_version(db)
    db.prepare()
    if version == VERSION:
        return
    with db.transaction(writing=True):
        db.exclude_others()
        version = stored_version(db)  # another process may have been quicker
        if not version:
            for table in TABLES:
                create_table(db, table)
            db.insert("lms_store", [(VERSION, 0, 0)])
            return
        for older in range(version, VERSION):
            _MIGRATIONS[older](db)
        db.run("UPDATE lms_store SET version = ?", VERSION)


def _from_version_1(db: Connection) -> None:
    """Version 2 keeps radio statuses, deleted memberships, and who holds each service ID.

    A bucket with no row of statuses takes its emergencies from the flags of its latest positions.
    """
    if db.shared:
        db.run("SET LOCAL idle_in_transaction_session_timeout = 0")
    # A process of version 1 that still runs on this store would write without keeping all that.
    # With the column renamed its writes fail, and its callers move to a newer replica.
    db.run("ALTER TABLE lms_store RENAME COLUMN time TO write_time")
    create_table(db, "lms_past")
    create_table(db, "lms_statuses")

    holders = {}
    services = "SELECT subject, value FROM lms_records WHERE kind = 'services' ORDER BY since"
    for user, pairs in db.run(services):
        for _, name in json.loads(pairs):
            if name != user:
                holders[name] = user
    holder = json.dumps({"enrolled": False, "handover_time": 0})
    db.insert("lms_records", [("holder", name, user, 0, holder) for name, user in holders.items()])

    ((head,),) = db.run("SELECT head FROM lms_store")
    db.insert("lms_records", [("log", "", "migrated", 0, json.dumps(head))])


#: By the version that each starts from.
_MIGRATIONS = {1: _from_version_1}
