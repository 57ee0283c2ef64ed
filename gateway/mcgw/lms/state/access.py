"""What one caller may know of a user: the rules, and the user's own restrictions."""

from typing import NamedTuple

from mcgw import v1
from mcgw.lms.state.state import LmsState
from mcgw.model.flows import ALIAS, USER, ResultCode, Target
from mcgw.model.rules import Decision, Rule, Windows

#: The name of a restriction record that holds against everybody.
EVERYONE = "everyone"


class Judgement(NamedTuple):
    result: ResultCode
    #: What was measured in these windows stays hidden.
    blackouts: Windows = ()


_DENIED = Judgement(v1.RESULT_DENIED)
_OK = Judgement(v1.RESULT_OK)


class Access:
    def __init__(
        self,
        state: LmsState,
        requester: v1.Requester,
        action: str,
        service: v1.Service.ValueType | None = None,
    ) -> None:
        """With `service`, the requester and each user must share it (10.9.2.4 note 1)."""
        self.state = state
        self.requester = requester
        self._action = action
        self._service = service
        self._partner = requester.system
        self._user = requester.user
        self._direction = "inbound" if requester.system else "local"

    @property
    def own_user(self) -> str:
        """The requester's main ID, if they are a user of this system."""
        return "" if self._partner else self.state.directory.main(self._user)

    def fingerprint(self, now: float) -> bytes:
        caller = (self._direction, self._partner, self._user, self._action)
        return self.state.policy.summary(*caller, now).fingerprint

    def decide(self, target: Target, now: float, direction: str = "") -> Decision[Rule]:
        """For one ID. A deny rule holds under each of the requester's IDs."""
        direction = direction or self._direction
        decide = self.state.policy.decide
        decision = decide(direction, self._partner, self._user, self._action, target, now)
        for other in self._own_ids():
            if other != self._user:
                theirs = decide(direction, "", other, self._action, target, now)
                if theirs.denied_by_rule:
                    return theirs
                if theirs.blackouts:
                    blackouts = decision.blackouts + theirs.blackouts
                    decision = Decision(decision.rule, decision.grants, blackouts)
        return decision

    def admit(self, name: str, now: float) -> tuple[str, ResultCode]:
        """The main ID of the user so named, and OK, DENIED or UNKNOWN_TARGET."""
        user = self.state.directory.main(name)
        return user, self._admit(name, user, now, as_member=False).result

    def judge(
        self, name: str, user: str, now: float, via: Decision[Rule] | None = None
    ) -> Judgement:
        """As `admit`, for a flow that discloses the positions of `user` under this name.

        `via` is the decision for the alias or group through which they are reached, if any.
        """
        as_member = via is not None and any(rule.members for rule in via.grants)
        judgement = self._admit(name, user, now, as_member=as_member)
        if judgement.result != v1.RESULT_OK:
            return judgement
        if via and via.blackouts:
            judgement = Judgement(v1.RESULT_OK, judgement.blackouts + via.blackouts)
        if self._service is not None and not self._shares_service(name, user, named=via is None):
            return Judgement(v1.RESULT_DIFFERENT_SERVICE)
        if self._is_restricted(user):
            return Judgement(v1.RESULT_RESTRICTED)
        return judgement

    def restriction_names(self) -> list[str]:
        """The names of the restriction records that would hold against the requester."""
        names = [EVERYONE, f"user {self._user}", f"alias {self.requester.functional_alias}"]
        for each in self._own_ids():
            sets = self.state.directory.sets_of(each)
            names.append(f"user {each}")
            names += [f"alias {name}" for kind, name in sets if kind == ALIAS]
        return names

    def _own_ids(self) -> list[str]:
        if self._partner or not self._user:
            return []
        return self.state.directory.ids_of(self._user)

    def _admit(self, name: str, user: str, now: float, *, as_member: bool) -> Judgement:
        directory = self.state.directory
        decision = self.decide((USER, name), now)
        if decision.denied_by_rule or not (decision.allowed or as_member):
            return _DENIED
        blackouts = decision.blackouts
        for other in directory.ids_of(user):  # a deny rule holds for the person
            if other != name:
                theirs = self.decide((USER, other), now)
                if theirs.denied_by_rule:
                    return _DENIED
                blackouts += theirs.blackouts
        known = directory.knows(user) or directory.knows(directory.main(user))
        if not (known and directory.is_local(name)):
            return Judgement(v1.RESULT_UNKNOWN_TARGET)
        return Judgement(v1.RESULT_OK, blackouts) if blackouts else _OK

    def _shares_service(self, name: str, user: str, *, named: bool) -> bool:
        """An ID that is named must be one for the service. A member needs any ID that is."""
        directory = self.state.directory
        service = self._service or v1.SERVICE_MCPTT
        theirs = {e for e, listed in directory.services_of(user) if listed == name or not named}
        ours = {each for each, _ in directory.services_of(self.own_user)}
        return service in (theirs or {v1.SERVICE_MCPTT}) and service in (ours or {service})

    def _is_restricted(self, user: str) -> bool:
        restrictions = self.state.records.all("restriction")
        if not restrictions:
            return False
        ids = self.state.directory.ids_of(user)
        stated = [restrictions[each] for each in ids if each in restrictions]
        if not stated or self.own_user in ids:
            return False
        return any(name in each for name in self.restriction_names() for each in stated)
