"""The walk through the flows. Each step checks that what it says is what happened."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcgw import v1
from mcgw.cli.common import as_dict, counted
from mcgw.cli.demo import cast
from mcgw.cli.demo.cast import COMMANDER, CREW, ENGINE_1, ENGINE_2, INVESTIGATOR, NO_FIX
from mcgw.cli.demo.radios import Field
from mcgw.client import Client, RadioEvent, Subscription
from mcgw.model import times
from mcgw.model.errors import McgwError
from mcgw.model.geometry import distance_metres
from mcgw.model.settings import enum_word

#: Bounds only a step that fails.
_PATIENCE_SECONDS = 60
_POLL_SECONDS = 0.05
_MOST_POINTS = 2000
_QUICK_SECONDS = 0.1


@dataclass
class Step:
    name: str
    title: str
    ok: bool = False
    lines: list[str] = field(default_factory=list)
    #: What the partner was given, as JSON data.
    reports: list[dict[str, Any]] = field(default_factory=list)
    radios: list[dict[str, Any]] = field(default_factory=list)
    error: str = ""

    def show(self, *reports: v1.Report, note: str = "") -> None:
        self.reports += map(as_dict, reports)
        self.lines += [f"{_spell(report)}  {note}".rstrip() for report in reports]


def _point(report: v1.Report) -> tuple[float, float]:
    point = report.locations[-1].point
    return point.latitude, point.longitude


def _spell(report: v1.Report) -> str:
    return "{} at {!r}, {!r}".format(report.user, *_point(report))


def _word(result: int) -> str:
    return enum_word(v1.Result, result)


def _results(answer: Any) -> dict[str, str]:
    return {outcome.target: _word(outcome.result) for outcome in answer.outcomes}


def _expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise McgwError(f"{what}: wanted {wanted}, got {got}")


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(_POLL_SECONDS)


async def _first(stream: Subscription, fits: Callable[[v1.Report], bool]) -> v1.Report:
    async for message in stream:
        for report in filter(fits, message.reports):
            return report
    raise McgwError("the subscription ended")


async def _status(stream: Subscription, target: str) -> str:
    """The target's next status that is more than a word on the link."""
    async for message in stream:
        result = _results(message).get(target)
        if result not in (None, "pending", "interrupted"):
            return str(result)
    raise McgwError("the subscription ended")


async def _radio_news(stream: Subscription, step: Step) -> RadioEvent:
    """The next event, for a radio that has no position to give."""
    async for message in stream:
        _expect("reports", len(message.reports), 0)
        step.radios += map(as_dict, message.radios)
        if stream.radio_events:
            return stream.radio_events[0]
    raise McgwError("the subscription ended")


