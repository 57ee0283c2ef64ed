"""A user withholds their own location, or shares it again (TS 23.280 10.9.2.19, .20)."""

import time

from mcgw import v1
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.access import EVERYONE, Access
from mcgw.lms.storage.entries import Change
from mcgw.model.flows import USER, outcome

#: So that the answer, which lists them all, stays small.
_MOST_RESTRICTIONS = 10_000


async def restrict(
    runtime: LmsRuntime, access: Access, request: v1.RestrictDisseminationRequest
) -> v1.RestrictDisseminationResponse:
    target = (USER, request.requester.user)
    user, result = access.admit(request.requester.user, time.time())
    if result == v1.RESULT_DENIED:
        return v1.RestrictDisseminationResponse(outcome=outcome(target, result))
    names = [f"user {each}" for each in request.users]
    names += [f"alias {each}" for each in request.functional_aliases]
    if request.restrict:
        stated = runtime.records.of("restriction", user).keys()
        if names and len(stated | names) > _MOST_RESTRICTIONS:
            return v1.RestrictDisseminationResponse(outcome=outcome(target, v1.RESULT_OVER_LIMIT))
        changes = [Change("restriction", user, name, True) for name in names or [EVERYONE]]
        changes += runtime.directory.enrolment(user)
    elif names:
        changes = [Change("restriction", user, name) for name in names]
    else:
        changes = [Change("restriction", user, alone=True)]
    await runtime.committer.change(changes)
    now = [name.partition(" ") for name in sorted(runtime.records.of("restriction", user))]
    return v1.RestrictDisseminationResponse(
        outcome=outcome(target, v1.RESULT_OK),
        everyone=any(word == EVERYONE for word, _, _ in now),
        users=[name for word, _, name in now if word == "user"],
        functional_aliases=[name for word, _, name in now if word == "alias"],
    )
