"""What becomes of each report at the border. No report crosses by any other way."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcgw import v1
from mcgw.border.pacing import Pacer
from mcgw.border.roster import Entry, Roster
from mcgw.border.terms import Grant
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
    """What one grant takes from the reports of one batch."""

    report_fields: tuple[str, ...]
    location_fields: tuple[str, ...]
    hides_events: bool
    may_empty: bool
    touches_locations: bool
    labels: bool


_ANY_BATCH = Batch(
    users=(),
    faults={},
    report_fields=set(v1.Report.DESCRIPTOR.fields_by_name),
    location_fields=set(v1.Location.DESCRIPTOR.fields_by_name),
    triggers={-1},
    all_points=False,
)


def _plan(grant: Grant, batch: Batch) -> _Plan:
    location_fields = tuple(batch.location_fields - grant.location_fields)
    keeps_points = batch.all_points and "point" in grant.location_fields
    return _Plan(
        tuple(batch.report_fields - grant.report_fields),
        location_fields,
        not batch.triggers <= grant.shown_events,
        not keeps_points,
        bool(location_fields or grant.grid),
        "ue_label" in batch.report_fields and "ue_label" in grant.report_fields,
    )


class Discloser:
    def __init__(self, roster: Roster, pacer: Pacer, *, history: bool) -> None:
        self._roster, self._pacer, self._history = roster, pacer, history

    def disclose(self, message: Any, now: float, *, emergencies_only: bool) -> Remarks:
        """Check, authorize, reduce and map `message.reports`, in place."""
        batch, remarks, reports = inspect_reports(message), Remarks(), message.reports
        users, faults, history = self._roster.users, batch.faults, self._history
        has_sets = not batch.report_fields.isdisjoint(("functional_aliases", "groups"))
        plans: dict[Grant, _Plan] = {}
        gone = []
        planned = None
        for index, (user, report) in enumerate(zip(batch.users, reports, strict=True)):
            entry = users.get(user)
            if entry is None or not entry.named:
                entry = None if index in faults and entry is None else self._yielded(user, report)
            if faults and index in faults:
                remarks.lose(entry, v1.GAP_REASON_INVALID_REPORT, "invalid")
                gone.append(index)
                continue
            if entry is None:
                remarks.drop("denied" if user in users else "not_asked_for")
                gone.append(index)
                continue

            grant = entry.steady
            if grant is None or history:
                grant = self._choose(entry, report, now, remarks)
                if grant is None:
                    gone.append(index)
                    continue
                if grant.min_interval and not history:
                    # The report may have been replaced by one from another batch.
                    planned, plans[grant] = None, _plan(grant, _ANY_BATCH)
            if emergencies_only and not report.emergency:
                remarks.lose(entry, v1.GAP_REASON_AUDIT_UNAVAILABLE, "audit_unavailable")
                gone.append(index)
                continue

            if grant is not planned:
                planned = grant
                plan = plans.get(grant) or plans.setdefault(grant, _plan(grant, batch))
                report_fields, location_fields, hides, may_empty, touches, labels = plan
            if touches:
                for location in report.locations[:]:
                    for name in location_fields:
                        location.ClearField(name)
                    if grant.grid and (not may_empty or location.HasField("point")):
                        grant.coarsen(location)
                if may_empty and not _drop_empty_locations(report):
                    self._withhold(entry, remarks)
                    gone.append(index)
                    continue
            for name in report_fields:
                report.ClearField(name)
            if hides and report.trigger not in grant.shown_events:
                report.trigger = v1.TRIGGER_EVENT_UNDISCLOSED
            if labels:
                if (label := report.ue_label) != entry.label:
                    entry.label, entry.shown_label = label, self._label(user, label)
                if label != entry.shown_label:
                    report.ue_label = entry.shown_label
            if has_sets:
                self._map_sets(user, report)
            report.user = entry.name

            entry.crossed += 1
            if entry.withheld:
                remarks.turn(entry, False)
            if history:
                remarks.intervals.append(0 if report.emergency else grant.min_interval)
        for index in reversed(gone):
            del reports[index]
        return remarks

    def _yielded(self, user: str, report: v1.Report) -> Entry | None:
        for kind, names in ((ALIAS, report.functional_aliases), (GROUP, report.groups)):
            for name in names[:]:
                if entry := self._roster.member(user, (kind, name)):
                    return entry
        return None

    def _choose(
        self, entry: Entry, report: v1.Report, now: float, remarks: Remarks
    ) -> Grant | None:
        """The first grant that covers the newest location. The others are cut down to it."""
        locations = report.locations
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
            del locations[:]
            locations.extend(copies)
        if self._history:
            return grant
        user = entry.verdict.internal
        if not paced:
            if self._pacer.due != float("inf"):
                self._pacer.forget(user)
            return grant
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

    def _label(self, user: str, label: str) -> str:
        judge = self._roster.judge
        if not judge.inbound:
            return label
        return judge.partner.ids.label_out(user, label, judge.partner.secret_domains)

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
