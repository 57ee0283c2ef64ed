"""The harness passes correct servers, and catches each faulty one with the case meant for it."""

import asyncio
from contextlib import aclosing

import pytest

from mcgw import v1
from mcgw.conformance.suites import CASES
from mcgw.model import flows
from mcgw.transport import process
from tests.conformance.faulty import FAULTS
from tests.conformance.reference import FEATURES, Border, Lms, faults_in, try_server
from tests.support.processes import eventually


async def try_fault(keys, fault):
    """A silent fault takes all the patience there is, so it gets little, unless that was too
    little for this machine to reach the fault."""
    for patience in ("3s", "12s", "40s") if fault.silent else ("40s",):
        tried = await try_server(keys, fault.server(), fault.case, patience=patience)
        if fault.wanted in tried.run.verdicts[0].wanted and tried.run.counts["failed"]:
            break
    return tried


@pytest.fixture(scope="module")
def tried(keys):
    """All at once, since they mostly wait."""

    async def try_all():
        tries = {server: try_server(keys, server(), patience="40s") for server in (Border, Lms)}
        tries |= {name: try_fault(keys, fault) for name, fault in FAULTS.items()}
        return dict(zip(tries, await asyncio.gather(*tries.values()), strict=True))

    return process.run(try_all())


@pytest.mark.parametrize("server", [Border, Lms])
def test_a_correct_server_passes_and_is_left_as_it_was(tried, server):
    assert faults_in(tried[server].run) == []
    assert tried[server].run.ok
    assert tried[server].changes == []


def test_every_case_passes_against_one_of_the_correct_servers(tried):
    verdicts = [*tried[Border].run.verdicts, *tried[Lms].run.verdicts]
    passed = {each.case.name for each in verdicts if each.status == "passed"}
    assert passed == {case.name for case in CASES}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_server_is_caught(tried, name):
    (verdict,) = tried[name].run.verdicts
    assert (verdict.case.name, verdict.status) == (FAULTS[name].case, "failed"), verdict
    assert FAULTS[name].wanted in verdict.wanted
    assert verdict.got
    assert not tried[name].run.ok


def test_a_case_that_fails_still_undoes_its_changes(tried):
    assert tried["never_restores_a_configuration"].changes == []
    assert tried["NotifiesDespiteARestriction"].changes == []


async def test_an_interrupted_run_undoes_its_changes(keys):
    server, stop = Lms(), asyncio.Event()
    globs = ("restrict/subscriber-is-notified", "subscribe/interval-is-kept")
    trying = asyncio.create_task(try_server(keys, server, *globs, stop=stop))
    await eventually(lambda: any(server.withheld.values()))
    stop.set()
    tried = await trying
    assert tried.changes == []
    assert [each.case.name for each in tried.run.verdicts] == list(globs)
    assert "an interruption" in [each.got for each in tried.run.verdicts]
    assert not tried.run.ok


async def test_what_cannot_be_undone_is_reported_and_fails_the_run(keys):
    class CannotCancel(Border):
        async def CancelSubscription(self, request):
            raise OSError
            yield

    run = (await try_server(keys, CannotCancel(), "subscribe/id-is-kept")).run
    assert run.counts["passed"] == 1
    (left,) = run.left_behind
    assert left.startswith("subscribe/id-is-kept: undoing it with CancelSubscription")
    assert not run.ok


async def test_a_restriction_that_the_user_had_is_left_alone(keys):
    server = Lms()
    theirs = server.withheld[server.users.id("spare")] = {"sip:somebody@police.example"}
    run = (await try_server(keys, server, "restrict/everyone")).run
    assert run.counts["could_not_run"] == 1
    assert theirs == {"sip:somebody@police.example"}


async def test_a_failed_preparation_is_no_verdict_on_the_case(keys):
    cast = {"requester": "sip:forbidden@police.example", "unknown": "sip:x@partner.example"}
    cast["moving"] = [Border().users.id(f"moving-{n}") for n in (1, 2)]
    run = (await try_server(keys, Border(), "cancel/twice", cast=cast, features=[])).run
    assert (run.counts["could_not_run"], run.counts["failed"], run.ok) == (1, 0, False)
    assert "RESULT_DENIED" in run.verdicts[0].got


async def test_a_border_whose_lms_is_down_gets_no_verdict(keys):
    class CutOff(Border):
        async def serve(self, flow, request):
            yield flows.answer(flow, flows.targets_of(request), v1.RESULT_UNAVAILABLE)

    run = (await try_server(keys, CutOff(), "request/one-user", "cancel/twice")).run
    assert (run.counts["could_not_run"], run.left_behind) == (2, [])
    assert {each.wanted for each in run.verdicts} == {"an endpoint that can reach its LMS"}


async def test_a_server_that_cannot_replay_passes_by_saying_so(keys):
    class OwnsUp(FAULTS["SaysNothingOfWhatWasMissed"].server):
        async def Subscribe(self, request):
            gap = v1.Gap(user=request.targets.users[0], reason=v1.GAP_REASON_REPLAY_WINDOW)
            async with aclosing(super().Subscribe(request)) as responses:
                async for response in responses:
                    if request.resume_token and response.subscription_id:
                        response.gaps.append(gap)
                    yield response

    assert (await try_server(keys, OwnsUp(), "lease/replay-or-gap")).run.counts["passed"] == 1


async def test_a_server_that_sends_no_radio_states_passes_by_not_claiming_them(keys):
    class Stateless(Border):
        def states(self, users, alarmed):
            return []

    features = [each for each in FEATURES if each != "radio_states"]
    globs = ("radio/*", "subscribe/emergency-*")
    run = (await try_server(keys, Stateless(), *globs, features=features)).run
    assert (run.ok, run.counts["passed"], faults_in(run)) == (True, 1, [])
