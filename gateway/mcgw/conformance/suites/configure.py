"""ConfigureTemporarily, judged by what the spare user's radio then does."""

import secrets
import time
from itertools import pairwise
from typing import Any

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange, name_of
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK, SPARE, periodic
from mcgw.conformance.trial import LIFETIME, Trial
from mcgw.model.flows import CONFIGURE_TEMPORARILY
from mcgw.model.times import duration

case = Suite("configure", "configure", lane=SPARE)

_POINT = v1.ElementSet(elements=[v1.ELEMENT_POINT])
_POINT_ONLY = v1.ReportingConfiguration(routine_elements=_POINT)


async def _configure(t: Trial, configuration: Any, **fields: Any) -> Exchange:
    return await t.ask(CONFIGURE_TEMPORARILY, t.cast.spare, configuration=configuration, **fields)


async def _given(t: Trial, configuration: Any, **fields: Any) -> None:
    with preparing():
        answer = await _configure(t, configuration, **fields)
        answer.expect_outcomes((t.cast.spare, OK))
        for each in answer.messages[0].parameters:
            got = name_of(v1.ParameterStatus, each.status)
            expect_equal(name_of(v1.Parameter, each.parameter), "PARAMETER_STATUS_ACCEPTED", got)


async def _expect_extras(t: Trial, present: bool, extra: float = 0) -> None:
    async def look() -> None:
        found = await checks.extras_of_spare(t)
        wanted = "the original elements" if present else "the point alone"
        expect(bool(found) == present, wanted, ", ".join(["point", *found]))

    await t.eventually(look, extra)


async def _given_the_original(t: Trial) -> None:
    with preparing():
        await _expect_extras(t, present=True)


@case("result-for-each-parameter", "10.9.2.18")
async def result_for_each_parameter(t: Trial) -> None:
    """Each parameter of the request gets a status, in order of number."""
    answer = await _configure(t, periodic(1, routine_elements=_POINT, min_interval=duration(0.5)))
    answer.expect_outcomes((t.cast.spare, OK))
    got = [
        (name_of(v1.Parameter, each.parameter), name_of(v1.ParameterStatus, each.status))
        for each in answer.messages[0].parameters
    ]
    names = ("ROUTINE_ELEMENTS", "ROUTINE_TRIGGERS", "MIN_INTERVAL")
    wanted = [(f"PARAMETER_{name}", "PARAMETER_STATUS_ACCEPTED") for name in names]
    expect_equal("parameters", wanted, got)


@case("every-parameter", "10.9.2.1")
async def every_parameter(t: Trial) -> None:
    """All seven parameters are understood: each is accepted or refused, and none is dropped."""
    triggers = periodic(1).routine_triggers
    whole = periodic(
        1,
        routine_elements=_POINT,
        emergency_elements=_POINT,
        emergency_triggers=triggers,
        min_interval=duration(0.5),
        storage=v1.StorageSet(cases=[v1.STORAGE_CASE_OFF_NETWORK]),
        storage_triggers=triggers,
    )
    parameters = (await _configure(t, whole)).messages[0].parameters
    got = [each.parameter for each in parameters if each.status]
    expect_equal("parameters with a status", [1, 2, 3, 4, 5, 6, 7], got)


@case("requester-echoed", "10.9.2.18")
async def requester_echoed(t: Trial) -> None:
    """The answer names the requester."""
    checks.expect_requester(await _configure(t, periodic(1)))


@case("expire-time", "10.9.2.17")
async def expire_time(t: Trial) -> None:
    """The answer says when the original returns: no later than was asked for."""
    began, answer = time.time(), await _configure(t, periodic(1))
    checks.expect_time("expire_time", answer.messages[0].expire_time, began, time.time() + LIFETIME)


@case("period-applies", "10.9.2.17")
async def period_applies(t: Trial) -> None:
    """The radio reports by the new triggering criteria."""
    stream = await t.following(t.cast.spare)
    await _given(t, periodic())
    await checks.reports_quickly(stream, t.cast.spare)


@case("elements-apply", "10.9.2.17")
async def elements_apply(t: Trial) -> None:
    """Reports hold only the requested elements."""
    await _given_the_original(t)
    await _given(t, _POINT_ONLY)
    await _expect_extras(t, present=False)


