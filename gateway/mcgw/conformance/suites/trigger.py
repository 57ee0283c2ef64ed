"""TriggerReporting, which only an LMS offers."""

from mcgw.conformance.cases import EXTENSION, Suite, expect_equal, preparing
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK, SPARE, periodic
from mcgw.conformance.trial import Trial
from mcgw.model.flows import TRIGGER_REPORTING
from mcgw.model.times import duration

case = Suite("trigger", "trigger")


@case("immediate", "10.9.2.4")
async def immediate(t: Trial) -> None:
    """The immediate indicator alone gives one valid report a user, and the stream ends."""
    answer = await t.ask(TRIGGER_REPORTING, t.one, t.two, immediate=True)
    answer.expect_outcomes((t.one, OK), (t.two, OK))
    expect_equal("reporting users", sorted(t.cast.moving), sorted(r.user for r in answer.reports()))
    checks.expect_valid(answer.reports())


@case("requester-echoed", "10.9.2.10")
async def requester_echoed(t: Trial) -> None:
    """The answer names the requester."""
    checks.expect_requester(await t.ask(TRIGGER_REPORTING, t.one, immediate=True))


@case("result-for-each-target", EXTENSION)
async def result_for_each_target(t: Trial) -> None:
    """A target that fails does not spoil the others."""
    answer = await t.ask(TRIGGER_REPORTING, t.cast.unknown, t.one, immediate=True)
    answer.expect_outcomes((t.cast.unknown, t.no_such_user), (t.one, OK))


@case("by-alias", "10.9.3.8.1", "aliases")
async def by_alias(t: Trial) -> None:
    """Each holder of an alias reports."""
    assert t.cast.alias
    targets = {"functional_aliases": [t.cast.alias.id]}
    answer = await t.ask(TRIGGER_REPORTING, targets=targets, immediate=True)
    got = sorted(each.user for each in answer.reports())
    expect_equal("reporting users", sorted(t.cast.alias.members), got)


@case("criteria-apply", "10.9.3.3", lane=SPARE)
async def criteria_apply(t: Trial) -> None:
    """The radio reports to the caller by the given criteria."""
    stream = t.start(TRIGGER_REPORTING, t.cast.spare, configuration=periodic())
    await stream.settled(t.cast.spare, OK)
    await checks.reports_quickly(stream, t.cast.spare)


@case("ends-with-the-stream", "10.9.3.4", lane=SPARE)
async def ends_with_the_stream(t: Trial) -> None:
    """When the caller closes the stream, the radio reports as before."""
    stream = t.start(TRIGGER_REPORTING, t.cast.spare, configuration=periodic())
    with preparing():
        await checks.reports_quickly(stream, t.cast.spare)
    await stream.close()
    await checks.reports_slowly(t, await checks.watching_spare(t))


@case("expires", EXTENSION, lane=SPARE)
async def expires(t: Trial) -> None:
    """When the duration is up, the target gets RESULT_EXPIRED and the stream ends."""
    fields = {"configuration": periodic(1), "duration": duration(0.5)}
    stream = t.start(TRIGGER_REPORTING, t.cast.spare, **fields)
    await stream.becomes(t.cast.spare, "RESULT_EXPIRED")
    await stream.ended("OK")
