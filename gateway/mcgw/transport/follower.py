"""What one hop remembers of a subscription, so that it can attach again. No I/O and no clock.

Theory of operation. The hop that sees a stream break is the only one that knows what the
subscriber had been told, so it mends what the owner cannot:

- It attaches again with the last token, for the targets that have not ended.
- The owner lists the members of each alias and group afresh. Whoever was a member before the
  break and is not listed again is ended here, so the owner never names somebody who is now hidden.
- Until there is a token, the owner may have no lease, and so nothing to replay. RESULT_INTERRUPTED
  has promised a replay or a gap, so each user then begins with a gap.
"""

from mcgw import v1
from mcgw.model.flows import (
    MAX_BATCH_BYTES,
    NON_TERMINAL,
    SUBSCRIBE,
    USER,
    ResultCode,
    Target,
    answer,
    listed,
    outcome,
    target_of,
    with_targets,
)

#: The results that say nothing yet of whether a target is subscribed.
_UNANSWERED = (v1.RESULT_PENDING, v1.RESULT_INTERRUPTED)


class Follower:
    def __init__(self, request: v1.SubscribeRequest, *, late: bool = False) -> None:
        """The request needs a subscription ID. `late`: the subscriber has waited for a while."""
        self.token = request.resume_token
        #: Whether any message has come.
        self.answered = False
        self.finished = False
        #: A quarter of the message's size, for as long as the subscription runs.
        self._request = request.SerializeToString()
        #: None while no target of the request has ended, which spares most streams the memory.
        self._active: dict[Target, None] | None = None
        self._interrupted = False
        #: For each alias and group, its members, each with whether this stream has listed them.
        self._members: dict[Target, dict[str, bool]] = {}
        #: The targets that owe a gap with their first answer.
        self._late: set[Target] = set(listed(request.targets)) if late else set()

    def amend(self, fields: v1.SubscribeRequest) -> None:
        """Set these fields in the request, from the next `attach` on."""
        self._request += fields.SerializeToString()
        self._request = v1.SubscribeRequest.FromString(self._request).SerializeToString()

    def attach(self) -> bytes:
        """The request for a new stream."""
        if self.answered:
            request = with_targets(v1.SubscribeRequest.FromString(self._request), self._targets())
            request.resume_token = self.token
            self._request = request.SerializeToString()
            self._active = None
        for via, members in self._members.items():
            self._members[via] = dict.fromkeys(members, False)
        return self._request

    def receive(self, response: v1.SubscribeResponse) -> None:
        """May add outcomes and gaps to it."""
        self.answered = True
        self._interrupted = False
        self.token = response.resume_token or self.token
        if not response.outcomes:
            return
        outcomes = response.outcomes[:]
        if self._late:
            self._add_late_gaps(response, outcomes)
        for each in outcomes:
            if each.via:
                self._note_member(each)
            elif each.result not in NON_TERMINAL:
                self._end(target_of(each))
            elif each.result == v1.RESULT_INTERRUPTED and not self.token:
                self._late.add(target_of(each))
        for each in outcomes:
            if each.members_complete and not each.via:
                self._end_unlisted(response, target_of(each))

    def interrupt(self) -> v1.SubscribeResponse | None:
        """The stream has broken. Returns what to tell, unless that has been told."""
        if not self.token:
            self._late.update(self._targets())
        if self._interrupted:
            return None
        self._interrupted = True
        return self._answer(v1.RESULT_INTERRUPTED)

    def give_up(self, result: ResultCode) -> v1.SubscribeResponse:
        self.finished = True
        return self._answer(result)

    def _answer(self, result: ResultCode) -> v1.SubscribeResponse:
        response: v1.SubscribeResponse = answer(SUBSCRIBE, self._targets(), result)
        return response

    def _targets(self) -> list[Target]:
        if self._active is None:
            return listed(v1.SubscribeRequest.FromString(self._request).targets)
        return list(self._active)

    def _end(self, target: Target) -> None:
        if self._active is None:
            self._active = dict.fromkeys(self._targets())
        self._active.pop(target, None)
        self._members.pop(target, None)
        self.finished = not self._active

    def _note_member(self, member: v1.Outcome) -> None:
        members = self._members.setdefault((member.via_kind, member.via), {})
        if member.result in NON_TERMINAL:
            members[member.target] = True
        else:
            members.pop(member.target, None)

    def _end_unlisted(self, response: v1.SubscribeResponse, via: Target) -> None:
        """With a gap, since it is not known when they left, nor what they had reported by then."""
        members = self._members.get(via, {})
        gone = sorted(name for name, is_listed in members.items() if not is_listed)
        named = set(self._targets()) if gone else ()
        for name in gone:
            del members[name]
            response.outcomes.append(outcome((USER, name), v1.RESULT_LEFT, via))
            in_others = any(name in others for others in self._members.values())
            if not (in_others or (USER, name) in named):  # else the owner tells what is missing
                _add_gap(response, name, via)

    def _add_late_gaps(self, response: v1.SubscribeResponse, outcomes: list[v1.Outcome]) -> None:
        told = {gap.user for gap in response.gaps if gap.reason == v1.GAP_REASON_REPLAY_WINDOW}
        is_long = response.ByteSize() >= MAX_BATCH_BYTES // 4
        answered = set()
        for each in outcomes:
            via = (each.via_kind, each.via) if each.via else None
            if (via or target_of(each)) not in self._late or each.result in _UNANSWERED:
                continue
            is_user = target_of(each)[0] == USER
            # A long list of members goes on in the next message.
            if via is None and (is_user or each.members_complete or not is_long):
                answered.add(target_of(each))
            shown = each.result in (v1.RESULT_OK, v1.RESULT_WITHHELD)
            if is_user and shown and each.target not in told:
                told.add(each.target)
                _add_gap(response, each.target, via)
        self._late -= answered


def _add_gap(response: v1.SubscribeResponse, user: str, via: Target | None) -> None:
    gap = response.gaps.add(user=user, reason=v1.GAP_REASON_REPLAY_WINDOW)
    if via:
        gap.via_kind, gap.via = via
