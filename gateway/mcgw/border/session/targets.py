"""Who one call may hear of: the targets that it named, and the users that those yield.

Everything that depends only on partner, requester and target is worked out here, once.
"""

from collections.abc import Callable, Iterable

from mcgw import v1
from mcgw.border.policy.authorizer import Authorizer, Verdict
from mcgw.model.flows import ALIAS, USER, ResultCode, Target, outcome

#: Told of verdicts, each with the alias or group that yielded it, before they take effect.
Recorder = Callable[[list[tuple[Verdict, str]]], None]

#: A partner that invents members of its own groups cannot make one call grow without end.
_MOST_USERS = 500_000


class TargetEntry:
    """One user, alias or group."""

    __slots__ = (
        "crossed",
        "label",
        "name",
        "named",
        "recorded",
        "result",
        "steady",
        "verdict",
        "vias",
        "withheld",
    )

    def __init__(self, verdict: Verdict, *, named: bool) -> None:
        #: Whether the caller named it, and it has not ended.
        self.named = named
        #: The aliases and groups, by the owner's IDs, that yielded it.
        self.vias: tuple[Target, ...] = ()
        #: Reports that have crossed, and how many of them the audit log knows of.
        self.crossed = self.recorded = 0
        #: Its latest result, until the audit log knows of it.
        self.result: ResultCode | None = None
        self.take(verdict)
        #: Whether the terms did not cover the last report.
        self.withheld = self.conditional

    @property
    def conditional(self) -> bool:
        grants = self.verdict.grants
        return bool(grants) and not self.steady and all(grant.conditional for grant in grants)

    def take(self, verdict: Verdict) -> None:
        grants = verdict.grants
        self.verdict = verdict
        #: The ID as the caller knows it.
        self.name = verdict.external
        #: What the first grant takes out, if it covers every live report.
        self.steady = grants[0].redactor if grants and grants[0].steady else None
        #: The last UE label, or if it did not cross as it is, that and what crossed instead.
        self.label: str | tuple[str, str] = ""


class TargetTable:
    def __init__(self, authorizer: Authorizer, targets: Iterable[Target], record: Recorder) -> None:
        self.authorizer = authorizer
        self._record = record
        #: By the owner's IDs.
        self.users: dict[str, TargetEntry] = {}
        self.sets: dict[Target, TargetEntry] = {}
        #: The named targets that may go on and have not ended, by the owner's IDs.
        self.active: dict[Target, TargetEntry] = {}
        #: The named targets that are refused, by the caller's IDs.
        self.refused: list[Target] = []
        verdicts = []
        for target in targets:
            verdict = authorizer.named(target)
            verdicts.append((verdict, ""))
            key = (verdict.kind, verdict.internal)
            # A key can come twice if one user is named by an old and a new pseudonym.
            if not verdict.grants or key in self.active:
                self.refused.append(target)
                continue
            entry = self.active[key] = TargetEntry(verdict, named=True)
            if verdict.kind == USER:
                self.users[verdict.internal] = entry
            else:
                self.sets[key] = entry
        record(verdicts)

    def end(self, key: Target) -> None:
        self.active.pop(key).named = False

    def member(self, user: str, via: Target) -> TargetEntry | None:
        """The entry of a user whom a living alias or group yields, if they may be shown so."""
        if via not in self.active or via[0] == USER:
            return None
        entry = self.users.get(user)
        if entry is None:
            if len(self.users) >= _MOST_USERS:
                return None
            verdict = self.authorizer.yielded((USER, user))
            self._record([(verdict, via[1])])
            entry = self.users[user] = TargetEntry(verdict, named=False)
        if via not in entry.vias:
            entry.vias += (via,)
        return (
            entry if entry.verdict.grants and _keeps_pseudonym(self.authorizer, user, via) else None
        )

    def shown_beside(self, user: str, via: Target) -> str | None:
        """An alias or group as the caller may see it on this user's reports."""
        entry = self.sets.get(via)
        if entry is None:
            verdict = self.authorizer.yielded(via)
            entry = TargetEntry(verdict, named=False)
            if len(self.sets) < _MOST_USERS:
                self.sets[via] = entry
        return (
            entry.name
            if entry.verdict.grants and _keeps_pseudonym(self.authorizer, user, via)
            else None
        )

    def reauthorize(self, authorizer: Authorizer) -> list[v1.Outcome]:
        """Decide everything anew. Returns what the caller must be told."""
        earlier = self.authorizer
        self.authorizer = authorizer
        moved = authorizer.onward_requester != earlier.onward_requester
        alike = authorizer.decides_as(earlier)
        has_sets = any(entry.named for entry in self.sets.values())
        changed = []
        gone = []
        come = []
        for entry in (*self.sets.values(), *self.users.values()):
            old = entry.verdict
            if alike and old.grants and authorizer.maps_alike(old):
                entry.take(old)
                continue
            key = (old.kind, old.internal)
            verdict = (
                authorizer.named((old.kind, old.external))
                if entry.named
                else authorizer.yielded(key)
            )
            renamed = verdict.internal != old.internal
            if moved or renamed:
                verdict = old._replace(rule="(mapping changed)", grants=())
            if _audited(verdict) != _audited(old):
                changed.append((verdict, ""))
            if entry.named and not verdict.grants:
                self.end(key)
                entry.result = v1.RESULT_DENIED
                gone.append(outcome((old.kind, old.external), v1.RESULT_DENIED))
                # Only the name has ended: an alias or group may still yield the user.
                if renamed and has_sets and not moved:
                    verdict = authorizer.yielded(key)
                    changed.append((verdict, ""))
            entry.take(verdict)
            for via in filter(self.active.__contains__, entry.vias):
                was = _name_in(earlier, old, via)
                now = _name_in(authorizer, verdict, via)
                if was != now:
                    shown = (via[0], self.active[via].name)
                    if was:
                        gone.append(outcome((USER, was), v1.RESULT_DENIED, shown))
                    if now:
                        result = v1.RESULT_WITHHELD if entry.withheld else v1.RESULT_OK
                        come.append(outcome((USER, now), result, shown))
        if changed:
            self._record(changed)
        # In the members' order, new pseudonyms could be paired with the old ones.
        return gone + sorted(come, key=lambda each: each.target)


def _keeps_pseudonym(authorizer: Authorizer, user: str, via: Target) -> bool:
    """An alias in the clear would name whoever is behind a pseudonym."""
    hidden = authorizer.partner.ids.is_pseudonymous
    return not (authorizer.inbound and via[0] == ALIAS and hidden(user) and not hidden(via[1]))


def _name_in(authorizer: Authorizer, member: Verdict, via: Target) -> str:
    """What the caller sees of a member of an alias or group. Empty for nothing."""
    shown = member.grants and _keeps_pseudonym(authorizer, member.internal, via)
    return member.external if shown else ""


def _audited(verdict: Verdict) -> tuple[object, ...]:
    also = [grant.rule.name for grant in verdict.grants[1:]]
    return verdict.rule, also, verdict.external, verdict.shadow
