"""Client-triggered reporting by criteria (TS 23.280 10.9.2.4, 10.9.3.3, 10.9.3.8.2)."""

import asyncio
import math
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import Any

from mcgw import v1
from mcgw.lms.delivery.cursor import Cursor
from mcgw.lms.delivery.router import Router
from mcgw.lms.delivery.stream import SubscriberStream
from mcgw.lms.delivery.targets import TargetSet
from mcgw.lms.radios.effective_config import to_text
from mcgw.lms.radios.registry import Radio, RadioRegistry
from mcgw.lms.rpc.locate import queries_for
from mcgw.lms.state.access import Access
from mcgw.lms.storage.entries import Change, Fix, Write
from mcgw.model.flows import listed
from mcgw.model.geometry import distance_metres
from mcgw.model.locations import has_element, keep_elements
from mcgw.model.times import nanoseconds, seconds


class _Selection:
    """Which reports are the caller's. The radio also reports for others, by their criteria.

    Any report restarts a radio's period and distance, so others' criteria may keep the caller's
    from ever firing. Those two are therefore reckoned here too, from the caller's last report.
    """

    def __init__(self, request: v1.TriggerReportingRequest) -> None:
        triggers = request.configuration.routine_triggers.triggers
        self._events = {each.event for each in triggers}
        if request.immediate:
            self._events.add(v1.TRIGGER_EVENT_ON_DEMAND)
        self._ids = {each.id for each in triggers if each.id}
        periods = [nanoseconds(each.period) for each in triggers if each.HasField("period")]
        distances = [each.distance_metres for each in triggers if each.distance_metres]
        self._period = min(periods, default=math.inf)
        self._distance = min(distances, default=math.inf)
        #: For each radio, the time and place from which they are reckoned.
        self._times: dict[Radio, int] = {}
        self._points: dict[Radio, v1.Point] = {}

    def wants(self, fix: Fix) -> bool:
        report = v1.Report.FromString(fix.data)
        radio = (fix.user, fix.label)
        point = self._point(report)
        wanted = (
            fix.emergency
            or report.trigger in self._events
            or not self._ids.isdisjoint(report.trigger_ids)
            or fix.time - self._times.setdefault(radio, fix.time) >= self._period
            or (
                point is not None
                and distance_metres(self._points.setdefault(radio, point), point) >= self._distance
            )
        )
        if wanted:
            self._times[radio] = fix.time
            if point is not None:
                self._points[radio] = point
        return wanted

    def _point(self, report: v1.Report) -> v1.Point | None:
        """The newest, if distance matters."""
        if self._distance == math.inf:
            return None
        located = [each for each in report.locations if each.HasField("point")]
        return max(located, key=lambda e: nanoseconds(e.measure_time)).point if located else None


class Triggering:
    def __init__(
        self, access: Access, radios: RadioRegistry, request: v1.TriggerReportingRequest
    ) -> None:
        self._runtime = access.runtime
        self._radios = radios
        self._request = request
        self._audience = TargetSet(access, listed(request.targets))
        self._selection = _Selection(request)
        #: The users whose radios have the criteria.
        self._configured: set[str] = set()

    async def stream(self, router: Router) -> AsyncGenerator[v1.TriggerReportingResponse, None]:
        runtime = self._runtime
        request = self._request
        audience = self._audience
        interval = seconds(request.configuration.min_interval)
        feed = SubscriberStream(
            audience, Cursor(b"", runtime.committer.position), interval, updates_only=True
        )
        if request.configuration.HasField("routine_triggers"):
            feed.wants = self._selection.wants
        session = runtime.sessions.open()
        timer = None
        if length := seconds(request.duration):
            loop = asyncio.get_running_loop()
            timer = loop.call_later(length, router.end, feed, audience.active, v1.RESULT_EXPIRED)
        try:
            with router.serving(feed):
                async with aclosing(router.messages(feed)) as messages:
                    async for message in messages:
                        if message.outcomes:
                            await self._follow_audience(session)
                        yield v1.TriggerReportingResponse(
                            reports=filter(self._trim, message.reports),
                            outcomes=message.outcomes,
                            gaps=message.gaps,
                        )
        finally:
            if timer:
                timer.cancel()
            runtime.committer.submit(Write(_changes(self._configured, session, None)))
            runtime.sessions.close(session)

    async def _follow_audience(self, session: str) -> None:
        """10.9.3.8.2 notes 1 to 3: the criteria come and go with the alias."""
        audience = self._audience
        before = self._configured
        self._configured = set(audience.shown)
        joined = self._configured - before
        text = to_text(self._request.configuration)
        # After an outage, another process may have taken ours for dead and cleared them away.
        lacking = [
            u for u in audience.shown if session not in self._runtime.records.of("trigger", u)
        ]
        changes = _changes(lacking, session, text)
        changes += _changes(before - self._configured, session, None)
        await self._runtime.committer.change(changes)
        if self._request.immediate:  # the answers come through the log, as all reports do
            users = joined & audience.shown.keys()
            queries = [query for u in users for query in queries_for(audience, self._radios, u)]
            for query in queries:
                query.query_id = session
            self._radios.ask(queries)

    def _trim(self, report: v1.Report) -> bool:
        """Leave just the elements that were asked for. Returns whether any is left."""
        wanted = self._request.configuration
        chosen = wanted.emergency_elements if report.emergency else wanted.routine_elements
        if not chosen.elements:
            return True
        for index in reversed(range(len(report.locations))):
            trimmed = v1.Location()
            trimmed.CopyFrom(report.locations[index])
            keep_elements(trimmed, chosen.elements)
            if has_element(trimmed):
                report.locations[index].CopyFrom(trimmed)
            elif not report.emergency:
                del report.locations[index]
        return bool(report.locations)


def _changes(users: Iterable[str], session: str, value: Any) -> list[Change]:
    return [Change("trigger", user, session, value) for user in users]