class Tour:
    def __init__(self, out: Field) -> None:
        self._field = out
        self._dispatch = out.servers["police"].acting_as(cast.DISPATCH)
        self._trainee = out.servers["police"].acting_as(cast.TRAINEE)
        self._control = out.servers["rail"].acting_as(cast.CONTROL)

    async def steps(self) -> AsyncIterator[Step]:
        """Each step once it is done. One that failed is the last."""
        plan: Sequence[tuple[Callable[[Step], Awaitable[None]], str]] = (
            (self._subscribe, "police dispatch follows fire's engine-1, which drives its track"),
            (self._request, "dispatch asks where engine-1 is now, and its radio reports"),
            (self._configure, "dispatch makes engine-2 report more often, for a while"),
            (self._cancel, "dispatch follows both engines, and then drops one"),
            (self._refusals, "nothing crosses without a rule"),
            (self._alias, "dispatch follows the incident commander, whoever that is"),
            (self._group, "dispatch asks for fire's crew, which has three members"),
            (self._emergency, "dispatch wants engine-1 once an hour, but an alert does not wait"),
            (self._no_fix, "engine-5 is indoors with no fix, and dispatch still hears its alert"),
            (self._history, "engine-2 loses the network, and dispatch fetches what it stored"),
            (self._precision, "rail sees engine-2 only to 1 km"),
        )
        for act, title in plan:
            step = Step(act.__name__.lstrip("_"), title)
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    await act(step)
                step.ok = True
            except TimeoutError:
                step.error = f"it did not happen within {_PATIENCE_SECONDS} s"
            except McgwError as error:
                step.error = str(error)
            yield step
            if not step.ok:
                return

    async def _subscribe(self, step: Step) -> None:
        route = self._field.routes[ENGINE_1]
        sent = [(point.latitude, point.longitude) for point in route[:_MOST_POINTS]]
        got: list[v1.Report] = []
        await self._await_links()
        async with self._dispatch.subscribe(ENGINE_1) as stream:
            _expect("the subscription", await _status(stream, ENGINE_1), "ok")
            await self._field.fast_forward(ENGINE_1, len(sent))
            async for message in stream:
                got += message.reports
                if len(got) >= len(sent):
                    break
        self._field.switch_on(ENGINE_1)
        _expect("notifications", len(got), len(sent))
        for number, (report, point) in enumerate(zip(got, sent, strict=True), 1):
            _expect(f"point {number}", (report.user, _point(report)), (ENGINE_1, point))
        step.show(*got)
        if len(step.lines) > 5:
            step.lines[3:-1] = ["..."]
        step.lines.append(f"{len(got)} of {counted(len(route), 'point')} came in order, unchanged")

    async def _request(self, step: Step) -> None:
        await _until(lambda: all(radio.registered for radio in self._field.radios.values()))
        report = await self._locate(self._dispatch, ENGINE_1)
        _expect("the trigger", enum_word(v1.TriggerEvent, report.trigger), "on_demand")
        self._expect_on_route(report)
        step.show(report, note="measured on demand")

    async def _configure(self, step: Step) -> None:
        radio = self._field.radios[ENGINE_2]
        await _until(lambda: radio.configuration is not None)
        original = radio.configuration
        quick = v1.Trigger(event=v1.TRIGGER_EVENT_PERIODIC, period=times.duration(_QUICK_SECONDS))
        wanted = v1.ReportingConfiguration(
            routine_triggers=v1.TriggerSet(triggers=[quick]),
            emergency_triggers=v1.TriggerSet(),
        )
        answer = await self._dispatch.configure(ENGINE_2, wanted, duration=600)
        _expect("the request", _word(answer.outcome.result), "ok")
        results = {
            enum_word(v1.Parameter, each.parameter): enum_word(v1.ParameterStatus, each.status)
            for each in answer.parameters
        }
        _expect(
            "results", results, {"routine_triggers": "accepted", "emergency_triggers": "denied"}
        )
        await _until(lambda: radio.configuration != original)
        held = radio.configuration or v1.ReportingConfiguration()
        _expect("the radio's triggers", held.routine_triggers, wanted.routine_triggers)
        await self._dispatch.configure(ENGINE_2, None)
        await _until(lambda: radio.configuration == original)
        step.lines += [
            f"report every {_QUICK_SECONDS} s: accepted, and the radio has it",
            "stop reporting in emergencies: denied, as no rule of fire's allows it",
            f"an empty configuration puts the radio back to every {cast.REPORT_SECONDS} s",
        ]

    async def _cancel(self, step: Step) -> None:
        async with self._dispatch.subscribe([ENGINE_1, ENGINE_2]) as stream:
            _expect("the subscription", await _status(stream, ENGINE_2), "ok")
            answer = await self._dispatch.cancel_subscription(ENGINE_2, subscription_id=stream.id)
            _expect("the cancel", _results(answer), {ENGINE_2: "ok"})
            _expect("the stream", await _status(stream, ENGINE_2), "cancelled")
            report = await _first(stream, lambda _: True)
        _expect("the next notification", report.user, ENGINE_1)
        step.lines.append(f"{ENGINE_2}: cancelled")
        step.show(report, note="goes on")

    async def _refusals(self, step: Step) -> None:
        for asker, target in (
            (self._trainee, ENGINE_1),
            (self._dispatch, INVESTIGATOR),
            (self._control, ENGINE_1),
        ):
            answer, what = await asker.locate(target), f"{asker.requester} asks for {target}"
            _expect(what, (_results(answer), len(answer.reports)), ({target: "denied"}, 0))
            step.lines.append(f"{what}: denied")

    async def _alias(self, step: Step) -> None:
        async with self._dispatch.subscribe(aliases=COMMANDER) as stream:
            before = await _first(stream, lambda _: True)
            await self._field.hand_command_to(ENGINE_2)
            after = await _first(stream, lambda report: report.user != before.user)
        await self._field.hand_command_to(ENGINE_1)
        for report, holder in ((before, ENGINE_1), (after, ENGINE_2)):
            _expect("holder", (report.user, list(report.functional_aliases)), (holder, [COMMANDER]))
        step.show(before, note=f"holds {COMMANDER}")
        step.show(after, note="has taken over")

    async def _group(self, step: Step) -> None:
        answer = await self._dispatch.locate(groups=CREW)
        reports = sorted(answer.reports, key=lambda report: report.user)
        _expect("results", _results(answer), dict.fromkeys((CREW, ENGINE_1, ENGINE_2), "ok"))
        _expect("reports", [report.user for report in reports], [ENGINE_1, ENGINE_2])
        step.show(*reports)
        step.lines.append("the third is the investigator, of whom police is told nothing")

    async def _emergency(self, step: Step) -> None:
        radio = self._field.radios[ENGINE_1]
        async with self._dispatch.subscribe(ENGINE_1, interval=3600) as stream:
            routine = await _first(stream, lambda _: True)
            radio.start_emergency()
            alert = await _first(stream, lambda report: report.emergency)
            radio.end_emergency()
        _expect("the trigger", enum_word(v1.TriggerEvent, alert.trigger), "emergency_alert")
        step.show(routine, note="routine")
        step.show(alert, note="EMERGENCY")
        # The demo is left at rest: the LMS has heard that the emergency is over.
        await self._locate(self._dispatch, ENGINE_1)

    async def _no_fix(self, step: Step) -> None:
        radio = self._field.radios[NO_FIX]
        async with self._dispatch.subscribe(NO_FIX) as stream:
            _expect("the subscription", await _status(stream, NO_FIX), "ok")
            radio.start_emergency()
            alert = await _radio_news(stream, step)
            _expect("the alert", (alert.radio.user, alert.kind), (NO_FIX, "emergency"))
            answer = await self._dispatch.locate(NO_FIX)
            _expect("a request", _results(answer), {NO_FIX: "no_fix"})
            _expect("its emergencies", [each.emergency for each in answer.radios], [True])
            radio.end_emergency()
            end = await _radio_news(stream, step)
            _expect("the end", (end.radio.user, end.kind), (NO_FIX, "emergency_ended"))
        step.lines += [
            f"{NO_FIX}  EMERGENCY, no position",
            "whoever asks meanwhile gets no_fix, and the emergency",
            f"{NO_FIX}  emergency ended",
        ]

    async def _history(self, step: Step) -> None:
        radio, left = self._field.radios[ENGINE_2], time.time()
        stored = v1.HistoryFilter(start_time=times.timestamp(left), off_network_only=True)
        reports: list[v1.Report] = []
        while len(reports) < 2:
            radio.leave_network()
            await asyncio.sleep(2.2 * cast.REPORT_SECONDS)
            radio.join_network()
            await _until(lambda: radio.registered)
            pages = [page async for page in self._dispatch.history(ENGINE_2, stored)]
            _expect("the request", _word(pages[-1].outcome.result), "ok")
            reports = [report for page in pages for report in page.reports]
        moments = [times.seconds(report.locations[-1].measure_time) for report in reports]
        _expect("the order", moments, sorted(moments, reverse=True))
        for report, moment in zip(reports, moments, strict=True):
            _expect("the report", (report.user, report.off_network), (ENGINE_2, True))
            self._expect_on_route(report)
            step.show(report, note=f"stored at {times.iso(moment)[11:]}")

    async def _precision(self, step: Step) -> None:
        exact = await self._locate(self._dispatch, ENGINE_2)
        coarse = await self._locate(self._control, ENGINE_2)
        seen = coarse.locations[-1]
        _expect("the precision", seen.precision_metres, cast.RAIL_PRECISION_METRES)
        _expect("rail is given the speed", seen.HasField("speed_metres_per_second"), False)
        self._expect_on_route(exact)
        self._expect_on_route(coarse, False)
        off = distance_metres(exact.locations[-1].point, seen.point)
        step.show(exact, note="for police")
        step.show(coarse, note=f"for rail: its grid cell, {off:.0f} m off")

    async def _await_links(self) -> None:
        """A gateway that came up before its partner connects at its next attempt."""
        for asker, target in (
            (self._dispatch, ENGINE_2),
            (self._control, ENGINE_2),
            (self._field.servers["fire"], cast.DISPATCH),
            (self._field.servers["fire"], cast.CONTROL),
        ):
            while (
                "unavailable" in _results(await asker.locate(target, last_known_only=True)).values()
            ):
                await asyncio.sleep(_POLL_SECONDS)

    async def _locate(self, asker: Client, user: str) -> v1.Report:
        answer = await asker.locate(user)
        got = (_results(answer), [report.user for report in answer.reports])
        _expect(f"{asker.requester} asks for {user}", got, ({user: "ok"}, [user]))
        return answer.reports[0]

    def _expect_on_route(self, report: v1.Report, wanted: bool = True) -> None:
        route = self._field.routes[report.user]
        found = any((point.latitude, point.longitude) == _point(report) for point in route)
        _expect(f"{_spell(report)} is on its route", found, wanted)
