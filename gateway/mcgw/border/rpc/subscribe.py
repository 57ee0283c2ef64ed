"""A Subscribe stream through the border: screened as it is sent, and judged again on change."""

import math
import time
from collections.abc import AsyncGenerator, Sequence
from functools import partial

from mcgw import v1
from mcgw.border.rpc.partner_call import PartnerCall
from mcgw.border.rpc.tokens import BOOKMARK, TokenSeal, pack_bookmark, unpack_bookmark
from mcgw.border.session.subscription import SubscriptionSession
from mcgw.model.flows import has_news
from mcgw.transport.fanout import Subscription, pack_tokens
from mcgw.transport.follower import Follower
from mcgw.transport.forward import follow

#: A partner's token is kept only up to this size, so that it cannot spoil the joined one.
_MOST_TOKEN_BYTES = 16 << 10
_WITH_POSITIONS = v1.SubscribeRequest(gateway_options=v1.GatewayOptions(with_positions=True))

SubscriptionCall = PartnerCall[SubscriptionSession]


class BorderSubscription(Subscription):
    def __init__(
        self,
        request: v1.SubscribeRequest,
        calls: Sequence[SubscriptionCall],
        heartbeat: float,
        seal: TokenSeal | None,
    ) -> None:
        """An inbound stream has one call, and a seal. Its token must be open already."""
        super().__init__(request, heartbeat)
        self._calls = {call.name: call for call in calls}
        self._seal = seal
        self._followers: dict[str, Follower] = {}
        self._bookmark = self.tokens.pop(BOOKMARK, b"")
        for call in calls:
            call.on_change = self.merge.wake
            if active := list(call.session.table.active):
                self.branch(call.name, active, partial(self._attach, call))
            else:
                self.settle(refusal for _, refusal in call.session.refusals())
                self._forget_token(call)

    def screen(self, name: str, message: v1.SubscribeResponse) -> v1.SubscribeResponse:
        call = self._calls[name]
        call.screen(message)
        if not call.session.table.active:
            self.merge.drop(name)
            self._forget_token(call)
            message.ClearField("expire_time")
        elif call.session.take_sync():
            if self._seal:
                self._followers[name].amend(_WITH_POSITIONS)
            self.merge.restart(name, self._follow(call))
        if not self._seal and len(self.tokens.get(name, b"")) > _MOST_TOKEN_BYTES:
            del self.tokens[name]
        return message

    def must_wait(self, name: str) -> bool:
        call = self._calls[name]
        call.reauthorize()
        return call.session.has_more or time.time() >= call.session.throttle.due

    def own_message(self) -> v1.SubscribeResponse | None:
        """Statuses that have changed since the last message, and what an interval held back."""
        for name, call in self._calls.items():
            while self.must_wait(name):
                held = [] if call.session.has_more else call.session.throttle.release(time.time())
                message = self.screen(name, v1.SubscribeResponse(reports=held))
                if has_news(message):
                    return message
        return None

    def next_due(self) -> float:
        due = min((call.session.throttle.due for call in self._calls.values()), default=math.inf)
        return due - time.time() + time.monotonic()

    def token(self) -> bytes:
        if not (self._seal and self.tokens):
            return super().token()
        ((name, call),) = self._calls.items()
        bookmark = pack_bookmark(call.session.bookmark(), self.tokens[name])
        return self._seal.seal(pack_tokens({name: self.tokens[name], BOOKMARK: bookmark}))

    def _attach(
        self, call: SubscriptionCall, share: v1.SubscribeRequest, late: bool
    ) -> AsyncGenerator[v1.SubscribeResponse, None]:
        request = call.session.onward()
        request.resume_token = share.resume_token
        if self._seal:
            bookmark = unpack_bookmark(self._bookmark) if self._bookmark else None
            request.gateway_options.CopyFrom(call.session.begin(bookmark))
            request.gateway_options.SetInParent()
        self._followers[call.name] = Follower(request, late=late)
        return self._follow(call)

    def _follow(self, call: SubscriptionCall) -> AsyncGenerator[v1.SubscribeResponse, None]:
        return follow(call.link, self._followers[call.name], call.call.request_id)

    def _forget_token(self, call: SubscriptionCall) -> None:
        """With no target left, an unknown user must look like a forbidden one.

        A partner's token stays: resumed without it, the partner would make a new lease.
        """
        if self._seal:
            self.tokens.pop(call.name, None)
