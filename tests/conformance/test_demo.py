"""Our own border and our own LMS pass."""

import json
import tomllib
from functools import partial

import pytest

from mcgw import v1
from tests.support.federation import demo  # noqa: F401
from tests.support.processes import mcgw

#: What each file leaves out, which is all that a case may be skipped for.
_LACKS = {
    "conformance.toml": {"trigger", "restrict", "server_requester"},
    "conformance-lms.toml": {"border", "secrets", "refused.impostor"},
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
