"""The gateway's links as the page shows them, with rates worked out from its counters."""

import asyncio
import time
from collections import deque

from mcgw import v1
from mcgw.console import upstream
from mcgw.console.picture import Json
from mcgw.model.errors import CallError
from mcgw.model.settings import enum_word
from mcgw.model.times import seconds
from mcgw.transport import logs
from mcgw.transport.link import Link

_POLL_SECONDS = 1.0
#: Rates are averaged over this many polls.
_WINDOW = 5
_COUNTERS = ("calls", "reports_sent", "reports_received")


class Status:
    def __init__(self) -> None:
        #: What is wrong between the console and the gateway, if anything.
        self.problem = ""
        #: The last that the gateway said. None until it has answered.
        self.latest: Json | None = None
        self._samples: deque[tuple[float, v1.GetStatusResponse]] = deque(maxlen=_WINDOW + 1)

    async def run(self, gateway: Link) -> None:
        while True:
            try:
                status = await upstream.ask(
                    upstream.admin(gateway).GetStatus, v1.GetStatusRequest()
                )
            except CallError as error:
                logs.recurring("gateway failed", error.reason, code=error.code, reason=error.reason)
                self.problem = upstream.in_words(error)
            else:
                self.take(status, time.monotonic())
            await asyncio.sleep(_POLL_SECONDS)

    def take(self, status: v1.GetStatusResponse, now: float) -> None:
        if self._samples and (self.problem or self._samples[0][1].start_time != status.start_time):
            self._samples.clear()  # counters start again with the process
        self._samples.append((now, status))
        then, first = self._samples[0]
        earlier = {link.name: link for link in first.partners}
        self.problem = ""
        self.latest = {
            "system": status.system,
            "version": status.version,
            "start_time": seconds(status.start_time),
            "load_time": seconds(status.load_time),
            "reload_error": status.reload_error,
            "audit_error": status.audit_error,
            "lms": _describe(status.lms, first.lms, now - then),
            "partners": [
                _describe(link, earlier.get(link.name), now - then) for link in status.partners
            ],
            "certificates": [
                {"name": each.name, "expire_time": seconds(each.expire_time)}
                for each in status.certificates
            ],
        }


def _describe(link: v1.LinkStatus, earlier: v1.LinkStatus | None, elapsed: float) -> Json:
    told: Json = {
        "name": link.name,
        "state": enum_word(v1.LinkState, link.state) if link.state else "unknown",
        "detail": link.detail,
        "addresses": list(link.addresses),
        "domains": list(link.domains),
        "open_calls": link.open_calls,
        "open_subscriptions": link.open_subscriptions,
    }
    if link.HasField("certificate_expire_time"):
        told["expire_time"] = seconds(link.certificate_expire_time)
    for counter in _COUNTERS:
        told[counter] = getattr(link, counter)
        if earlier is not None and elapsed > 0:
            told[f"{counter}_rate"] = max(0, told[counter] - getattr(earlier, counter)) / elapsed
    return told
