"""One tab's look at our users as a partner gets them. The gateway decides; this only keeps it."""

import asyncio
import time
from collections.abc import Sequence

import grpc
from google.protobuf.json_format import MessageToDict

from mcgw import v1
from mcgw.console import upstream
from mcgw.console.explanation import describe_explanation
from mcgw.console.picture import Json, Picture
from mcgw.model.errors import CallError
from mcgw.transport import process
from mcgw.transport.link import Link
from mcgw.transport.status import from_status

_RETRY_SECONDS, _WATCH_SECONDS = 2.0, 0.2
_TRANSIENT = {"UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED"}


class PartnerView:
    def __init__(self, gateway: Link, partner: str, requester: str, roster: Sequence[str]) -> None:
        """`roster` may grow while the view is open."""
        self._gateway, self._roster = gateway, roster
        self._request = v1.ViewAsPartnerRequest(partner=partner, requester=requester)
        self._picture = Picture()
        self._version = 0
        self._explanation: Json | None = None
        self._problem = ""
        #: Each user's last report, serialized, since a parsed one keeps its whole batch in memory.
        self._reports: dict[str, bytes] = {}

    def next_frame(self, chosen: str) -> Json:
        """What has changed since the last frame, and every field of one user's last report."""
        frame = {"picture": self._picture.changes(self._version), "problem": self._problem}
        if self._explanation:
            frame["explanation"] = self._explanation
        if data := self._reports.get(chosen):
            report = v1.Report.FromString(data)
            frame["report"] = MessageToDict(report, preserving_proto_field_name=True)
        self._version, self._explanation = self._picture.version, None
        return frame

    async def run(self) -> None:
        """Returns if the gateway refuses for good. Every attempt is audited, so none is idle."""
        while True:
            if not self._roster:
                self._problem = "the LMS has not listed any user yet"
                await asyncio.sleep(_WATCH_SECONDS)
                continue
            try:
                await self._until_roster_grows()
            except CallError as error:
                self._problem = upstream.in_words(error)
                if error.code not in _TRANSIENT:
                    return
                await asyncio.sleep(_RETRY_SECONDS)

    async def _until_roster_grows(self) -> None:
        self._request.users[:] = self._roster
        reader = asyncio.create_task(self._read())
        try:
            while len(self._roster) == len(self._request.users):
                if reader.done():
                    reader.result()
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            await process.cancel(reader)

    async def _read(self) -> None:
        """Returns once every user has ended, as when all are denied. Raises CallError."""
        call = upstream.admin(self._gateway).ViewAsPartner(self._request)
        try:
            async for message in call:
                if message.HasField("explanation"):
                    # What was seen under other terms or other IDs is no longer what they get.
                    self._explanation = describe_explanation(message.explanation)
                    self._picture, self._version, self._problem = Picture(), 0, ""
                    self._reports.clear()
                self._reports |= {r.user: r.SerializeToString() for r in message.seen.reports}
                self._picture.apply(message.seen, own=True, now=time.time())
        except grpc.aio.AioRpcError as error:
            raise from_status(error) from None
        finally:
            call.cancel()