@case("min-interval-applies", "10.9.2.17")
async def min_interval_applies(t: Trial) -> None:
    """The minimum time between reports holds back a quicker trigger."""
    stream = await t.following(t.cast.spare)
    await _given(t, periodic(min_interval=duration(0.4)))

    def held_back() -> bool:
        # Below the original period, so these are the new trigger's. A fifth is for timers.
        at = [each / 1e9 for each in checks.times(stream.live())]
        gaps = [late - early for early, late in pairwise(at)]
        return any(all(0.32 <= g < 0.95 for g in gaps[i : i + 3]) for i in range(len(gaps) - 2))

    await stream.until("four reports in a row about 0.4 s apart", held_back)


@case("others-stay", "10.9.2.17")
async def others_stay(t: Trial) -> None:
    """A parameter that the request leaves out keeps its original value."""
    await _given_the_original(t)
    stream = await t.following(t.cast.spare)
    await _given(t, periodic())
    with preparing():
        await checks.reports_quickly(stream, t.cast.spare)
    expect(await checks.extras_of_spare(t), "the original elements", "the point alone")


@case("newest-wins", EXTENSION)
async def newest_wins(t: Trial) -> None:
    """Where two overlap, the newer wins for its parameters and the older keeps the rest."""
    stream = await t.following(t.cast.spare)
    await _given(t, periodic(1, routine_elements=_POINT))
    await _given(t, periodic())
    await checks.reports_quickly(stream, t.cast.spare)
    expect_equal("elements besides the point", [], await checks.extras_of_spare(t))


@case("expires", "10.9.2.17")
async def expires(t: Trial) -> None:
    """When the duration is up, the original configuration returns."""
    await _given_the_original(t)
    stream, length = await checks.watching_spare(t), 1.0

    async def take_effect() -> None:
        nonlocal length
        await _given(t, periodic(routine_elements=_POINT), duration=duration(length))
        length += 0.25  # a slow endpoint may need longer to show it
        expect_equal("elements besides the point", [], await checks.extras_of_spare(t))

    with preparing():
        await t.eventually(take_effect)
    await _expect_extras(t, present=True, extra=length)
    await checks.reports_slowly(t, stream)


@case("empty-restores", "10.9.2.17")
async def empty_restores(t: Trial) -> None:
    """An empty configuration brings the original back at once, whatever its duration."""
    await _given_the_original(t)
    await _given(t, _POINT_ONLY, duration=duration(LIFETIME + 2 * t.config.patience))
    with preparing():
        await _expect_extras(t, present=False)
    answer = await _configure(t, v1.ReportingConfiguration())
    answer.expect_outcomes((t.cast.spare, OK))
    expect_equal("parameters", 0, len(answer.messages[0].parameters))
    await _expect_extras(t, present=True)


@case("alias-not-held", "10.9.2.17", "aliases")
async def alias_not_held(t: Trial) -> None:
    """An alias that the user does not hold gives RESULT_DENIED."""
    assert t.cast.alias
    answer = await _configure(t, periodic(1), functional_alias=t.cast.alias.id)
    answer.expect_outcomes((t.cast.spare, "RESULT_DENIED"))
    expect_equal("functional_alias", t.cast.alias.id, answer.messages[0].functional_alias)


@case("ue-label", "10.9.2.17")
async def ue_label(t: Trial) -> None:
    """A UE label reaches the radio that reports it and no other, and comes back."""
    results = {each.ue_label: OK for each in (await t.locate(t.cast.spare)).live() if each.ue_label}
    for label, result in {**results, secrets.token_hex(8): "RESULT_UNREACHABLE"}.items():
        answer = await _configure(t, periodic(1), ue_label=label)
        answer.expect_outcomes((t.cast.spare, result))
        expect_equal("ue_label", label, answer.messages[0].ue_label)


@case("offline-user", "10.9.2.18", "cast.offline")
async def offline_user(t: Trial) -> None:
    """With no radio the result is RESULT_UNREACHABLE, and nothing is set."""
    answer = await t.ask(CONFIGURE_TEMPORARILY, t.cast.offline, configuration=periodic(1))
    answer.expect_outcomes((t.cast.offline, "RESULT_UNREACHABLE"))
    expect(not answer.messages[0].HasField("expire_time"), "no expire_time", "one")


@case("unknown-user", EXTENSION)
async def unknown_user(t: Trial) -> None:
    """A user who does not exist gets an outcome."""
    answer = await t.ask(CONFIGURE_TEMPORARILY, t.cast.unknown, configuration=periodic(1))
    answer.expect_outcomes((t.cast.unknown, t.no_such_user))
