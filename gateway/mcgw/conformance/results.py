"""The verdict on each case, and on a run."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, get_args

from mcgw.conformance.cases import Case, CouldNotRun, Mismatch

Status = Literal["passed", "failed", "could_not_run", "known_failure", "skipped"]
STATUSES: tuple[Status, ...] = get_args(Status)


@dataclass(frozen=True)
class Verdict:
    case: Case
    status: Status
    wanted: str = ""
    got: str = ""
    seconds: float = 0.0


@dataclass
class Run:
    #: What was tested, for a person.
    subject: str
    known_failures: Collection[str] = ()
    #: Told of each verdict as it is reached.
    progress: Callable[[Verdict], object] = lambda verdict: None
    #: How many cases were left out by choice, so that a report of a few does not pass for all.
    not_selected: int = 0
    verdicts: list[Verdict] = field(default_factory=list)
    #: Changes to the system that could not be undone.
    left_behind: list[str] = field(default_factory=list)
    start_time: float = field(default_factory=time.time)
    seconds: float = 0.0

    @property
    def counts(self) -> dict[Status, int]:
        return {name: sum(each.status == name for each in self.verdicts) for name in STATUSES}

    @property
    def ok(self) -> bool:
        """A run in which every case was skipped has shown nothing."""
        counts = self.counts
        faults = counts["failed"] or counts["could_not_run"] or self.left_behind
        return not faults and counts["skipped"] < len(self.verdicts)

    def add(self, verdict: Verdict) -> None:
        self.verdicts.append(verdict)
        self.verdicts.sort(key=lambda each: each.case.name)
        self.seconds = time.time() - self.start_time
        self.progress(verdict)

    @contextmanager
    def judging(self, case: Case) -> Iterator[None]:
        """Adds the verdict on what happens inside."""
        began, known = time.monotonic(), case.name in self.known_failures
        status: Status = "passed"
        wanted = got = ""
        try:
            yield
        except CouldNotRun as error:
            status, wanted, got = "could_not_run", error.wanted, error.got
        except Mismatch as error:
            status, wanted, got = "known_failure" if known else "failed", error.wanted, error.got
        except Exception as error:  # one odd answer must not cost the other cases their verdicts
            status, wanted = "could_not_run", "an answer that the harness can judge"
            got = f"{type(error).__name__} in the harness"
        if known and status == "passed":
            status, wanted = "failed", "a failure, as known_failures says"
            got = "a pass: take the case off that list"
        self.add(Verdict(case, status, wanted, got, time.monotonic() - began))
