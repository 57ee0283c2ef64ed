"""The session of a Subscribe stream: each status is derived, and a message is the difference.

    the way's entitlement    the owner says    a radio is covered    the caller is told
    empty                    anything                                DENIED, if it knew of the way
    some                     not OK                                  what the owner says
    some                     OK                yes                   OK
    some                     OK                no                    WITHHELD

A way with a grant that has no condition covers every radio. A reader applies a message's outcomes
first, so a way by which anything crosses is OK in that message, and what follows comes in the next.

The gateway keeps no positions. When the terms change it attaches to the LMS again and asks for the
last known ones, and meanwhile withdraws no status that they may well confirm.

A stream that resumes derives the radio states that the caller holds from those that the LMS tells
again. Where it cannot, a gap voids them and they are told afresh: else one could stand for ever.
"""

from collections import deque
from typing import Any

from mcgw import v1
from mcgw.border.policy.authorizer import Fingerprint
from mcgw.border.session.bookmark import NOTHING_OWED, Bookmark, NameFilter, bit_of
from mcgw.border.session.reports import Remarks
from mcgw.border.session.session import (
    Circumstances,
    PartnerSession,
    Received,
    canonical_or_empty,
)
from mcgw.border.session.states import fallback_of
from mcgw.border.session.targets import TargetEntry, Way
from mcgw.model import flows
from mcgw.model.batches import inspect_and_repair
from mcgw.model.flows import MAX_BATCH_BYTES, NON_TERMINAL, USER, ResultCode, Target
from mcgw.model.locations import newest_location, report_time

#: While a way has one of these, what was told of the user's radios stands.
_SHOWN = (v1.RESULT_OK, v1.RESULT_PENDING, v1.RESULT_INTERRUPTED)
_UNANSWERED = (None, v1.RESULT_PENDING, v1.RESULT_INTERRUPTED)


