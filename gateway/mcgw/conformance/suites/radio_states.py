"""RadioState: emergencies, with or without a position. A server may send none, and claim none."""

from itertools import pairwise

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange
from mcgw.conformance.suites import checks
from mcgw.conformance.trial import Trial
from mcgw.model.times import duration

case = Suite("radio", "radio_states")

#: Never up while a case runs, so that a state which waited for it would not come.
_AN_HOUR = duration(3600)
#: The alerting user raises an emergency and ends it within this many seconds.
_CYCLE = 5.0


async def _standing(stream: Exchange, user: str) -> v1.RadioState:
    await stream.until(f"a radio state of {user}", lambda: stream.states(user))
    state = stream.states(user)[0]
    expect_equal("emergency and withheld", (True, False), (state.emergency, state.withheld))
    return state


async def _whole_emergency(t: Trial) -> tuple[Exchange, v1.RadioState]:
    """Follow the alerting user through a start and then an end. Returns the end too."""
    stream = await t.following(t.cast.alerting, interval=_AN_HOUR)

    def ends() -> list[v1.RadioState]:
        states = stream.states(t.cast.alerting)
        return [now for before, now in pairwise(states) if before.emergency and not now.emergency]

    await stream.until("a state with `emergency`, and then one without", ends, 2 * _CYCLE)
    return stream, ends()[0]


@case("standing-emergency", EXTENSION, "cast.emergency")
async def standing_emergency(t: Trial) -> None:
    """A subscription begins with the state of a radio in an emergency, even with updates_only."""
    stream = await t.following(t.cast.emergency, interval=_AN_HOUR, updates_only=True)
    await _standing(stream, t.cast.emergency)


@case("in-a-request", EXTENSION, "cast.emergency")
async def in_a_request(t: Trial) -> None:
    """An answer has the state of a radio in an emergency, no later than its user's outcome."""
    user = t.cast.emergency
    answer = await t.locate(user)
    in_time = answer.messages[: answer.index_of(user, checks.OK) + 1]
    got = [state.emergency for each in in_time for state in each.radios if state.user == user]
    expect(any(got), "a state with `emergency` by the time of the outcome", f"{len(got)} state(s)")


@case("alert-with-no-fix", EXTENSION, "cast.alerting")
async def alert_with_no_fix(t: Trial) -> None:
    """An alert with no position is told when it is raised, whatever the interval."""
    user = t.cast.alerting
    stream = await t.following(user, interval=_AN_HOUR)

    def raised() -> bool:
        # The first state may be that of an emergency which stood at the start.
        return any(state.emergency for state in stream.states(user)[1:])

    await stream.until("a change to a state with `emergency`", raised, 2 * _CYCLE)


@case("end-is-told", EXTENSION, "cast.alerting")
async def end_is_told(t: Trial) -> None:
    """The end of an emergency is a state with emergency_ended, and the user stays subscribed."""
    stream, end = await _whole_emergency(t)
    expect_equal("emergency_ended and withheld", (True, False), (end.emergency_ended, end.withheld))
    await stream.settled(t.cast.alerting, checks.OK)


@case("no-report-without-location", EXTENSION, "cast.alerting")
async def no_report_without_location(t: Trial) -> None:
    """An alert with no position never comes as a report with no location."""
    with preparing():
        stream, _ = await _whole_emergency(t)
    empty = [each for each in stream.reports() if not each.locations]
    expect(not empty, "a location in each report", f"{len(empty)} with none")


@case("once-in-a-message", EXTENSION, "cast.alerting")
async def once_in_a_message(t: Trial) -> None:
    """A message holds at most one state for a radio."""
    with preparing():
        stream, _ = await _whole_emergency(t)
    for message in stream.messages:
        radios = [(each.user, each.ue_label) for each in message.radios]
        expect_equal("states in a message", len(set(radios)), len(radios))


@case("none-for-hidden-users", EXTENSION, "cast.emergency", "cast.forbidden")
async def none_for_hidden_users(t: Trial) -> None:
    """No state comes for a user who is forbidden, or who was not asked for."""
    stream = t.subscribe(t.one, t.cast.forbidden)
    with preparing():
        await stream.settled(t.one, checks.OK)
        await checks.flowing(stream, t.one)
    answer = await t.locate(t.one, t.cast.forbidden)
    others = {state.user for state in (*stream.states(), *answer.states())} - {t.one}
    expect(not others, f"no radio state but those of {t.one}", ", ".join(sorted(others)))


@case("none-for-forbidden-requester", EXTENSION, "cast.emergency", "cast.forbidden_requester")
async def none_for_forbidden_requester(t: Trial) -> None:
    """A requester who is denied is not told of an emergency."""
    by = t.cast.forbidden_requester
    stream = await t.subscribe(t.cast.emergency, by=by).ended()
    answer = await t.locate(t.cast.emergency, by=by)
    count = len(stream.states()) + len(answer.states())
    expect(not count, "no radio state", count)


@case("no-position-inside", EXTENSION, "cast.emergency")
async def no_position_inside(t: Trial) -> None:
    """What an LMS adds to a state for its own gateway reaches nobody else, even if they ask."""
    stream = await t.following(t.cast.emergency, gateway_options=v1.GatewayOptions())
    with preparing():
        state = await _standing(stream, t.cast.emergency)
    got = [name for name in ("last_location", "confirm_time") if state.HasField(name)]
    expect(not got, "neither last_location nor confirm_time", " and ".join(got))
