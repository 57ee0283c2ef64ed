"""What a case is, how it says no, and choosing cases by name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeVar, get_args

from mcgw.conformance.config import Feature
from mcgw.model.errors import printable

#: In place of a clause: the rule is this contract's own.
EXTENSION = "extension"
#: The lane of cases that would disturb any other. They run before the rest.
ALONE = "alone"

F = TypeVar("F", bound=Callable[..., Any])


class Mismatch(Exception):
    """The peer broke the contract."""

    def __init__(self, wanted: str, got: object) -> None:
        self.wanted, self.got = printable(wanted, 1000), printable(str(got), 1000)
        super().__init__(f"wanted {self.wanted}, got {self.got}")


class CouldNotRun(Mismatch):
    """The case never reached what it is about, so there is no verdict."""


def expect(holds: object, wanted: str, got: object) -> None:
    if not holds:
        raise Mismatch(wanted, got)


def expect_equal(what: str, wanted: object, got: object) -> None:
    expect(wanted == got, f"{what}: {wanted!r}", repr(got))


@contextmanager
def preparing() -> Iterator[None]:
    """What goes wrong in here is another case's subject."""
    try:
        yield
    except Mismatch as error:
        raise CouldNotRun(error.wanted, error.got) from None


@dataclass(frozen=True)
class Case:
    #: Kept for good: lists of known failures and CI histories rely on it.
    name: str
    #: Of TS 23.280, or EXTENSION.
    clause: str
    summary: str
    check: Callable[..., Any]
    #: Features, members of the cast and the like, as EndpointConfig.offers spells them.
    needs: tuple[str, ...] = ()
    #: Cases of one lane change the same thing, so they run one after another.
    lane: str = ""

    @property
    def core(self) -> bool:
        return not set(self.needs).intersection(get_args(Feature))


class Suite(list[Case]):
    """Cases with a common prefix. Calling it gives a decorator; the docstring is the summary."""

    def __init__(self, prefix: str, *needs: str, lane: str = "") -> None:
        super().__init__()
        self._prefix, self._needs, self._lane = prefix, needs, lane

    def __call__(
        self, name: str, clause: str, *needs: str, lane: str = "", summary: str = ""
    ) -> Callable[[F], F]:
        def add(check: F) -> F:
            text = summary or " ".join((check.__doc__ or "").split())
            whole = f"{self._prefix}/{name}"
            self.append(Case(whole, clause, text, check, self._needs + needs, lane or self._lane))
            return check

        return add


def select(cases: Sequence[Case], globs: Iterable[str]) -> list[Case]:
    """The cases that any glob matches. Raises ValueError for a glob that matches none."""
    chosen: set[str] = set()
    for glob in globs:
        found = {case.name for case in cases if fnmatchcase(case.name, glob.strip().lower())}
        if not found:
            raise ValueError(f"{printable(glob)!r} matches no case: see --list for the names")
        chosen |= found
    return [case for case in cases if case.name in chosen]
