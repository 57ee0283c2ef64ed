"""A subscription as a lease: outliving its stream, lapsing, attaching again and replay."""

import asyncio
import time
from typing import Any

from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK
from mcgw.conformance.trial import LIFETIME, Trial, new_id
from mcgw.model.flows import SUBSCRIBE
from mcgw.model.times import duration

case = Suite("lease", "leases")

#: A lease that a case can outwait, in seconds.
_BRIEF = 1.0


def _token(stream: Exchange) -> bytes:
    return next((m.resume_token for m in reversed(stream.messages) if m.resume_token), b"")


async def leave(stream: Exchange) -> None:
    """Close the stream once there is something to come back with."""
    with preparing():
        await stream.until("a resume token", lambda: _token(stream))
    await stream.close()


def resume(t: Trial, stream: Exchange, *users: str, **fields: Any) -> Exchange:
    same = {
        "subscription_id": stream.request.subscription_id,
        "lease_duration": stream.request.lease_duration,
        "resume_token": _token(stream),
    }
    return t.subscribe(*(users or stream.request.targets.users), **same | fields)


async def _expect_lapse(t: Trial, stream: Exchange) -> None:
    """Looking renews the lease, so each wait is twice the last."""
    wait = 2 * _BRIEF
    while True:
        await asyncio.sleep(wait)
        again = resume(t, stream)
        await again.settled(t.one, OK, "RESULT_EXPIRED")
        if again.result(t.one) != OK:
            await again.ended("OK")
            return
        wanted = f"RESULT_EXPIRED for a lease of {_BRIEF:g} s"
        expect(2 * wait <= t.config.patience, wanted, f"RESULT_OK after {wait:g} s with no stream")
        await again.close()
        wait *= 2


@case("lapses-after-close", EXTENSION)
async def lapses_after_close(t: Trial) -> None:
    """Closing the call reaches the owner: the lease runs out, and a token makes no new one."""
    stream = await t.following(t.one, lease_duration=duration(_BRIEF))
    await leave(stream)
    await _expect_lapse(t, stream)


@case("lapses-after-deadline", EXTENSION)
async def lapses_after_deadline(t: Trial) -> None:
    """The call's deadline reaches the owner, and the lease runs out after it."""
    deadline = 1.0
    while True:  # until the deadline is long enough for this endpoint to answer
        request = t.request(SUBSCRIBE, t.one, lease_duration=duration(_BRIEF))
        stream = await t.send(request, deadline=deadline).ended(extra=deadline)
        if _token(stream) and stream.result(t.one) == OK:
            break
        with preparing():
            expect(deadline < t.config.patience / 2, "RESULT_OK and a resume token", stream)
        deadline *= 2
    await _expect_lapse(t, stream)


@case("lives-while-attached", EXTENSION)
async def lives_while_attached(t: Trial) -> None:
    """The lease's duration does not run while a stream is attached."""
    stream = await t.following(t.one, lease_duration=duration(_BRIEF))
    await asyncio.sleep(2 * _BRIEF)
    await stream.more(t.one)
    await stream.settled(t.one, OK)


@case("expire-time", EXTENSION)
async def expire_time(t: Trial) -> None:
    """A message says when the lease would lapse: no later than was asked for."""
    began, stream = time.time(), await t.following(t.one)

    def given() -> list[Any]:
        return [each.expire_time for each in stream.messages if each.HasField("expire_time")]

    await stream.until("an expire_time", given)
    checks.expect_time("expire_time", given()[0], began, time.time() + LIFETIME)


@case("outlives-its-stream", EXTENSION)
async def outlives_its_stream(t: Trial) -> None:
    """Closing the stream does not cancel: ID and token attach to the lease again."""
    stream = await t.following(t.one)
    await leave(stream)
    await asyncio.sleep(0.5)  # for the close to arrive first
    again = resume(t, stream)
    await again.settled(t.one, OK)
    expect_equal("ID", stream.request.subscription_id, again.messages[0].subscription_id)
    await again.more(t.one)


@case("replay-or-gap", EXTENSION)
async def replay_or_gap(t: Trial) -> None:
    """What was missed with no stream is replayed, or else a gap says that it is missing."""
    witness, stream = await t.following(t.one), await t.following(t.one)
    with preparing():
        await stream.more(t.one)
        await leave(stream)
        left = max(checks.times(stream.live()))

        def missed() -> set[int]:
            return {at for at in checks.times(witness.live()) if at > left}

        await witness.until("three reports meanwhile", lambda: len(missed()) >= 3)
        wanted, again = missed(), resume(t, stream)
        await again.settled(t.one, OK)
        await again.until(
            "newer reports", lambda: max([0, *checks.times(again.live())]) > max(wanted)
        )
    lost = wanted - set(checks.times(again.reports()))
    told = any(gap.user == t.one for message in again.messages for gap in message.gaps)
    expect(told or not lost, "the missed reports, or a gap", f"{len(lost)} missing, and no gap")


