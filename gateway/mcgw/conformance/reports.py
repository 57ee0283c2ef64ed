"""A run as JSON, JUnit XML, one HTML page and lines for a terminal."""

from collections import Counter
from html import escape
from importlib.metadata import version
from typing import Any
from xml.etree import ElementTree

from mcgw.conformance.cases import Case
from mcgw.conformance.results import Run, Status, Verdict
from mcgw.model.errors import printable
from mcgw.model.times import iso

JSON_VERSION = 1

_WORDS: dict[Status, str] = {
    "failed": "failed",
    "could_not_run": "could not run",
    "known_failure": "known failure",
    "passed": "passed",
    "skipped": "skipped",
}
_JUNIT_TAGS = {
    "failed": "failure",
    "could_not_run": "error",
    "known_failure": "skipped",
    "skipped": "skipped",
}
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .4rem .6rem }
tr { border-bottom: 1px solid #8884 }
td:last-child { overflow-wrap: anywhere }
dl { display: grid; grid-template-columns: auto 1fr; gap: 0 .6rem; margin: .3rem 0 0 }
dt, .status { font-weight: 600; white-space: nowrap }
dd { margin: 0; font-family: ui-monospace, monospace }
.passed { color: light-dark(#116329, #56d364) }
.failed { color: light-dark(#b3121f, #ff7b72) }
.could_not_run, .known_failure { color: light-dark(#7d4e00, #e3b341) }
"""


def describe(case: Case) -> dict[str, Any]:
    return {
        "name": case.name,
        "clause": case.clause,
        "summary": case.summary,
        "core": case.core,
        "needs": list(case.needs),
    }


def as_json(run: Run) -> dict[str, Any]:
    return {
        "version": JSON_VERSION,
        "mcgw_version": version("mcgw"),
        "subject": run.subject,
        "start_time": iso(run.start_time),
        "seconds": round(run.seconds, 3),
        "ok": run.ok,
        "counts": run.counts,
        "not_selected": run.not_selected,
        "left_behind": run.left_behind,
        "cases": [
            describe(each.case)
            | {"status": each.status, "wanted": each.wanted, "got": each.got}
            | {"seconds": round(each.seconds, 3)}
            for each in run.verdicts
        ],
    }


def as_junit(run: Run) -> str:
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name="mcgw conformance")
    _properties(suite, subject=run.subject, mcgw_version=version("mcgw"))
    for each in run.verdicts:
        name, took = each.case.name, f"{each.seconds:.3f}"
        test = ElementTree.SubElement(
            suite, "testcase", classname=name.partition("/")[0], name=name, time=took
        )
        _properties(test, clause=each.case.clause)
        if tag := _JUNIT_TAGS.get(each.status):
            message = f"{_WORDS[each.status]}: wanted {each.wanted}; got {each.got}"
            text = f"{each.case.summary}\nwanted: {each.wanted}\ngot: {each.got}"
            ElementTree.SubElement(test, tag, message=message).text = text
    if run.left_behind:  # a CI system that reads only this file must see it too
        test = ElementTree.SubElement(suite, "testcase", classname="harness", name="clean-up")
        error = ElementTree.SubElement(test, "error", message="changes may be left behind")
        error.text = "\n".join(run.left_behind)
    totals = {"tests": "", "failures": "/failure", "errors": "/error", "skipped": "/skipped"}
    for element in (root, suite):
        for attribute, path in totals.items():
            element.set(attribute, str(len(suite.findall(f"testcase{path}"))))
        element.set("time", f"{run.seconds:.3f}")
    suite.set("timestamp", iso(run.start_time)[:19])
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _properties(parent: ElementTree.Element, **values: str) -> None:
    holder = ElementTree.SubElement(parent, "properties")
    for name, value in values.items():
        ElementTree.SubElement(holder, "property", name=name, value=printable(value))


def as_html(run: Run) -> str:
    """What needs attention comes first. The page loads nothing and runs nothing."""
    worst_first = sorted(run.verdicts, key=lambda each: list(_WORDS).index(each.status))
    left = "".join(f'<p class="failed">Left behind by {escape(t)}</p>\n' for t in run.left_behind)
    word = "passed" if run.ok else "failed"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>mcgw conformance: {word}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>mcgw conformance: <span class="{word}">{word}</span></h1>
<p>{escape(run.subject)}, {iso(run.start_time)}, by mcgw {version("mcgw")}.
Clauses are those of 3GPP TS 23.280.</p>
<p><strong>{summary(run)}</strong></p>
{left}<table>
<tr><th>Status</th><th>Case</th><th>Clause</th><th>What it checks</th></tr>
{"".join(map(_row, worst_first))}</table>
</body>
</html>
"""


def _row(verdict: Verdict) -> str:
    case, detail = verdict.case, ""
    if verdict.status != "passed":
        wanted, got = escape(verdict.wanted), escape(verdict.got)
        detail = f"<dl><dt>wanted</dt><dd>{wanted}</dd><dt>got</dt><dd>{got}</dd></dl>"
    return (
        f'<tr id="{case.name}"><td class="status {verdict.status}">{_WORDS[verdict.status]}</td>'
        f"<td><code>{case.name}</code></td><td>{case.clause}</td>"
        f"<td>{escape(case.summary)}{detail}</td></tr>\n"
    )


def as_lines(verdict: Verdict) -> str:
    head = f"{_WORDS[verdict.status]:14} {verdict.case.name} ({verdict.case.clause})"
    if verdict.status == "passed":
        return head
    return f"{head}\n{'wanted':>14} {verdict.wanted}\n{'got':>14} {verdict.got}"


def skipped_lines(run: Run) -> list[str]:
    """One for each thing that the file lacks, since a core server skips most of the cases."""
    lacks = Counter(each.wanted for each in run.verdicts if each.status == "skipped")
    return [f"{'skipped':14} {lacks[need]} for want of {need}" for need in sorted(lacks)]


def summary(run: Run) -> str:
    counts = ", ".join(f"{count} {_WORDS[status]}" for status, count in run.counts.items())
    if run.not_selected:
        counts += f", {run.not_selected} not selected"
    return f"{counts}, in {run.seconds:.1f} s"
