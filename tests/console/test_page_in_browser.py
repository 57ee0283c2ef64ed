"""The page in cases that the demo does not have, against a scripted system."""

from urllib.parse import urlsplit

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from mcgw import v1
from mcgw.console import web as site
from tests.console.browser import screen_at
from tests.console.rig import ANN, report
from tests.support.processes import eventually, free_port

pytestmark = pytest.mark.tooling

ROW = "#unit-list [role=option]"


async def test_a_crowd_keeps_the_page_small_and_each_unit_within_the_keys_reach(rig):
    system = rig.system
    system.page_size, system.users = 5000, [f"sip:u{n}@fire.example" for n in range(5000)]
    async with rig.console() as link, screen_at(link) as screen:
        await eventually(lambda: system.followed)
        places = [(45 + n // 70 / 999, 13 + n % 70 / 999) for n in range(5000)]
        system.publish(*(report(user, *at) for user, at in zip(system.users, places, strict=True)))
        await screen.shows("#unit-count", "5,000 units · 5,000 live")
        assert await screen.page.locator(ROW).count() < 40
        await screen.press("1", "End", "ArrowUp")
        await screen.shows(f"{ROW}[aria-selected=true]", "u4998@")
        await screen.find("u17@")
        system.publish(report(system.users[4000], 46, 14, emergency=True))
        await screen.shows(ROW, "u4000@", "EMERGENCY")  # no filter hides it
        await screen.press("Escape", "e")
        await screen.paints("live-map", "emergency", lambda x, y: abs(x) < 9 and abs(y) < 9)
        assert screen.errors == []


async def test_a_page_that_loses_the_console_says_so_and_recovers(rig):
    settings = {"listen": f"127.0.0.1:{free_port()}", "token_file": "token"}
    async with screen_at("about:blank") as screen:
        async with rig.console(**settings) as link:
            await screen.page.goto(link)
            await eventually(lambda: rig.system.followed)
            rig.system.publish(report(ANN, 45))
            await screen.shows(ROW, "ann@", "Live")
        await screen.shows("#notices", "This page lost the console")
        await screen.shows(ROW, "ann@", "Interrupted")
        assert "NOT LIVE" in await screen.page.title()
        async with rig.console(**settings):
            await screen.lacks("#notices", "lost the console")
        async with rig.console(listen=settings["listen"]):
            await screen.shows("#notices", "It has a new token")


async def test_a_slow_console_is_doubted_but_not_asked_for_everything_again(rig, monkeypatch):
    async with rig.console() as link, screen_at(link) as screen:
        await screen.shows(ROW, "ann@")
        monkeypatch.setattr(site, "FRAME_SECONDS", 12)
        await screen.shows("#notices", "This page lost the console")
        monkeypatch.setattr(site, "FRAME_SECONDS", 0.1)
        await screen.lacks("#notices", "lost the console")
        assert sum("/api/live" in url for url in screen.urls) == 1


async def test_an_old_position_is_not_passed_off_as_live(rig):
    async with rig.console() as link, screen_at(link) as screen:
        await eventually(lambda: rig.system.followed)
        rig.system.publish(report(ANN, 45, time=1e9))
        await screen.shows(ROW, "ann@", "Not current", "days")


async def test_a_share_that_ends_never_reads_as_the_end_of_an_emergency(rig):
    system = rig.system
    async with rig.console() as link, screen_at(link) as screen:
        await eventually(lambda: system.followed)
        system.tell(radios=[v1.RadioState(user=ANN, emergency=True, connected=False)])
        await screen.shows("#emergencies.active button", "ann@", "no fix", "link lost")
        system.tell(outcomes=[v1.Outcome(target=ANN, result=v1.RESULT_WITHHELD)])
        await screen.shows("#emergencies button:not(.ended)", "no longer shared: state unknown")
        await screen.find("somebody else")
        await screen.shows(ROW, "ann@", "EMERGENCY? State unknown")  # no filter hides it
        await screen.press("Escape", "e")
        await screen.shows("#unit-detail", "No longer shared")
        assert "ended" not in (await screen.text("#emergencies, #view-map")).lower()
        assert screen.errors == []


async def test_tiles_come_from_the_configured_host_which_never_learns_the_token(rig):
    asked = []

    async def tile(request):
        asked.append(f"{request.url} {dict(request.headers)}")
        image = '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>'
        return web.Response(text=image, content_type="image/svg+xml")

    application = web.Application()
    application.router.add_get("/{z}/{x}/{y}.svg", tile)
    async with TestServer(application) as server:
        host = f"127.0.0.1:{server.port}"
        tiles = {"url": f"http://{host}/{{z}}/{{x}}/{{y}}.svg", "attribution": "<b>Ours</b>"}
        async with rig.console(tiles=tiles) as link, screen_at(link) as screen:
            await screen.shows("#view-map img.leaflet-tile-loaded")
            await screen.shows(".attribution", "<b>Ours</b>")
            hosts = {urlsplit(url).netloc for url in screen.urls}
            assert (hosts, screen.errors) == ({host, urlsplit(link).netloc}, [])
    assert link.partition("token=")[2] not in "".join(asked)
