"""Who one call may hear of: the targets that it named, and the users that those yield.

A user is reached by one or more ways: by name, or through an alias or group. Each way has an
entitlement of its own. Everything that depends only on partner, requester and target is worked out
here, once, and again when the rules, the mapping or a person's IDs change.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from mcgw import v1
from mcgw.border.policy.authorizer import MAPPING_CHANGED, Authorizer, Verdict
from mcgw.border.policy.grants import NOTHING, Entitlement
from mcgw.border.policy.redaction import Redactor
from mcgw.border.session.radios import Radios
from mcgw.model.flows import USER, ResultCode, Target

#: A partner that invents members of its own groups cannot make one call grow without end.
_MOST_USERS = 500_000


@dataclass(slots=True, eq=False)
class Way:
    #: The alias or group, by the owner's ID. None: the caller named the target.
    via: Target | None
    #: Empty for a member whom the caller may not know of.
    entitlement: Entitlement
    #: What the owner last said of it.
    upstream: ResultCode = v1.RESULT_OK
    #: What the caller was last told, and under which name. None: nothing, or its end.
    told: ResultCode | None = None
    told_name: str = ""
    #: Whether something has crossed by it: in a subscription, with the message that is being made.
    crossed: bool = False


@dataclass(slots=True, eq=False)
class TargetEntry:
    """One user, alias or group."""

    #: Its own, apart from any alias or group.
    verdict: Verdict
    ways: tuple[Way, ...] = ()
    #: Its place in the request, if the caller named it.
    order: int = 0
    #: Set while every live report crosses under this, and changes no state.
    fast: Redactor | None = None
    #: The last UE label, or if it did not cross as it is, that and what crossed instead.
    label: str | tuple[str, str] = ""
    #: None while there is nothing to know of them.
    radios: Radios | None = None
    #: Whether the caller may now see more of the last known positions than it was sent.
    owed_positions: bool = False
    #: Reports that have crossed, and how many of them the audit log knows of.
    crossed: int = 0
    recorded: int = 0
    #: Radio states that have crossed, and the latest result, until the audit log knows of them.
    states_crossed: int = 0
    result: ResultCode | None = None

    @property
    def name(self) -> str:
        """The ID as the caller knows it."""
        return self.verdict.external

    @property
    def named(self) -> bool:
        """Whether the caller named it, and that has not ended."""
        return bool(self.ways) and self.ways[0].via is None

    @property
    def open_ways(self) -> list[Way]:
        return [way for way in self.ways if way.entitlement.grants]

    def way(self, via: Target | None) -> Way | None:
        for way in self.ways:
            if way.via == via:
                return way
        return None

    def remove(self, way: Way) -> None:
        self.ways = tuple(each for each in self.ways if each is not way)
        if self.radios:
            self.radios.close_way(way.via)
        self.derive_fast_path()

    def derive_fast_path(self) -> None:
        """Caches what choosing among the ways would give for any report."""
        self.fast = None
        ways = self.open_ways
        grant = ways[0].entitlement.steady if ways else None
        if grant is None or not grant.redactor.keeps_point or self.radios:
            return
        others = [way.entitlement.steady for way in ways[1:]]
        if all(other and grant.allows_all_of(other) for other in others):
            self.fast = grant.redactor


class TargetTable:
    def __init__(self, authorizer: Authorizer, targets: Iterable[Target]) -> None:
        self.authorizer = authorizer
        #: By the owner's IDs.
        self.users: dict[str, TargetEntry] = {}
        self.sets: dict[Target, TargetEntry] = {}
        #: The named targets that may go on and have not ended, by the owner's IDs.
        self.active: dict[Target, TargetEntry] = {}
        #: The named targets that are refused and have not been told so: place, and caller's ID.
        self.refused: list[tuple[int, Target]] = []
        #: For the audit log, which must have them before anything crosses: each verdict, with
        #: the alias or group that it is by way of.
        self.decisions: list[tuple[Verdict, str]] = []
        #: The entries whose status or radio states may differ from what the caller was told.
        self.dirty: dict[TargetEntry, None] = {}
        self.has_sets = False
        #: The users whose further IDs only an earlier stream from the LMS has told.
        self.doubted: set[str] = set()
        #: When each ID that has changed hands did so, in nanoseconds.
        self.handovers: dict[str, int] = {}
        self._people: dict[str, tuple[str, ...]] = {}
        for order, target in enumerate(targets):
            verdict = authorizer.named(target)
            self.decisions.append((verdict, ""))
            key = (verdict.kind, verdict.internal)
            # A key can come twice if one user is named by an old and a new pseudonym.
            if not verdict.grants or key in self.active:
                self.refused.append((order, target))
                continue
            way = Way(None, verdict.entitlement, told_name=verdict.external)
            entry = TargetEntry(verdict, (way,), order)
            self.active[key] = entry
            if verdict.kind == USER:
                self.users[verdict.internal] = entry
                entry.derive_fast_path()
            else:
                self.sets[key] = entry
                self.has_sets = True

    def end(self, entry: TargetEntry) -> None:
        """A named target has ended, and with an alias or group every way through it."""
        key = (entry.verdict.kind, entry.verdict.internal)
        del self.active[key]
        entry.remove(entry.ways[0])
        if key[0] == USER:
            return
        for user in self.users.values():
            if way := user.way(key):
                user.remove(way)
                self.dirty[user] = None

    def join(self, user: str, via: Target) -> tuple[TargetEntry, Way] | None:
        """The owner says that an alias or group yields this user. The way may be a closed one."""
        of_set = self.active.get(via)
        if of_set is None or via[0] == USER or not user:
            return None
        entry = self.users.get(user)
        if entry is None:
            if len(self.users) >= _MOST_USERS:
                return None
            verdict = self.authorizer.yielded((USER, user), self._people.get(user, ()))
            entry = self.users[user] = TargetEntry(verdict)
        way = entry.way(via)
        if way is None:
            verdict = self.authorizer.through(entry.verdict, of_set.verdict)
            self.decisions.append((verdict, via[1]))
            way = Way(via, verdict.entitlement)
            if verdict.grants and entry.ways:  # the LMS has sent the last positions before
                entry.owed_positions = not any(self._shows_all_of(e, way) for e in entry.open_ways)
            entry.ways += (way,)
            entry.derive_fast_path()
            self.dirty[entry] = None
        return entry, way

    def set_named(self, via: Target) -> TargetEntry:
        """An alias or group that a report names, whether or not the caller did."""
        entry = self.sets.get(via)
        if entry is None:
            entry = TargetEntry(self.authorizer.yielded(via))
            if len(self.sets) < _MOST_USERS:
                self.sets[via] = entry
        return entry

    def doubt_people(self) -> None:
        self.doubted = set(self._people)

    def link(self, user: str, ids: tuple[str, ...]) -> TargetEntry | None:
        """The LMS says which IDs are this user's. Returns the entry if what it may see changes."""
        self.doubted.discard(user)
        ids = ids if set(ids) - {user} else ()
        if ids == self._people.get(user, ()):
            return None
        self._people[user] = ids
        entry = self.users.get(user)
        return entry if entry and self._decide_again(entry, self.authorizer) else None

    def reauthorize(self, authorizer: Authorizer) -> list[TargetEntry]:
        """Decide everything anew. Returns the users of whom the caller may now see otherwise."""
        earlier = self.authorizer
        self.authorizer = authorizer
        alike = authorizer.decides_as(earlier)
        sets = [entry.verdict for entry in self.sets.values()]
        alike = alike and all(map(authorizer.maps_alike, sets))
        changed = []
        for entry in (*self.sets.values(), *self.users.values()):
            entry.label = ""
            if alike and authorizer.maps_alike(entry.verdict):
                continue
            if self._decide_again(entry, earlier) and entry.verdict.kind == USER:
                changed.append(entry)
        return changed

    def _decide_again(self, entry: TargetEntry, earlier: Authorizer) -> bool:
        authorizer = self.authorizer
        old = entry.verdict
        key = (old.kind, old.internal)
        ids = self._people.get(old.internal, ()) if old.kind == USER else ()
        verdict = authorizer.yielded(key, ids)
        named = verdict
        if entry.named:
            named = authorizer.named((old.kind, old.external), ids)
            # An outbound lease belongs to the requester under the name that they had.
            moved = authorizer.onward_requester != earlier.onward_requester
            if moved or named.internal != old.internal:
                named = old.refused(MAPPING_CHANGED)
            if named.grants:  # it keeps its name, even if that is an old pseudonym by now
                verdict = named
        entry.verdict = verdict
        entry.label = ""
        renamed = _audited(verdict) != _audited(old)
        changed = verdict.external != old.external
        for way in entry.ways:
            new = named
            if way.via:
                new = authorizer.through(verdict, self.sets[way.via].verdict)
                if not self.sets[way.via].ways[0].entitlement.grants:
                    new = new.refused(MAPPING_CHANGED)
            before = way.entitlement
            way.entitlement = new.entitlement if new.grants else NOTHING
            if renamed or _rules_in(before) != _rules_in(way.entitlement):
                self.decisions.append((new, way.via[1] if way.via else ""))
            terms_of = authorizer.state.rules.terms_of
            changed |= earlier.state.rules.terms_of(before) != terms_of(way.entitlement)
        entry.derive_fast_path()
        if changed:
            self.dirty[entry] = None
        return changed

    def _shows_all_of(self, way: Way, other: Way) -> bool:
        terms_of = self.authorizer.state.rules.terms_of
        if terms_of(way.entitlement) == terms_of(other.entitlement):
            return True
        steady = way.entitlement.steady
        return bool(steady and all(map(steady.allows_all_of, other.entitlement.grants)))


def _audited(verdict: Verdict) -> tuple[object, ...]:
    return verdict.rule, verdict.external, verdict.shadow, verdict.ids


def _rules_in(entitlement: Entitlement) -> list[str]:
    return [rule.name for e in entitlement.grants for rule in (e.rule, e.set_rule) if rule]
