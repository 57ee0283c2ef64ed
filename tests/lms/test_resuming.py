"""What changes in the directory or the restrictions while a subscriber is away."""

import pytest

from mcgw import v1
from tests.lms.system import ANN, BOB, CAT, CHIEF, DISPATCH, report


async def test_a_holder_who_left_and_came_back_meanwhile_has_a_gap(system):
    server = await system.start()
    radio = await server.attach()
    await server.update("ACTIVATE_ALIAS", ANN, functional_alias=CHIEF)
    resumption = (await server.subscribe(CAT, aliases=[CHIEF])).resumption
    await radio.send(report(ANN, 1, emergency=True))
    await server.update("TAKE_OVER_ALIAS", BOB, functional_alias=CHIEF)
    await radio.send(report(ANN, 2), report(ANN, 3))
    await server.update("TAKE_OVER_ALIAS", ANN, functional_alias=CHIEF)
    await radio.send(report(CAT, 4))
    stream = await (await server.subscribe(CAT, aliases=[CHIEF], **resumption)).has(4)
    assert sorted((each.user, each.via, each.reason) for each in stream.all("gaps")) == [
        (user, CHIEF, v1.GAP_REASON_REPLAY_WINDOW) for user in (ANN, BOB)
    ]
    assert (stream.numbers, stream.results[ANN, CHIEF]) == ([3, 4], "OK")


@pytest.mark.parametrize(
    ("lifted", "expected"), [([], [2, 1, 3]), ([DISPATCH], [2, 1, 3]), ([BOB], [2, 3])]
)
async def test_a_restriction_lifted_meanwhile_brings_the_last_position(system, lifted, expected):
    server = await system.start()
    radio = await server.attach()
    await server.restrict(ANN, users=lifted)
    await radio.send(report(ANN, 1))
    first = await server.subscribe(ANN, CAT, by=DISPATCH)
    resumption = first.resumption
    await radio.send(report(CAT, 2))
    await server.restrict(ANN, False, users=lifted)
    await radio.send(report(CAT, 3))
    stream = await server.subscribe(ANN, CAT, by=DISPATCH, **resumption)
    assert ((await stream.has(3)).numbers, stream.results[ANN]) == (expected, "OK")
