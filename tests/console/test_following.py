"""Keeping the picture current, against a scripted LMS."""

from mcgw import v1
from mcgw.console import units
from mcgw.console.status import Status
from mcgw.model.errors import CallError
from tests.console.rig import ANN, BOB, Tab, report
from tests.support.processes import eventually

PATROL = "sip:patrol@police.example"


async def test_our_users_and_the_partners_are_followed_and_let_go_at_the_end(rig):
    system = rig.system
    system.users += ["sip:zoe@fire.example", "sip:al@fire.example"]
    settings = {"own_units": "sip:a*@fire.example", "partner_units": {"users": PATROL}}
    async with rig.console(requester=BOB, **settings) as link, Tab(link) as tab:
        live = await tab.feed()
        await live.until(lambda: len(live.users) == 3)
        system.publish(report(ANN, 45))
        system.publish(report(PATROL, 46))
        await live.until(lambda: live.radio(ANN) and live.radio(PATROL))
    assert (live.users[ANN]["own"], live.users[PATROL]["own"]) == (True, False)
    assert {each.requester.user: each.targets.users for each in system.subscribed} == {
        "": [ANN, "sip:al@fire.example"],
        BOB: [PATROL],
    }
    assert set(system.cancelled) == {each.subscription_id for each in system.subscribed}


async def test_users_who_come_one_by_one_do_not_each_keep_a_stream(rig, monkeypatch):
    monkeypatch.setattr(units, "MAX_STREAMS", 3)
    system = rig.system
    async with rig.console():
        for number in range(8):
            system.users.append(f"sip:u{number}@fire.example")
            await eventually(lambda: system.users[-1] in system.followed)
            assert set(system.followed) == set(system.users)
        await eventually(lambda: len(system.streams) <= 3)
        assert system.followed == sorted(system.users)


async def test_users_past_the_limit_are_counted(rig, monkeypatch):
    monkeypatch.setattr(units, "MAX_OWN_USERS", 1)
    rig.system.users += [BOB, "sip:zoe@fire.example"]
    async with rig.console() as link, Tab(link) as tab:
        live = await tab.feed()
        await live.until(lambda: live.users)
    assert (list(live.users), live.frame["left_out"]) == ([ANN], 2)


async def test_a_lost_lms_is_said_and_so_is_its_return(rig):
    async with rig.console() as link, Tab(link) as tab:
        live = await tab.feed()
        await live.until(lambda: live.state(ANN) == "ok")
        await rig.listener.stop(0)
        await live.until(lambda: live.state(ANN) == "interrupted" and live.frame["lms_problem"])
        assert (await tab.ask("decisions"))[0] == 502
        await rig.start_system()
        await live.until(lambda: live.state(ANN) == "ok" and not live.frame["lms_problem"])


async def test_an_emergency_is_unknown_once_its_stream_has_failed_for_good(rig):
    async with rig.console() as link, Tab(link) as tab:
        live = await tab.feed()
        await live.until(lambda: live.state(ANN) == "ok")
        rig.system.tell(radios=[v1.RadioState(user=ANN, emergency=True)])
        await live.until(lambda: live.radio(ANN).get("emergency"))
        (stream,) = rig.system.streams
        stream.put_nowait(CallError("PERMISSION_DENIED", "WRONG_ROLE", "this needs an operator"))
        await live.until(lambda: live.radio(ANN).get("unknown") and live.state(ANN) == "ok")
    assert live.radio(ANN)["was_emergency"]


async def test_a_refused_subscription_is_said_and_tried_again(rig):
    rig.system.refusal = CallError("PERMISSION_DENIED", "WRONG_ROLE", "this needs an operator")
    async with rig.console() as link, Tab(link) as tab:
        live = await tab.feed()
        await live.until(lambda: live.frame["lms_problem"] == "this needs an operator")
        rig.system.refusal = None
        await live.until(lambda: live.state(ANN) == "ok" and not live.frame["lms_problem"])


async def test_the_partners_picture_holds_only_what_the_gateway_gives_under_the_present_terms(rig):
    system, engine = rig.system, "sip:engine@fire.example"

    def decide(allowed):
        verdicts = [v1.Verdict(internal_id=ANN, external_id=engine, allowed=allowed)]
        system.view.put_nowait(v1.ViewAsPartnerResponse(explanation={"verdicts": verdicts}))

    async with rig.console() as link, Tab(link) as tab:
        view = await tab.feed("view", partner="rail", requester="SIP:control@Rail.example")
        view.reply = engine
        decide(True)
        system.view.put_nowait(v1.ViewAsPartnerResponse(seen={"reports": [report(engine, 45)]}))
        await view.until(lambda: "report" in view.frame)
        assert list(view.users) == [engine]
        assert view.frame["report"]["locations"][0]["point"]["latitude"] == 45
        decide(False)
        await view.until(lambda: not view.frame["explanation"]["verdicts"][0]["allowed"])
        assert view.users == {}
        system.users.append(BOB)
        await view.until(lambda: len(system.looks) == 2)
    assert [(each.requester, each.users) for each in system.looks] == [
        ("sip:control@rail.example", users) for users in ([ANN], [ANN, BOB])
    ]


async def test_a_bad_form_names_its_field(rig):
    async with rig.console() as link, Tab(link) as tab:
        for field, form in {
            "targets": {"targets": " "},
            "target 2": {"targets": f"{ANN}, engine"},
            "requester": {"targets": ANN, "requester": "nobody"},
            "kind": {"targets": ANN, "kind": "other"},
            "time": {"targets": ANN, "time": "soon"},
        }.items():
            status, body = await tab.ask("explain", **form)
            assert (status, body["error"].partition(":")[0]) == (400, field)
        assert await tab.ask("explain", targets=ANN) == (502, {"error": "this needs an operator"})
        view = await tab.feed("view", partner="rail", requester="nobody")
        await view.until(lambda: view.frame["problem"].startswith("requester:"))


def test_rates_come_from_the_counters_and_start_again_with_the_gateway():
    status = Status()

    def rate_after(now, sent, start):
        told = v1.GetStatusResponse(partners=[v1.LinkStatus(name="rail", reports_sent=sent)])
        told.start_time.seconds = start
        status.take(told, now)
        return status.latest["partners"][0].get("reports_sent_rate")

    assert [rate_after(0, 100, 1), rate_after(2, 110, 1)] == [None, 5]
    assert [rate_after(3, 2, 9), rate_after(4, 5, 9)] == [None, 3]
