"""What must not be given away, and what never crosses a border."""

from typing import Any

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import Exchange, spell
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK, SPARE, periodic
from mcgw.conformance.trial import Trial, new_id
from mcgw.model import flows
from mcgw.model.flows import Flow

case = Suite("policy")

DENIED = "RESULT_DENIED"


async def _refusal(t: Trial, flow: Flow, user: str, **fields: Any) -> Exchange:
    """The user gets RESULT_DENIED and no position, and the call ends."""
    answer = t.start(flow, user, **fields)
    await answer.answered()
    # A requester who may do nothing at all may be refused as a whole.
    if not ("by" in fields and answer.code == "PERMISSION_DENIED"):
        await answer.settled(user, DENIED)
        await answer.ended("OK")
    answer.expect_no_reports()
    return answer


def _add_refusals(name: str, clause: str, flow: Flow, *needs: str, **fields: Any) -> None:
    lane = SPARE if flow is flows.CONFIGURE_TEMPORARILY else ""

    @case(f"forbidden-user/{name}", clause, "cast.forbidden", *needs, lane=lane)
    async def forbidden_user(t: Trial) -> None:
        """A user whom the policy withholds gets RESULT_DENIED, and no position."""
        await _refusal(t, flow, t.cast.forbidden, **fields)

    @case(f"forbidden-requester/{name}", clause, "cast.forbidden_requester", *needs, lane=lane)
    async def forbidden_requester(t: Trial) -> None:
        """A requester with no rights is refused, and gets no position."""
        user = t.cast.spare if lane else t.one
        await _refusal(t, flow, user, by=t.cast.forbidden_requester, **fields)

    @case(f"forbidden-looks-unknown/{name}", EXTENSION, "border", "cast.forbidden", *needs)
    async def forbidden_looks_unknown(t: Trial) -> None:
        """A partner cannot tell a forbidden user from one who does not exist."""
        shapes = []
        for user in (t.cast.forbidden, t.cast.unknown):
            answer = await t.start(flow, user, **fields).ended()
            outcomes = [each for each in answer.outcomes if each.result != v1.RESULT_PENDING]
            given = {field.name for each in answer.messages for field, _ in each.ListFields()}
            shapes.append((answer.code, spell(outcomes).replace(user, "the user"), sorted(given)))
        expect_equal("the same status, outcome and fields for both", *shapes)


_add_refusals("request", "10.9.3.2", flows.REQUEST_LOCATION)
_add_refusals("subscribe", "10.9.3.5", flows.SUBSCRIBE)
_add_refusals("history", "10.9.3.9", flows.REQUEST_HISTORY, "history", filter={"max_reports": 1})
_add_refusals("history-status", "10.9.3.9", flows.GET_HISTORY_STATUS, "history")
_add_refusals(
    "configure", "10.9.2.17", flows.CONFIGURE_TEMPORARILY, "configure", configuration=periodic(1)
)


@case("forbidden-among-others", "10.9.2.6", "cast.forbidden")
async def forbidden_among_others(t: Trial) -> None:
    """A forbidden user does not slip through beside a permitted one."""
    stream = t.subscribe(t.one, t.cast.forbidden)
    await stream.settled(t.cast.forbidden, DENIED)
    await checks.flowing(stream, t.one)
    stream.expect_no_reports(t.cast.forbidden)


@case("forbidden-respelt", EXTENSION, "cast.forbidden")
async def forbidden_respelt(t: Trial) -> None:
    """The policy applies to every spelling of an ID."""
    answer = await t.locate(checks.respelt(t.cast.forbidden))
    answer.expect_no_reports()
    answer.expect_outcomes((t.cast.forbidden, DENIED))


@case("forbidden-member", EXTENSION, "border", "groups", "cast.forbidden")
async def forbidden_member(t: Trial) -> None:
    """A group does not show a partner that a forbidden user belongs to it."""
    assert t.cast.group
    answer = await t.locate(targets={"groups": [t.cast.group.id]})
    named = t.cast.forbidden.encode() in answer.received
    expect(not named, f"no mention of {t.cast.forbidden}", answer)


@case("unknown-domain", EXTENSION)
async def unknown_domain(t: Trial) -> None:
    """A user of a domain that nobody serves gets an outcome."""
    nobody = "sip:nobody@conformance.invalid"
    answer = await t.locate(nobody, t.one)
    await answer.settled(nobody, *sorted({DENIED, t.no_such_user}))
    await answer.settled(t.one, OK)


@case("system-is-not-believed", EXTENSION)
async def system_is_not_believed(t: Trial) -> None:
    """What a caller writes in requester.system changes nothing, and does not come back."""
    stream = await t.following(t.one)
    claim = v1.Requester(user=t.cast.requester, system=new_id())
    answer = await t.cancel(stream, requester=claim)
    answer.expect_outcomes((t.one, OK))
    checks.expect_requester(answer)


@case("no-secrets", EXTENSION, "secrets")
async def no_secrets(t: Trial) -> None:
    """No text from `secrets` is in a report, a token or an error. Every case checks this too."""
    with preparing():
        await t.locate(t.one, t.two, t.cast.unknown)
        await (await t.following(t.one, t.two)).more(t.one)
        await t.start(flows.REQUEST_LOCATION, f"{t.one};lr").ended()
    t.expect_secrets_kept()


@case("inside-fields-stay", EXTENSION, "border")
async def inside_fields_stay(t: Trial) -> None:
    """Service IDs and trigger IDs do not cross the border."""
    stream = await t.following(t.one)
    await stream.more(t.one, 2)
    for report in [*stream.reports(), *(await t.locate(t.one)).reports()]:
        got = [name for name in ("service_ids", "trigger_ids") if getattr(report, name)]
        expect_equal("fields that stay within the system", [], got)


@case("trigger-stays-inside", "10.9.2.4", "border")
async def trigger_stays_inside(t: Trial) -> None:
    """A border answers TriggerReporting with UNIMPLEMENTED."""
    await t.start(flows.TRIGGER_REPORTING, t.one, immediate=True).ended("UNIMPLEMENTED")


@case("restrict-stays-inside", "10.9.2.19", "border")
async def restrict_stays_inside(t: Trial) -> None:
    """A border answers RestrictDissemination with UNIMPLEMENTED."""
    # This lifts a restriction that nobody has, so it is harmless if it does get through.
    request = t.request(flows.RESTRICT_DISSEMINATION, restrict=False)
    request.users.append(t.cast.unknown)
    await t.send(request).ended("UNIMPLEMENTED")
