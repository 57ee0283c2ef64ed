"""Fire's console in the real demo, from the keyboard alone."""

import json
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from mcgw.cli.demo import cast
from mcgw.client import Uplink
from tests.console.browser import screen_at
from tests.console.rig import report
from tests.support.federation import demo  # noqa: F401
from tests.support.processes import eventually, mcgw

pytestmark = [pytest.mark.tooling, pytest.mark.timeout(400)]

ROW, VERDICT = "#unit-list [role=option]", "#verdict-list [role=option]"
U1001, U1002 = cast.INTERNAL[cast.ENGINE_1], cast.INTERNAL[cast.ENGINE_2]


@pytest.fixture
def federation(demo):  # noqa: F811
    return demo


@pytest.fixture
async def screen(federation):
    """In every test the page must raise no error, and ask nothing of any other host."""
    link = federation["fire"]["console"]
    async with screen_at(link) as opened:
        await opened.shows(ROW, "u1002", "Live")
        yield opened
    assert {urlsplit(url).netloc for url in opened.urls} == {urlsplit(link).netloc}
    assert opened.errors == []


@pytest.fixture
async def send(federation):
    """Report to fire's LMS."""
    async with federation.client("fire") as client, Uplink(client) as uplink:

        async def sent(*arguments, **fields):
            uplink.submit([report(*arguments, **fields)])
            await uplink.flush()

        yield sent


async def look_as(screen, partner, requester):
    await screen.shows("#link-chips li", partner)
    await screen.press("2", partner[0], "Tab")
    await screen.page.keyboard.type(requester)
    await screen.press("Enter", "Escape")
    await screen.shows("#seen-title", f"What {partner} gets, as {requester}")


@contextmanager
def amended(config, addition):
    before = config.read_text()
    try:
        config.write_text(before + addition)
        assert mcgw("reload", "-c", config).returncode == 0
        yield
    finally:
        config.write_text(before)
        assert mcgw("reload", "-c", config).returncode == 0


async def test_a_unit_moves(screen, send):
    await screen.find("u1001")
    await screen.press("Enter")
    places = set()

    async def has_moved():
        places.add(await screen.text("#unit-detail dt:text-is('Position') + dd"))
        return len(places - {""}) > 1

    await eventually(has_moved, 60)

    # On the map itself: at zoom 16, a thousandth of a degree east is 46.6 pixels.
    await send("sip:mover@fire.internal", 45.3, 13.7)
    await screen.find("mover")
    await screen.shows(ROW, "mover", "Live")
    await screen.press("Enter")
    await screen.paints("live-map", "own", lambda x, y: abs(x) < 2 and abs(y) < 2)
    await send("sip:mover@fire.internal", 45.3, 13.703)
    await screen.paints("live-map", "own", lambda x, y: abs(x - 140) < 2 and abs(y) < 2)
    await screen.shows("#unit-detail", "45.30000° N, 13.70300° E")


async def test_an_emergency_appears_in_any_view_and_stays_named_when_over(screen, send):
    user = "sip:trapped@fire.internal"
    await screen.find("u1001")
    await screen.press("Escape", "3")
    await send(user, 45.31, 13.75, emergency=True)
    await screen.shows("#emergencies.active button:not(.ended)", "trapped@fire.internal")
    assert "EMERGENCY" in await screen.page.title()
    await screen.press("e")  # the newest comes first
    await screen.shows("#unit-detail", user, "EMERGENCY")
    await screen.paints("live-map", "emergency", lambda x, y: abs(x) < 9 and abs(y) < 9)
    await send(user, 45.31, 13.75)
    await screen.shows("#emergencies button.ended", "trapped@fire.internal", "ended at")


async def test_an_alert_with_no_fix_its_end_and_a_lost_link_show_on_both_sides(screen, federation):
    user = cast.INTERNAL[cast.OFFLINE]
    async with federation.client("fire") as client, Uplink(client) as uplink:
        radio = uplink.radio(user)
        radio.start_emergency()
        await screen.shows("#emergencies.active button:not(.ended)", "u1004", "no fix")
        await screen.shows(ROW, "u1004", "EMERGENCY · no fix")
        await look_as(screen, "police", cast.DISPATCH)
        await screen.find("u1004")
        await screen.shows(VERDICT, user, "EMERGENCY · no fix")
        radio.end_emergency()
        await screen.shows(VERDICT, user, "emergency ended")
    await screen.shows(VERDICT, user, "Link lost")
    await screen.press("Escape", "1")
    await screen.find("u1004")
    await screen.press("Enter")
    await screen.shows("#unit-detail", user, "Link lost", "Ended at")


