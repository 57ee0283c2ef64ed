"""AdminService, for operators on the inside listener."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from mcgw import v1
from mcgw.border.config.snapshot import Snapshot
from mcgw.border.ops.explain import check_partner, explain
from mcgw.border.ops.status import status_of
from mcgw.border.rpc.location_service import Border
from mcgw.border.runtime import GatewayRuntime
from mcgw.model.errors import BadFileError, CallError, FieldError
from mcgw.model.flows import SUBSCRIBE
from mcgw.model.locations import check_count
from mcgw.model.requests import check_ids
from mcgw.model.times import duration, timestamp
from mcgw.transport.fanout import Merge
from mcgw.transport.listener import Call

_MOST_VIEWED = 20_000


class Operated(Protocol):
    """The gateway process, as an operator's calls need it."""

    runtime: GatewayRuntime
    start_time: float
    reload_error: str

    async def reload(self, by: str) -> Snapshot: ...

    def suspend(self, partner: str, suspend: bool, by: str) -> None: ...


class Admin:
    def __init__(self, gateway: Operated) -> None:
        self._gateway = gateway
        self._runtime = gateway.runtime
        self._border = Border(gateway.runtime, inbound=True)

    async def GetStatus(self, request: v1.GetStatusRequest, call: Call) -> v1.GetStatusResponse:
        call.peer.require("operator")
        status = status_of(self._runtime)
        status.start_time.CopyFrom(timestamp(self._gateway.start_time))
        status.reload_error = self._gateway.reload_error
        return status

    async def Reload(self, request: v1.ReloadRequest, call: Call) -> v1.ReloadResponse:
        call.peer.require("operator")
        try:
            state = await self._gateway.reload(call.peer.name)
        except BadFileError as error:
            raise CallError("FAILED_PRECONDITION", "RELOAD_REFUSED", str(error)) from None
        return v1.ReloadResponse(
            partner_count=len(state.partners), rule_count=len(state.config.rules)
        )

    async def SuspendPartner(
        self, request: v1.SuspendPartnerRequest, call: Call
    ) -> v1.SuspendPartnerResponse:
        call.peer.require("operator")
        check_partner(self._runtime.state, request.partner)
        if not request.HasField("suspend"):
            raise FieldError("suspend", "is required")
        self._gateway.suspend(request.partner, request.suspend, call.peer.name)
        return v1.SuspendPartnerResponse(suspended=self._runtime.is_suspended(request.partner))

    async def Explain(self, request: v1.ExplainRequest, call: Call) -> v1.ExplainResponse:
        call.peer.require("operator")
        return explain(self._runtime.state, request, time.time(), self._runtime.suspended)

    async def ListDecisions(
        self, request: v1.ListDecisionsRequest, call: Call
    ) -> v1.ListDecisionsResponse:
        call.peer.require("operator")
        response = v1.ListDecisionsResponse()
        wanted = request.contains.casefold()
        for recent in reversed(self._runtime.recent):
            keys = ("request_id", "direction", "partner", "requester", "rpc", "operator")
            fields = {key: recent.who.get(key, "") for key in keys}
            fields |= {"target": recent.target, "rule": recent.rule}
            texts = [*fields.values(), "allowed" if recent.allowed else "denied"]
            if any(wanted in text.casefold() for text in texts):
                response.decisions.add(
                    time=timestamp(recent.time), allowed=recent.allowed, **fields
                )
                if len(response.decisions) >= (request.max_decisions or 100):
                    break
        return response

    async def ViewAsPartner(
        self, request: v1.ViewAsPartnerRequest, call: Call
    ) -> AsyncGenerator[v1.ViewAsPartnerResponse, None]:
        call.peer.require("operator")
        if not request.users:
            raise FieldError("users", "needs at least one")
        check_count(request.users, "users", _MOST_VIEWED)
        check_ids(request.users, "users")
        question = v1.ExplainRequest(
            direction="inbound",
            partner=request.partner,
            requester=request.requester,
            action="subscribe",
            targets=v1.Targets(users=request.users),
        )
        runtime = self._runtime

        def judged() -> v1.ExplainResponse:
            return explain(runtime.state, question, time.time(), runtime.suspended, internal=True)

        while True:  # a new subscription whenever the verdicts change
            verdicts = judged()
            told = verdicts
            epoch = runtime.epoch
            names = [each.external_id for each in verdicts.verdicts if each.external_id]
            async with aclosing(Merge[v1.SubscribeResponse]()) as merge:
                if names:
                    asking = v1.SubscribeRequest(
                        requester=v1.Requester(user=request.requester),
                        targets=v1.Targets(users=names),
                        lease_duration=duration(10),
                    )
                    merge.add("", self._border.carry(SUBSCRIBE, asking, call, request.partner))
                yield v1.ViewAsPartnerResponse(explanation=verdicts)
                while verdicts == told:
                    if merge.finished:
                        await asyncio.sleep(0.25)
                    elif entry := await merge.next(time.monotonic() + 0.25):
                        if any(o.result == v1.RESULT_CANCELLED for o in entry[1].outcomes):
                            break  # the requester cancelled all of its leases, and so this one
                        entry[1].ClearField("resume_token")
                        yield v1.ViewAsPartnerResponse(seen=entry[1])
                    if epoch != runtime.epoch:
                        epoch = runtime.epoch
                        verdicts = judged()
