"""What one call with one partner leaves in the audit log, the metrics and recent decisions."""

import secrets
import time
from collections.abc import Iterable
from typing import Any

from mcgw import v1
from mcgw.border.identity.id_map import IdMap
from mcgw.border.policy.authorizer import Verdict
from mcgw.border.runtime import GatewayRuntime, Recent
from mcgw.border.session.reports import Remarks
from mcgw.border.session.targets import TargetEntry
from mcgw.model.flows import KINDS, Flow
from mcgw.transport import logs
from mcgw.transport.listener import Call

_KINDS = {kind: word for word, kind in KINDS.items()}
_RESULTS = {number: name.removeprefix("RESULT_").lower() for name, number in v1.Result.items()}


class CallRecorder:
    def __init__(
        self,
        runtime: GatewayRuntime,
        flow: Flow,
        call: Call,
        partner: str,
        requester: v1.Requester,
        inbound: bool,
        operator: str,
    ) -> None:
        self._runtime = runtime
        self._call = call
        self._partner = partner
        self._operator = operator
        self._direction = "inbound" if inbound else "outbound"
        self._who: dict[str, Any] = {
            # The request ID is the caller's to choose, so it cannot tie records together.
            "call": secrets.token_hex(8),
            "request_id": call.request_id,
            "rpc": flow.name,
            "direction": self._direction,
            "partner": partner,
            "requester": requester.user,
        }
        if requester.functional_alias:
            self._who["requester_alias"] = requester.functional_alias
        if operator:
            self._who["operator"] = operator
        #: Why the whole call was refused, if it was.
        self.reason = ""
        self._dropped: dict[str, int] = {}
        self._counts = runtime.metrics.of(partner, self._direction, counted=not operator)
        self._counts.calls += 1

    def decided(self, verdicts: list[tuple[Verdict, str]], ids: IdMap) -> None:
        runtime = self._runtime
        targets = []
        now = time.time()
        for verdict, via in verdicts:
            allowed = bool(verdict.grants)
            target: dict[str, Any] = {
                "internal": verdict.internal,
                "external": verdict.external,
                "kind": _KINDS[verdict.kind],
                "allowed": allowed,
                "rule": verdict.rule,
            }
            if len(verdict.grants) > 1 or via:
                rules = (rule for e in verdict.grants for rule in (e.rule, e.set_rule) if rule)
                also = dict.fromkeys(rule.name for rule in rules if rule.name != verdict.rule)
                target.update({"also": list(also)} if also else {})
            if verdict.ids:
                outside = filter(None, map(ids.to_external, verdict.ids))
                target["ids"] = list(dict.fromkeys([*verdict.ids, *outside]))
            if via:
                target["via"] = via
            if verdict.shadow:
                target["shadow"] = {"allowed": verdict.shadow[0], "rule": verdict.shadow[1]}
                self._counts.shadow_differences += 1
            targets.append(target)
            self._counts.decisions[verdict.rule, allowed] += 1
        for verdict, _ in verdicts[-(runtime.recent.maxlen or 0) :]:
            name = verdict.internal or verdict.external
            runtime.recent.append(Recent(now, self._who, name, bool(verdict.grants), verdict.rule))
        runtime.audit.write("decision", {**self._who, "targets": targets})

    def disclosed(self, count: int, remarks: Remarks) -> None:
        dropped = remarks.dropped
        for skipped in remarks.gaps:
            self._counts.gaps += 1
            self._counts.skipped += skipped or 0
        self._counts.reports += count
        for cause, number in dropped.items() if dropped else ():
            self._counts.dropped[cause] += number
            self._dropped[cause] = self._dropped.get(cause, 0) + number
            if cause in ("invalid", "not_asked_for"):
                source = "lms" if self._direction == "inbound" else self._partner
                logs.recurring("reports dropped", f"{source} {cause}", source=source, cause=cause)

    def tally(self, entries: Iterable[TargetEntry], *, final: bool) -> None:
        """Record the results and the number of reports since the last tally."""
        targets = []
        for entry in entries:
            count = entry.crossed - entry.recorded
            entry.recorded = entry.crossed
            if count or entry.result or entry.states_crossed:
                verdict = entry.verdict
                target = {"internal": verdict.internal, "external": entry.name, "reports": count}
                if entry.states_crossed:
                    target["radio_states"] = entry.states_crossed
                    entry.states_crossed = 0
                if entry.result:
                    target["result"] = _RESULTS[entry.result]
                    entry.result = None
                targets.append(target)
        if targets or self._dropped or final:
            record = {**self._who, "targets": targets, "ended": final}
            if self._dropped:
                record["dropped"] = self._dropped
                self._dropped = {}
            if final and (reason := self._call.ending.reason if self._call.ending else self.reason):
                record["reason"] = reason
            self._runtime.audit.write("result", record)
