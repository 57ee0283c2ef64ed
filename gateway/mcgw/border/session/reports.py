"""What becomes of each report at the border. No report crosses by any other way."""

import sys
from collections import Counter, defaultdict
from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass, field
from itertools import compress, count
from operator import attrgetter, not_

from mcgw import v1
from mcgw.border.policy.grants import Grant
from mcgw.border.policy.redaction import Redactor
from mcgw.border.session.radios import Cover, widest
from mcgw.border.session.states import RadioTracker, cover_of
from mcgw.border.session.targets import TargetEntry, TargetTable
from mcgw.border.session.throttle import Throttle
from mcgw.model.batches import ANY_BATCH, Batch
from mcgw.model.flows import ALIAS, GROUP, Target
from mcgw.model.locations import is_text, keep_locations, last_point, newest_location
from mcgw.model.times import nanoseconds, seconds

#: Reading a batch's columns pays if more than one report in so many needs them.
_WORTH_COLUMNS = 8


@dataclass(slots=True)
class Remarks:
    """What happened to a message's reports, apart from those that simply crossed."""

    #: Reports that the caller should have had, by user and GapReason.
    lost: dict[tuple[TargetEntry, v1.GapReason.ValueType], int] = field(default_factory=dict)
    #: Reports that did not cross, by cause.
    dropped: Counter[str] | None = None
    #: For history: the least interval that applies to each report that is left.
    intervals: list[float] = field(default_factory=list)
    #: The gaps that were passed on, each with its count if that is known.
    gaps: list[int | None] = field(default_factory=list)
    #: The radios of which a routine report has crossed, as entry and the owner's UE label.
    routine: set[tuple[TargetEntry, str]] = field(default_factory=set)

    def drop(self, cause: str) -> None:
        self.dropped = self.dropped or Counter()
        self.dropped[cause] += 1

    def lose(self, entry: TargetEntry | None, reason: v1.GapReason.ValueType, cause: str) -> None:
        self.drop(cause)
        if entry:
            self.lost[entry, reason] = self.lost.get((entry, reason), 0) + 1


