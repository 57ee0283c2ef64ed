"""What becomes of each report at the border. No report crosses by any other way."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from math import inf
from typing import Any, NamedTuple

from mcgw import v1
from mcgw.border.pacing import Pacer
from mcgw.border.roster import Entry, Roster
from mcgw.border.terms import Cut, Grant
from mcgw.model.batches import Batch, inspect_reports
from mcgw.model.flows import ALIAS, GROUP
from mcgw.model.locations import has_element
from mcgw.model.times import nanoseconds


@dataclass(slots=True)
class Remarks:
    """What happened to a message's reports, apart from those that simply crossed."""

    #: Users whom the terms began or ceased to cover, with whether they were withheld before.
    turned: dict[Entry, bool] = field(default_factory=dict)
    #: Reports that the caller should have had, by user and GapReason.
    lost: dict[tuple[Entry, v1.GapReason.ValueType], int] = field(default_factory=dict)
    #: Reports that did not cross, by cause.
    dropped: Counter[str] | None = None
    #: For history: the least interval that applies to each report that is left.
    intervals: list[float] = field(default_factory=list)

    def drop(self, cause: str) -> None:
        self.dropped = self.dropped or Counter()
        self.dropped[cause] += 1

    def lose(self, entry: Entry | None, reason: v1.GapReason.ValueType, cause: str) -> None:
        self.drop(cause)
        if entry:
            self.lost[entry, reason] = self.lost.get((entry, reason), 0) + 1

    def turn(self, entry: Entry, withheld: bool) -> None:
        self.turned.setdefault(entry, entry.withheld)
        entry.withheld = withheld


class _Plan(NamedTuple):
    """What one cut takes from the reports of one batch."""

    location_fields: tuple[str, ...]
    may_empty: bool
    report_fields: tuple[str, ...]
    hides_events: bool
    has_sets: bool


_ANY_BATCH = Batch(
    users=(),
    faults={},
    report_fields=set(v1.Report.DESCRIPTOR.fields_by_name),
    location_fields=set(v1.Location.DESCRIPTOR.fields_by_name),
    triggers={-1},
    all_points=False,
)


def _plan(cut: Cut, batch: Batch) -> _Plan:
    return _Plan(
        tuple(batch.location_fields - cut.location_fields),
        not (batch.all_points and "point" in cut.location_fields),
        tuple(batch.report_fields - cut.report_fields),
        not batch.triggers <= cut.shown_events,
        "functional_aliases" in batch.report_fields or "groups" in batch.report_fields,
    )


