"""RestrictDissemination, which only an LMS offers. The spare user restricts the requester."""

from typing import Any

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK, SPARE
from mcgw.conformance.trial import Trial
from mcgw.model.flows import CONFIGURE_TEMPORARILY, REQUEST_HISTORY

case = Suite("restrict", "restrict", lane=SPARE)

RESTRICTED = "RESULT_RESTRICTED"


def _request(t: Trial, restrict: bool, *users: str) -> Any:
    requester = v1.Requester(user=t.cast.spare)
    return v1.RestrictDisseminationRequest(requester=requester, restrict=restrict, users=users)


async def _set(t: Trial, restrict: bool, *users: str) -> Exchange:
    answer = await t.send(_request(t, restrict, *users)).ended("OK")
    answer.expect_outcomes((t.cast.spare, OK))
    return answer


def _state(answer: Exchange) -> tuple[bool, list[str]]:
    message = answer.messages[0]
    return message.everyone, [*message.users, *message.functional_aliases]


async def _restrict(t: Trial, *users: str) -> Exchange:
    """A restriction that the user already has is not ours to lift, so then nothing is done."""
    with preparing():
        before = _state(await _set(t, False, t.cast.unknown))
        expect(before == (False, []), f"{t.cast.spare} to have no restriction", before)
    t.undo.append(_request(t, False))
    return await _set(t, True, *users)


async def _expect_located(t: Trial, result: str, by: str | None = None) -> None:
    answer = await t.locate(t.cast.spare, by=by)
    answer.expect_outcomes((t.cast.spare, result))
    if result == RESTRICTED:
        answer.expect_no_reports()


@case("response", "10.9.2.20")
async def response(t: Trial) -> None:
    """The answer names the requester, and from whom the location is now withheld."""
    answer = await _restrict(t, t.cast.requester)
    checks.expect_requester(answer)
    expect_equal("everyone and the lists", (False, [t.cast.requester]), _state(answer))


@case("named-user", "10.9.2.19")
async def named_user(t: Trial) -> None:
    """A listed user gets RESULT_RESTRICTED and no position, until it is lifted."""
    await _restrict(t, t.cast.requester)
    await _expect_located(t, RESTRICTED)
    await _set(t, False, t.cast.requester)
    await _expect_located(t, OK)


@case("others-still-see", "10.9.2.19", "cast.second_requester")
async def others_still_see(t: Trial) -> None:
    """A user who is not listed is not affected."""
    await _restrict(t, t.cast.requester)
    await _expect_located(t, OK, by=t.cast.second_requester)


@case("everyone", "10.9.2.19")
async def everyone(t: Trial) -> None:
    """With no list the restriction applies to everyone."""
    expect_equal("everyone and the lists", (True, []), _state(await _restrict(t)))
    await _expect_located(t, RESTRICTED)


@case("lifting-for-all-clears-lists", EXTENSION)
async def lifting_for_all_clears_lists(t: Trial) -> None:
    """Lifting the restriction for everyone clears the lists as well."""
    await _restrict(t, t.cast.requester)
    expect_equal("everyone and the lists", (False, []), _state(await _set(t, False)))
    await _expect_located(t, OK)


@case("covers-history", EXTENSION, "history")
async def covers_history(t: Trial) -> None:
    """A restricted requester gets no history either."""
    await _restrict(t, t.cast.requester)
    answer = await t.ask(REQUEST_HISTORY, t.cast.spare, filter={"max_reports": 1})
    answer.expect_outcomes((t.cast.spare, RESTRICTED))
    answer.expect_no_reports()


@case("subscriber-is-notified", "10.9.2.21")
async def subscriber_is_notified(t: Trial) -> None:
    """A subscriber is told of the restriction and of its end, and gets no report in between."""
    stream = await checks.watching_spare(t)
    if "configure" in t.config.features:  # else the radio may well be silent all the while
        with preparing():
            await t.ask(CONFIGURE_TEMPORARILY, t.cast.spare, configuration=checks.periodic())
    await _restrict(t, t.cast.requester)
    index = await stream.becomes(t.cast.spare, RESTRICTED)
    await checks.flowing(stream, t.one)
    stream.expect_no_reports(t.cast.spare, index, "after RESULT_RESTRICTED")
    await _set(t, False)
    await stream.becomes(t.cast.spare, OK)
