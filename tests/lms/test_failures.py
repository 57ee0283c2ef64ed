"""Real processes that are killed, stores that fail, and several processes on one PostgreSQL."""

import asyncio
import itertools
import json
import resource
import signal
import subprocess
from contextlib import suppress

import pytest

from mcgw.model.errors import CallError
from mcgw.model.times import duration, seconds
from tests.lms.samples import FOR_EVER, VERSION_1, check_sample, load_sample
from tests.lms.system import ANN, BOB, CAT, CHIEF, DISPATCH, OPEN, periodic, report, rule, word
from tests.support.processes import MCGW, eventually, free_port, mcgw
from tests.support.relay import Relay


@pytest.fixture
async def launch():
    """Starts `mcgw lms`. Returns the process, with the address that it logged."""
    started = []

    async def start(system, **settings):
        system.write(**settings)
        lms = await asyncio.create_subprocess_exec(
            *MCGW, "lms", "-c", system.path, stderr=subprocess.PIPE
        )
        started.append(lms)
        lms.address = (await logged(lms, "ready"))["inside"]
        return lms

    yield start
    for lms in started:
        with suppress(ProcessLookupError):
            lms.kill()
        await lms.communicate()


async def logged(lms, event):
    while not (line := json.loads(await lms.stderr.readline()))["event"].startswith(event):
        pass
    return line


async def succeeds(attempt):
    async def once():
        with suppress(CallError):
            return await attempt()

    return await eventually(once, 60)


