"""Client-triggered reporting by criteria (TS 23.280 10.9.2.4, 10.9.3.3, 10.9.3.8.2)."""

import asyncio
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import Any

from mcgw import v1
from mcgw.lms.access import Access
from mcgw.lms.audience import Audience
from mcgw.lms.feed import Feed
from mcgw.lms.hub import Hub
from mcgw.lms.layering import to_text
from mcgw.lms.locating import queries_for
from mcgw.lms.log import Change, Fix, Write
from mcgw.lms.radios import Radios
from mcgw.lms.tokens import Cursor
from mcgw.model.flows import listed
from mcgw.model.locations import has_element, keep_elements
from mcgw.model.times import seconds


class Triggering:
    def __init__(self, access: Access, radios: Radios, request: v1.TriggerReportingRequest) -> None:
        self._core, self._radios, self._request = access.core, radios, request
        self._audience = Audience(access, listed(request.targets))
        self._events = {each.event for each in request.configuration.routine_triggers.triggers}
        #: The users whose radios have the criteria.
        self._configured: set[str] = set()

    async def stream(self, hub: Hub) -> AsyncGenerator[v1.TriggerReportingResponse, None]:
        core, request, audience = self._core, self._request, self._audience
        interval = seconds(request.configuration.min_interval)
        feed = Feed(audience, Cursor(b"", core.journal.position), interval, updates_only=True)
        if request.configuration.HasField("routine_triggers"):
            feed.wants = self._wants
        session, timer = core.sessions.open(), None
        if length := seconds(request.duration):
            loop = asyncio.get_running_loop()
            timer = loop.call_later(length, hub.end, feed, audience.living, v1.RESULT_EXPIRED)
        try:
            with hub.serving(feed):
                async with aclosing(hub.messages(feed)) as messages:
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
            core.journal.submit(Write(_changes(self._configured, session, None)))
            core.sessions.close(session)

    async def _follow_audience(self, session: str) -> None:
        """10.9.3.8.2 notes 1 to 3: the criteria come and go with the alias."""
        audience, before = self._audience, self._configured
        self._configured = set(audience.shown)
        joined, text = self._configured - before, to_text(self._request.configuration)
        # After an outage, another process may have taken ours for dead and cleared them away.
        lacking = [u for u in audience.shown if session not in self._core.records.of("trigger", u)]
        changes = _changes(lacking, session, text)
        changes += _changes(before - self._configured, session, None)
        await self._core.journal.change(changes)
        if self._request.immediate:  # the answers come through the log, as all reports do
            users = joined & audience.shown.keys()
            queries = [query for u in users for query in queries_for(audience, self._radios, u)]
            for query in queries:
                query.query_id = session
            self._radios.ask(queries)

    def _wants(self, fix: Fix) -> bool:
        """The radio also reports for others, by their criteria."""
        event = v1.Report.FromString(fix.data).trigger
        asked = self._request.immediate and event == v1.TRIGGER_EVENT_ON_DEMAND
        return fix.emergency or asked or event in self._events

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
