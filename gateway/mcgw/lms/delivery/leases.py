"""Subscriptions as leases (TS 23.280 10.9.2.5 to .9), as the store's records hold them.

A lease has the records `terms` (fixed), `expires` (renewed while a stream is attached anywhere),
and a tombstone for each cancelled target. Tombstones last as long as the lease.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

from mcgw import v1
from mcgw.lms.state.records import Records
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import ResultCode, Target


class LeaseKey(NamedTuple):
    system: str
    user: str
    subscription_id: str

    @classmethod
    def parse(cls, subject: str) -> Self:
        return cls(*subject.split("\n"))

    @property
    def subject(self) -> str:
        return "\n".join(self)


class LeaseTerms(NamedTuple):
    #: In hexadecimal. Tells this lease from an earlier one with the same ID.
    nonce: str
    #: Nothing up to this position of the log is ever replayed.
    start: int
    #: How long it outlives its last stream.
    seconds: float
    #: As `name_of` writes them.
    targets: Collection[str]

    @property
    def renewal(self) -> float:
        """How long after it was written an attached lease's expiry is written again."""
        return min(max(self.seconds / 4, 1), 60)


def name_of(target: Target) -> str:
    return f"{target[0]} {target[1]}"


def target_named(name: str) -> Target | None:
    """None for the records of a lease that are no tombstones."""
    kind, space, target = name.partition(" ")
    return (v1.TargetKind.ValueType(int(kind)), target) if space else None


class Leases:
    def __init__(self, records: Records) -> None:
        self._records = records
        #: The keys of each user's leases, whatever their system.
        self._by_user: dict[str, set[LeaseKey]] = {}
        records.listen("lease", self._note)

    def terms(self, key: LeaseKey) -> LeaseTerms | None:
        """Whether or not the lease has expired."""
        value = self._records.value("lease", key.subject, "terms")
        return None if value is None else LeaseTerms(**value)

    def expiry(self, key: LeaseKey) -> float:
        return float(self._records.value("lease", key.subject, "expires") or 0.0)

    def of_user(self, user: str) -> Iterable[LeaseKey]:
        return self._by_user.get(user, ())

    def expired(self, before: float) -> list[LeaseKey]:
        return [
            LeaseKey.parse(subject)
            for subject, records in self._records.all("lease").items()
            if "expires" not in records or records["expires"].value < before
        ]

    def holds(self, key: LeaseKey, terms: LeaseTerms, target: Target) -> ResultCode:
        name = name_of(target)
        if name in self._records.of("lease", key.subject):
            return v1.RESULT_CANCELLED
        return v1.RESULT_OK if name in terms.targets else v1.RESULT_NOT_SUBSCRIBED

    def _note(self, subject: str, name: str, _position: int) -> None:
        if name != "terms":
            return
        key = LeaseKey.parse(subject)
        keys = self._by_user.setdefault(key.user, set())
        if self.terms(key):
            keys.add(key)
        else:
            keys.discard(key)
        if not keys:
            del self._by_user[key.user]


def creation(key: LeaseKey, terms: LeaseTerms, now: float) -> list[Change]:
    value = terms._asdict() | {"targets": dict.fromkeys(terms.targets, 1)}
    return [Change("lease", key.subject, "terms", value, alone=True), renewal(key, terms, now)]


def renewal(key: LeaseKey, terms: LeaseTerms, now: float) -> Change:
    """So that a lease outlives by its full length a process that is killed."""
    return Change("lease", key.subject, "expires", now + terms.seconds + 2 * terms.renewal)


def detachment(key: LeaseKey, terms: LeaseTerms, now: float) -> Change:
    return Change("lease", key.subject, "expires", now + terms.seconds)


def cancellation(key: LeaseKey, target: Target) -> Change:
    return Change("lease", key.subject, name_of(target), True)


def deletion(key: LeaseKey) -> Change:
    return Change("lease", key.subject, alone=True)
