"""Answering "who saw this user?" from the audit log."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from mcgw.audit.chain import Record
from mcgw.model.settings import parse_time


@dataclass
class Viewer:
    """What one requester asked for, and got, of one user."""

    direction: str
    partner: str
    #: Empty for an MC service server.
    requester: str
    #: Who looked in the partner's place, if it was an operator.
    operator: str
    first_time: str
    last_time: str = ""
    allowed_calls: int = 0
    denied_calls: int = 0
    #: Allowed calls whose end is not in the log. They may have had more reports than are counted.
    unfinished_calls: int = 0
    reports: int = 0
    rules: list[str] = field(default_factory=list)


def who_saw(
    records: Iterable[Record], user: str, since: float | None = None, until: float | None = None
) -> list[Viewer]:
    """`user` is an internal or an external ID. A call counts if it was open within the bounds."""
    calls: dict[str, _Call] = {}
    for record in records:
        if "call" not in record:
            continue
        call = calls.get(record["call"])
        known_as = call.names if call else ()
        own = [each for each in record["targets"] if _concerns(each, user, known_as)]
        if own and call is None:
            call = calls[record["call"]] = _Call(record)
        if call:
            call.add(record, own, since, until)
    viewers: dict[tuple[str, str, str, str], Viewer] = {}
    for call in calls.values():
        first = call.first
        last = call.last_time
        over = call.ended or not call.allowed
        if (until is not None and parse_time(first["time"]) > until) or (
            since is not None and over and parse_time(last) < since
        ):
            continue
        who = (first["direction"], first["partner"], first["requester"], first.get("operator", ""))
        viewer = viewers.setdefault(who, Viewer(*who, first["time"]))
        viewer.last_time = max(viewer.last_time, last)
        viewer.allowed_calls += call.allowed
        viewer.denied_calls += not call.allowed
        viewer.unfinished_calls += not over
        viewer.reports += call.reports
        viewer.rules = list(dict.fromkeys([*viewer.rules, *call.rules]))
    return list(viewers.values())


def _concerns(target: Record, user: str, known_as: Collection[str]) -> bool:
    """A decision lists all IDs of a person who has several. The call's results then name one."""
    names = (target.get("internal"), target.get("external"), *target.get("ids", ()))
    return user in names or target.get("internal") in known_as


class _Call:
    def __init__(self, first: Record) -> None:
        self.first = {key: value for key, value in first.items() if key != "targets"}
        self.last_time: str = first["time"]
        self.allowed = self.ended = False
        self.reports = 0
        self.rules: list[str] = []
        #: The internal IDs under which it has asked for the person.
        self.names: set[str] = set()

    def add(
        self, record: Record, targets: list[Record], since: float | None, until: float | None
    ) -> None:
        # A count covers the time since the call's record before it.
        within = (since is None or parse_time(record["time"]) >= since) and (
            until is None or parse_time(self.last_time) <= until
        )
        for target in targets:
            if record["event"] == "decision":
                self.allowed |= target["allowed"]
                self.names.update(filter(None, [target["internal"]]))
                self.rules += [target["rule"], *target.get("also", ())]
            elif within:
                self.reports += target.get("reports", 0)
        self.ended = record.get("ended", False)
        if targets or (self.ended and self.allowed):
            self.last_time = record["time"]
