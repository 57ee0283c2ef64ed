"""Our own border and our own LMS pass."""

import asyncio
import json
import tomllib
from functools import partial

import pytest

from mcgw import v1
from mcgw.client import Uplink
from tests.support.federation import demo  # noqa: F401
from tests.support.processes import mcgw

#: What each file leaves out, which is all that a case may be skipped for.
_LACKS = {
    "conformance.toml": {"trigger", "restrict", "server_requester", "cast.alerting"},
    "conformance-lms.toml": {"border", "secrets", "refused.impostor", "cast.alerting"},
}


@pytest.mark.parametrize("file", _LACKS)
async def test_the_demo_passes_and_no_subscription_is_left(demo, file):  # noqa: F811
    done = mcgw("conformance", "-c", demo.folder / file, "--json")
    report = json.loads(done.stdout)
    others = [case for case in report["cases"] if case["status"] != "passed"]
    assert [c for c in others if c["status"] != "skipped" or not _LACKS[file] & {*c["needs"]}] == []
    assert (done.returncode, report["left_behind"]) == (0, [])
    assert report["counts"]["passed"] >= 80
    cast = tomllib.loads((demo.folder / file).read_text())["cast"]
    targets = {"aliases": [cast["alias"]["id"]], "groups": [cast["group"]["id"]]}
    users = [*cast["moving"], cast["spare"], cast["offline"], cast["emergency"]]
    for requester in (cast["requester"], cast["second_requester"]):
        caller = demo.client if "lms" in file else partial(demo.visitor, "police")
        async with caller("fire", requester) as client:
            answer = await client.cancel_subscription(users, **targets)
        assert {each.result for each in answer.outcomes} == {v1.RESULT_NOT_SUBSCRIBED}


@pytest.mark.parametrize("file", _LACKS)
async def test_the_cases_that_need_an_alerting_user_pass(demo, file):  # noqa: F811
    """The demo has none, who would keep its console in alarm. So engine-5 gets a second radio."""
    path = demo.folder / f"alerting-{file}"
    path.write_text((demo.folder / file).read_text().replace("no_fix =", "alerting ="))
    async with demo.client("fire") as client, Uplink(client) as uplink:
        radio = uplink.radio("sip:u1005@fire.internal", ue_label="Indoors")
        running = asyncio.create_task(
            asyncio.to_thread(mcgw, "conformance", "-c", path, "--json", "radio/*")
        )
        while not running.done():
            radio.start_emergency()
            await asyncio.sleep(0.3)
            radio.end_emergency()
            await asyncio.sleep(0.3)
    cases = json.loads(running.result().stdout)["cases"]
    assert len(cases) == 9
    assert [case for case in cases if case["status"] != "passed"] == []
