"""A radio whose clock has stepped back is followed again. One that sends a backlog is not."""

import asyncio
import time

import pytest

from mcgw.lms.state.clocks import LateReports
from mcgw.lms.storage.entries import fix_of
from mcgw.model.times import duration, seconds
from tests.lms.system import ANN, report


@pytest.mark.parametrize(
    ("measured", "received", "marks", "stepped"),
    [
        ((0, 30, 60), (0, 30, 60), {}, True),
        ((0, 30, 60), (0, 32, 58), {}, True),
        ((0, 5, 10), (0, 0, 8), {}, False),
        ((0, 5, 10), (0, 8, 8), {}, False),
        ((0, 1, 2), (0, 1, 2), {}, True),
        ((0, 30), (0, 30), {}, False),
        ((0, 30, 60), (0, 0.1, 0.2), {}, False),
        ((0, 1, 2), (0, 0.1, 0.2), {}, False),
        ((60, 30, 0), (0, 30, 60), {}, False),
        ((0, 0, 0), (0, 30, 60), {}, False),
        ((0, 30, 60), (0, 30, 60), {"off_network": True}, False),
    ],
)
def test_only_a_third_late_report_at_a_steady_offset_is_a_step(measured, received, marks, stepped):
    late = LateReports()
    for at, now in zip(measured[:-1], received[:-1], strict=True):
        made = report(ANN, at=1000 + at, **marks)
        late.note(fix_of(1, made), made, 5000 + now, late=True)
    assert late.has_stepped_back(ANN, "", 1000 + measured[-1], 5000 + received[-1]) == stepped


@pytest.mark.parametrize("interval", [0, 0.05])
async def test_a_clock_that_stepped_back_is_followed_under_any_interval(on_sqlite, interval):
    server = await on_sqlite.start()
    radio = await server.attach()
    await radio.send(report(ANN, 1))
    stream = await server.subscribe(ANN, interval=duration(interval))
    for number in (2, 3, 4):
        await radio.send(report(ANN, number, time.time() - 3600))
        latest = await server.last_known(ANN)
        assert latest.numbers == [4 if number == 4 else 1]
        await asyncio.sleep(0.3)  # the reports must come steadily, and not in a burst
    (location,) = latest.reports[0].locations
    assert location.time_estimated and seconds(location.measure_time) > time.time() - 600
    assert (await stream.has(4)).numbers == ([1, 4] if interval else [1, 2, 3, 4])


async def test_a_backlog_keeps_its_times_and_leaves_the_latest_position(on_sqlite):
    server = await on_sqlite.start()
    radio = await server.attach()
    await radio.send(report(ANN, 99))
    backlog = [report(ANN, number, time.time() - 3600 + 30 * number) for number in range(6)]
    for each in backlog:
        await radio.send(each)
    assert (await server.last_known(ANN)).numbers == [99]
    assert (await server.history(ANN)).reports[1:] == backlog[::-1]
