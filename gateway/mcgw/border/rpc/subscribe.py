"""A Subscribe stream through the border: screened as it is sent, and judged again on change."""

import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial

from mcgw import v1
from mcgw.border.identity.pseudonyms import TokenSeal
from mcgw.border.session.session import PartnerSession
from mcgw.transport.fanout import Subscription
from mcgw.transport.forward import follow

#: A partner's token is kept only up to this size, so that it cannot spoil the joined one.
_MOST_TOKEN_BYTES = 16 << 10


class BorderSubscription(Subscription):
    def __init__(
        self, request: v1.SubscribeRequest, sessions: Sequence[PartnerSession], heartbeat: float
    ) -> None:
        super().__init__(request, heartbeat)
        self._sessions = {session.name: session for session in sessions}
        self._changed = False
        for session in sessions:
            session.on_change = self._wake
            if session.table.active:
                self.branch(
                    session.name, list(session.table.active), partial(self._attach, session)
                )
            else:
                self.settle(session.in_order(session.refusals()))
                self._forget_token(session)

    def _attach(
        self, session: PartnerSession, share: v1.SubscribeRequest
    ) -> AsyncGenerator[v1.SubscribeResponse, None]:
        request = session.onward()
        request.resume_token = share.resume_token
        return follow(session.link, request, session.call.request_id)

    def _forget_token(self, session: PartnerSession) -> None:
        """With no target left, an unknown user must look like a forbidden one.

        A partner's token stays: resumed without it, the partner would make a new lease.
        """
        if session.inbound:
            self.tokens.pop(session.name, None)

    def _wake(self) -> None:
        self._changed = True
        self.merge.wake()

    def screen(self, name: str, message: v1.SubscribeResponse) -> v1.SubscribeResponse:
        session = self._sessions[name]
        session.screen(message)
        if not session.table.active:
            self.merge.drop(name)
            self._forget_token(session)
            message.ClearField("expire_time")
        if not session.inbound and len(self.tokens.get(name, b"")) > _MOST_TOKEN_BYTES:
            del self.tokens[name]
        return message

    def own_message(self) -> v1.SubscribeResponse | None:
        """What a reload ended, and reports that a least interval held back."""
        for name, session in self._sessions.items():
            now = time.time()
            if self._changed or now >= session.throttle.due:
                held = session.throttle.release(now)
                message = self.screen(name, v1.SubscribeResponse(reports=held))
                if message.reports or message.outcomes or message.gaps:
                    return message
        self._changed = False
        return None

    def next_due(self) -> float:
        due = min(
            [session.throttle.due for session in self._sessions.values()], default=float("inf")
        )
        return due - time.time() + time.monotonic()


async def sealed(
    responses: AsyncGenerator[v1.SubscribeResponse, None], seal: TokenSeal
) -> AsyncGenerator[v1.SubscribeResponse, None]:
    async with aclosing(responses):
        async for response in responses:
            if token := response.resume_token:
                response.resume_token = seal.seal(token)
            yield response
            del response