class Discloser:
    def __init__(self, roster: Roster, pacer: Pacer, *, history: bool) -> None:
        self._roster, self._pacer, self._history = roster, pacer, history

    def disclose(self, message: Any, now: float, *, emergencies_only: bool) -> Remarks:
        """Check, authorize, reduce and map the reports of a scrubbed message, in place."""
        users, history, remarks = self._roster.users, self._history, Remarks()
        batch = inspect_reports(message, users, scrubbed=True)
        faults, single, reports = batch.faults, batch.single, message.reports
        plans: dict[Cut, _Plan] = {}
        gone, planned = [], None
        entries = list(map(users.get, batch.users))
        for index, entry, report in zip(count(), entries, reports[:]):
            if entry is None or not entry.named or faults:
                entry = self._identify(batch.users[index], report, index in faults, remarks)
                if entry is None:
                    gone.append(index)
                    continue
            locations = report.locations
            locations = (locations[0],) if single else locations[:]

            cut = entry.steady
            if cut is None or history:
                grant = self._choose(entry, report, locations, now, remarks)
                if grant is None:
                    gone.append(index)
                    continue
                cut = grant.cut
                if grant.min_interval or not single:
                    locations = report.locations[:]
                if grant.min_interval:  # it may have been replaced by a report of another batch
                    planned, plans[cut] = None, _plan(cut, _ANY_BATCH)
            if emergencies_only and not report.emergency:
                remarks.lose(entry, v1.GAP_REASON_AUDIT_UNAVAILABLE, "audit_unavailable")
                gone.append(index)
                continue

            if cut is not planned:
                planned, coarse = cut, cut.precision
                plan = plans.get(cut) or plans.setdefault(cut, _plan(cut, batch))
                location_fields, may_empty, report_fields, hides_events, has_sets = plan
            for location in locations:
                for name in location_fields:
                    location.ClearField(name)
                if coarse and (not may_empty or location.HasField("point")):
                    cut.coarsen(location)
            if may_empty and not _drop_empty_locations(report):
                self._withhold(entry, remarks)
                gone.append(index)
                continue
            if report_fields:
                for name in report_fields:
                    report.ClearField(name)
            if hides_events and report.trigger not in cut.shown_events:
                report.trigger = v1.TRIGGER_EVENT_UNDISCLOSED
            if report.ue_label != entry.plain_label:
                self._map_label(entry, report)
            if has_sets:
                self._map_sets(entry.verdict.internal, report)
            report.user = entry.name

            entry.crossed += 1
            if entry.withheld:
                remarks.turn(entry, False)
            if history and grant:
                remarks.intervals.append(0 if report.emergency else grant.min_interval)
        for index in reversed(gone):
            del reports[index]
        return remarks

    def _identify(
        self, user: str, report: v1.Report, faulty: bool, remarks: Remarks
    ) -> Entry | None:
        """Whose report it is, unless it is faulty or of nobody whom the caller may hear of."""
        known = self._roster.users.get(user)
        if known and known.named:
            entry: Entry | None = known
        else:
            entry = None if faulty and known is None else self._yielded(user, report)
        if faulty:
            remarks.lose(entry, v1.GAP_REASON_INVALID_REPORT, "invalid")
            return None
        if entry is None:
            remarks.drop("denied" if user in self._roster.users else "not_asked_for")
        return entry

    def _yielded(self, user: str, report: v1.Report) -> Entry | None:
        for kind, names in ((ALIAS, report.functional_aliases), (GROUP, report.groups)):
            for name in names[:]:
                if entry := self._roster.member(user, (kind, name)):
                    return entry
        return None

    def _choose(
        self,
        entry: Entry,
        report: v1.Report,
        locations: Sequence[v1.Location],
        now: float,
        remarks: Remarks,
    ) -> Grant | None:
        """The first grant that covers the newest location. The others are cut down to it."""
        several = len(locations) > 1
        newest = max(locations, key=_time_of) if several else locations[0]
        for grant in entry.verdict.grants:
            oldest = grant.oldest_history(now) if self._history else None
            if grant.covers(report, newest, oldest):
                break
        else:
            self._withhold(entry, remarks)
            return None
        paced = grant.min_interval and not report.emergency
        if several:
            kept = [newest] if paced else [e for e in locations if grant.covers(report, e, oldest)]
            copies = v1.Report(locations=kept).locations
            del report.locations[:]
            report.locations.extend(copies)
        if self._history:
            return grant
        if not paced:
            if self._pacer.due != inf:
                self._pacer.forget(entry.verdict.internal)
            return grant
        user = entry.verdict.internal
        key = (self._roster.judge.partner.name, grant.rule.name, user, report.ue_label)
        admitted = self._pacer.admit(key, report, grant.min_interval, now)
        # A pinned report may be from before a reload that changed the conditions.
        if admitted and grant.covers(report, report.locations[0], None):
            return grant
        remarks.drop("min_interval")
        return None

    def _withhold(self, entry: Entry, remarks: Remarks) -> None:
        remarks.drop("terms")
        if not entry.withheld:
            self._pacer.forget(entry.verdict.internal)
            remarks.turn(entry, True)

    def _map_label(self, entry: Entry, report: v1.Report) -> None:
        judge, label = self._roster.judge, report.ue_label
        if label != entry.hidden_label[0]:
            partner, shown = judge.partner, label
            if judge.inbound:
                shown = partner.ids.label_out(entry.verdict.internal, label, partner.secret_domains)
            if shown == label:
                entry.plain_label = sys.intern(label)
                return
            entry.hidden_label = (label, shown)
        report.ue_label = entry.hidden_label[1]

    def _map_sets(self, user: str, report: v1.Report) -> None:
        for kind, names in ((ALIAS, report.functional_aliases), (GROUP, report.groups)):
            if names:
                shown = [self._roster.shown_beside(user, (kind, name)) for name in names[:]]
                names[:] = filter(None, shown)


def _time_of(location: v1.Location) -> int:
    return nanoseconds(location.measure_time)


def _drop_empty_locations(report: v1.Report) -> bool:
    """Returns whether any is left."""
    for index in reversed(range(len(report.locations))):
        if not has_element(report.locations[index]):
            del report.locations[index]
    return bool(report.locations)
