"""Functional aliases and groups as targets. The same cases serve both."""

from typing import Any

from mcgw import v1
from mcgw.conformance.cases import EXTENSION, Suite, expect, expect_equal
from mcgw.conformance.exchange import Exchange, name_of
from mcgw.conformance.suites.checks import OK, flowing
from mcgw.conformance.suites.leases import leave, resume
from mcgw.conformance.trial import Trial


def _suite(part: str, feature: str, field: str, kind: str) -> Suite:
    """`field` is the list's name in both Targets and Report."""
    case = Suite(part, feature)

    def named(t: Trial) -> tuple[str, list[str], dict[str, Any]]:
        """The ID, its members, and the fields of a request for it."""
        cast = getattr(t.cast, part)
        return cast.id, sorted(set(cast.members)), {"targets": v1.Targets(**{field: [cast.id]})}

    def expect_marked(exchange: Exchange, name: str) -> None:
        expect(exchange.reports(), "a report", exchange)
        for report in exchange.reports():
            got = list(getattr(report, field))
            expect(name in got, f"{name} in the {field} of {report.user}", got)

    @case("request", "10.9.2.3")
    async def request(t: Trial) -> None:
        """Each member that the requester may see gets a report, and nobody else does."""
        name, members, fields = named(t)
        answer = await t.locate(**fields)
        answer.expect_outcomes((name, OK))
        expect_equal("reporting users", members, sorted(each.user for each in answer.reports()))

    @case("report-names-it", "10.9.2.2")
    async def report_names_it(t: Trial) -> None:
        """A report names the alias or group that yielded its user."""
        name, _, fields = named(t)
        expect_marked(await t.locate(**fields), name)

    @case("member-outcomes", EXTENSION)
    async def member_outcomes(t: Trial) -> None:
        """Each member has an outcome with `via`, no later than that of the alias or group."""
        name, members, fields = named(t)
        answer = await t.locate(**fields)
        got = [
            (o.target, o.via, name_of(v1.TargetKind, o.via_kind if o.via else o.kind))
            for o in answer.outcomes
            if o.result == v1.RESULT_OK
        ]
        wanted = [(name, "", kind), *((member, name, kind) for member in members)]
        expect_equal("target, via and kind", sorted(wanted), sorted(got))
        last = max(answer.index_of(member, OK) for member in members)
        expect(last <= answer.index_of(name, OK), "the members' outcomes first", answer)

    @case("with-its-member", "10.9.2.3")
    async def with_its_member(t: Trial) -> None:
        """A member who is also named directly has both outcomes, and one report."""
        name, members, fields = named(t)
        answer = await t.locate(members[0], **fields)
        answer.expect_outcomes((name, OK), (members[0], OK))
        await answer.settled(members[0], OK, via=name)
        expect_equal(f"reports of {members[0]}", 1, len(answer.reports(members[0])))

    @case("is-no-user", EXTENSION)
    async def is_no_user(t: Trial) -> None:
        """The field tells the kind: in the list of users, the ID yields nobody."""
        name, _, _ = named(t)
        answer = await t.locate(name)
        await answer.settled(name, "RESULT_DENIED", "RESULT_UNKNOWN_TARGET")
        answer.expect_no_reports()

    @case("subscribe", "10.9.2.5")
    async def subscribe(t: Trial) -> None:
        """Each member is followed, and the notifications name the alias or group."""
        name, members, fields = named(t)
        stream = t.subscribe(**fields)
        await stream.settled(name, OK)
        for member in members:
            await stream.settled(member, OK, via=name)
            await stream.more(member)
        expect_equal("reporting users", members, sorted({each.user for each in stream.reports()}))
        expect_marked(stream, name)

    async def expect_listed(stream: Exchange, name: str, members: list[str]) -> None:
        def complete() -> list[int]:
            return [
                index
                for index, message in enumerate(stream.messages)
                if any(o.members_complete and o.target == name for o in message.outcomes)
            ]

        await stream.until(f"members_complete for {name}", complete)
        so_far = stream.messages[: complete()[0] + 1]
        got = {o.target for message in so_far for o in message.outcomes if o.via == name}
        expect_equal("the members listed by members_complete", members, sorted(got))

    @case("members-complete", EXTENSION, "members_complete")
    async def members_complete(t: Trial) -> None:
        """A subscription marks the list of members complete, once all have been listed."""
        name, members, fields = named(t)
        await expect_listed(t.subscribe(**fields), name, members)

    @case("members-listed-on-resuming", EXTENSION, "members_complete", "leases")
    async def members_listed_on_resuming(t: Trial) -> None:
        """A resumed subscription lists the members afresh, and marks the list complete."""
        name, members, fields = named(t)
        stream = await t.following(**fields)
        await leave(stream)
        await expect_listed(resume(t, stream, **fields), name, members)

    @case("cancel", "10.9.2.8")
    async def cancel(t: Trial) -> None:
        """Cancelling the alias or group ends the stream."""
        name, _, fields = named(t)
        stream = await t.following(**fields)
        (await t.cancel(stream)).expect_outcomes((name, OK))
        await stream.becomes(name, "RESULT_CANCELLED")
        await stream.ended("OK")

    @case("cancel-spares-named-member", EXTENSION)
    async def cancel_spares_named_member(t: Trial) -> None:
        """A member who is also named directly is still followed after the cancel."""
        name, members, fields = named(t)
        stream = await t.following(members[0], **fields)
        await t.cancel(stream, **fields)
        index = await stream.becomes(name, "RESULT_CANCELLED")
        await flowing(stream, members[0])
        for other in members[1:]:
            stream.expect_no_reports(other, index, "after RESULT_CANCELLED")

    return case


alias_case = _suite("alias", "aliases", "functional_aliases", "TARGET_KIND_FUNCTIONAL_ALIAS")
group_case = _suite("group", "groups", "groups", "TARGET_KIND_GROUP")
