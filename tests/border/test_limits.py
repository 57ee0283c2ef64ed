"""A partner's limits are its own."""

import pytest

from mcgw.border.config.schema import Limits
from mcgw.border.rpc.limits import RateLimiter
from mcgw.model import flows
from mcgw.model.errors import CallError
from tests.border.rig import ENGINE_1, ENGINE_2, request_for
from tests.support.processes import eventually

MANY = [f"sip:unit-{number}@fire.example" for number in range(100)]


@pytest.mark.parametrize(
    ("limit", "value", "users"),
    [
        ("targets_per_call", 99, MANY),
        ("request_bytes", 1024, MANY),
        ("string_bytes", 255, [f"sip:{'x' * 300}@fire.example"]),
    ],
)
async def test_past_a_size_limit_the_call_is_refused(rig, limit, value, users):
    rig.partners["police"]["limits"] = {limit: value}
    await rig.reload()
    error = (await rig.police.locate(*users)).error
    assert (error.code, f"(limit {limit})" in error.message) == ("RESOURCE_EXHAUSTED", True)
    assert (await rig.police.locate(ENGINE_1)).results == {ENGINE_1: "ok"}
    assert (await rig.rail.locate(*MANY)).error is None


async def test_open_calls_are_counted_and_given_back(rig):
    rig.partners["police"]["limits"] = {"open_calls": 2}
    await rig.reload()
    streams = [await rig.police.watch(user) for user in (ENGINE_1, ENGINE_2)]
    assert (await rig.police.locate(ENGINE_1)).error.code == "RESOURCE_EXHAUSTED"
    assert (await rig.rail.locate(ENGINE_1)).results == {ENGINE_1: "ok"}
    streams[0].call.cancel()
    await eventually(lambda: rig.lms.open_streams == 1 == len(rig.gateway.runtime.calls))
    assert (await rig.police.locate(ENGINE_1)).results == {ENGINE_1: "ok"}


def test_calls_a_second_allow_a_burst_and_then_the_rate():
    allowance, request = RateLimiter(), request_for(flows.REQUEST_LOCATION, ENGINE_1)

    def admitted(now):
        for count in range(100):
            try:
                allowance.admit(Limits(calls_per_second=10), request, 50, now)
            except CallError as error:
                assert error.code == "RESOURCE_EXHAUSTED"
                return count

    assert [admitted(now) for now in (100, 100, 100.5, 101.5, 500)] == [20, 0, 5, 10, 20]


async def test_a_partner_past_its_rate_does_not_slow_another(rig):
    rig.partners["police"]["limits"] = {"calls_per_second": 1}
    await rig.reload()
    errors = [(await rig.police.locate(ENGINE_1)).error for _ in range(20)]
    assert {error.reason for error in errors if error} == {"LIMIT_EXCEEDED"}
    assert (await rig.rail.locate(ENGINE_1)).results == {ENGINE_1: "ok"}
