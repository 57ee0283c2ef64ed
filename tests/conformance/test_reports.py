"""Verdicts, and the three reports."""

import json
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import lxml.html
import pytest

from mcgw.conformance import reports
from mcgw.conformance.cases import Case, CouldNotRun, Mismatch
from mcgw.conformance.results import Run, Verdict

HOSTILE = "<script>alert(1)</script>]]>\x00\x1b[2J"


def judged(*raised, known=()):
    run = Run("the border at fire.example:7443", known)
    for number, error in enumerate(raised):
        with run.judging(Case(f"suite/{'abcde'[number]}", "10.9.2.3", "A <b> summary.", print)):
            if error:
                raise error
    return run


@pytest.fixture
def mixed():
    errors = (None, Mismatch("a report", HOSTILE), CouldNotRun("a lease", "none"), Mismatch("x", 1))
    run = judged(*errors, known={"suite/d"})
    case = Case("suite/e", "extension", "Optional.", print, ("history",))
    run.add(Verdict(case, "skipped", "history", "not in the file"))
    return run


@pytest.mark.parametrize(
    ("error", "known", "status", "ok"),
    [
        (None, False, "passed", True),
        (None, True, "failed", False),
        (Mismatch("a", "b"), False, "failed", False),
        (Mismatch("a", "b"), True, "known_failure", True),
        (CouldNotRun("a", "b"), False, "could_not_run", False),
        (CouldNotRun("a", "b"), True, "could_not_run", False),
        (IndexError(), True, "could_not_run", False),
    ],
)
def test_status_and_whether_the_run_passes(error, known, status, ok):
    run = judged(error, known={"suite/a"} if known else ())
    assert (run.verdicts[0].status, run.ok) == (status, ok)


def test_a_run_with_only_skipped_cases_does_not_pass(mixed):
    assert not Run("", verdicts=mixed.verdicts[-1:]).ok


def test_json_is_as_in_version_1(mixed):
    sample = json.loads((Path(__file__).with_name("samples") / "report-v1.json").read_text())
    made = reports.as_json(mixed)
    for part in (made, *made["cases"]):
        part["seconds"] = 0
    assert made["mcgw_version"] == version("mcgw")
    assert made | {key: sample[key] for key in ("start_time", "mcgw_version")} == sample


def test_junit_counts_errors_apart_from_failures(mixed):
    mixed.left_behind.append("suite/a: a lease")
    suite = ElementTree.fromstring(reports.as_junit(mixed)).find("testsuite")
    totals = {name: suite.get(name) for name in ("tests", "failures", "errors", "skipped")}
    assert totals == {"tests": "6", "failures": "1", "errors": "2", "skipped": "2"}
    assert "wanted: a report\ngot: <script>" in suite.find("*[@name='suite/b']/failure").text
    assert suite.find("*[@name='suite/a']/*/property[@name='clause']").get("value") == "10.9.2.3"


def test_the_page_is_self_contained_and_a_servers_text_stays_text(mixed):
    page = lxml.html.fromstring(reports.as_html(mixed))
    assert page.xpath("//script | //link | //*[@src] | //*[@href] | //b") == []
    assert page.xpath("//tr/@id") == [f"suite/{letter}" for letter in "bcdae"]
    wanted, got = page.xpath("//tr[@id='suite/b']//dd/text()")
    assert (wanted, got) == ("a report", r"<script>alert(1)</script>]]>\x00\x1b[2J")


def test_a_servers_text_cannot_steer_the_terminal(mixed):
    assert all(line.isprintable() for line in reports.as_lines(mixed.verdicts[1]).split("\n"))
