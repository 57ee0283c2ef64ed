"""The console's HTTP side: the page's files, two questions, and two live feeds."""

import asyncio
import json
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler
from xstatic.pkg import leaflet

from mcgw import v1
from mcgw.console import explanation, guard, upstream
from mcgw.console.config import ConsoleConfig
from mcgw.console.partner_view import PartnerView
from mcgw.console.picture import TRAIL_POINTS, Json
from mcgw.console.status import Status
from mcgw.console.units import Units
from mcgw.model.errors import CallError
from mcgw.pki.tls import expiry_of
from mcgw.transport import logs, process
from mcgw.transport.link import Link

MAX_FEEDS = 32
FRAME_SECONDS = 0.25
#: A tab that takes longer than this over a frame is dropped. It connects again when it wakes.
STALL_SECONDS = 60.0
MAX_DECISIONS = 500

_HERE = Path(__file__).parent
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


def _file(path: Path, status: int = 200) -> web.Response:
    kind = _TYPES[path.suffix]
    return web.Response(body=path.read_bytes(), status=status, content_type=kind, charset="utf-8")


class Site:
    def __init__(
        self, config: ConsoleConfig, token: str, gateway: Link, units: Units, status: Status
    ) -> None:
        self._config, self._token, self._gateway = config, token, gateway
        self._units, self._status = units, status
        self._feeds = 0
        self._headers = guard.response_headers(config.tiles)
        # Only what is in this table is served, so no path from a request reaches the disk.
        self._static = {
            **{p.name: p for p in (_HERE / "static").iterdir() if p.suffix in _TYPES},
            "leaflet.esm.js": Path(leaflet.BASE_DIR, "leaflet-src.esm.js"),
            "leaflet.css": Path(leaflet.BASE_DIR, "leaflet.css"),
        }

    def application(self) -> web.Application:
        @web.middleware
        async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
            return await self._guarded(request, handler)

        application = web.Application(middlewares=[guarded])
        application.on_response_prepare.append(self._add_headers)
        application.add_routes(
            [
                web.get("/", self._page),
                web.get("/static/{name}", self._asset),
                web.get("/api/settings", self._settings),
                web.get("/api/decisions", self._decisions),
                web.get("/api/explain", self._explain),
                web.get("/api/live", self._live),
                web.get("/api/view", self._view),
            ]
        )
        return application

    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        offered = request.query.get("token", "")
        if refusal := guard.check(self._token, request.path, offered, request.headers):
            logs.recurring("request refused", refusal.text, why=refusal.text)
            if refusal is guard.NO_TOKEN and request.path == "/":
                return _file(_HERE / "pages/locked.html", refusal.status)
            return web.json_response({"error": refusal.text}, status=refusal.status)
        try:
            return await handler(request)
        except CallError as error:
            status = 400 if error.code in ("INVALID_ARGUMENT", "NOT_FOUND") else 502
            return web.json_response({"error": upstream.in_words(error)}, status=status)

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._headers)
        response.headers["Server"] = "mcgw"

    async def _page(self, _: web.Request) -> web.Response:
        return _file(_HERE / "pages/console.html")

    async def _asset(self, request: web.Request) -> web.Response:
        if path := self._static.get(request.match_info["name"]):
            return _file(path)
        raise web.HTTPNotFound

    async def _settings(self, _: web.Request) -> web.Response:
        config = self._config
        return web.json_response(
            {
                "tiles": config.tiles and config.tiles.model_dump(),
                "requesters": dict(config.requesters),
                "trail_points": TRAIL_POINTS,
                "certificate_expire_time": expiry_of(self._gateway.route.credentials.chain),
            }
        )

    async def _decisions(self, request: web.Request) -> web.Response:
        question = v1.ListDecisionsRequest(
            contains=request.query.get("contains", "").strip(), max_decisions=MAX_DECISIONS
        )
        found = await upstream.ask(upstream.admin(self._gateway).ListDecisions, question)
        decisions = [explanation.describe_decision(each) for each in found.decisions]
        return web.json_response({"decisions": decisions, "limit": MAX_DECISIONS})

    async def _explain(self, request: web.Request) -> web.Response:
        question = explanation.explain_request(request.query)
        found = await upstream.ask(upstream.admin(self._gateway).Explain, question)
        return web.json_response(explanation.describe_explanation(found))

    async def _live(self, request: web.Request) -> web.StreamResponse:
        units, status, version = self._units, self._status, 0

        def next_frame(_: str) -> Json:
            nonlocal version
            changes, version = units.picture.changes(version), units.picture.version
            return {
                "picture": changes,
                "left_out": units.left_out,
                "lms_problem": units.problem,
                "partners_problem": units.partners_problem,
                "gateway_problem": status.problem,
                "status": status.latest,
            }

        return await self._feed(request, next_frame)

    async def _view(self, request: web.Request) -> web.StreamResponse:
        partner = request.query.get("partner", "")
        try:
            requester = explanation.requester_in(request.query)
        except CallError as error:
            # A page cannot read the body of a refused WebSocket.
            refusal = {"problem": error.message}
            return await self._feed(request, lambda _: refusal)
        view = PartnerView(self._gateway, partner, requester, self._units.roster)
        return await self._feed(request, view.next_frame, view.run)

    async def _feed(
        self,
        request: web.Request,
        next_frame: Callable[[str], Json],
        source: Callable[[], Coroutine[Any, Any, None]] | None = None,
    ) -> web.StreamResponse:
        """Send a frame, and make the next only once the tab has replied: nothing queues.

        `next_frame` is given the text of the reply.
        """
        if self._feeds >= MAX_FEEDS:
            raise web.HTTPServiceUnavailable(text="Too many tabs are open.")
        socket = web.WebSocketResponse(
            protocols=[guard.SUBPROTOCOL], compress=False, max_msg_size=1024
        )
        tasks, reply = [], ""
        self._feeds += 1
        try:
            await socket.prepare(request)
            tasks = [asyncio.create_task(source())] if source else []
            while True:
                for task in tasks:
                    if task.done():
                        task.result()  # a fault of ours must not pass for a quiet view
                frame = json.dumps({"now": time.time(), **next_frame(reply)}, separators=(",", ":"))
                async with asyncio.timeout(STALL_SECONDS):
                    await socket.send_str(frame)
                    message = await socket.receive()
                if message.type is not WSMsgType.TEXT:
                    break
                reply = message.data
                await asyncio.sleep(FRAME_SECONDS)
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()  # closing would wait for the tab to read
        finally:
            self._feeds -= 1
            await process.cancel(*tasks)
        return socket
