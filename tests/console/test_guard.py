"""Who gets an answer, over real sockets. Foreign names appear only in headers."""

import aiohttp
import pytest

from mcgw.console import guard, web
from mcgw.console.config import Tiles
from mcgw.model.errors import McgwError
from tests.console.rig import Tab
from tests.support.processes import eventually

DATA = ["/", "/api/settings", "/api/decisions", "/api/explain", "/api/live", "/api/view", "/other"]


async def status_of(tab, path, headers=None):
    async with tab.session.get(path, headers=headers) as response:
        return response.status


async def test_nothing_but_the_scripts_comes_without_the_token(rig):
    async with rig.console() as link, Tab(link) as tab:
        for path in DATA:
            for token in ("", "wrong", tab.token[:-1], f"{tab.token}x", "é"):
                headers = {"Authorization": f"Bearer {token}"}
                assert await status_of(tab, f"{path}?token={token}", headers) == 401
        assert await status_of(tab, f"/?token={tab.token}") == 200
        assert await status_of(tab, "/api/settings", tab.bearer) == 200
        assert await status_of(tab, "/static/main.js") == 200
        assert await status_of(tab, "/static/..%2Ftoken.py") == 404
        assert not tab.session.cookie_jar


async def test_a_foreign_host_or_origin_is_refused_even_with_the_token(rig):
    async with rig.console() as link, Tab(link) as tab:
        for header in (
            {"Host": "other.example"},
            {"Host": "127.0.0.1.other.example"},
            {"Host": "localhost@other.example"},
            {"Origin": "http://other.example"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
        ):
            for path in ("/api/settings", "/static/main.js", f"/?token={tab.token}"):
                assert await status_of(tab, path, tab.bearer | header) == 403
        tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
        assert await status_of(tab, "/api/settings", tab.bearer | tunnel) == 200


async def test_a_feed_needs_the_token_and_our_origin(rig):
    async with rig.console() as link, Tab(link) as tab:
        for token, origin, status in (
            ("wrong", tab.origin, 401),
            (tab.token, "http://other.example", 403),
        ):
            with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
                protocols = [guard.SUBPROTOCOL, token]
                await tab.session.ws_connect("/api/live", protocols=protocols, origin=origin)
            assert refused.value.status == status
        assert (await tab.feed()).socket.protocol == guard.SUBPROTOCOL


async def test_feeds_are_limited_and_a_stalled_one_makes_room(rig, monkeypatch):
    monkeypatch.setattr(web, "MAX_FEEDS", 1)
    async with rig.console() as link, Tab(link) as tab:
        first = await tab.feed()
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await tab.feed()
        monkeypatch.setattr(web, "STALL_SECONDS", 0.05)
        await first.socket.send_str("")

        async def admitted():
            return await status_of(tab, "/api/live", tab.bearer) != 503

        await eventually(admitted)


async def test_the_token_is_in_no_log_and_each_answer_has_the_policy(rig, caplog):
    caplog.set_level("DEBUG")
    async with rig.console() as link, Tab(link) as tab:
        for path in (f"/?token={tab.token}", f"/api/live?token={tab.token}", "/static/absent"):
            async with tab.session.get(path) as response:
                assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert "ready" in caplog.text
    assert tab.token not in caplog.text + repr([vars(each) for each in caplog.records])


def test_only_a_configured_tile_host_is_in_the_policy():
    tiles = Tiles(url="https://tiles.example:8443/{z}/{x}/{y}.png?key=secret")
    assert "http" not in guard.response_headers(None)["Content-Security-Policy"]
    policy = guard.response_headers(tiles)["Content-Security-Policy"].split("; ")
    assert [part for part in policy if "http" in part] == [
        "img-src 'self' data: https://tiles.example:8443"
    ]


async def test_a_taken_port_is_a_clear_error(rig):
    with pytest.raises(McgwError, match=r"listen: cannot use .*in use"):
        async with rig.console(listen=rig.listener.address):
            pass
