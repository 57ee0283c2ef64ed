"""The users whom one call's targets yield, what the caller was told of each, and how each is shown.

Membership and the ownership of IDs are those of one position of the log, which `open` and `close`
move on. Rules and restrictions are always those of now. A status is never set: `refresh` derives
it, and returns the difference from what was told. All that depends only on requester and target is
worked out here, and not for each report.
"""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mcgw import v1
from mcgw.lms.delivery.queue import Way
from mcgw.lms.state.access import Access, Judgement
from mcgw.model.flows import ALIAS, GROUP, NON_TERMINAL, USER, ResultCode, Target, outcome
from mcgw.model.rules import Decision, Rule, Windows
from mcgw.model.times import timestamp

#: Stands for the result of a member whom the caller may not know of.
HIDDEN = v1.RESULT_UNSPECIFIED
_SHOWN = (v1.RESULT_OK, v1.RESULT_INTERRUPTED)

#: A Person is for a gateway alone, and comes before the outcomes that it concerns.
News = v1.Outcome | v1.Person


class View(NamedTuple):
    """How a user's reports are shown under one ID."""

    name: str
    aliases: list[str]
    groups: list[str]
    #: Reports up to this position are from before the ID was this user's.
    past_until: int = 0
    blackouts: Windows = ()


class TargetSet:
    def __init__(
        self,
        access: Access,
        targets: Iterable[Target],
        now: float,
        *,
        position: int | None = None,
        owned_since: int | None = None,
        for_gateway: bool = False,
        asked_through: Mapping[str, Target] | None = None,
    ) -> None:
        """`position` is the log's end unless given.

        A named ID that changed hands after the position `owned_since` has ended. A gateway that
        names the members of an alias or group says in `asked_through` which one each stands for.
        """
        self.access = access
        self.for_gateway = for_gateway
        #: The targets that have not ended; for a user, with the main ID.
        self.active: dict[Target, str] = {}
        #: By main ID, each way that leads to a user, and what the caller was told of it.
        self.ways: dict[str, dict[Way, ResultCode]] = {}
        #: The users whose reports may be sent. With no view, they go as they are.
        self.shown: dict[str, tuple[View, ...]] = {}
        #: What the caller has yet to be told.
        self.news: deque[News] = deque()
        self._directory = access.state.directory
        self._sets: dict[Target, Decision[Rule]] = {}
        self._past_until: dict[str, int] = {}
        #: For the same IDs: a report that is received after the handover may be from before it.
        self._past_window: dict[str, Windows] = {}
        self._told_ids: dict[str, list[str]] = {}
        self._asked_through = asked_through or {}
        self._interrupted = False
        position = access.state.position if position is None else position
        for target in targets:
            if target[0] == USER:
                self._add_user(target[1], now, position, owned_since)
            else:
                self._add_set(target, now)
        members: dict[str, None] = {}
        for via in self._sets:
            for user in self._directory.members_at(position, via):
                self.ways.setdefault(user, {})[user, via] = HIDDEN
                members[user] = None
        for user in members:
            self.news += self.refresh(user, now)

    @property
    def sets(self) -> list[Target]:
        return list(self._sets)

    @property
    def result_of_sets(self) -> ResultCode:
        return v1.RESULT_INTERRUPTED if self._interrupted else v1.RESULT_OK

    def refresh(self, user: str, now: float) -> list[News]:
        """Derive the status of each way to a user, and their views. Returns what has changed."""
        ways = self.ways.get(user, {})
        news: list[News] = []
        blackouts: dict[Way, Windows] = {}
        for way, told in list(ways.items()):
            name, via = way
            result, blackouts[way] = self._judge(user, way, now)
            ends = result not in NON_TERMINAL
            if not ends:
                news += self._person(name, user)
            if result != told and not (ends and told == HIDDEN):
                news.append(outcome((USER, name), result, via))
            if not ends:
                ways[way] = result
            elif via:
                ways[way] = HIDDEN  # a member may be allowed again
            else:
                del ways[way], self.active[USER, name]
        self._derive_views(user, blackouts)
        return news

    def open(self, user: str, way: Way, position: int, now: float) -> list[News]:
        """A member joins, or a named ID that had no radios of its own is linked to this user."""
        name, via = way
        if (via or (USER, name)) not in self.active:
            return []
        told = HIDDEN
        if via is None:
            told = self.ways.get(self.active[USER, name], {}).get(way, v1.RESULT_OK)
            self.close(self.active[USER, name], way, None, now)
            self.active[USER, name] = user
            self._note_past(name, position)
        self.ways.setdefault(user, {}).setdefault(way, told)
        return self.refresh(user, now)

    def close(self, user: str, way: Way, result: ResultCode | None, now: float) -> list[News]:
        name, via = way
        told = self.ways.get(user, {}).pop(way, None)
        if told is None:
            return []
        news = self.refresh(user, now)
        if result is not None and told != HIDDEN:
            news.append(outcome((USER, name), result, via))
        if result is not None and via is None:
            del self.active[USER, name]
        return news

    def left_earlier(self, user: str, via: Target, now: float) -> list[News]:
        """For a member whose leaving an earlier stream may have been about to tell."""
        if via not in self.active or (user, via) in self.ways.get(user, ()):
            return []
        if self._judge(user, (user, via), now).result not in NON_TERMINAL:
            return []
        return [*self._person(user, user), outcome((USER, user), v1.RESULT_LEFT, via)]

    def end(self, target: Target, result: ResultCode, now: float) -> list[str]:
        """Returns the users whom that concerns."""
        if target not in self.active:
            return []
        if target[0] == USER:
            user = self.active[target]
            self.news += self.close(user, (target[1], None), result, now)
            return [user]
        del self.active[target], self._sets[target]
        self.news.append(outcome(target, result))
        users = [user for user, ways in self.ways.items() if (user, target) in ways]
        for user in users:
            self.news += self.close(user, (user, target), None, now)
        return users

    def decide_sets(self, now: float) -> list[Target]:
        """Under new rules. Returns the aliases and groups that are no longer allowed."""
        self._sets = {target: self.access.decide(target, now) for target in self._sets}
        return [target for target, decision in self._sets.items() if not decision.allowed]

    def interrupt(self, interrupted: bool) -> None:
        """Takes effect for each user when they are next refreshed."""
        if interrupted != self._interrupted:
            self._interrupted = interrupted
            self.news.extend(outcome(target, self.result_of_sets) for target in self._sets)

    def followed_since(self, user: str, position: int) -> int:
        """The position from which some way that is open at `position` has led to the user."""
        starts = []
        for name, via in self.ways[user]:
            membership = via and self._directory.membership_at(position, via, user)
            starts.append(membership.since if membership else self._past_until.get(name, 0))
        return min(starts)

    def _judge(self, user: str, way: Way, now: float) -> Judgement:
        name, via = way
        decision = self._sets[via] if via else None
        through = self._asked_through.get(name)
        if through and through in self._directory.sets_of(user):
            decision = self.access.decide(through, now)
        judgement = self.access.judge(name, user, now, decision)
        if judgement.result == v1.RESULT_OK and self._interrupted:
            return judgement._replace(result=v1.RESULT_INTERRUPTED)
        return judgement

    def _add_user(self, name: str, now: float, position: int, owned_since: int | None) -> None:
        user = self._directory.main_at(position, name)
        result, blackouts = self._judge(user, (name, None), now)
        if user != name:
            handed_over = self._note_past(name, position)
            if owned_since is not None and handed_over > owned_since and result in NON_TERMINAL:
                result = v1.RESULT_UNKNOWN_TARGET
        # A gateway needs the IDs even where we deny this flow, to decide others by them.
        self.news += self._person(name, user)
        self.news.append(outcome((USER, name), result))
        if result not in NON_TERMINAL:
            return
        self.active[USER, name] = user
        self.ways.setdefault(user, {})[name, None] = result
        if len(self.ways[user]) == 1:
            self._derive_views(user, {(name, None): blackouts})
        else:
            self.refresh(user, now)

    def _add_set(self, target: Target, now: float) -> None:
        decision = self.access.decide(target, now)
        if not decision.allowed:
            result = v1.RESULT_DENIED
        elif not self._directory.is_local(target[1]):
            result = v1.RESULT_UNKNOWN_TARGET
        else:
            result = v1.RESULT_OK
            self.active[target] = ""
            self._sets[target] = decision
        self.news.append(outcome(target, result))

    def _note_past(self, name: str, position: int) -> int:
        holder = self._directory.holder_at(position, name)
        if holder and holder.past_until:
            self._past_until[name] = holder.past_until
            self._past_window[name] = ((-math.inf, holder.handover_time),)
        return self._past_until.get(name, 0)

    def _person(self, name: str, user: str) -> list[News]:
        if not self.for_gateway:
            return []
        ids = self._directory.ids_of(user)
        if ids == self._told_ids.get(name, [name]):
            return []
        self._told_ids[name] = ids
        person = v1.Person(user=name, ids=ids)
        for _, handover_time in self._past_window.get(name, ()):
            person.handover_time.CopyFrom(timestamp(handover_time))
        return [person]

    def _derive_views(self, user: str, blackouts: dict[Way, Windows]) -> None:
        ways = self.ways.get(user, {})
        if not ways:
            self.ways.pop(user, None)
        shown = [way for way, told in ways.items() if told in _SHOWN]
        if not shown:
            self.shown.pop(user, None)
            return
        if shown == [(user, None)] and not blackouts[user, None]:
            self.shown[user] = ()
            return
        views = []
        for name in dict(shown):
            own = [way for way in shown if way[0] == name]
            vias = sorted(via for _, via in own if via)
            past = self._past_window.get(name, ()) if name != user else ()
            view = View(
                name=name,
                aliases=[each for kind, each in vias if kind == ALIAS],
                groups=[each for kind, each in vias if kind == GROUP],
                past_until=self._past_until.get(name, 0) if name != user else 0,
                # Each way has the user's own, and its alias's or group's too.
                blackouts=min((blackouts[way] for way in own), key=len) + past,
            )
            views.append(view)
        self.shown[user] = tuple(views)