@case("cancel-while-away", "10.9.3.7")
async def cancel_while_away(t: Trial) -> None:
    """A lease with no stream can be cancelled, and attaching then shows that it was."""
    stream = await t.following(t.one, t.two)
    await leave(stream)
    (await t.cancel(stream, t.one)).expect_outcomes((t.one, OK))
    again = resume(t, stream)
    await again.settled(t.one, "RESULT_CANCELLED")
    await checks.flowing(again, t.two)
    again.expect_no_reports(t.one)


@case("attaching-adds-no-target", EXTENSION)
async def attaching_adds_no_target(t: Trial) -> None:
    """A target that the lease does not hold gets RESULT_NOT_SUBSCRIBED."""
    stream = await t.following(t.one)
    await leave(stream)
    again = resume(t, stream, t.one, t.two)
    await again.settled(t.two, "RESULT_NOT_SUBSCRIBED")
    await checks.flowing(again, t.one)
    again.expect_no_reports(t.two)


@case("token-makes-no-lease", EXTENSION)
async def token_makes_no_lease(t: Trial) -> None:
    """A token with an ID that never was a lease subscribes to nothing."""
    stream = await t.following(t.one)
    await leave(stream)
    again = resume(t, stream, subscription_id=new_id())
    await again.answered()
    if again.code != "INVALID_ARGUMENT":  # a server may tie its tokens to their lease
        await again.settled(t.one, "RESULT_EXPIRED")


@case("token-of-another", EXTENSION, "replay", "cast.second_requester")
async def token_of_another(t: Trial) -> None:
    """A token is INVALID_ARGUMENT in the hands of another requester."""
    stream = await t.following(t.one)
    await leave(stream)
    again = resume(t, stream, by=t.cast.second_requester)
    await again.answered()
    expect(again.code == "INVALID_ARGUMENT", "status INVALID_ARGUMENT", again)


@case("id-is-the-requesters", EXTENSION, "cast.second_requester")
async def id_is_the_requesters(t: Trial) -> None:
    """Two requesters may use one subscription ID, and each has a lease of their own."""
    stream = await t.following(t.one)
    same = stream.request.subscription_id
    other = t.subscribe(t.two, by=t.cast.second_requester, subscription_id=same)
    await other.settled(t.two, OK)
    await checks.flowing(stream, t.one)
    other.expect_no_reports(t.one)


async def _expect_replay(t: Trial, *, with_token: bool) -> None:
    """A second subscription, which stays, shows what there was to deliver."""
    witness, stream = await t.following(t.one), await t.following(t.one)
    with preparing():
        await stream.until("two reports", lambda: len(set(checks.times(stream.live()))) >= 2)
        await leave(stream)
        await witness.more(t.one, 3)
    # Only what the last token covers counts as delivered.
    last = max(index for index, each in enumerate(stream.messages) if each.resume_token)
    had = stream.live()[: len(stream.live()) - len(stream.live(since=last + 1))]
    again = resume(t, stream) if with_token else resume(t, stream, resume_token=b"")
    with preparing():
        await again.settled(t.one, OK)
        start = checks.times(stream.live())[0]
        end = checks.times(await witness.more(t.one))[-1]
    await again.until("newer reports", lambda: max([0, *checks.times(again.live())]) > end)
    await witness.until("newer reports", lambda: max(checks.times(witness.live())) > end)
    wanted, got = (
        [round((at - start) / 1e9, 3) for at in checks.times(reports) if start < at <= end]
        for reports in (witness.live(), [*(had if with_token else []), *again.live()])
    )
    expect_equal("each report once, by seconds from the first", wanted, got)


@case("replay-is-exact", EXTENSION, "replay")
async def replay_is_exact(t: Trial) -> None:
    """Resuming with a token neither loses nor repeats a report."""
    await _expect_replay(t, with_token=True)


@case("replay-from-the-start", EXTENSION, "replay")
async def replay_from_the_start(t: Trial) -> None:
    """Attaching with no token replays from the lease's start."""
    await _expect_replay(t, with_token=False)
