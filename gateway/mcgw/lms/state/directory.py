"""Who exists, under which IDs, and who holds which alias or is in which group."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from mcgw import v1
from mcgw.lms.config import LmsConfig
from mcgw.lms.state.records import Record, Records
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import ALIAS, GROUP, Kind, Target
from mcgw.model.ids import domain_of

#: The kind of record that lists the members of each kind of target.
SET_KINDS: Mapping[Kind, str] = {ALIAS: "alias", GROUP: "group"}


class Directory:
    def __init__(self, records: Records, config: LmsConfig) -> None:
        self._records = records
        #: Those who are enrolled, or have registered or reported.
        self.users = records.all("user")
        #: For each further service ID, its user.
        self.further: dict[str, str] = {}
        self._further_of: dict[str, list[str]] = {}
        self._sets: dict[str, set[Target]] = {}
        #: Told when a user's IDs change: all that they had or have, and the change's position.
        self.on_ids: Callable[[set[str], int], None] = lambda names, position: None
        self.configure(config)
        records.listen("services", self._note_services)
        for kind in SET_KINDS:
            records.listen(SET_KINDS[kind], partial(self._note_member, kind))

    def configure(self, config: LmsConfig) -> None:
        self.domains = frozenset(config.domains)
        self.listed = frozenset(config.users)

    def is_local(self, name: str) -> bool:
        return domain_of(name) in self.domains

    def main(self, name: str) -> str:
        """The main ID of whoever has this service ID."""
        return name if name in self.users else self.further.get(name, name)

    def knows(self, user: str) -> bool:
        return user in self.users or user in self.listed

    def ids_of(self, user: str) -> list[str]:
        """An ID that was a user before another listed it stays one, but is the same person."""
        ids = [user, *self._further_of.get(user, ())]
        if owner := self.further.get(user):
            ids += [each for each in (owner, *self._further_of.get(owner, ())) if each not in ids]
        return ids

    def services_of(self, user: str) -> Sequence[tuple[v1.Service.ValueType, str]]:
        """Empty if none were ever stated."""
        return self._records.value("services", user) or ()

    def members(self, target: Target) -> Mapping[str, Record]:
        return self._records.of(SET_KINDS[target[0]], target[1])

    def sets_of(self, user: str) -> Iterable[Target]:
        return self._sets.get(user, ())

    def holds(self, user: str, alias: str) -> bool:
        return user in self.members((ALIAS, alias))

    def enrolment(self, user: str) -> list[Change]:
        return [] if user in self.users else [Change("user", user, "", True)]

    def _note_services(self, user: str, _name: str, position: int) -> None:
        before = self.ids_of(user)
        for name in self._further_of.pop(user, ()):
            if self.further.get(name) == user:
                del self.further[name]
        if names := [name for _, name in self.services_of(user) if name != user]:
            self._further_of[user] = names
            self.further.update(dict.fromkeys(names, user))
        self.on_ids({*before, *names}, position)

    def _note_member(self, kind: Kind, name: str, user: str, _position: int) -> None:
        sets = self._sets.setdefault(user, set())
        if user in self.members((kind, name)):
            sets.add((kind, name))
        else:
            sets.discard((kind, name))
        if not sets:
            del self._sets[user]


class Draft:
    """The service IDs as they will be once the changes so far of one write are stored."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        #: The further IDs that change hands, each with its new user.
        self.claimed: dict[str, str] = {}
        self._services: dict[str, list[list[Any]]] = {}

    def main(self, name: str) -> str:
        return self.claimed.get(name) or self._directory.main(name)

    def enrolment(self, user: str, service_ids: Sequence[v1.ServiceId]) -> list[Change]:
        """A further ID has one user, so whoever had it before loses it."""
        directory = self._directory
        changes = directory.enrolment(user)
        if service_ids:
            pairs = [[each.service or v1.SERVICE_MCPTT, each.id] for each in service_ids]
            changes.append(self._state(user, pairs))
        for name in (each.id for each in service_ids):
            if name not in directory.users and (former := self.main(name)) != user:
                self.claimed[name] = user
                if former != name:
                    had = self._services.get(former, directory.services_of(former))
                    changes.append(self._state(former, [[*e] for e in had if e[1] != name]))
        return changes

    def _state(self, user: str, pairs: list[list[Any]]) -> Change:
        self._services[user] = pairs
        return Change("services", user, "", pairs or None)
