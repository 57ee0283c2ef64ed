"""What changes in the directory or the restrictions while a subscriber is away."""

import pytest

from tests.lms.system import ANN, BOB, CAT, CHIEF, DISPATCH, report


async def test_a_holder_who_left_and_came_back_meanwhile_is_replayed_as_it_happened(system):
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
    # The emergency was the holder's. Of what came while BOB held the alias, only the position
    # at which ANN took it back is owed.
    assert [(n, e.last_known) for n, e in zip(stream.numbers, stream.reports, strict=True)] == [
        (1, False),
        (3, True),
        (4, False),
    ]
    assert (stream.results[ANN, CHIEF], stream.results[BOB, CHIEF]) == ("OK", "LEFT")
    assert not stream.all("gaps")


@pytest.mark.parametrize(
    ("lifted", "expected"), [([], [1, 2, 3]), ([DISPATCH], [1, 2, 3]), ([BOB], [2, 3])]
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