class SubscriptionSession(PartnerSession):
    #: Whether the LMS answers GatewayOptions. None until it has answered at all.
    _lms_has_context: bool | None = None
    #: Whether the terms have changed since the LMS last gave the last known positions.
    _stale = False
    #: Whether it has been asked for them, and has not finished.
    _syncing = False
    #: From the token that the stream resumed with, until the LMS has given its positions.
    _resumed: Bookmark | None = None
    _fingerprint = Fingerprint(b"", b"")
    #: By their internal IDs, the users who have a radio that was told as not normal.
    _stated: NameFilter | None = None
    #: What did not fit in the last message.
    _backlog: deque[v1.Outcome | v1.RadioState] | None = None
    #: The aliases and groups whose members the caller has been given in full.
    _listed: frozenset[TargetEntry] = frozenset()

    def begin(self, bookmark: Bookmark | None) -> v1.GatewayOptions:
        """For an inbound stream. Returns what to ask of the LMS."""
        self._fingerprint = self.table.authorizer.fingerprint()
        if bookmark and bookmark != Bookmark(self._fingerprint, NOTHING_OWED, 0):
            self._resumed = bookmark
        conditional = self.table.has_sets or not all(e.fast for e in self.table.users.values())
        skips_positions = bool(self.request.resume_token or self.request.updates_only)
        owes = bookmark is not None and bookmark[:2] != (self._fingerprint, NOTHING_OWED)
        wanted = skips_positions and (conditional or owes)
        return v1.GatewayOptions(with_positions=wanted)

    def bookmark(self) -> Bookmark:
        owed_from = self.throttle.owed_from
        owed_from = NOTHING_OWED if owed_from is None else owed_from
        stated = self._stated.bits if self._stated else 0
        if old := self._resumed:
            return Bookmark(old.fingerprint, min(old.owed_from, owed_from), old.stated | stated)
        return Bookmark(self._fingerprint, owed_from, stated)

    def take_sync(self) -> bool:
        """Whether to attach to the owner again now, for radio states and last known positions."""
        if not (self._stale and (self._lms_has_context or not self.inbound)):
            return False
        self._stale = False
        self._syncing = self.inbound
        return True

    @property
    def has_more(self) -> bool:
        """Whether there is something to tell that needs no message from the owner."""
        return bool(self._backlog or self.table.dirty or self.table.refused)

    @property
    def _all_told(self) -> bool:
        return all(entry.ways[0].told not in _UNANSWERED for entry in self.table.active.values())

    def reauthorize(self, circumstances: Circumstances) -> None:
        super().reauthorize(circumstances)
        # A new key renames labels, though no verdict changes.
        stated = map(self.table.users.get, self._stated.names) if self._stated else ()
        self.table.dirty.update(dict.fromkeys(filter(None, stated)))
        if self.inbound and not (self._stale or self._syncing):
            self._fingerprint = self.table.authorizer.fingerprint()

    def disclose(self, received: Received, now: float, *, audited: bool) -> Remarks:
        message = received.message
        table = self.table
        remarks = Remarks()
        if self.inbound and self._lms_has_context is None and message.resume_token:
            self._lms_has_context = received.context is not None
        complete = self._note_outcomes(received)
        gaps = self._take_gaps(message) if message.gaps else []
        doubted = self._doubted(received, self._resumed, gaps) if self._resumed else []
        is_own = not (message.resume_token or received.batch or received.states)
        if received.context and received.context.positions:
            self._note_context(received, now)
        self._disclose_reports(received, now, remarks, audited=audited)
        if received.context and received.context.opening_complete:
            self._finish_sync()
        if table.dirty or table.refused or gaps or remarks.lost:
            for (entry, reason), count in remarks.lost.items():
                gaps.append((entry, v1.Gap(reason=reason, skipped_reports=count)))
            self._add_gaps(message, gaps, remarks)
            self._derive(message, remarks, complete)
            shown = [entry for entry in doubted if any(way.told in _SHOWN for way in entry.ways)]
            voids = [(entry, v1.Gap(reason=v1.GAP_REASON_REPLAY_WINDOW)) for entry in shown]
            self._add_gaps(message, voids, remarks)
        if is_own or self._backlog:  # else the owner's message bounds it
            self._bound(message)
        if self._lms_has_context is False and self._resumed and self._all_told:
            self._resumed = self._resumed._replace(stated=0)
        self._hide_order(message, received.batch)
        return remarks

    def _terms_changed(self, entry: TargetEntry) -> None:
        self._tracker.judge_again(entry, keep_positions=self._lms_has_context is False)
        user = entry.verdict.internal
        if not entry.open_ways:
            self.throttle.forget(user)
        elif self._lms_has_context is False or not self.inbound:
            self.throttle.hasten(user)
            self._stale |= not self.inbound  # a partner tells the radio states again
        else:
            self.throttle.forget(user)
            entry.owed_positions = True
            self._stale = True

    def _note_outcomes(self, received: Received) -> list[TargetEntry]:
        """Returns the aliases and groups whose members are now all listed."""
        complete = []
        for entry, way, result, members_complete in received.outcomes:
            way.upstream = result
            self.table.dirty[entry] = None
            entry.fast = None  # so that it is noted whether anything crosses with this outcome
            if members_complete and entry not in self._listed:
                complete.append(entry)
            if entry.radios and not any(each.upstream in _SHOWN for each in entry.ways):
                # The owner will tell the states afresh. If that is within this message, the
                # caller sees no change of status, and still has what it was told.
                entry.radios.known.clear()
        return complete

    def _take_gaps(self, message: Any) -> list[tuple[TargetEntry, v1.Gap]]:
        found = []
        for gap in message.gaps:
            user = canonical_or_empty(gap.user)
            entry = self.table.users.get(user)
            if gap.via and not (entry and entry.ways):
                joined = self.table.join(user, (gap.via_kind, canonical_or_empty(gap.via)))
                entry = joined[0] if joined else None
            if entry is None or not entry.open_ways:
                continue
            found.append((entry, v1.Gap.FromString(gap.SerializeToString())))
            if gap.reason == v1.GAP_REASON_REPLAY_WINDOW:
                self._tracker.void(entry)
                self.throttle.forget(user)
        message.ClearField("gaps")
        return found

    def _doubted(
        self, received: Received, resumed: Bookmark, gaps: list[tuple[TargetEntry, v1.Gap]]
    ) -> list[TargetEntry]:
        """Those who are first named now, and of whom the caller may hold an unknown state."""
        if not received.message.resume_token:
            return []  # the LMS has not answered yet
        if resumed.fingerprint.terms != self._fingerprint.terms or not self._lms_has_context:
            entries = [entry for entry, *_ in received.outcomes if entry.verdict.kind == USER]
        else:  # a radio that has moved since comes without the position that it was judged on
            entries = [
                entry
                for entry, state in received.states
                if not state.HasField("last_location")
                and any(grant.regions for way in entry.ways for grant in way.entitlement.grants)
            ]
            if resumed.fingerprint != self._fingerprint:  # a new window may hide some radios
                entries += [e for e, way, *_ in received.outcomes if way.entitlement.blackouts]
        voided = {entry for entry, gap in gaps if gap.reason == v1.GAP_REASON_REPLAY_WINDOW}
        return [
            entry
            for entry in dict.fromkeys(entries)
            if resumed.stated & bit_of(entry.verdict.internal)
            and not (entry in voided or any(way.told not in _UNANSWERED for way in entry.ways))
        ]

    def _note_context(self, received: Received, now: float) -> None:
        """Positions that the caller is owed join the message's reports. The rest are only noted."""
        assert received.context is not None
        given = v1.SubscribeResponse(reports=received.context.positions)
        batch = inspect_and_repair(given, self.table.users)
        owed = []
        served = []
        for index, (entry, report) in enumerate(zip(batch.owners, given.reports, strict=True)):
            if entry is None or index in batch.faults or not entry.open_ways:
                continue
            if self._is_owed(entry, report):
                owed.append(report)
                served.append(entry)
            elif not entry.fast:
                self._tracker.note_position(entry, report.ue_label, newest_location(report))
        for entry in served:
            entry.owed_positions = False
        if owed:
            message = received.message
            reports = v1.SubscribeResponse(reports=[*owed, *message.reports]).reports
            message.ClearField("reports")
            message.reports.extend(reports)
            received.batch = inspect_and_repair(message, self.table.users)

    def _is_owed(self, entry: TargetEntry, report: v1.Report) -> bool:
        resumed = self._resumed
        may_be_held = any(way.entitlement.has_interval for way in entry.ways)
        if resumed and may_be_held and report_time(report) >= resumed.owed_from:
            return True
        other_rules = resumed is not None and resumed.fingerprint != self._fingerprint
        return (entry.owed_positions or other_rules) and not self.request.updates_only

    def _finish_sync(self) -> None:
        self._resumed = None
        if self._syncing and not self._stale:
            self._syncing = False
            self._fingerprint = self.table.authorizer.fingerprint()
            for entry in self.table.users.values():
                entry.owed_positions = False
                if not entry.fast:
                    self.table.dirty[entry] = None

    def _add_gaps(
        self, message: Any, gaps: list[tuple[TargetEntry, v1.Gap]], remarks: Remarks
    ) -> None:
        for entry, gap in sorted(gaps, key=lambda each: each[0].name):
            ways = [way for way in entry.open_ways if self._may_have_missed(entry, way, gap.reason)]
            if not ways:
                continue
            via = (gap.via_kind, canonical_or_empty(gap.via))
            way = next((each for each in ways if each.via == via), ways[0])
            told = message.gaps.add(user=entry.name, reason=gap.reason)
            if way.via:
                told.via_kind, told.via = self._shown(way.via)
            count = gap.skipped_reports if gap.HasField("skipped_reports") else None
            # Under other terms, the count would be of reports that the caller may not know of.
            if count is not None and any(each.entitlement.steady for each in ways):
                told.skipped_reports = count
            remarks.gaps.append(count)

    def _may_have_missed(self, entry: TargetEntry, way: Way, reason: int) -> bool:
        """That a radio sends routine reports, or has been off the network, may be secret."""
        if reason == v1.GAP_REASON_OFF_NETWORK:
            known = entry.radios.known.values() if entry.radios else ()
            return bool(way.entitlement.fallback) or any(way.via in each.cover for each in known)
        return not (reason == v1.GAP_REASON_SLOW_READER and way.entitlement.emergency_only)

    def _derive(self, message: Any, remarks: Remarks, complete: list[TargetEntry]) -> None:
        table = self.table
        dirty = table.dirty
        table.dirty = {}
        # By the place in the request, with an alias or group before its members. Those who go
        # come before those who come, or new pseudonyms could be paired with the old ones.
        placed = [((order, 0, ""), refusal) for order, refusal in self.refusals()]
        for entry in sorted(dirty, key=lambda each: each.verdict.kind == USER):
            if entry.radios and any(w.told and w.told_name != entry.name for w in entry.ways):
                entry.radios.rename()
            for way in entry.ways:
                if way.via is None or table.sets[way.via].named:
                    placed += self._derive_way(entry, way, entry in complete)
            if entry.verdict.kind == USER:
                self._derive_states(message, entry, remarks)
        self._listed = self._listed.union(complete)
        placed.sort(key=lambda each: each[0])
        message.outcomes.extend(outcome for _, outcome in placed)

    def _derive_way(
        self, entry: TargetEntry, way: Way, complete: bool
    ) -> list[tuple[tuple[int, int, str], v1.Outcome]]:
        kind = entry.verdict.kind
        shown = self._shown(way.via) if way.via else None
        order = self.table.sets[way.via].order if way.via else entry.order
        placed = []

        def tell(name: str, result: ResultCode) -> v1.Outcome:
            entry.result = result
            if result == v1.RESULT_UNKNOWN_TARGET and self.inbound:
                result = v1.RESULT_DENIED  # only the audit log has the real reason
            rank = 0 if shown is None else 1 + (result in NON_TERMINAL)
            placed.append(((order, rank, name), flows.outcome((kind, name), result, shown)))
            return placed[-1][1]

        allowed = bool(way.entitlement.grants)
        is_known = way.via is None or way.told is not None
        if is_known and (not allowed or way.told_name != entry.name):
            tell(way.told_name, v1.RESULT_DENIED)
            way.told = None
        if allowed:
            result = self._status(entry, way)
            if result != way.told or complete:
                tell(entry.name, result).members_complete = complete
            way.told = result
            way.told_name = entry.name
        else:
            result = v1.RESULT_DENIED if way.via is None else way.upstream
        if result not in NON_TERMINAL and way.via:
            entry.remove(way)
        elif result not in NON_TERMINAL:
            self.table.end(entry)
        return placed

    def _status(self, entry: TargetEntry, way: Way) -> ResultCode:
        if entry.verdict.kind != USER:
            return way.upstream
        fallback = fallback_of(entry)
        radios = entry.radios.known.values() if entry.radios else ()
        crossed = way.crossed or any(way.via in radio.crossing for radio in radios)
        way.crossed = False
        if crossed and way.upstream != v1.RESULT_INTERRUPTED:
            stays = any(way.via in radio.covering(fallback) for radio in radios)
            is_settled = stays and all(radio.is_settled for radio in radios)
            if way.upstream != v1.RESULT_OK or not is_settled:
                self.table.dirty[entry] = None  # what holds afterwards goes in the next message
            return v1.RESULT_OK
        if way.upstream != v1.RESULT_OK:
            return way.upstream
        if way.via in fallback or any(way.via in radio.covering(fallback) for radio in radios):
            return v1.RESULT_OK
        if way.told == v1.RESULT_OK and self._awaits_positions:
            return v1.RESULT_OK
        return v1.RESULT_WITHHELD

    @property
    def _awaits_positions(self) -> bool:
        return (self._stale or self._syncing) and self._lms_has_context is not False

    def _derive_states(self, message: Any, entry: TargetEntry, remarks: Remarks) -> None:
        radios = entry.radios
        if not any(way.upstream in _SHOWN for way in entry.open_ways):
            self.throttle.forget(entry.verdict.internal)
        if radios is not None:
            if any(way.told in _SHOWN for way in entry.ways):
                may_withhold = not self._awaits_positions
                self._tell_states(message, entry, remarks, may_withhold=may_withhold)
            else:
                radios.lapse()
            for radio in radios.known.values():
                radio.crossing = {}
                radio.ended = False
            always_covered = all(way.entitlement.steady for way in entry.open_ways)
            if not entry.open_ways or (always_covered and radios.is_normal):
                entry.radios = None
        is_stated = bool(entry.radios and entry.radios.told)
        if self.inbound and (is_stated or self._stated):
            self._stated = self._stated or NameFilter()
            self._stated.note(entry.verdict.internal, present=is_stated)
        entry.derive_fast_path()

    def _bound(self, message: Any) -> None:
        """A change of the rules or of a key can concern more members than a message holds."""
        backlog = self._backlog or deque()
        made = v1.SubscribeResponse(outcomes=message.outcomes, radios=message.radios)
        backlog += made.outcomes
        backlog += made.radios
        message.ClearField("outcomes")
        message.ClearField("radios")
        size = 0
        while backlog and size < MAX_BATCH_BYTES:
            item = backlog.popleft()
            size += item.ByteSize()
            (message.outcomes if isinstance(item, v1.Outcome) else message.radios).append(item)
        self._backlog = backlog or None

    def _shown(self, via: Target) -> Target:
        return via[0], self.table.sets[via].name
