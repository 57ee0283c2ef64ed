"""CancelSubscription."""

from mcgw.conformance.cases import ALONE, EXTENSION, Suite, expect_equal
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK
from mcgw.conformance.trial import Trial, new_id
from mcgw.model.flows import CANCEL_SUBSCRIPTION

case = Suite("cancel")

CANCELLED, NOT_SUBSCRIBED = "RESULT_CANCELLED", "RESULT_NOT_SUBSCRIBED"


async def _expect_undisturbed(stream: Exchange, user: str) -> None:
    await stream.more(user, 2)
    await stream.settled(user, OK)


@case("ends-the-stream", "10.9.3.7")
async def ends_the_stream(t: Trial) -> None:
    """The cancel gets RESULT_OK; the stream gets RESULT_CANCELLED and ends with status OK."""
    stream = await t.following(t.one)
    (await t.cancel(stream)).expect_outcomes((t.one, OK))
    await stream.becomes(t.one, CANCELLED)
    await stream.ended("OK")


@case("no-report-afterwards", "10.9.3.7")
async def no_report_afterwards(t: Trial) -> None:
    """No report of a target comes with or after its RESULT_CANCELLED."""
    stream = await t.following(t.one, t.two)
    await t.cancel(stream, t.one)
    index = await stream.becomes(t.one, CANCELLED)
    await checks.flowing(stream, t.two)
    stream.expect_no_reports(t.one, index, "after RESULT_CANCELLED")


@case("some-targets", "10.9.2.8")
async def some_targets(t: Trial) -> None:
    """The targets that were not named go on."""
    stream = await t.following(t.one, t.two)
    (await t.cancel(stream, t.one)).expect_outcomes((t.one, OK))
    await _expect_undisturbed(stream, t.two)


@case("result-for-each-target", "10.9.2.9")
async def result_for_each_target(t: Trial) -> None:
    """A subscribed, an unsubscribed and an unknown user each get their own result."""
    stream = await t.following(t.one)
    answer = await t.cancel(stream, t.one, t.two, t.cast.unknown)
    answer.expect_outcomes((t.one, OK), (t.two, NOT_SUBSCRIBED), (t.cast.unknown, t.no_such_user))


@case("twice", "10.9.2.9")
async def twice(t: Trial) -> None:
    """A second cancel finds nothing."""
    stream = await t.following(t.one)
    await t.cancel(stream)
    (await t.cancel(stream)).expect_outcomes((t.one, NOT_SUBSCRIBED))


@case("requester-echoed", "10.9.2.9")
async def requester_echoed(t: Trial) -> None:
    """The answer names the requester."""
    checks.expect_requester(await t.ask(CANCEL_SUBSCRIPTION, t.one, subscription_id=new_id()))


@case("canonical-id", EXTENSION)
async def canonical_id(t: Trial) -> None:
    """Another spelling of the target's ID cancels it."""
    stream = await t.following(t.one)
    (await t.cancel(stream, checks.respelt(t.one))).expect_outcomes((t.one, OK))


@case("only-that-id", EXTENSION)
async def only_that_id(t: Trial) -> None:
    """With a subscription ID, the requester's other subscriptions go on."""
    doomed, other = await t.following(t.one), await t.following(t.one)
    await t.cancel(doomed)
    await _expect_undisturbed(other, t.one)


@case("all-of-the-requester", "10.9.2.8", lane=ALONE)
async def all_of_the_requester(t: Trial) -> None:
    """With no subscription ID, each of the requester's subscriptions to the target ends."""
    streams = [await t.following(t.one) for _ in range(2)]
    (await t.ask(CANCEL_SUBSCRIPTION, t.one)).expect_outcomes((t.one, OK))
    for stream in streams:
        await stream.becomes(t.one, CANCELLED)


@case("only-ones-own", "10.9.2.8", "cast.second_requester")
async def only_ones_own(t: Trial) -> None:
    """Another requester who uses the same subscription ID cancels nothing."""
    stream = await t.following(t.one)
    answer = await t.cancel(stream, by=t.cast.second_requester)
    answer.expect_outcomes((t.one, NOT_SUBSCRIBED))
    await _expect_undisturbed(stream, t.one)


@case("naming-oneself", "10.9.2.8", "cancel_other")
async def naming_oneself(t: Trial) -> None:
    """To name oneself as the subscriber needs no further right."""
    stream = await t.following(t.one)
    (await t.cancel(stream, subscriber=t.cast.requester)).expect_outcomes((t.one, OK))


@case("of-another", "10.9.2.8", "cancel_other")
async def of_another(t: Trial) -> None:
    """An authorized user ends another's subscription, and the answer names the subscriber."""
    stream = await t.following(t.one)
    answer = await t.cancel(stream, by=t.cast.supervisor, subscriber=t.cast.requester)
    answer.expect_outcomes((t.one, OK))
    expect_equal("subscriber", t.cast.requester, answer.messages[0].subscriber)
    await stream.becomes(t.one, CANCELLED)


@case("of-another-needs-the-right", "10.9.2.8", "cancel_other", "cast.second_requester")
async def of_another_needs_the_right(t: Trial) -> None:
    """The right to subscribe is not the right to cancel another's subscription."""
    stream = await t.following(t.one)
    answer = await t.cancel(stream, by=t.cast.second_requester, subscriber=t.cast.requester)
    answer.expect_outcomes((t.one, "RESULT_DENIED"))
    await _expect_undisturbed(stream, t.one)