async def test_kill_9_under_load_loses_nothing_that_was_acknowledged(system, launch):
    lms = await launch(system)
    server = system.caller("server", lms.address)
    radio, users = await server.attach(CAT, sender="fleet"), (ANN, BOB)
    resumption = (await server.subscribe(*users)).resumption
    await server.update("ACTIVATE_ALIAS", CAT, functional_alias=CHIEF)
    await server.restrict(CAT, users=[DISPATCH])
    await server.ask("ConfigureTemporarily", CAT, configuration=periodic(3))
    batches = []

    async def load():
        for sequence in itertools.count(1):
            batches.append([report(users[n % 2], sequence * 100 + n) for n in range(100)])
            await radio.write(batch={"sequence": sequence, "reports": batches[-1]})

    loading = asyncio.create_task(load())
    await radio.until(lambda: radio.messages[-1].acknowledged_sequence >= 20)
    lms.kill()
    loading.cancel()
    await asyncio.gather(loading, lms.wait(), return_exceptions=True)
    acknowledged = radio.messages[-1].acknowledged_sequence

    server = await system.start()
    found = {*(await server.history(ANN)).numbers, *(await server.history(BOB)).numbers}
    assert found >= set(range(100, (acknowledged + 1) * 100))
    radio = await server.attach(sender="fleet")
    for sequence in range(acknowledged + 1, len(batches) + 1):
        await radio.send(*batches[sequence - 1], sequence=sequence)
    everything = list(range(100, (len(batches) + 1) * 100))
    stream = await (await server.subscribe(*users, **resumption)).has(everything[-1])
    assert stream.numbers == everything
    assert (await server.last_known(aliases=[CHIEF], by=DISPATCH)).results[
        CAT, CHIEF
    ] == "RESTRICTED"
    configuration = (await radio.register(CAT)).configuration
    assert seconds(configuration.routine_triggers.triggers[0].period) == 3


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
async def test_an_unwritable_store_refuses_recovers_and_the_process_obeys_signals(
    on_sqlite, launch
):
    lms = await launch(on_sqlite)
    server = on_sqlite.caller("server", lms.address)
    stream, radio = await server.subscribe(ANN, BOB), await server.attach(sender="same")
    await radio.send(report(ANN, 1))
    limits = resource.prlimit(lms.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(lms.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    second = report(ANN, 2)
    for attempt in (
        radio.send(second),
        server.cancel(ANN),
        server.restrict(ANN),
        server.subscribe(CAT),
    ):
        with pytest.raises(CallError) as refused:
            await attempt
        assert (refused.value.code, refused.value.reason) == ("UNAVAILABLE", "STORE_UNAVAILABLE")
    await stream.says(ANN, "INTERRUPTED")
    assert (await server.last_known(ANN)).numbers == [1]
    resource.prlimit(lms.pid, resource.RLIMIT_FSIZE, limits)
    await stream.says(ANN, "OK")
    await (await server.attach(sender="same")).send(second, sequence=2)
    assert (await stream.has(2)).numbers == [1, 2]

    on_sqlite.path.write_text("system = ")
    lms.send_signal(signal.SIGHUP)
    assert "not valid TOML" in (await logged(lms, "reload refused"))["why"]
    on_sqlite.write(rules=[*OPEN, rule("not bob", "deny", targets=BOB)])
    lms.send_signal(signal.SIGHUP)
    await stream.says(BOB, "DENIED")
    lms.terminate()
    with pytest.raises(CallError, match="stopping"):
        await stream.to_end()
    assert b'"stopped"' in (await lms.communicate())[1]
    assert lms.returncode == 0


def test_a_bad_file_names_the_key_and_the_cure(tmp_path):
    (path := tmp_path / "lms.toml").write_text('system = "fire"\n[store]\nretension = "1d"\n')
    done = mcgw("lms", "-c", path)
    assert done.returncode == 2 and "store.retension" in done.stderr and "retention?" in done.stderr


async def test_streams_leave_nothing_behind(on_sqlite):
    server = await on_sqlite.start()
    await server.last_known(ANN)
    tasks, runtime = len(asyncio.all_tasks()), on_sqlite.lms.runtime
    for _ in range(20):
        stream = await server.subscribe(ANN, aliases=[CHIEF], lease_duration=duration(0.01))
        radio = await server.attach(ANN)
        await server.cancel(ANN)
        stream.call.cancel()
        radio.call.cancel()
    await eventually(lambda: not runtime.records.all("lease") and len(asyncio.all_tasks()) <= tasks)
    assert not runtime.sessions.lives(runtime.records.value("radio", ANN)["session"])


async def test_metrics_count_reports_and_name_nobody(on_sqlite):
    port = free_port()
    server = await on_sqlite.start(metrics={"listen": f"127.0.0.1:{port}"})
    await server.subscribe(ANN)
    await (await server.attach()).send(report(ANN), report("bad"))
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET /metrics HTTP/1.0\r\n\r\n")
    text = (await reader.read()).decode()
    writer.close()
    for line in (
        'reports_total{fate="stored"}',
        'reports_total{fate="rejected"}',
        "leases",
        "store_up",
    ):
        assert f"mcgw_lms_{line} 1.0" in text
    assert "fire.example" not in text


@pytest.mark.tooling
async def test_a_radio_on_one_process_a_subscriber_on_another_and_a_cancel_at_a_third(on_postgres):
    first, second, third = [await on_postgres.start() for _ in range(3)]
    radio = await first.attach(ANN)
    stream = await second.subscribe(ANN, BOB)
    await radio.send(report(ANN, 1))
    assert (await third.last_known(ANN)).numbers == [1]
    resumption = (await stream.has(1)).resumption

    asking = third.start("RequestLocation", ANN)
    await radio.answer(number=2)
    assert (await asking.to_end()).numbers == [2]
    await second.ask("ConfigureTemporarily", ANN, configuration=periodic(3))
    assert seconds((await radio.configuration()).routine_triggers.triggers[0].period) == 3

    transfer = second.start("RequestHistory", ANN, pace=duration(3600))
    query = await radio.next("history_queries")
    stored = [{"number": 1, "report": report(ANN, 3)}]
    await radio.write(
        history_answers=[
            {"query_id": query.query_id, "radio": query.radio, "reports": stored, "last": True}
        ]
    )
    await transfer.has(3)
    await third.ask("CancelHistory", ANN)
    assert word((await transfer.to_end()).messages[-1].outcome.result) == "CANCELLED"

    stream = await (await first.subscribe(ANN, BOB, **resumption)).has(2)
    assert await third.cancel(ANN) == {ANN: "OK"}
    await radio.send(report(ANN, 4), report(BOB, 5))
    assert (await stream.has(5)).numbers == [2, 3, 5] and stream.results[ANN] == "CANCELLED"
    assert stream.reports[1].last_known  # the upload has become the radio's position


@pytest.mark.tooling
async def test_reports_from_several_processes_reach_each_subscriber_in_one_order(on_postgres):
    servers = [await on_postgres.start() for _ in range(3)]
    streams = [await server.subscribe(ANN, BOB, CAT) for server in servers]

    async def send(server, user, start):
        radio = await server.attach()
        for number in range(start, start + 40):
            await radio.send(report(user, number))

    await asyncio.gather(*map(send, servers, (ANN, BOB, CAT), (0, 40, 80)))
    for stream in streams:
        await stream.until(lambda stream=stream: len(stream.reports) >= 120)
        assert stream.numbers == streams[0].numbers and sorted(stream.numbers) == list(range(120))
    for lms in on_postgres.running[:2]:  # as when two take themselves for the leader
        await lms.services.maintenance.save_buckets(2**62, 100)
    assert (await servers[2].history(ANN)).numbers == list(range(39, -1, -1))


@pytest.mark.tooling
async def test_a_crash_of_postgresql_is_told_and_outlived(on_postgres, postgres):
    server = await on_postgres.start()
    stream, radio = await server.subscribe(ANN), await server.attach()
    await radio.send(report(ANN, 1))
    await stream.has(1)
    await server.history(ANN)
    await asyncio.to_thread(postgres.stop, crash=True)
    try:
        with pytest.raises(CallError, match="cannot use its store"):
            await stream.to_end()
        with pytest.raises(CallError, match="cannot use its store"):
            await server.last_known(ANN)  # another process may have stored a restriction
    finally:
        await asyncio.to_thread(postgres.start)
    await (await succeeds(server.attach)).send(report(ANN, 2))
    assert (await (await server.subscribe(ANN, **stream.resumption)).has(2)).numbers == [2]
    assert (await server.history(ANN)).numbers == [2, 1]


@pytest.mark.tooling
async def test_a_postgresql_that_hangs_does_not_pass_for_no_movement(on_postgres, postgres):
    async with Relay(f"127.0.0.1:{postgres.port}") as relay:
        url = on_postgres.store["url"].replace(f"127.0.0.1:{postgres.port}", relay.address)
        server = await on_postgres.start(store={"url": url})
        stream = await server.subscribe(ANN)
        relay.stall()
        with pytest.raises(CallError, match="cannot use its store"):
            await stream.to_end()
        relay.restore()
        await (await succeeds(server.attach)).send(report(ANN, 1))
        await (await server.subscribe(ANN, **stream.resumption)).has(1)
        await on_postgres.stop()


@pytest.mark.tooling
async def test_the_radios_of_a_killed_process_become_unreachable(on_postgres, launch):
    lms, server = await launch(on_postgres), await on_postgres.start()
    await on_postgres.caller("server", lms.address).attach(ANN)

    async def result():
        return word((await server.ask("ConfigureTemporarily", ANN)).outcome.result)

    async def unreachable():
        return await result() == "UNREACHABLE"

    assert await result() == "OK"
    lms.kill()
    await eventually(unreachable)


@pytest.mark.tooling
async def test_a_store_moves_to_postgresql_with_its_tokens(on_sqlite, postgres):
    token = load_sample(VERSION_1, {"path": on_sqlite.folder / "lms.db"})
    url = postgres.new_database()

    def move(to=url):
        return asyncio.to_thread(mcgw, "store", "move", "-c", on_sqlite.path, "--to", to, "--json")

    await on_sqlite.start(**FOR_EVER)
    assert "in use by a running LMS" in (await move()).stderr
    await on_sqlite.stop()
    refused = await move(url.replace("mcgw:", "mcgw:wrong-secret"))
    assert (
        refused.returncode == 1 and "password" in refused.stderr and "secret" not in refused.stderr
    )
    assert json.loads((await move()).stdout)["rows"] > 20
    again = await move()
    assert again.returncode == 1 and "name an empty database" in again.stderr
    on_sqlite.store = {"url": url}
    await check_sample(await on_sqlite.start(**FOR_EVER), token)
