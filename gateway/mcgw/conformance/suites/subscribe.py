"""Subscribe for users who are named directly."""

import re

from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK
from mcgw.conformance.trial import Trial
from mcgw.model.flows import has_news
from mcgw.model.times import duration, seconds

case = Suite("subscribe")

#: Well over the moving users' period, and no multiple of it.
_INTERVAL = 2.5
#: Never up while a case runs.
_AN_HOUR = duration(3600)


def _arrivals(stream: Exchange, user: str) -> list[tuple[float, float]]:
    """For each new report: when it came, on our monotonic clock, and when it was measured."""
    return [
        (stream.began + at, checks.times([report])[0] / 1e9)
        for at, message in zip(stream.arrivals, stream.messages, strict=True)
        for report in message.reports
        if report.user == user and not report.last_known
    ]


@case("interval-is-kept", "10.9.2.5")
async def interval_is_kept(t: Trial) -> None:
    """Notifications come no more often than the interval."""
    stream = await t.following(t.one, interval=duration(_INTERVAL))
    await stream.until("three reports", lambda: len(stream.live()) >= 3, 3 * _INTERVAL)
    # Counted from before the call, so that delay can only help the server. The tenth that is
    # allowed is for timers that fire early.
    for number, (at, _) in enumerate(_arrivals(stream, t.one)):
        earliest, got = 0.9 * number * _INTERVAL, at - stream.began
        wanted = f"report {number + 1} no sooner than {earliest:.1f} s after subscribing"
        expect(got >= earliest, wanted, f"{got:.1f} s")


@case("interval-sends-newest", "10.9.2.5")
async def interval_sends_newest(t: Trial) -> None:
    """When the interval is up, the newest report is sent and not one that has waited."""
    every = await t.following(t.one)
    paced = await t.following(t.one, interval=duration(_INTERVAL))

    def one_was_newest() -> bool:
        # Once is enough, and half a second is allowed: the two streams race each other.
        seen = _arrivals(every, t.one)
        return any(
            all(other <= measured + 0.5 for then, other in seen if then <= at)
            for at, measured in _arrivals(paced, t.one)[1:]
        )

    wanted = "a report as new as those of a subscription with no interval"
    await paced.until(wanted, one_was_newest, 2 * _INTERVAL)


@case("interval-first-at-once", "10.9.2.5")
async def interval_first_at_once(t: Trial) -> None:
    """The first report of each user does not wait for the interval."""
    stream = await t.following(t.one, t.two, interval=_AN_HOUR)
    await stream.until("a report of each user", lambda: all(map(stream.reports, t.cast.moving)))


@case("emergency-ignores-interval", "10.9.2.5", "cast.emergency")
async def emergency_ignores_interval(t: Trial) -> None:
    """Emergency reports come at once, whatever the interval."""
    stream = await t.following(t.cast.emergency, interval=_AN_HOUR)
    reports = await stream.more(t.cast.emergency, 3)
    expect(all(each.emergency for each in reports), "emergency on each report", "one without")


@case("heartbeat", EXTENSION)
async def heartbeat(t: Trial) -> None:
    """An idle stream has messages as often as the server promises, if it does."""
    stream = await t.following(t.one, interval=_AN_HOUR)
    promise = seconds(stream.messages[0].heartbeat_interval)
    if not promise:
        await stream.until("a first report", stream.reports)
        return

    def beat_in_time() -> bool:
        # A client gives up after twice the promise. Once is enough, since we may stall too.
        beats = zip(stream.messages[1:], stream.arrivals, stream.arrivals[1:], strict=False)
        return any(
            not has_news(message) and at - before <= 2 * promise for message, before, at in beats
        )

    await stream.until(f"a heartbeat within {promise:g} s of a message", beat_in_time, promise)


@case("notifications", "10.9.2.7")
async def notifications(t: Trial) -> None:
    """Valid notifications keep coming for each user."""
    stream = await t.following(t.one, t.two)
    await stream.until(
        "three reports of each user", lambda: all(len(stream.live(u)) >= 3 for u in t.cast.moving)
    )
    checks.expect_valid(stream.reports())


@case("only-the-targets", "10.9.2.7")
async def only_the_targets(t: Trial) -> None:
    """No other user's report comes."""
    stream = await t.following(t.one)
    await checks.flowing(stream, t.one)
    expect_equal("reporting users", [t.one], sorted({each.user for each in stream.reports()}))


