"""Changes to the directory, each made in the light of the earlier ones of the same write."""

from collections.abc import Sequence

from mcgw import v1
from mcgw.lms.state.directory import SET_KINDS, Holder, ServicePair
from mcgw.lms.state.state import LmsState
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import Target

#: Registrations only ever add, so they need a bound of their own.
_MOST_SERVICE_IDS = 64


class Draft:
    def __init__(self, state: LmsState, now: float) -> None:
        self.changes: list[Change] = []
        self._state = state
        self._directory = state.directory
        self._now = now
        # What the changes so far will have made of the directory, where that differs.
        self._users: dict[str, bool] = {}
        self._with_radios: set[str] = set()
        self._holders: dict[str, Holder] = {}
        self._services: dict[str, list[ServicePair]] = {}
        self._members: dict[Target, dict[str, bool]] = {}
        self._sets: dict[str, dict[Target, bool]] = {}

    @property
    def moves_ids(self) -> bool:
        """Whether some ID will lead to another user than before."""
        return bool(self._holders)

    def main(self, name: str) -> str:
        if self._is_user(name):
            return name
        holder = self._holder(name)
        return holder.user if holder and holder.user else name

    def add_user(self, user: str, *, with_radio: bool = False) -> None:
        if with_radio:
            self._with_radios.add(user)
        if not self._is_user(user):
            self._users[user] = True
            self.changes.append(Change("user", user, "", True))

    def enrol_ids(self, user: str, service_ids: Sequence[v1.ServiceId]) -> None:
        """An MC service server states all of a user's IDs. Whoever had one before loses it."""
        pairs = _pairs(service_ids)
        names = dict.fromkeys(name for _, name in pairs)
        for _, name in self._services_of(user):
            holder = self._holder(name)
            if name not in names and holder and holder.user == user:
                self._set_holder(name, Holder(""))
        for name in names:
            self._claim(name, user, enrolled=True)
        self._set_services(user, pairs)

    def register_ids(self, user: str, service_ids: Sequence[v1.ServiceId]) -> list[str]:
        """A radio adds to its user's IDs. Returns why any was left out."""
        pairs = list(self._services_of(user))
        refusals = []
        for index, pair in enumerate(_pairs(service_ids)):
            holder = self._holder(pair[1])
            if holder and holder.enrolled and holder.user != user and pair[1] != user:
                refusals.append(f"service_ids[{index}]: is enrolled for another user")
            elif pair not in pairs and len(pairs) >= _MOST_SERVICE_IDS:
                refusals.append(f"service_ids[{index}]: the user has {_MOST_SERVICE_IDS} already")
            else:
                self._claim(pair[1], user, enrolled=False)
                if pair not in pairs:
                    pairs.append(pair)
        self._set_services(user, pairs)
        return refusals

    def set_member(self, target: Target, user: str, belongs: bool, *, alone: bool = False) -> None:
        """With `alone`, all other members leave."""
        drafted = self._members.setdefault(target, {})
        for other in [*self._directory.members(target), *drafted] if alone else ():
            drafted[other] = self._sets.setdefault(other, {})[target] = False
        drafted[user] = self._sets.setdefault(user, {})[target] = belongs
        self.changes.append(Change(SET_KINDS[target[0]], target[1], user, belongs or None, alone))

    def _claim(self, name: str, user: str, *, enrolled: bool) -> None:
        if name == user:
            return
        holder = self._holder(name)
        if holder and holder.user == user:
            if enrolled and not holder.enrolled:
                self._set_holder(name, holder._replace(enrolled=True))
        else:
            if holder and holder.user:
                kept = [pair for pair in self._services_of(holder.user) if pair[1] != name]
                self._set_services(holder.user, kept)
            self._set_holder(name, Holder(user, enrolled, self._now if holder else 0.0))
        if self._is_user(name) and not self._has_own(name):
            self._merge(name, user)

    def _merge(self, name: str, user: str) -> None:
        """An ID that was taken for a user, and has no radios, hands all it has to its person."""
        records = self._state.records
        sets = dict.fromkeys(sorted(self._directory.sets_of(name)), True) | self._sets.get(name, {})
        for target in [target for target, belongs in sets.items() if belongs]:
            self.set_member(target, user, True)
            self.set_member(target, name, False)
        for restriction in records.of("restriction", name):
            self.changes.append(Change("restriction", user, restriction, True))
            self.changes.append(Change("restriction", name, restriction))
        original = records.value("original", name)
        if original is not None and records.value("original", user) is None:
            self.changes.append(Change("original", user, "", original))
        self._users[name] = False
        self._holders[name] = self._holder(name) or Holder(user)
        self.changes.append(Change("user", name))

    def _has_own(self, name: str) -> bool:
        """Whether it has radios or further IDs, which a merge would cut off."""
        return (
            name in self._with_radios
            or bool(self._state.records.of("radio", name))
            or self._state.radios.knows(name)
            or any(other != name for _, other in self._services_of(name))
        )

    def _is_user(self, name: str) -> bool:
        return self._users.get(name, name in self._directory.users)

    def _holder(self, name: str) -> Holder | None:
        return self._holders.get(name) or self._directory.holder(name)

    def _set_holder(self, name: str, holder: Holder) -> None:
        self._holders[name] = holder
        self.changes.append(holder.change(name))

    def _services_of(self, user: str) -> Sequence[ServicePair]:
        if user in self._services:
            return self._services[user]
        return self._directory.services_of(user)

    def _set_services(self, user: str, pairs: list[ServicePair]) -> None:
        if pairs != self._services_of(user):
            self._services[user] = pairs
            self.changes.append(Change("services", user, "", pairs or None))


def _pairs(service_ids: Sequence[v1.ServiceId]) -> list[ServicePair]:
    return [(each.service or v1.SERVICE_MCPTT, each.id) for each in service_ids]
