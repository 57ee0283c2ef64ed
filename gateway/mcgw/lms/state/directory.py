"""Who exists, under which IDs, and who holds which alias or is in which group.

A person is known by their main ID. Radios, positions, memberships and restrictions are kept under
it, and a further service ID only leads there. An ID that had radios of its own before it was
linked keeps them, but is the same person for deny rules and restrictions.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from mcgw import v1
from mcgw.lms.state.records import Record, Records
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import ALIAS, GROUP, Kind, Target
from mcgw.model.ids import domain_of
from mcgw.model.signal import Signal

#: The kind of record that lists the members of each kind of target.
SET_KINDS: Mapping[Kind, str] = {ALIAS: "alias", GROUP: "group"}

ServicePair = tuple[v1.Service.ValueType, str]


class Holder(NamedTuple):
    """Who has a further service ID."""

    #: Empty if it has been given up.
    user: str
    #: Whether an MC service server said so. A radio cannot then take it for another user.
    enrolled: bool = False
    #: When it came to this user from another, in Unix seconds. 0 if it never was another's.
    handover_time: float = 0.0
    #: The position at which it came to this user.
    since: int = 0

    @property
    def past_until(self) -> int:
        """The user's reports up to this position are not this ID's to show."""
        return self.since if self.handover_time else 0

    def change(self, name: str) -> Change:
        value = {"enrolled": self.enrolled, "handover_time": self.handover_time}
        return Change("holder", name, self.user, value, alone=True)


def _holder_in(records: Mapping[str, Record]) -> Holder | None:
    for user, (since, value) in records.items():
        return Holder(user, value["enrolled"], value["handover_time"], since)
    return None


class Directory:
    def __init__(self, records: Records) -> None:
        self._records = records
        #: Those who are enrolled, or have registered or reported.
        self.users = records.all("user")
        #: From the configuration: our domains, and the users who exist before they register.
        self.domains = frozenset[str]()
        self.listed = frozenset[str]()
        #: When an ID is linked or unlinked: the IDs of the people concerned, and the position.
        self.ids_changed = Signal[[set[str], int]]()
        self._user_of: dict[str, str] = {}
        self._further_of: dict[str, list[str]] = {}
        self._sets: dict[str, set[Target]] = {}
        records.listen("holder", self._note_holder)
        for kind, word in SET_KINDS.items():
            records.listen(word, partial(self._note_member, kind))

    def is_local(self, name: str) -> bool:
        return domain_of(name) in self.domains

    def main(self, name: str) -> str:
        """The ID under which the radios of whoever has this service ID are kept."""
        return name if name in self.users else self._user_of.get(name, name)

    def main_at(self, position: int, name: str) -> str:
        """As `main`, just after this position."""
        if self._records.one_at(position, "user", name):
            return name
        holder = self.holder_at(position, name)
        return holder.user if holder and holder.user else name

    def holder(self, name: str) -> Holder | None:
        return _holder_in(self._records.of("holder", name))

    def holder_at(self, position: int, name: str) -> Holder | None:
        return _holder_in(self._records.of_at(position, "holder", name))

    def knows(self, user: str) -> bool:
        return user in self.users or user in self.listed

    def ids_of(self, user: str) -> list[str]:
        """All IDs of the person, the main one first."""
        if user not in self._user_of and user not in self._further_of:
            return [user]
        # An ID with radios of its own may have further IDs too, so links can form a chain.
        chain = [user]
        while (owner := self._user_of.get(chain[-1])) and owner not in chain:
            chain.append(owner)
        ids = [chain[-1]]
        for each in ids:
            ids += [name for name in self._further_of.get(each, ()) if name not in ids]
        return ids

    def services_of(self, user: str) -> Sequence[ServicePair]:
        """Empty if none were ever stated."""
        return [(service, name) for service, name in self._records.value("services", user) or ()]

    def members(self, target: Target) -> Mapping[str, Record]:
        return self._records.of(SET_KINDS[target[0]], target[1])

    def members_at(self, position: int, target: Target) -> Mapping[str, Record]:
        return self._records.of_at(position, SET_KINDS[target[0]], target[1])

    def membership_at(self, position: int, target: Target, user: str) -> Record | None:
        return self._records.one_at(position, SET_KINDS[target[0]], target[1], user)

    def sets_of(self, user: str) -> Iterable[Target]:
        return self._sets.get(user, ())

    def holds(self, user: str, alias: str) -> bool:
        return user in self.members((ALIAS, alias))

    def contradicts(self, user: str, alias: str) -> bool:
        """Whether it is known that the user does not hold the alias, and not merely unknown."""
        holders = self.members((ALIAS, alias))
        return user not in holders and (bool(holders) or self._records.had("alias", alias, user))

    def enrolment(self, user: str) -> list[Change]:
        return [] if user in self.users else [Change("user", user, "", True)]

    def _note_holder(self, name: str, _user: str, position: int) -> None:
        holder = self.holder(name)
        user = holder.user if holder else ""
        if user == self._user_of.get(name, ""):
            return
        concerned = set(self.ids_of(name))
        if former := self._user_of.pop(name, None):
            self._further_of[former].remove(name)
            if not self._further_of[former]:
                del self._further_of[former]
        if user:
            self._user_of[name] = user
            self._further_of.setdefault(user, []).append(name)
        self.ids_changed.emit(concerned.union(self.ids_of(name)), position)

    def _note_member(self, kind: Kind, name: str, user: str, _position: int) -> None:
        sets = self._sets.setdefault(user, set())
        if user in self.members((kind, name)):
            sets.add((kind, name))
        else:
            sets.discard((kind, name))
        if not sets:
            del self._sets[user]