class Discloser:
    def __init__(
        self, table: TargetTable, tracker: RadioTracker, throttle: Throttle, *, history: bool
    ) -> None:
        self._table = table
        self._tracker = tracker
        self._throttle = throttle
        self._history = history
        #: The users of whom the terms have withheld a report, for a call's final outcomes.
        self.withheld: set[TargetEntry] | None = None

    def disclose(
        self,
        reports: MutableSequence[v1.Report],
        batch: Batch,
        now: float,
        remarks: Remarks,
        *,
        emergencies_only: bool,
    ) -> None:
        """Authorize, redact and map a message's reports, in place. `batch` is their inspection."""
        kept = reports[:]
        entries: list[TargetEntry | None] = list(batch.owners)
        redactors: list[Redactor | None] = [None] * len(kept)
        if batch.all_points and not (batch.faults or self._history or emergencies_only):
            redactors = [entry.fast if entry else None for entry in entries]
        if None in redactors or "emergency" in batch.report_fields:
            batch = self._decide(batch, kept, entries, redactors, now, emergencies_only, remarks)
            # Reports that no rule allows are removed from the message.
            for index in reversed(list(compress(count(), map(not_, redactors)))):
                del reports[index], kept[index], entries[index], redactors[index]
        self._send(kept, entries, redactors, batch)  # type: ignore[arg-type]

    def end_report(self, entry: TargetEntry, label: str, location: v1.Location) -> v1.Report | None:
        """For readers who know only reports: the end of an emergency, where it was last seen.

        That location has crossed as the emergency's, so it crosses on those terms.
        """
        cover = cover_of(entry, lambda each: each.choose(location, True))
        grant = widest(cover)
        report = v1.Report(ue_label=label, locations=[location], last_known=True)
        if grant is None or not grant.redactor.leaves_something(report):
            return None
        for kind, name in filter(None, cover):
            (report.functional_aliases if kind == ALIAS else report.groups).append(name)
        self._send([report], [entry], [grant.redactor], ANY_BATCH)
        return report

    def label_of(self, entry: TargetEntry, label: str) -> str:
        """As the caller may see it."""
        authorizer = self._table.authorizer
        if not (label and authorizer.inbound):
            return label
        partner = authorizer.partner
        verdict = entry.verdict
        return partner.ids.label_out(verdict.internal, label, partner.secret_domains, verdict.ids)

    def _send(
        self,
        reports: Sequence[v1.Report],
        entries: Sequence[TargetEntry],
        redactors: list[Redactor],
        batch: Batch,
    ) -> None:
        if "functional_aliases" in batch.report_fields or "groups" in batch.report_fields:
            for entry, report in zip(entries, reports, strict=True):
                self._map_sets(entry, report)
        for redactor, share in _grouped(redactors, reports).items():
            redactor.apply(share, batch)
        for entry, report in zip(entries, reports, strict=True):
            if report.ue_label != entry.label:
                self._map_label(entry, report)
            report.user = entry.verdict.external
            entry.crossed += 1

    def _decide(
        self,
        batch: Batch,
        reports: Sequence[v1.Report],
        entries: list[TargetEntry | None],
        redactors: list[Redactor | None],
        now: float,
        emergencies_only: bool,
        remarks: Remarks,
    ) -> Batch:
        """Fill in `redactors`, in order. Returns what can still be said of the batch."""
        after = batch
        flagged = "emergency" in batch.report_fields
        plain = not (batch.faults or self._history or emergencies_only)
        indexes = _undecided(reports, entries, redactors, flagged=flagged)
        points = batch.points() if plain and len(indexes) * _WORTH_COLUMNS > len(reports) else []
        times = batch.times() if points else []
        for index in indexes:
            report = reports[index]
            entry = entries[index]
            routine = not (flagged and report.emergency)
            redactors[index] = None
            if routine and points and entry and entry.radios:
                time = times[index] if times else nanoseconds(report.locations[0].measure_time)
                redactor = _stays_inside(entry, report, points[index], time)
                if redactor:
                    redactors[index] = redactor
                    continue
            if entry is None or not entry.open_ways:
                remarks.drop("denied" if entry and entry.ways else _cause(index, batch))
            elif index in batch.faults:
                remarks.lose(entry, v1.GAP_REASON_INVALID_REPORT, "invalid")
                if report.emergency and not self._history:  # an alert, though with no position
                    label = report.ue_label if is_text(report.ue_label) else ""
                    self._tracker.note_flag(entry, label, None, now)
            elif grant := self._choose(entry, report, now, emergencies_only, remarks):
                redactors[index] = grant.redactor
                if any(way.entitlement.has_interval for way in entry.ways):
                    after = ANY_BATCH  # a report of another batch may have taken its place
        return after

    def _choose(
        self,
        entry: TargetEntry,
        report: v1.Report,
        now: float,
        emergencies_only: bool,
        remarks: Remarks,
    ) -> Grant | None:
        """The terms on which a report crosses, which are those of its newest location."""
        newest = newest_location(report)
        emergency = report.emergency
        is_latest = self._history or self._track(entry, report, newest, now)
        cover = cover_of(entry, lambda each: each.choose(newest, emergency))
        grant = widest(cover)
        if grant is None or not self._within_reach(grant, newest, now):
            if is_latest:  # what is held is no longer where the radio is
                self._throttle.drop_held(report.user, report.ue_label)
            self._withhold(entry, remarks)
            return None
        interval = 0.0 if emergency else grant.min_interval
        if len(report.locations) > 1:
            self._drop_older(entry, report, grant, now, only_newest=bool(interval))
        if emergencies_only and not emergency:
            remarks.lose(entry, v1.GAP_REASON_AUDIT_UNAVAILABLE, "audit_unavailable")
            return None
        if interval and not self._history:
            cover = self._pace(entry, report, interval, now)
            if (grant := widest(cover)) is None:
                self._withhold(entry, remarks, "min_interval")
                return None
        keeps_all = grant.redactor.keeps_point and all(
            e.HasField("point") for e in report.locations
        )
        if not (keeps_all or grant.redactor.leaves_something(report)):
            self._withhold(entry, remarks)
            return None
        if self._history:
            remarks.intervals.append(interval)
        elif not interval and any(way.entitlement.has_interval for way in entry.ways):
            self._throttle.bypass(report)
        if not (self._history or emergency):
            remarks.routine.add((entry, report.ue_label))
        for way in entry.ways:
            way.crossed |= way.via in cover
        return grant

    def _track(
        self, entry: TargetEntry, report: v1.Report, newest: v1.Location, now: float
    ) -> bool:
        """Returns whether it is its radio's latest position."""
        tracker = self._tracker
        is_latest = tracker.note_position(entry, report.ue_label, newest)
        if report.emergency:
            if not newest.HasField("point") and (located := last_point(report)):
                tracker.note_flag(entry, report.ue_label, located, now)
            tracker.note_flag(entry, report.ue_label, newest, now)
        else:
            tracker.note_routine(entry, report.ue_label, newest)
        return is_latest

    def _within_reach(self, grant: Grant, location: v1.Location, now: float) -> bool:
        """Older reports are withheld, even if a later rule would allow them."""
        oldest = grant.oldest_history(now) if self._history else None
        return oldest is None or seconds(location.measure_time) >= oldest

    def _drop_older(
        self, entry: TargetEntry, report: v1.Report, grant: Grant, now: float, *, only_newest: bool
    ) -> None:
        """An older location goes along only if its own terms allow as much as the newest's."""
        newest = nanoseconds(newest_location(report).measure_time)

        def goes_along(location: v1.Location) -> bool:
            own = widest(cover_of(entry, lambda each: each.choose(location, report.emergency)))
            if own is None or not self._within_reach(own, location, now):
                return False
            if only_newest:
                return nanoseconds(location.measure_time) == newest
            shows_label = own.redactor.shows_label or not grant.redactor.shows_label
            return own is grant or (own.allows_all_of(grant) and shows_label)

        keep_locations(report, goes_along)
        if only_newest:
            del report.locations[:-1]

    def _pace(self, entry: TargetEntry, report: v1.Report, interval: float, now: float) -> Cover:
        """What covers the report that is to cross in this one's place. Nothing, if none is."""
        verdict = entry.verdict
        person = verdict.ids[0] if verdict.ids else verdict.internal
        key = (self._table.authorizer.partner.name, person, report.ue_label)
        # The pin is the person's, and an ID that has changed hands must not show their past.
        oldest = self._table.handovers.get(verdict.internal)
        if not self._throttle.admit(key, report, interval, now, oldest):
            return {}
        # A pinned report may be from another caller, or from before the conditions changed.
        pinned = report.locations[0]
        return cover_of(entry, lambda each: each.choose(pinned, False))

    def _withhold(self, entry: TargetEntry, remarks: Remarks, cause: str = "terms") -> None:
        remarks.drop(cause)
        if self.withheld is not None:
            self.withheld.add(entry)

    def _map_label(self, entry: TargetEntry, report: v1.Report) -> None:
        label = report.ue_label
        if not label:
            return
        if isinstance(entry.label, str) or label != entry.label[0]:
            shown = self.label_of(entry, label)
            if shown == label:
                entry.label = sys.intern(label)
                return
            entry.label = (label, shown)
        report.ue_label = entry.label[1]

    def _map_sets(self, entry: TargetEntry, report: v1.Report) -> None:
        for kind, names in ((ALIAS, report.functional_aliases), (GROUP, report.groups)):
            if names:
                shown = [self._shown_beside(entry, report, (kind, name)) for name in names[:]]
                names[:] = filter(None, shown)

    def _shown_beside(self, entry: TargetEntry, report: v1.Report, via: Target) -> str | None:
        """An alias or group shows on a report only where its own rule's conditions hold."""
        verdict = self._table.set_named(via).verdict
        if not self._table.authorizer.keeps_pseudonym(entry.verdict.internal, verdict):
            return None
        way = entry.way(via)
        entitlement = way.entitlement if way else verdict.entitlement
        if entitlement.fallback or entitlement.choose(newest_location(report), report.emergency):
            return verdict.external
        return None


