"""The users whom one call's targets yield, what the caller was told of each, and how each is shown.

All that depends only on requester and target is worked out here, and not for each report.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from mcgw import v1
from mcgw.lms.state.access import Access
from mcgw.model.flows import ALIAS, GROUP, NON_TERMINAL, USER, ResultCode, Target, outcome
from mcgw.model.locations import MAX_LIST

#: How a user was asked for: under which ID, and through which alias or group if not by name.
Way = tuple[str, Target | None]


class View(NamedTuple):
    """How a user's reports are shown."""

    name: str
    aliases: list[str]
    groups: list[str]


class TargetSet:
    def __init__(self, access: Access, targets: Iterable[Target]) -> None:
        self.access = access
        self._directory = access.runtime.directory
        #: The targets that have not ended; for a user, with the main ID.
        self.active: dict[Target, str] = {}
        #: By main ID, each way in which a user is followed, and its passing result.
        self.ways: dict[str, dict[Way, ResultCode]] = {}
        #: The users whose reports may be sent. With no view, they go as they are.
        self.shown: dict[str, tuple[View, ...]] = {}
        #: What the caller has yet to be told.
        self.news: deque[v1.Outcome] = deque()
        self._interrupted = False
        for target in targets:
            self._add(target)
        for user in self.members():
            self.judge(user)

    @property
    def sets(self) -> list[Target]:
        return [target for target in self.active if target[0] != USER]

    def members(self) -> dict[str, None]:
        return {user: None for each in self.sets for user in self._directory.members(each)}

    def judge(self, user: str) -> None:
        """Bring one user up to date with the rules, the restrictions and the directory."""
        before = self.ways.pop(user, {})
        ways = [way for way in before if way[1] is None and (USER, way[0]) in self.active]
        ways += [(user, via) for via in self._directory.sets_of(user) if via in self.active]
        now = {}
        for way in ways:
            name, via = way
            main, result = self.access.judge(name)
            result = result if main == user else v1.RESULT_UNKNOWN_TARGET
            if result == v1.RESULT_OK and self._interrupted:
                result = v1.RESULT_INTERRUPTED
            told = before.pop(way, None)
            if result in NON_TERMINAL:
                now[way] = result
            elif via is None:
                del self.active[USER, name]
            if result != told and (told is not None or result in NON_TERMINAL):
                self.news.append(outcome((USER, name), result, via))
        for name, via in before:
            if via in self.active:
                self.news.append(outcome((USER, name), v1.RESULT_LEFT, via))
        self._keep(user, now)

    def interrupt(self, interrupted: bool) -> None:
        """Takes effect for each user when they are next judged."""
        if interrupted != self._interrupted:
            self._interrupted = interrupted
            result = v1.RESULT_INTERRUPTED if interrupted else v1.RESULT_OK
            self.news.extend(outcome(target, result) for target in self.sets)

    def end(self, target: Target, result: ResultCode) -> list[str]:
        """Returns the users whom that may concern."""
        if target not in self.active:
            return []
        named = self.active.pop(target)
        self.news.append(outcome(target, result))
        users = [named] if named else [u for u in self.ways if (u, target) in self.ways[u]]
        for user in users:
            self.judge(user)
        return users

    def since(self, user: str) -> int:
        """Reports up to this position were made before any target yielded the user."""
        vias = [via for _, via in self.ways[user]]
        return min(self._directory.members(via)[user].since if via else 0 for via in vias)

    def show(self, reports: Any, user: str, data: bytes, *, last_known: bool = False) -> int:
        """Add a report to a message's list, once for each ID that was asked for. Returns bytes."""
        views = self.shown.get(user)
        if views is None:
            return 0
        size = 0
        for view in views or (None,):
            report = reports.add()
            size += report.MergeFromString(data)
            if last_known:
                report.last_known = True
            if view:
                report.user = view.name
                aliases = dict.fromkeys([*view.aliases, *report.functional_aliases])
                report.functional_aliases[:] = list(aliases)[:MAX_LIST]
                report.groups.extend(view.groups[:MAX_LIST])
                size += report.ByteSize() - len(data)
        return size

    def add_gap(
        self,
        gaps: Any,
        user: str,
        reason: v1.GapReason.ValueType,
        count: int | None = None,
        left: Target | None = None,
    ) -> int:
        """As `show`, for a gap. `left` is an alias or group that no longer yields the user."""
        ways = dict(reversed(self.ways[user].keys())) if user in self.shown else {}
        if not ways and left in self.active and self.access.judge(user)[1] == v1.RESULT_OK:
            ways = {user: left}
        for name, via in ways.items():
            gap = gaps.add(user=name, reason=reason, skipped_reports=count)
            if via:
                gap.via_kind, gap.via = via
        return sum(len(name) + len(via[1] if via else "") + 20 for name, via in ways.items())

    def _add(self, target: Target) -> None:
        kind, name = target
        if kind == USER:
            user, result = self.access.judge(name)
            if result in NON_TERMINAL:
                self._keep(user, {**self.ways.get(user, {}), (name, None): result})
        elif not self.access.allows(target):
            user = ""
            result = v1.RESULT_DENIED
        else:
            user = ""
            result = v1.RESULT_OK if self._directory.is_local(name) else v1.RESULT_UNKNOWN_TARGET
        if result in NON_TERMINAL:
            self.active[target] = user
        self.news.append(outcome(target, result))

    def _keep(self, user: str, ways: dict[Way, ResultCode]) -> None:
        if ways:
            self.ways[user] = ways
        open_ways = [way for way, result in ways.items() if result != v1.RESULT_RESTRICTED]
        if not open_ways:
            self.shown.pop(user, None)
        elif open_ways == [(user, None)]:
            self.shown[user] = ()
        else:
            vias = sorted(via for _, via in open_ways if via)
            aliases, groups = ([name for k, name in vias if k == kind] for kind in (ALIAS, GROUP))
            self.shown[user] = tuple(
                View(name, aliases, groups) if name == user else View(name, [], [])
                for name in dict(open_ways)
            )
