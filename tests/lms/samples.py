"""Stores that a release wrote, and what each must still hold."""

import sqlite3
from contextlib import closing
from pathlib import Path

import psycopg

from mcgw.model.times import seconds
from tests.lms.system import ANN, BOB, CAT, CHIEF, CREW, DISPATCH, numbers, report

VERSION_1 = Path(__file__).with_name("store-v1.sql")
VERSION_1_EMERGENCY = Path(__file__).with_name("store-v1-emergency.sql")
VERSION_2 = Path(__file__).with_name("store-v2.sql")
#: The samples' leases and temporary configuration last until the 2100s.
FOR_EVER = {"store": {"retention": "99999d"}, "subscriptions": {"replay_window": "99999d"}}
ANN_VIDEO = "sip:ann-video@fire.example"


def load_sample(sample, settings):
    """Into the empty store that these settings name. Returns the sample's resume token."""
    text = sample.read_text()
    with closing(sqlite3.connect(settings.get("path", ":memory:"))) as raw:
        raw.executescript(text)
        raw.execute("PRAGMA journal_mode = WAL")
        if "url" in settings:
            _copy_to_postgresql(raw, settings["url"])
    (line,) = (each for each in text.splitlines() if each.startswith("-- token "))
    return bytes.fromhex(line.split()[-1])


def _copy_to_postgresql(raw, url):
    """With the column types that every release has used there."""
    made = raw.execute("SELECT type, name, sql FROM sqlite_master WHERE sql IS NOT NULL").fetchall()
    with psycopg.connect(url) as target:
        for kind, name, sql in made:
            target.execute(sql.replace("BLOB", "BYTEA").replace("INTEGER", "BIGINT"))
            for row in raw.execute(f"SELECT * FROM {name}") if kind == "table" else ():
                target.execute(f"INSERT INTO {name} VALUES ({', '.join(['%s'] * len(row))})", row)


def resumption(token):
    return {"by": DISPATCH, "subscription_id": "sample", "resume_token": token}


async def check_sample(server, token):
    assert (await server.last_known(aliases=[CHIEF], groups=[CREW])).numbers == [4, 3]
    assert (await server.history(ANN)).numbers == [4, 2, 1]
    assert (await server.last_known(ANN, by=CAT)).results == {ANN: "RESTRICTED"}
    assert (await server.last_known(ANN_VIDEO)).numbers == [4]
    stream = await (await server.subscribe(ANN, BOB, **resumption(token))).has(4)
    assert (stream.numbers, stream.results) == ([4], {ANN: "OK", BOB: "CANCELLED"})
    radio = await server.attach(sender="sample")
    given = (await radio.register(ANN)).configuration
    assert seconds(given.routine_triggers.triggers[0].period) == 2
    assert seconds(given.min_interval) == 1
    await radio.send(report(ANN, 9), sequence=2)
    assert (await server.last_known(ANN)).numbers == [4]


async def check_emergency_sample(server, token):
    """ANN's emergency is in a saved bucket, BOB's only in the log, and CAT's has ended."""
    asked = await server.last_known(groups=[CREW])
    assert sorted(asked.states) == [(ANN, "hand", "emergency"), (BOB, "emergency")]
    assert sorted(asked.numbers) == [1, 2, 4, 5]
    assert (await server.last_known(ANN_VIDEO)).states == [(ANN_VIDEO, "hand", "emergency")]
    stream = await server.subscribe(groups=[CREW], **resumption(token))
    await stream.until(lambda: {4, 5} <= set(stream.numbers))
    assert sorted(numbers(each for each in stream.reports if not each.last_known)) == [4, 5]
    # Version 1 did not keep who had left a group, so its replay cannot be vouched for.
    assert sorted(gap.user for gap in stream.all("gaps")) == [ANN, BOB, CAT]
    assert (BOB, "emergency") in stream.states
    await (await server.attach()).send(report(ANN_VIDEO, 6, ue_label="hand"))
    assert (ANN, "hand", "ended") in (await stream.has(6)).states


async def check_sample_2(server, token):
    """Since the token: BOB reported and left the group, and CAT's radio left the network."""
    asked = await server.last_known(ANN, BOB, CAT)
    assert asked.states == [(ANN, "hand", "emergency"), (CAT, "lost")]
    assert asked.numbers == [1, 2]
    assert (await server.last_known(ANN_VIDEO)).numbers == [1]
    stream = await server.subscribe(groups=[CREW], **resumption(token))
    await stream.says((BOB, CREW), "LEFT")
    await stream.until(lambda: (CAT, "lost") in stream.states)
    assert (stream.numbers, stream.all("gaps")) == ([2], [])
    assert stream.results == {
        CREW: "OK",
        (ANN, CREW): "OK",
        (BOB, CREW): "LEFT",
        (CAT, CREW): "OK",
    }
