"""RequestLocation for users who are named directly."""

import time

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal, preparing
from mcgw.conformance.exchange import name_of
from mcgw.conformance.suites import checks
from mcgw.conformance.suites.checks import OK
from mcgw.conformance.trial import Trial
from mcgw.model.flows import REQUEST_LOCATION
from mcgw.model.ids import domain_of

case = Suite("request")


@case("one-user", "10.9.2.3")
async def one_user(t: Trial) -> None:
    """One user gets a report and RESULT_OK, and the stream ends."""
    answer = await t.locate(t.one)
    answer.expect_outcomes((t.one, OK))
    expect_equal("reporting users", [t.one], [each.user for each in answer.reports()])


@case("several-users", "10.9.2.3")
async def several_users(t: Trial) -> None:
    """Each user of the list gets a report and an outcome."""
    answer = await t.locate(t.one, t.two)
    answer.expect_outcomes((t.one, OK), (t.two, OK))
    expect_equal("reporting users", sorted(t.cast.moving), sorted(r.user for r in answer.reports()))


@case("report-is-valid", "10.9.2.2")
async def report_is_valid(t: Trial) -> None:
    """A report has its mandatory elements, and every value is in range."""
    checks.expect_valid((await t.locate(t.one, t.two)).reports())


@case("report-is-fresh", "10.9.3.2")
async def report_is_fresh(t: Trial) -> None:
    """The radio is asked: the report is newly measured, and has a point."""
    began = time.time()
    reports = (await t.locate(t.one)).live()
    expect(reports and reports[0].locations, "a report without last_known", "none")
    location = reports[0].locations[-1]
    checks.expect_time("measure_time", location.measure_time, began, time.time())
    expect(location.HasField("point"), "a point", "none")


@case("triggering-event", "10.9.2.2")
async def triggering_event(t: Trial) -> None:
    """A report that was asked for names no other event as its cause."""
    reports = (await t.locate(t.one)).live()
    with preparing():
        expect(reports, "a report", "none")
    # The element is optional here (note 3), so a source may leave it out.
    fitting = ("TRIGGER_EVENT_ON_DEMAND", "TRIGGER_EVENT_UNSPECIFIED")
    got = name_of(v1.TriggerEvent, reports[0].trigger)
    expect(got in fitting, " or ".join(fitting), got)


@case("report-before-outcome", EXTENSION)
async def report_before_outcome(t: Trial) -> None:
    """A user's reports come no later than that user's outcome."""
    answer = await t.locate(t.one, t.two)
    for user in t.cast.moving:
        answer.expect_no_reports(user, answer.index_of(user, OK) + 1, "after its outcome")


@case("outcome-kind", EXTENSION)
async def outcome_kind(t: Trial) -> None:
    """The outcome of a named user is of that kind, and has no `via`."""
    outcomes = (await t.locate(t.one)).outcomes
    got = [(name_of(v1.TargetKind, o.kind or v1.TARGET_KIND_USER), o.via) for o in outcomes]
    expect_equal("kind and via", [("TARGET_KIND_USER", "")], got)


@case("requester-echoed", "10.9.2.2")
async def requester_echoed(t: Trial) -> None:
    """Every message names the requester."""
    checks.expect_requester(await t.locate(t.one, t.two, t.cast.unknown))


@case("requester-alias-echoed", "10.9.2.3")
async def requester_alias_echoed(t: Trial) -> None:
    """The requester's functional alias comes back with the answer."""
    alias = f"sip:conformance-alias@{domain_of(t.cast.requester)}"
    requester = v1.Requester(user=t.cast.requester, functional_alias=alias)
    answer = await t.locate(t.one, requester=requester)
    checks.expect_requester(answer)


@case("by-server", "10.9.2.3", "server_requester")
async def by_server(t: Trial) -> None:
    """An MC service server may ask with no requesting user."""
    answer = await t.locate(t.one, by="")
    answer.expect_outcomes((t.one, OK))
    checks.expect_requester(answer)


@case("unknown-user", EXTENSION)
async def unknown_user(t: Trial) -> None:
    """A user who does not exist gets an outcome, and the call does not fail."""
    answer = await t.locate(t.cast.unknown)
    answer.expect_outcomes((t.cast.unknown, t.no_such_user))
    answer.expect_no_reports()


