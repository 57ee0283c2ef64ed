"""The asyncio side of a session: it gives it the policy and the time, and records what it does."""

import math
import time
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, Generic, TypeVar

from mcgw.border.config.snapshot import Partner
from mcgw.border.rpc.recorder import CallRecorder
from mcgw.border.runtime import GatewayRuntime
from mcgw.border.session.reports import Remarks
from mcgw.border.session.session import Circumstances, PartnerSession
from mcgw.border.session.throttle import Pins
from mcgw.model.flows import Flow, Target
from mcgw.transport.listener import Call

S = TypeVar("S", bound=PartnerSession)


class PartnerCall(Generic[S]):
    def __init__(
        self,
        kind: type[S],
        runtime: GatewayRuntime,
        flow: Flow,
        request: Any,
        call: Call,
        partner: Partner,
        targets: Iterable[Target],
        *,
        inbound: bool,
        operator: str = "",
    ) -> None:
        """Decides, and records the decisions. `operator` is who looks in the partner's place."""
        self.runtime = runtime
        self.flow = flow
        self.call = call
        self.name = partner.name
        self.link = runtime.links.lms if inbound else runtime.links.to(partner.name)
        #: Called when the policy may have changed.
        self.on_change: Callable[[], None] = self.reauthorize
        self._partner = partner
        self.recorder = CallRecorder(
            runtime, flow, call, partner.name, request.requester, inbound, operator
        )
        pins = Pins() if operator else runtime.pins  # an operator's look must not use up a turn
        circumstances = self._circumstances(time.time())
        self.session = kind(flow, request, targets, circumstances, pins, inbound=inbound)
        self.record_decisions()
        runtime.calls.add(self)

    def close(self) -> None:
        self.runtime.calls.discard(self)
        del self.on_change
        self.tally(final=True)

    def tally(self, *, final: bool = False) -> None:
        table = self.session.table
        self.recorder.tally(chain(table.users.values(), table.sets.values()), final=final)

    def reauthorize(self) -> None:
        """Follow a reload, a suspension or a window. Cheap when there has been none."""
        now = time.time()
        if self._epoch != self.runtime.epoch or now >= self._valid_until:
            self.session.reauthorize(self._circumstances(now))
            self.record_decisions()

    def screen(self, message: Any) -> Remarks:
        """Make an answer of the other side fit for the caller, in place."""
        self.reauthorize()
        received = self.session.receive(message)
        self.record_decisions()
        audited = not self.runtime.audit.error
        remarks = self.session.disclose(received, time.time(), audited=audited)
        self.record_decisions()
        self.recorder.disclosed(len(getattr(message, "reports", ())), remarks)
        return remarks

    def record_decisions(self) -> None:
        table = self.session.table
        if table.decisions:
            self.recorder.decided(table.decisions, table.authorizer.partner.ids)
            table.decisions = []

    def _circumstances(self, now: float) -> Circumstances:
        runtime = self.runtime
        state = runtime.state
        self._epoch = runtime.epoch
        self._valid_until = state.rules.policy.next_change(now) or math.inf
        self._partner = state.partners.get(self.name, self._partner)
        return Circumstances(state, self._partner, runtime.is_suspended(self.name), now)
