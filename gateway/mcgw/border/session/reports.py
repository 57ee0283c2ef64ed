"""What becomes of each report at the border. No report crosses by any other way."""

import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from mcgw import v1
from mcgw.border.policy.grants import Grant
from mcgw.border.policy.redaction import Redactor
from mcgw.border.session.targets import TargetEntry, TargetTable
from mcgw.border.session.throttle import Key, Throttle
from mcgw.model.batches import ANY_BATCH, Batch, inspect_reports
from mcgw.model.flows import ALIAS, GROUP
from mcgw.model.times import nanoseconds


@dataclass(slots=True)
class Remarks:
    """What happened to a message's reports, apart from those that simply crossed."""

    #: Users whom the terms began or ceased to cover, with whether they were withheld before.
    turned: dict[TargetEntry, bool] = field(default_factory=dict)
    #: Reports that the caller should have had, by user and GapReason.
    lost: dict[tuple[TargetEntry, v1.GapReason.ValueType], int] = field(default_factory=dict)
    #: Reports that did not cross, by cause.
    dropped: Counter[str] | None = None
    #: For history: the least interval that applies to each report that is left.
    intervals: list[float] = field(default_factory=list)

    def drop(self, cause: str) -> None:
        self.dropped = self.dropped or Counter()
        self.dropped[cause] += 1

    def lose(self, entry: TargetEntry | None, reason: v1.GapReason.ValueType, cause: str) -> None:
        self.drop(cause)
        if entry:
            self.lost[entry, reason] = self.lost.get((entry, reason), 0) + 1

    def turn(self, entry: TargetEntry, withheld: bool) -> None:
        self.turned.setdefault(entry, entry.withheld)
        entry.withheld = withheld


