"""One suite for both engines."""

import os
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcgw import v1
from mcgw.lms.config import StoreSettings
from mcgw.lms.state.records import Records
from mcgw.lms.storage import entries as log
from mcgw.lms.storage.backends import connection_to
from mcgw.lms.storage.entries import Batch, Change, Write, reports_part
from mcgw.lms.storage.migrate import prepare_store
from mcgw.lms.storage.store import Store
from mcgw.model.errors import McgwError
from tests.lms.system import ANN, numbers, report


@pytest.fixture
def connect(store_settings):
    if "path" in store_settings:
        Path(store_settings["path"]).touch()
    with ExitStack() as stack:
        yield lambda: Store(
            stack.enter_context(closing(connection_to(StoreSettings(**store_settings))))
        )


@pytest.fixture
def store(connect):
    made = connect()
    prepare_store(made)
    return made


def batch(sender, sequence, *marks):
    part = reports_part(v1.ReportBatch(reports=[report(ANN, each) for each in marks]))
    return Write(batch=Batch(sender, sequence, [part]))


def logged(entries):
    return [n for each in entries for n in numbers(v1.ReportBatch.FromString(each.data).reports)]


def test_positions_have_no_holes_and_repeats_are_left_out(store):
    head, entries = store.append([batch("a", 1, 1, 2), batch("a", 1, 1, 2), batch("b", 1, 3)], 1)
    assert (head, [each[:2] for each in entries]) == (3, [(1, 2), (3, 3)])
    assert store.append([batch("a", 1, 1, 2), batch("a", 2), batch("a", 2, 9)], 2) == (3, [])
    assert store.read(0) == store.read(1) == entries and logged(entries) == [1, 2, 3]
    found = store.reports_at([3, 2, 99])
    assert numbers(v1.Report.FromString(found[each]) for each in sorted(found)) == [2, 3]


def test_a_group_is_stored_whole_or_not_at_all(store):
    with pytest.raises(log.StoreError):
        store.append([batch("a", 1, 1), Write([Change("user", None, "", True)])], 1)
    assert (store.head(), store.read(0)) == (0, [])
    assert logged(store.append([batch("a", 1, 1)], 1)[1]) == [1]


def test_the_time_of_the_log_never_runs_back_and_purging_keeps_the_head(store):
    for sequence, now in enumerate((10, 30, 20, 40), 1):
        store.append([batch("a", sequence, sequence)], now)
    assert [store.position_at(each) for each in (5, 25, 35, 45)] == [0, 1, 3, 4]
    store.purge(3, 35)
    assert logged(store.read(0)) == [4]
    store.purge(4, 45)
    assert store.append([batch("a", 4, 4), batch("a", 5, 5)], 50)[1][0].first == 5


def test_stored_records_are_those_in_memory(store):
    small = st.sampled_from(["", "a", "b'; --"])
    change = st.builds(
        Change,
        st.just("alias"),
        small,
        small,
        st.sampled_from([None, True, {"x": 1}]),
        st.booleans(),
    )
    memory = Records()

    @settings(max_examples=40)
    @given(st.lists(st.lists(change, min_size=1, max_size=6), min_size=1, max_size=3))
    def check(groups):
        for entry in store.append([Write(each) for each in groups], 1)[1]:
            for position, each in enumerate(log.changes_in(entry), entry.first):
                memory.apply(position, each)
        loaded = Records()
        loaded.load(store.snapshot().records)
        assert loaded.all("alias") == memory.all("alias")

    check()


def test_a_reader_misses_nothing_while_several_processes_append(store, connect):
    def append(name):
        own = connect()
        for sequence in range(1, 16):
            with turn if not own.db.shared else ExitStack():  # SQLite has one writer
                own.append([batch(name, sequence, sequence)], 1)

    turn, position = threading.Lock(), 0
    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(append, name) for name in "abc"]
        while position < 45 and not any(each.done() and each.exception() for each in writers):
            for entry in store.read(position):
                assert entry.first == position + 1
                position = entry.last
    assert position == 45


async def test_what_is_not_our_store_is_refused_untouched(on_sqlite):
    path = on_sqlite.folder / "lms.db"
    with closing(sqlite3.connect(path)) as other:
        other.execute("CREATE TABLE accounts (name)")
    for content, complaint in (
        (path.read_bytes(), "not the store of"),
        (b"text\n" * 99, "not a database"),
    ):
        path.write_bytes(content)
        with pytest.raises(McgwError, match=complaint):
            await on_sqlite.start()
        assert path.read_bytes() == content


async def test_one_sqlite_file_serves_one_process_and_its_owner_alone(on_sqlite):
    await on_sqlite.start()
    with pytest.raises(McgwError, match="in use by a running LMS"):
        await on_sqlite.start()
    assert {os.stat(each).st_mode & 0o77 for each in on_sqlite.folder.glob("lms.db*")} == {0}
