"""A radio's silence must not pass for standing still."""

import pytest

from mcgw import v1
from mcgw.lms.radios import links
from tests.lms.system import ANN, BOB, alert, periodic, report
from tests.support.processes import eventually

LOST = (ANN, "lost")


@pytest.mark.parametrize("how", ["departure", "closed stream"])
async def test_a_lost_link_is_told_and_so_is_its_return(system, how):
    server = await system.start()
    await (await server.attach()).send(report(BOB, 1))  # it never registers, so it is never lost
    radio = await server.attach(ANN)
    stream = await server.subscribe(ANN, BOB)
    if how == "departure":
        await radio.write(departures=[{"user": ANN}])
    else:
        radio.call.cancel()
    await stream.until(lambda: stream.states)
    assert (await server.last_known(ANN, BOB)).states == [LOST]
    assert (await server.subscribe(ANN, BOB)).states == [LOST]
    await server.attach(ANN)
    await stream.until(lambda: len(stream.states) == 2)
    assert stream.states == [LOST, (ANN, "normal")]
    assert stream.all("radios")[1].connected
    assert [each.result for each in stream.all("outcomes")] == [v1.RESULT_OK] * 2


async def test_after_a_restart_only_the_radio_that_stays_away_is_lost(system, monkeypatch):
    monkeypatch.setattr(links, "_GRACE_AT_START_SECONDS", 1)
    server = await system.start()
    radio = await server.attach(ANN, BOB)
    await radio.send(changes=[alert(ANN)])
    server = await system.restart()
    await server.attach(BOB)
    stream = await server.subscribe(ANN, BOB)
    await stream.until(lambda: (ANN, "emergency lost") in stream.states)
    assert (await server.last_known(ANN, BOB)).states == [(ANN, "emergency lost")]


async def go_for_good(system, radio):
    """Returns once the radio that this one replaced has its place back."""
    registry = system.lms.services.radios
    session = registry.session_of((ANN, ""))
    radio.call.cancel()
    await eventually(lambda: registry.session_of((ANN, "")) != session)


async def test_a_radio_that_was_replaced_is_asked_again_once_the_other_is_gone(on_sqlite):
    server = await on_sqlite.start()
    first = await server.attach(ANN)
    stream = await server.subscribe(ANN)
    await go_for_good(on_sqlite, await server.attach(ANN))
    asking = server.start("RequestLocation", ANN)
    await first.answer(number=1)
    assert ((await asking.to_end()).numbers, asking.results) == ([1], {ANN: "OK"})
    assert (await stream.has(1)).states == []


async def test_a_radio_that_was_replaced_gets_the_configuration_that_it_missed(on_sqlite):
    server = await on_sqlite.start()
    first = await server.attach(ANN)
    second = await server.attach(ANN)
    await server.update("CONFIGURE", ANN, configuration=periodic(7))
    missed = await second.configuration()
    await go_for_good(on_sqlite, second)
    for _ in range(2):  # whatever was due by the first acknowledgement has come by the second
        await first.send()
    assert [each.configuration for each in first.all("configurations")] == [missed]


async def test_a_radio_that_stored_reports_while_away_gives_its_subscribers_a_gap(on_sqlite):
    server = await on_sqlite.start()
    stream = await server.subscribe(ANN, BOB)
    radio = await server.attach(BOB)
    await radio.register(ANN, stored_reports=True)
    await radio.send(report(ANN, 1))
    gaps = (await stream.has(1)).all("gaps")
    assert [(gap.user, gap.reason) for gap in gaps] == [(ANN, v1.GAP_REASON_OFF_NETWORK)]