class Discloser:
    def __init__(self, table: TargetTable, throttle: Throttle, *, history: bool) -> None:
        self._table = table
        self._throttle = throttle
        self._history = history

    def disclose(self, message: Any, now: float, *, emergencies_only: bool) -> Remarks:
        """Check, authorize, cut and map a message's reports, in place, and drop unknown fields."""
        remarks = Remarks()
        reports = message.reports[:]
        batch = inspect_reports(message, self._table.users)
        entries: list[Any] = list(batch.owners)
        # Where one grant covers every live report of a named user, the cut is decided already.
        cuts: list[Any] = [None] * len(reports)
        if batch.all_points and not (batch.faults or self._history or emergencies_only):
            cuts = [e.steady if e and e.named and not e.withheld else None for e in entries]
        if not all(redactor and redactor.keeps_point for redactor in set(cuts)):
            batch = self._decide(batch, reports, entries, cuts, now, emergencies_only, remarks)
            for index in reversed(
                [index for index, redactor in enumerate(cuts) if redactor is None]
            ):
                del message.reports[index], reports[index], entries[index], cuts[index]

        for redactor, share in _grouped(cuts, reports).items():
            redactor.apply(share, batch)
        if "functional_aliases" in batch.report_fields or "groups" in batch.report_fields:
            for entry, report in zip(entries, reports, strict=True):
                self._map_sets(entry.verdict.internal, report)
        for entry, report in zip(entries, reports, strict=True):
            if report.ue_label != entry.label:
                self._map_label(entry, report)
            report.user = entry.name
            entry.crossed += 1
        return remarks

    def _decide(
        self,
        batch: Batch,
        reports: Sequence[v1.Report],
        entries: list[TargetEntry | None],
        cuts: list[Redactor | None],
        now: float,
        emergencies_only: bool,
        remarks: Remarks,
    ) -> Batch:
        """Fill in `entries` and `cuts`, in order. A report that is left with no cut must go.

        Returns what can still be said of the batch.
        """
        after = batch
        faults = batch.faults
        points = batch.points()
        for index, report in enumerate(reports):
            if (redactor := cuts[index]) and redactor.keeps_point:
                continue
            entry = entries[index]
            cuts[index] = None
            if entry is None or not entry.named or faults:
                entry = self._identify(batch.users[index], report, index in faults, remarks)
                if entry is None:
                    continue
            redactor = entry.steady
            interval = 0.0
            if redactor is None or self._history:
                grant = self._choose(entry, report, points[index] if points else None, now, remarks)
                if grant is None:
                    continue
                redactor = grant.redactor
                interval = grant.min_interval
                if interval:  # it may have been replaced by a report of another batch
                    after = ANY_BATCH
            if emergencies_only and not report.emergency:
                remarks.lose(entry, v1.GAP_REASON_AUDIT_UNAVAILABLE, "audit_unavailable")
            elif (after.all_points and redactor.keeps_point) or redactor.leaves_something(report):
                entries[index] = entry
                cuts[index] = redactor
                if entry.withheld:
                    remarks.turn(entry, False)
                if self._history:
                    remarks.intervals.append(0 if report.emergency else interval)
            else:
                self._withhold(entry, remarks)
        return after

    def _identify(
        self, user: str, report: v1.Report, faulty: bool, remarks: Remarks
    ) -> TargetEntry | None:
        """Whose report it is, unless it is faulty or of nobody whom the caller may hear of."""
        known = self._table.users.get(user)
        if known and known.named:
            entry: TargetEntry | None = known
        else:
            entry = None if faulty and known is None else self._yielded(user, report)
        if faulty:
            remarks.lose(entry, v1.GAP_REASON_INVALID_REPORT, "invalid")
            return None
        if entry is None:
            remarks.drop("denied" if user in self._table.users else "not_asked_for")
        return entry

    def _yielded(self, user: str, report: v1.Report) -> TargetEntry | None:
        for kind, names in ((ALIAS, report.functional_aliases), (GROUP, report.groups)):
            for name in names[:]:
                if entry := self._table.member(user, (kind, name)):
                    return entry
        return None

    def _choose(
        self,
        entry: TargetEntry,
        report: v1.Report,
        point: tuple[float, float] | None,
        now: float,
        remarks: Remarks,
    ) -> Grant | None:
        """The first grant that covers the newest location. The others are cut down to it.

        `point` is that of the report's only location, if it is known.
        """
        several = not point and len(report.locations) > 1
        for grant in entry.verdict.grants:
            if point and grant.fence:
                if grant.fence.contains(*point):
                    break
            elif grant.covers(report, _newest(report), None):
                break
        else:
            self._withhold(entry, remarks)
            return None
        # The reach is no condition: what lies beyond it does not pass to the next rule.
        oldest = grant.oldest_history(now) if self._history else None
        if oldest is not None and not grant.covers(report, _newest(report), oldest):
            self._withhold(entry, remarks)
            return None
        paced = grant.min_interval and not report.emergency
        if several:
            kept = [_newest(report)] if paced else report.locations[:]
            kept = [each for each in kept if grant.covers(report, each, oldest)]
            for earlier in entry.verdict.grants:
                if earlier is grant:
                    break
                if not earlier.redactor.shows_all_of(
                    grant.redactor
                ):  # what it covers is on its terms
                    kept = [e for e in kept if not earlier.covers(report, e, None)]
            copies = v1.Report(locations=kept).locations
            del report.locations[:]
            report.locations.extend(copies)
        if self._history:
            return grant
        if not paced:
            if self._throttle.due != inf:
                self._throttle.forget(entry.verdict.internal)
            for other in entry.verdict.grants:
                if other.min_interval:
                    self._throttle.overtake(self._radio(entry, other, report), report)
            return grant
        key = self._radio(entry, grant, report)
        admitted = self._throttle.admit(key, report, grant.min_interval, now)
        # A pinned report may be from before a reload that changed the conditions.
        if admitted and grant.covers(report, report.locations[0], None):
            return grant
        remarks.drop("min_interval")
        return None

    def _radio(self, entry: TargetEntry, grant: Grant, report: v1.Report) -> Key:
        partner = self._table.authorizer.partner
        return partner.name, grant.rule.name, entry.verdict.internal, report.ue_label

    def _withhold(self, entry: TargetEntry, remarks: Remarks) -> None:
        remarks.drop("terms")
        if not entry.withheld:
            self._throttle.forget(entry.verdict.internal)
            remarks.turn(entry, True)

    def _map_label(self, entry: TargetEntry, report: v1.Report) -> None:
        authorizer = self._table.authorizer
        label = report.ue_label
        if not label:
            return
        if isinstance(entry.label, str) or label != entry.label[0]:
            partner = authorizer.partner
            shown = label
            if authorizer.inbound:
                shown = partner.ids.label_out(entry.verdict.internal, label, partner.secret_domains)
            if shown == label:
                entry.label = sys.intern(label)
                return
            entry.label = (label, shown)
        report.ue_label = entry.label[1]

    def _map_sets(self, user: str, report: v1.Report) -> None:
        for kind, names in ((ALIAS, report.functional_aliases), (GROUP, report.groups)):
            if names:
                shown = [self._table.shown_beside(user, (kind, name)) for name in names[:]]
                names[:] = filter(None, shown)


def _newest(report: v1.Report) -> v1.Location:
    locations = report.locations
    if len(locations) == 1:
        return locations[0]
    return max(locations, key=lambda each: nanoseconds(each.measure_time))


def _grouped(cuts: list[Redactor], reports: list[v1.Report]) -> dict[Redactor, list[v1.Report]]:
    if cuts and cuts.count(cuts[0]) == len(cuts):
        return {cuts[0]: reports}
    groups = defaultdict(list)
    for redactor, report in zip(cuts, reports, strict=True):
        groups[redactor].append(report)
    return groups