@case("order", EXTENSION)
async def order(t: Trial) -> None:
    """A user's reports keep their order."""
    stream = await t.following(t.one)
    await stream.more(t.one, 4)
    measured = checks.times(stream.reports())
    got = [round((each - measured[0]) / 1e9, 3) for each in measured]
    expect_equal("seconds from the first report", sorted(got), got)


@case("two-at-once", "10.9.3.5")
async def two_at_once(t: Trial) -> None:
    """Two subscriptions to one user both get each report."""
    first, second = await t.following(t.one), await t.following(t.one)
    wanted = set(checks.times(await second.more(t.one, 2)))
    same = "the reports of a second subscription, each with the same measure_time"
    await first.until(same, lambda: wanted <= set(checks.times(first.reports())))


@case("status-of-each-target", "10.9.2.6")
async def status_of_each_target(t: Trial) -> None:
    """The first message has a status for every target, and one that fails spoils no other."""
    stream = t.subscribe(t.one, t.cast.unknown, t.two)
    got = sorted(each.target for each in (await stream.first()).outcomes)
    expect_equal("targets in the first message", sorted([*t.cast.moving, t.cast.unknown]), got)
    for target, result in ((t.one, OK), (t.two, OK), (t.cast.unknown, t.no_such_user)):
        await stream.settled(target, result)
    await stream.more(t.one)


@case("ends-with-no-target", "10.9.2.6")
async def ends_with_no_target(t: Trial) -> None:
    """If no target can be subscribed, the stream says so and ends with status OK."""
    stream = await t.subscribe(t.cast.unknown).ended("OK")
    await stream.settled(t.cast.unknown, t.no_such_user)


@case("requester-echoed", "10.9.2.6")
async def requester_echoed(t: Trial) -> None:
    """The first message names the requester."""
    checks.expect_requester(await t.following(t.one))


@case("by-server", "10.9.2.5", "server_requester")
async def by_server(t: Trial) -> None:
    """An MC service server may subscribe with no requesting user."""
    stream = t.subscribe(t.one, by="")
    await stream.settled(t.one, OK)
    await stream.more(t.one)


@case("id-is-kept", EXTENSION)
async def id_is_kept(t: Trial) -> None:
    """The first message has the subscription ID that the caller chose."""
    stream = await t.following(t.one)
    expect_equal("ID", stream.request.subscription_id, stream.messages[0].subscription_id)


@case("id-is-chosen", EXTENSION)
async def id_is_chosen(t: Trial) -> None:
    """With no ID given, the server chooses a new one each time."""
    streams = [await t.following(t.one, subscription_id="") for _ in range(2)]
    ids = [stream.messages[0].subscription_id for stream in streams]
    well_formed = all(re.fullmatch("[A-Za-z0-9_-]{1,64}", each) for each in ids)
    expect(well_formed and ids[0] != ids[1], "two IDs of 1 to 64 letters, digits, - or _", ids)


@case("canonical-id", EXTENSION)
async def canonical_id(t: Trial) -> None:
    """Two spellings of an ID are one target, answered in the canonical form."""
    stream = t.subscribe(checks.respelt(t.one), t.one)
    got = [each.target for each in (await stream.first()).outcomes]
    expect_equal("targets in the first message", [t.one], got)
    await stream.more(t.one)


@case("offline-user", "10.9.2.6", "cast.offline")
async def offline_user(t: Trial) -> None:
    """A user whose radio is off can be subscribed to."""
    await t.subscribe(t.cast.offline).settled(t.cast.offline, OK)


@case("begins-with-last-known", EXTENSION, "last_known")
async def begins_with_last_known(t: Trial) -> None:
    """The first report is the stored position, marked as such."""
    with preparing():
        await (await t.following(t.one)).more(t.one)
    stream = await t.following(t.one)
    await stream.until("a report", stream.reports)
    expect_equal("last_known of the first report", True, stream.reports()[0].last_known)


@case("updates-only", EXTENSION, "last_known")
async def updates_only(t: Trial) -> None:
    """With updates_only no stored position comes."""
    with preparing():
        await (await t.following(t.one)).more(t.one)
    stream = await t.following(t.one, updates_only=True)
    await stream.until("a report", stream.reports)
    expect_equal("last_known of the first report", False, stream.reports()[0].last_known)
