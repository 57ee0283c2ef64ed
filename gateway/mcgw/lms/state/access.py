"""What one caller may know of a user: the rules, and the user's own restrictions."""

import time

from mcgw import v1
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import USER, ResultCode, Target, outcome
from mcgw.model.rules import DEFAULT_DENY

_EVERYONE = "everyone"


class Access:
    def __init__(
        self,
        runtime: LmsRuntime,
        requester: v1.Requester,
        action: str,
        service: v1.Service.ValueType | None = None,
    ) -> None:
        """With `service`, the requester and each user must share it (10.9.2.4 note 1)."""
        self.runtime = runtime
        self.requester = requester
        self._action = action
        self._service = service
        self._partner = requester.system
        self._user = requester.user

    @property
    def own_user(self) -> str:
        """The requester's main ID, if they are a user of this system."""
        return "" if self._partner else self.runtime.directory.main(self._user)

    def allows(self, target: Target, direction: str = "") -> bool:
        return self._rule(target, direction) is None

    def admit(self, name: str) -> tuple[str, ResultCode]:
        """The main ID of the user so named, and OK, DENIED or UNKNOWN_TARGET."""
        directory = self.runtime.directory
        user = directory.main(name)
        if not self.allows((USER, name)):
            return user, v1.RESULT_DENIED
        for other in directory.ids_of(user):  # a deny rule holds under each of a user's IDs
            if other != name and self._rule((USER, other)) not in (None, DEFAULT_DENY):
                return user, v1.RESULT_DENIED
        known = directory.knows(user) and directory.is_local(name)
        return user, v1.RESULT_OK if known else v1.RESULT_UNKNOWN_TARGET

    def judge(self, name: str) -> tuple[str, ResultCode]:
        """As `admit`, for a flow that discloses positions."""
        user, result = self.admit(name)
        if result == v1.RESULT_OK:
            if self._service is not None and not self._shares_service(user):
                result = v1.RESULT_DIFFERENT_SERVICE
            elif self._is_restricted(user):
                result = v1.RESULT_RESTRICTED
        return user, result

    def _rule(self, target: Target, direction: str = "") -> str | None:
        """The rule that denies it, if any."""
        direction = direction or ("inbound" if self._partner else "local")
        decide = self.runtime.policy.decide
        now = time.time()
        for other in self.runtime.directory.ids_of(self.own_user) if self.own_user else ():
            if other != self._user:  # a deny rule holds under each of a requester's IDs
                decision = decide(direction, "", other, self._action, target, now)
                if not decision.allowed and decision.rule != DEFAULT_DENY:
                    return decision.rule
        decision = decide(direction, self._partner, self._user, self._action, target, now)
        return None if decision.allowed else decision.rule

    def _shares_service(self, user: str) -> bool:
        service = self._service or v1.SERVICE_MCPTT
        directory = self.runtime.directory
        theirs = {each for each, _ in directory.services_of(user)} or {v1.SERVICE_MCPTT}
        ours = {each for each, _ in directory.services_of(self.own_user)} or {service}
        return service in theirs & ours

    def _is_restricted(self, user: str) -> bool:
        ids = self.runtime.directory.ids_of(user)
        restrictions = self.runtime.records.all("restriction")
        stated = [restrictions[each] for each in ids if each in restrictions]
        if not stated or self.own_user in ids:
            return False
        return any(name in each for name in self.restriction_names() for each in stated)

    def restriction_names(self) -> list[str]:
        """The names of the restriction records that would hold against the requester."""
        directory = self.runtime.directory
        names = [_EVERYONE, f"user {self._user}", f"alias {self.requester.functional_alias}"]
        if self.own_user:
            names += [f"user {each}" for each in directory.ids_of(self.own_user)]
            names += [
                f"alias {name}"
                for kind, name in directory.sets_of(self.own_user)
                if kind == v1.TARGET_KIND_FUNCTIONAL_ALIAS
            ]
        return names


#: So that the answer, which lists them all, stays small.
_MOST_RESTRICTIONS = 10_000


async def restrict(
    access: Access, request: v1.RestrictDisseminationRequest
) -> v1.RestrictDisseminationResponse:
    """TS 23.280 10.9.2.19 and .20."""
    runtime = access.runtime
    target = (USER, request.requester.user)
    user = access.own_user
    if access.admit(target[1])[1] == v1.RESULT_DENIED:
        return v1.RestrictDisseminationResponse(outcome=outcome(target, v1.RESULT_DENIED))
    names = [f"user {each}" for each in request.users]
    names += [f"alias {each}" for each in request.functional_aliases]
    if request.restrict:
        if (
            len(runtime.records.of("restriction", user).keys() | names) > _MOST_RESTRICTIONS
            and names
        ):
            return v1.RestrictDisseminationResponse(outcome=outcome(target, v1.RESULT_OVER_LIMIT))
        changes = [Change("restriction", user, name, True) for name in names or [_EVERYONE]]
        changes += runtime.directory.enrolment(user)
    else:
        changes = [Change("restriction", user, name) for name in names]
    await runtime.committer.change(changes or [Change("restriction", user, alone=True)])
    now = [name.partition(" ") for name in sorted(runtime.records.of("restriction", user))]
    return v1.RestrictDisseminationResponse(
        outcome=outcome(target, v1.RESULT_OK),
        everyone=any(word == _EVERYONE for word, _, _ in now),
        users=[name for word, _, name in now if word == "user"],
        functional_aliases=[name for word, _, name in now if word == "alias"],
    )
