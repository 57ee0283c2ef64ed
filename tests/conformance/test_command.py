"""mcgw conformance as a process, mostly against its own scripted partner."""

import json
import re
import subprocess
from importlib.metadata import version
from xml.etree import ElementTree

import pytest
import tomlkit

from mcgw.conformance.suites import CASES
from tests.conformance.reference import DOMAIN
from tests.support.processes import MCGW, free_port, mcgw


def test_a_run_against_the_partner_and_the_partners_verdict(keys, tmp_path):
    own = keys.folder / "partner.toml"
    files = {"cert": keys.server.cert.name, "key": keys.server.key.name, "ca": keys.police.ca.name}
    own.write_text(tomlkit.dumps({"listen": "127.0.0.1:0", "domain": DOMAIN, **files}))
    command = [*MCGW, "conformance", "--partner", "-c", own, "--json", "client/requests-*"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as partner:
        try:
            address = re.search(r"127\.0\.0\.1:\d+", partner.stderr.readline())[0]
            # The partner lets in every name of its client's CA.
            config = keys.write(address, known_failures=["certificate/stranger"])
            junit, page = tmp_path / "new" / "junit.xml", tmp_path / "report.html"
            globs = ("request/one-user", "certificate/stranger", "trigger/immediate")
            done = mcgw(
                "conformance", "-c", config, *globs, "--junit", junit, "--html", page, "--json"
            )
        finally:
            partner.terminate()
        verdict = json.loads(partner.communicate(timeout=60)[0])
    assert done.returncode == 0, done.stderr
    statuses = [case["status"] for case in json.loads(done.stdout)["cases"]]
    assert statuses == ["known_failure", "passed", "skipped"]
    assert re.search(r"passed +request/one-user \(10\.9\.2\.3\)", done.stderr)
    assert ElementTree.parse(junit).getroot().get("tests") == "3"
    assert re.findall(r"^skipped +(.*)", done.stderr, re.M) == ["1 for want of trigger"]
    for text in ("request/one-user", f"{len(CASES) - 3} not selected", f"mcgw {version('mcgw')}"):
        assert text in page.read_text()
    assert (partner.returncode, verdict["counts"]["passed"]) == (0, 1)


def test_an_endpoint_that_is_down_passes_nothing_and_the_cause_is_given_once(keys):
    done = mcgw("conformance", "-c", keys.write(f"127.0.0.1:{free_port()}"), "certificate/*")
    assert done.returncode == 1
    assert "0 passed, 0 failed, 7 could not run" in done.stdout
    assert done.stdout.count("cannot connect to") == 1


@pytest.mark.parametrize(
    ("arguments", "changes", "cause"),
    [
        (["request/*", "reqest/*"], {}, "'reqest/*' matches no case"),
        ([], {"known_failures": ["gone"]}, "known_failures: 'gone' matches no case"),
        (["--partner"], {}, "leave out --partner"),
        (["--junit", "{config}"], {}, "is named twice"),
        (["--html", "{config}/page.html"], {}, "cannot be written"),
    ],
)
def test_bad_usage_stops_before_any_call(keys, arguments, changes, cause):
    config = keys.write(f"127.0.0.1:{free_port()}", **changes)
    before = config.read_text()
    done = mcgw("conformance", "-c", config, *(each.format(config=config) for each in arguments))
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert config.read_text() == before


def test_the_core_cases_are_listed_with_no_file():
    cases = json.loads(mcgw("conformance", "--list", "--core", "--json").stdout)["cases"]
    suites = {case["name"].partition("/")[0] for case in cases}
    assert {"request", "subscribe", "cancel"} <= suites
    assert not suites & {"lease", "alias", "group", "configure", "history", "trigger", "restrict"}