def _undecided(
    reports: Sequence[v1.Report],
    entries: list[TargetEntry | None],
    redactors: list[Redactor | None],
    *,
    flagged: bool,
) -> list[int]:
    """Where the reports are of those users for whom some report has no fast path."""
    slow = set(compress(entries, map(not_, redactors)))
    if flagged:
        slow.update(compress(entries, map(attrgetter("emergency"), reports)))
    return list(compress(count(), map(slow.__contains__, entries)))


def _stays_inside(
    entry: TargetEntry, report: v1.Report, point: tuple[float, float], time: int
) -> Redactor | None:
    """The usual case under an area: a radio that was inside still is, and nothing else changes."""
    radio = entry.radios.known.get(report.ue_label) if entry.radios else None
    if radio is None or radio.emergency or len(entry.ways) != 1:
        return None
    way = entry.ways[0]
    grant = way.entitlement.fenced
    if grant is None or radio.cover.get(way.via) is not grant or not grant.redactor.keeps_point:
        return None
    if time < radio.time or way.told != v1.RESULT_OK or not grant.regions[0].contains(*point):
        return None
    radio.time = time
    way.crossed = True  # it counts if a later report of this message is from outside
    return grant.redactor


def _cause(index: int, batch: Batch) -> str:
    return "invalid" if index in batch.faults else "not_asked_for"


def _grouped(
    redactors: list[Redactor], reports: Sequence[v1.Report]
) -> dict[Redactor, Sequence[v1.Report]]:
    if redactors and redactors.count(redactors[0]) == len(redactors):
        return {redactors[0]: reports}
    groups = defaultdict(list)
    for redactor, report in zip(redactors, reports, strict=True):
        groups[redactor].append(report)
    return dict(groups)
