"""Stores of every version, on both engines: opened whole, or left exactly as they were."""

import asyncio
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from mcgw.lms.config import StoreSettings
from mcgw.lms.storage.backends import connection_to
from mcgw.lms.storage.migrate import prepare_store
from mcgw.lms.storage.schema import VERSION, stored_version
from mcgw.lms.storage.store import Store
from mcgw.model.errors import BadFileError
from tests.lms import samples
from tests.lms.samples import FOR_EVER, VERSION_1, VERSION_1_EMERGENCY, VERSION_2, load_sample
from tests.support.processes import mcgw

CHECKS = {
    VERSION_1: samples.check_sample,
    VERSION_1_EMERGENCY: samples.check_emergency_sample,
    VERSION_2: samples.check_sample_2,
}
each_sample = pytest.mark.parametrize("sample", CHECKS, ids=lambda sample: sample.stem)


class Killed(BaseException):
    pass


def connect(settings):
    return closing(connection_to(StoreSettings(**settings)))


def contents(settings):
    """Each table's column names and rows."""
    found = {}
    with connect(settings) as db:
        for table in db.tables():
            cursor = db._execute(f"SELECT * FROM {table}", ())
            found[table] = ([each[0] for each in cursor.description], sorted(cursor.fetchall()))
    return found


def prepare(settings, before_each=lambda db, sql: None):
    with connect(settings) as db:
        run = db.run

        def watched(sql, *values):
            before_each(db, sql)
            return run(sql, *values)

        db.run = watched
        prepare_store(Store(db))


@each_sample
async def test_a_sample_opens_whole_with_its_resume_token(system, sample):
    token = load_sample(sample, system.store)
    await CHECKS[sample](await system.start(**FOR_EVER), token)


@each_sample
async def test_a_sample_is_still_whole_once_saved_and_opened_again(system, sample):
    token = load_sample(sample, system.store)
    await system.start(**FOR_EVER)
    await system.save_buckets()
    await CHECKS[sample](await system.restart(**FOR_EVER), token)


def test_there_is_a_sample_of_this_version(tmp_path):
    sample = {"path": str(tmp_path / "sample.db")}
    load_sample(VERSION_2.with_name(f"store-v{VERSION}.sql"), sample)
    with connect(sample) as db:
        assert stored_version(db) == VERSION


def test_a_migrated_store_has_the_tables_of_a_new_one(store_settings, tmp_path):
    new = {"path": str(tmp_path / "new.db")}
    Path(new["path"]).touch()
    load_sample(VERSION_1, store_settings)
    shapes = []
    for settings in (new, store_settings):
        prepare(settings)
        shapes.append({table: columns for table, (columns, _) in contents(settings).items()})
    assert shapes[0] == shapes[1]


async def test_a_migration_that_is_killed_at_any_statement_leaves_version_1(system):
    token = load_sample(VERSION_1_EMERGENCY, system.store)
    before = contents(system.store)
    killed_at = []
    for survived in itertools.count():
        numbers = itertools.count()

        def kill(db, sql, survived=survived, numbers=numbers):
            if next(numbers) == survived:
                killed_at.append(sql.split()[0])
                db.close()  # as the death of its process would
                raise Killed

        try:
            prepare(system.store, kill)
        except Killed:
            assert contents(system.store) == before, killed_at
        else:
            break
    assert {"ALTER", "CREATE", "INSERT", "UPDATE", "COMMIT"} <= set(killed_at)
    await samples.check_emergency_sample(await system.start(**FOR_EVER), token)


async def test_two_processes_that_both_find_version_1_migrate_it_once(system):
    token = load_sample(VERSION_1_EMERGENCY, system.store)
    both_have_looked = threading.Barrier(2, timeout=20)
    migrations = []

    def meet(_db, sql):
        if sql.startswith("BEGIN"):
            both_have_looked.wait()
        elif sql.startswith("ALTER"):
            migrations.append(sql)

    with ThreadPoolExecutor(2) as pool:
        for start in [pool.submit(prepare, system.store, meet) for _ in range(2)]:
            start.result()
    assert len(migrations) == 1
    await samples.check_emergency_sample(await system.start(**FOR_EVER), token)


async def test_a_newer_store_is_refused_untouched(system):
    load_sample(VERSION_2, system.store)
    with connect(system.store) as db:
        db.run("UPDATE lms_store SET version = ?", VERSION + 1)

    def state():
        path = system.store.get("path")
        return path and Path(path).read_bytes(), contents(system.store)

    before = state()
    complaint = f"has version {VERSION + 1}, and this mcgw reads up to {VERSION}: upgrade mcgw"
    with pytest.raises(BadFileError, match=complaint):
        await system.start()
    assert state() == before


async def move(system, url):
    system.write(**FOR_EVER)
    return await asyncio.to_thread(mcgw, "store", "move", "-c", system.path, "--to", url, "--json")


@pytest.mark.tooling
@each_sample
async def test_a_sample_moves_to_postgresql_without_a_start_between(on_sqlite, postgres, sample):
    token = load_sample(sample, {"path": on_sqlite.folder / "lms.db"})
    url = postgres.new_database()
    assert json.loads((await move(on_sqlite, url)).stdout)["rows"] > 20
    on_sqlite.store = {"url": url}
    await CHECKS[sample](await on_sqlite.start(**FOR_EVER), token)


@pytest.mark.tooling
async def test_a_move_that_is_refused_leaves_the_store_that_was_there(on_sqlite, postgres):
    """An LMS of version 1 may be running on it, and could write no more once it is migrated."""
    load_sample(VERSION_2, {"path": on_sqlite.folder / "lms.db"})
    occupied = {"url": postgres.new_database()}
    load_sample(VERSION_1, occupied)
    before = contents(occupied)
    assert "name an empty database" in (await move(on_sqlite, occupied["url"])).stderr
    assert contents(occupied) == before
