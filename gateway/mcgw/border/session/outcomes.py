"""The session of a call that ends by itself: each way gets one final outcome."""

from typing import Any

from mcgw import v1
from mcgw.border.session.reports import Remarks
from mcgw.border.session.session import PartnerSession, Received
from mcgw.border.session.targets import TargetEntry, Way
from mcgw.model import flows
from mcgw.model.flows import USER, ResultCode

#: Each of these says something of a user's state, which conditional terms keep secret.
_TELLING = {v1.RESULT_OK, v1.RESULT_NO_FIX, v1.RESULT_UNREACHABLE, v1.RESULT_REFUSED}


class RequestSession(PartnerSession):
    #: Why reports were lost on the way, if any were, and whose.
    _losses: frozenset[tuple[TargetEntry, int]] = frozenset()

    def disclose(self, received: Received, now: float, *, audited: bool) -> Remarks:
        message = received.message
        table = self.table
        remarks = Remarks()
        if self._discloser.withheld is None:
            self._discloser.withheld = set()
        self._disclose_reports(received, now, remarks, audited=audited)
        if remarks.lost:
            self._losses = self._losses.union(remarks.lost)
        if table.dirty:
            self._take_dirty(message, remarks)
        self._hide_order(message, received.batch)

        # Members come before their alias or group, and those in the order of the request.
        placed: list[tuple[int, bool, v1.Outcome]] = []
        ended: dict[TargetEntry, None] = {}
        for entry, way, given, _ in received.outcomes:
            if (
                not way.entitlement.grants
                or way not in entry.ways
                or (entry in ended and not way.via)
            ):
                continue
            result = entry.result = self._result(entry, way, given, audited=audited)
            if result == v1.RESULT_UNKNOWN_TARGET and self.inbound:
                result = v1.RESULT_DENIED  # only the audit log has the real reason
            target = (entry.verdict.kind, entry.name)
            if way.via:
                of_set = table.sets[way.via]
                shown = (way.via[0], of_set.name)
                placed.append((of_set.order, False, flows.outcome(target, result, shown)))
                continue
            ended[entry] = None
            if result == v1.RESULT_DENIED:
                table.refused.append((entry.order, target))
            else:
                placed.append((entry.order, True, flows.outcome(target, result)))
        for entry in ended:
            table.end(entry)
        # Neither the message that a refusal comes in nor its place there may show whether the
        # policy or the LMS made it.
        if not table.active:
            placed += [(order, True, refusal) for order, refusal in self.refusals()]
        if len(placed) > 1:
            placed.sort(key=lambda each: (each[0], each[1], each[2].target))
        flows.add_outcomes(message, [each for _, _, each in placed])
        return remarks

    def end_refused(self) -> None:
        """End the named targets that a later decision no longer allows."""
        for entry in [e for e in self.table.dirty if e.named and not e.ways[0].entitlement.grants]:
            entry.result = v1.RESULT_DENIED
            self.table.refused.append((entry.order, (entry.verdict.kind, entry.ways[0].told_name)))
            self.table.end(entry)

    def _take_dirty(self, message: Any, remarks: Remarks) -> None:
        self.end_refused()
        for entry in self.table.dirty:
            if entry.radios and self.flow is flows.REQUEST_LOCATION:
                self._tell_states(message, entry, remarks, may_withhold=False)
                for radio in entry.radios.known.values():
                    radio.crossing = {}
                    radio.ended = False
        self.table.dirty.clear()

    def _result(
        self, entry: TargetEntry, way: Way, result: ResultCode, *, audited: bool
    ) -> ResultCode:
        if entry.verdict.kind != USER or result not in _TELLING:
            return result
        if self.flow.action == "history" and self._losses:
            # A history has no gap notices, so an incomplete one must not end well.
            unaudited = (entry, v1.GAP_REASON_AUDIT_UNAVAILABLE) in self._losses
            return v1.RESULT_UNAVAILABLE if unaudited else v1.RESULT_FAILED
        if self.flow is not flows.REQUEST_LOCATION:
            return result
        entitlement = way.entitlement
        if way.crossed or (entry.crossed and entitlement.steady):
            return result
        known = entry.radios.known.values() if entry.radios else ()
        in_sight = any(radio.emergency and way.via in radio.alarm_cover for radio in known)
        if entitlement.conditional and not in_sight:  # whether or not the terms hold
            return v1.RESULT_WITHHELD if audited else v1.RESULT_UNAVAILABLE
        # With windows, "no position" must look the same as "none from within them".
        has_none = result == v1.RESULT_NO_FIX and self.request.last_known_only
        if has_none and not (entitlement.fallback or in_sight):
            return v1.RESULT_WITHHELD
        if (entry, v1.GAP_REASON_INVALID_REPORT) in self._losses:
            return v1.RESULT_FAILED
        if result != v1.RESULT_OK:
            return result
        if entry.crossed or entry in (self._discloser.withheld or ()):
            return v1.RESULT_WITHHELD
        return v1.RESULT_FAILED if audited else v1.RESULT_UNAVAILABLE  # its report never came
