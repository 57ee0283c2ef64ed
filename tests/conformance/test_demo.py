"""Our own border and our own LMS pass."""

import json

import pytest

from tests.support.federation import demo  # noqa: F401
from tests.support.processes import mcgw

#: What each file leaves out, which is all that a case may be skipped for.
_LACKS = {
    "conformance.toml": {"trigger", "restrict", "server_requester"},
    "conformance-lms.toml": {"border", "secrets", "refused.impostor"},
}


@pytest.mark.parametrize("file", _LACKS)
def test_the_demo_passes(demo, file):  # noqa: F811
    done = mcgw("conformance", "-c", demo.folder / file, "--json")
    report = json.loads(done.stdout)
    others = [case for case in report["cases"] if case["status"] != "passed"]
    assert [c for c in others if c["status"] != "skipped" or not _LACKS[file] & {*c["needs"]}] == []
    assert (done.returncode, report["left_behind"]) == (0, [])
    assert report["counts"]["passed"] >= 80