async def test_a_link_goes_down_and_comes_back(screen, federation):
    await screen.find("dispatch@police")
    await screen.press("Escape", "f")
    await screen.shows(ROW, "dispatch@police.example", "Live")
    assert not await screen.pixels("live-map", "warning")
    with federation.frozen("police", "gateway"):
        await screen.shows("#notices", "The link to police is down")
        await screen.shows(ROW, "dispatch@police.example", "Interrupted")
        await screen.press("f")
        await screen.paints("live-map", "warning")
        await screen.press("3")
        await screen.shows("#link-table tbody tr", "police.example", "Down")
        await screen.shows("#link-table tbody tr", "rail.example", "Up", "days")
    await screen.lacks("#notices", "The link to police is down")
    await screen.press("1")
    await screen.shows(ROW, "dispatch@police.example", "Live")


async def test_rail_sees_engine_2_coarsely_and_looking_is_audited(screen, federation):
    await look_as(screen, "rail", cast.CONTROL)
    await screen.shows(VERDICT, U1002, cast.ENGINE_2, "A cell of 1 km")
    await screen.find("u1001")
    await screen.shows(VERDICT, U1001, "Nothing: denied", "(default deny)")
    await screen.find("investigator")
    await screen.shows(VERDICT, cast.INVESTIGATOR, "Nothing: denied", "withheld")
    await screen.paints("seen-map", "partner")
    await screen.find("engine-2")
    await screen.press("Enter")
    await screen.shows("#seen-report", cast.ENGINE_2, "precision metres")
    assert not {"speed", "bearing", "internal"} & set((await screen.text("#seen-report")).split())

    async with federation.visitor("rail", "fire", cast.CONTROL) as rail:

        async def agrees_with_rail():
            point = (await rail.locate(cast.ENGINE_2)).reports[0].locations[-1].point
            shown = await screen.text("#seen-report")
            return str(point.latitude) in shown and str(point.longitude) in shown

        await eventually(agrees_with_rail, 60)

    files = (federation.folder / "fire" / "audit").glob("*.jsonl")
    records = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    looks = {(each["partner"], each["requester"]) for each in records if each.get("operator")}
    assert ("rail", cast.CONTROL) in looks
    await screen.press("4")
    await screen.find("operator.fire")
    await screen.shows("#decision-table tbody tr", "Allowed", U1002, "View as partner")
    await screen.lacks("#decision-table tbody tr", "to police")


async def test_the_partners_view_follows_a_reload_and_draws_the_agreed_area(screen, federation):
    config, signaller = Path(federation["fire"]["gateway_config"]), "sip:signaller@rail.example"
    ring = [[13.7, 45.26], [13.75, 45.26], [13.75, 45.29], [13.7, 45.29], [13.7, 45.26]]
    config.with_name("line.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [ring]})
    )
    rule = f"""
        [[rules]]
        name = "near the line"
        effect = "allow"
        direction = "inbound"
        partners = "rail"
        requesters = "{signaller}"
        actions = "subscribe"
        targets = "{U1001}"
        terms.area = "line.geojson"
    """
    await look_as(screen, "rail", signaller)
    await screen.find("u1001")
    await screen.shows(VERDICT, U1001, "Nothing: denied")
    with amended(config, rule):
        await screen.shows(VERDICT, U1001, "Exact position", "near the line")
        await screen.paints("seen-map", "area")
    await screen.shows(VERDICT, U1001, "Nothing: denied")
    await screen.shows(".map-note", "They get no position")
    assert not await screen.pixels("seen-map", "partner")


async def test_explain(screen):
    await screen.shows("#link-chips li", "rail")
    await screen.press("5", "Tab", "r", "Tab")
    await screen.page.keyboard.type(cast.CONTROL)
    await screen.press("Tab", "Tab", "Tab")
    await screen.page.keyboard.type(f"{cast.ENGINE_1}, {U1002}")
    await screen.press("Enter")
    await screen.shows("#explain-result tr", U1001, "Denied")
    await screen.shows("#explain-result tr", cast.ENGINE_2, "Allowed", "coarsened")


async def test_a_label_that_holds_html_stays_text(screen, send):
    label, user = '<img src=x onerror="document.title=1"><b>bold</b>', "sip:a&lt@fire.internal"
    await send(user, 45.28, 13.72, ue_label=label, emergency=True)
    await screen.shows("#emergencies button", label)
    await screen.find("a&lt")
    await screen.press("Enter")
    await screen.shows(ROW, "a&lt@fire.internal", label)
    await screen.shows("#unit-detail", user, label)
    assert await screen.page.locator("img, b").count() == 0
    await send(user, 45.28, 13.72, ue_label=label)


async def test_without_the_token_there_is_nothing_but_a_reload_keeps_it(federation):
    link = federation["fire"]["console"]
    bare = link.partition("?")[0]
    async with screen_at(bare) as screen:
        page = screen.page
        await screen.shows("h1", "This console needs its token")
        for path in ("", "?token=wrong", "api/settings", "api/decisions"):
            assert (await page.goto(bare + path)).status == 401
        await page.goto(link)
        await screen.shows(ROW, "u1002")
        assert "token" not in page.url
        async with page.expect_response(link):
            await page.reload(wait_until="commit")
        await screen.shows(ROW, "u1002")
