"""A Subscribe stream through the border: screened as it is sent, and judged again on change."""

import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial

from mcgw import v1
from mcgw.border.identity.pseudonyms import TokenSeal
from mcgw.border.session.session import Passage
from mcgw.transport.fanout import Subscription
from mcgw.transport.forward import follow

#: A partner's token is kept only up to this size, so that it cannot spoil the joined one.
_MOST_TOKEN_BYTES = 16 << 10


class BorderSubscription(Subscription):
    def __init__(
        self, request: v1.SubscribeRequest, passages: Sequence[Passage], heartbeat: float
    ) -> None:
        super().__init__(request, heartbeat)
        self._passages = {passage.name: passage for passage in passages}
        self._changed = False
        for passage in passages:
            passage.on_change = self._wake
            if passage.roster.living:
                self.branch(
                    passage.name, list(passage.roster.living), partial(self._attach, passage)
                )
            else:
                self.settle(passage.in_order(passage.refusals()))
                self._forget_token(passage)

    def _attach(
        self, passage: Passage, share: v1.SubscribeRequest
    ) -> AsyncGenerator[v1.SubscribeResponse, None]:
        request = passage.onward()
        request.resume_token = share.resume_token
        return follow(passage.link, request, passage.call.request_id)

    def _forget_token(self, passage: Passage) -> None:
        """With no target left, an unknown user must look like a forbidden one.

        A partner's token stays: resumed without it, the partner would make a new lease.
        """
        if passage.inbound:
            self.tokens.pop(passage.name, None)

    def _wake(self) -> None:
        self._changed = True
        self.merge.wake()

    def screen(self, name: str, message: v1.SubscribeResponse) -> v1.SubscribeResponse:
        passage = self._passages[name]
        passage.screen(message)
        if not passage.roster.living:
            self.merge.drop(name)
            self._forget_token(passage)
            message.ClearField("expire_time")
        if not passage.inbound and len(self.tokens.get(name, b"")) > _MOST_TOKEN_BYTES:
            del self.tokens[name]
        return message

    def own_message(self) -> v1.SubscribeResponse | None:
        """What a reload ended, and reports that a least interval held back."""
        for name, passage in self._passages.items():
            now = time.time()
            if self._changed or now >= passage.pacer.due:
                held = passage.pacer.release(now)
                message = self.screen(name, v1.SubscribeResponse(reports=held))
                if message.reports or message.outcomes or message.gaps:
                    return message
        self._changed = False
        return None

    def next_due(self) -> float:
        due = min([passage.pacer.due for passage in self._passages.values()], default=float("inf"))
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