@case("result-for-each-target", EXTENSION)
async def result_for_each_target(t: Trial) -> None:
    """A target that fails does not spoil the others."""
    answer = await t.locate(t.one, t.cast.unknown, t.two)
    answer.expect_outcomes((t.one, OK), (t.cast.unknown, t.no_such_user), (t.two, OK))


@case("many-targets", EXTENSION)
async def many_targets(t: Trial) -> None:
    """Each of a hundred targets gets exactly one outcome."""
    nobodies = [t.cast.unknown.replace("@", f"-{number}@") for number in range(99)]
    answer = await t.locate(*nobodies, t.one)
    got = sorted(each.target for each in answer.outcomes)
    expect(got == sorted([*nobodies, t.one]), "one outcome for each of 100 targets", len(got))
    await answer.settled(t.one, OK)


@case("repeated-id", EXTENSION)
async def repeated_id(t: Trial) -> None:
    """An ID given twice, in whatever spelling, counts once."""
    answer = await t.locate(t.one, t.one, checks.respelt(t.one))
    answer.expect_outcomes((t.one, OK))
    expect_equal("reports", 1, len(answer.reports()))


@case("canonical-id", EXTENSION)
async def canonical_id(t: Trial) -> None:
    """Another spelling of an ID finds the user, and the answer has the canonical one."""
    answer = await t.locate(checks.respelt(t.one))
    answer.expect_outcomes((t.one, OK))
    expect_equal("reporting users", [t.one], [each.user for each in answer.reports()])


@case("name-keeps-case", EXTENSION)
async def name_keeps_case(t: Trial) -> None:
    """A name in another letter case is another user."""
    scheme, _, rest = t.one.partition(":")
    name, _, domain = rest.rpartition("@")
    with preparing():
        expect(name.swapcase() != name and "%" not in name, "a name of plain letters", t.one)
    other = f"{scheme}:{name.swapcase()}@{domain}"
    answer = await t.locate(other)
    await answer.settled(other, "RESULT_DENIED", "RESULT_UNKNOWN_TARGET")
    answer.expect_no_reports()


@case("unknown-field", EXTENSION)
async def unknown_field(t: Trial) -> None:
    """A field from a later version of the contract is ignored."""
    data = t.request(REQUEST_LOCATION, t.one).SerializeToString() + b"\xc0\x3e\x01"  # 1000: 1
    answer = await t.send(data, flow=REQUEST_LOCATION).ended("OK")
    answer.expect_outcomes((t.one, OK))


@case("offline-user", EXTENSION, "cast.offline")
async def offline_user(t: Trial) -> None:
    """With no radio the result is RESULT_UNREACHABLE, and no position passes as fresh."""
    answer = await t.locate(t.cast.offline, t.one)
    answer.expect_outcomes((t.cast.offline, "RESULT_UNREACHABLE"), (t.one, OK))
    expect(not answer.live(t.cast.offline), "last_known on any report", "one without")


@case("no-fix", EXTENSION, "cast.no_fix")
async def no_fix(t: Trial) -> None:
    """A radio with no position gives RESULT_NO_FIX, and no point such as 0,0."""
    answer = await t.locate(t.cast.no_fix)
    answer.expect_outcomes((t.cast.no_fix, "RESULT_NO_FIX"))
    points = [at for each in answer.live() for at in each.locations if at.HasField("point")]
    expect(not points, "no point but a last known one", "a point")


@case("emergency-flag", "10.9.2.2", "cast.emergency")
async def emergency_flag(t: Trial) -> None:
    """The report of a user in an emergency says so, and another's does not."""
    answer = await t.locate(t.cast.emergency, t.one)
    got = {each.user: each.emergency for each in answer.reports()}
    expect_equal("emergency", {t.cast.emergency: True, t.one: False}, got)


@case("last-known", EXTENSION, "last_known")
async def last_known(t: Trial) -> None:
    """With last_known_only the stored position comes, marked as such."""
    with preparing():
        await (await t.following(t.one)).more(t.one)
    answer = await t.locate(t.one, last_known_only=True)
    answer.expect_outcomes((t.one, OK))
    expect_equal("last_known", [True], [each.last_known for each in answer.reports()])


@case("last-known-of-none", EXTENSION, "last_known", "cast.offline")
async def last_known_of_none(t: Trial) -> None:
    """With last_known_only and nothing stored, the result is RESULT_NO_FIX."""
    answer = await t.locate(t.cast.offline, last_known_only=True)
    answer.expect_outcomes((t.cast.offline, "RESULT_NO_FIX"))
    answer.expect_no_reports()
