"""Radios, LMS, two gateways, LMS and dispatcher, under a load that keeps to its schedule."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ends import Subscriber
from fleet import Fleet, View, WrongDelivery, in_emergency, reduced, sample, shuffled
from radios import MOST_A_BATCH, Radios, check_on_disk
from rig import Program, Rig, say
from scale import Scale

#: Routine reports are collected for this long. The wait counts as delay.
_TICK_SECONDS = 0.01
#: A rate is kept up with if everything arrives, and 99% within this.
_KEEPING_UP_MS = 1000
_PATIENCE_SECONDS = 15
_WARM_UP_SECONDS = 2


@dataclass(frozen=True)
class _Schedule:
    """Report number n is due n / rate after the start, and bears that as its time."""

    order: Sequence[int]
    rate: int
    count: int
    start_microseconds: int

    def user(self, number: int) -> int:
        return self.order[number % len(self.order)]

    def due(self, number: int) -> int:
        return self.start_microseconds + number * 1_000_000 // self.rate

    def number_due(self, microseconds: int) -> int:
        """The first report that is due at this time or later."""
        return -(-(microseconds - self.start_microseconds) * self.rate // 1_000_000)

    async def send(self, radios: Radios, numbers: Sequence[int], tick: float) -> None:
        """If the LMS holds the link up, the reports are late and the schedule stays."""
        sent = 0
        while sent < len(numbers):
            await asyncio.sleep(self.due(numbers[sent]) / 1e6 + tick - time.time())
            end = self.number_due(time.time_ns() // 1000)
            due = [number for number in numbers[sent : sent + MOST_A_BATCH] if number < end]
            if due:
                await radios.write(radios.batch([(self.user(n), self.due(n)) for n in due]))
                sent += len(due)
        await radios.acknowledged()


@dataclass
class _Chain:
    rig: Rig
    programs: Sequence[Program]
    order: Sequence[int]
    routine: Radios
    emergency: Radios
    dispatcher: Subscriber
    sent: Counter[int]

    async def run(self, scenario: str, rate: int, seconds: int) -> dict[str, Any]:
        say(f"chain: {rate:,} reports a second for {seconds} s")
        count, size = rate * seconds, len(self.order)
        numbers: dict[bool, list[int]] = {False: [], True: []}
        for number in range(count):
            numbers[in_emergency(self.order[number % size])].append(number)
        async with self.rig.measuring(scenario, *self.programs) as usage:
            schedule = _Schedule(self.order, rate, count, time.time_ns() // 1000)
            await asyncio.gather(
                schedule.send(self.routine, numbers[False], _TICK_SECONDS),
                schedule.send(self.emergency, numbers[True], 0),
            )
            with suppress(TimeoutError):  # the figures say how many are missing
                await self.dispatcher.wait_for(count, _PATIENCE_SECONDS)
        self.sent.update(map(schedule.user, range(count)))
        skipped = self.dispatcher.skipped
        delays: dict[bool, list[float]] = {False: [], True: []}
        for user, delay in self._arrivals(schedule):
            delays[in_emergency(user)].append(delay)
        routine, emergency = (_summary(len(numbers[k]), delays[k]) for k in (False, True))
        return {
            "rate": rate,
            "all_delivered": sum(map(len, delays.values())) == count,
            "skipped_with_notice": skipped,
            "routine": routine,
            "emergency": emergency,
            "cores": {name: used / usage.seconds for name, used in usage.cpu.items()},
        }

    def _arrivals(self, schedule: _Schedule) -> Iterator[tuple[int, float]]:
        """Each report's user and delay. It must be one of the schedule, and come once."""
        view, seen = self.dispatcher.view, bytearray(schedule.count)
        for arrival, report in self.dispatcher.take():
            user, stamp = view.user_of(report), report.locations[0].measure_time
            due = stamp.seconds * 1_000_000 + stamp.nanos // 1000
            number = schedule.number_due(due)
            if not 0 <= number < schedule.count or schedule.user(number) != user or seen[number]:
                raise WrongDelivery(f"a report of {report.user} came twice, or was never sent")
            seen[number] = True
            stamp.CopyFrom(sample(user).locations[0].measure_time)
            yield view.check(report), arrival - due / 1e6


def _summary(sent: int, delays: list[float]) -> dict[str, Any]:
    delays.sort()
    figures: dict[str, Any] = {"sent": sent, "delivered": len(delays)}
    for name, share in (("p50_ms", 0.5), ("p99_ms", 0.99), ("longest_ms", 1)):
        figures[name] = 1000 * delays[math.ceil(share * len(delays)) - 1] if delays else None
    return figures


def _keeps_up(step: dict[str, Any]) -> bool:
    return bool(step["all_delivered"] and step["routine"]["p99_ms"] <= _KEEPING_UP_MS)


async def measure(rig: Rig, scale: Scale) -> dict[str, Any]:
    fleet = Fleet(scale.fleet, scale.rules)
    owner, asker = rig.lms("fire-lms", rig.fire), rig.lms("police-lms", rig.police)
    gateway, border = rig.owners_gateway("fire-gateway", fleet, rig.lms_address(rig.fire))
    programs = owner, gateway, rig.askers_gateway("police-gateway", border), asker
    for program in programs:  # each finds the next hop up at once
        await rig.supervisor.start(program)

    everyone = range(fleet.size)
    routine = Radios(rig, fleet, [user for user in everyone if not in_emergency(user)])
    emergency = Radios(rig, fleet, [user for user in everyone if in_emergency(user)])
    await asyncio.gather(routine.register(), emergency.register())
    view = View(fleet.external, reduced, "sip:dispatch@police.internal")
    dispatcher, channel = Subscriber(rig, view), rig.dial_lms(rig.police)
    for share in fleet.shares():
        await dispatcher.subscribe(channel, share)

    chain = _Chain(rig, programs, shuffled(everyone), routine, emergency, dispatcher, Counter())
    if not (await chain.run("warm_up", scale.rate, _WARM_UP_SECONDS))["all_delivered"]:
        raise WrongDelivery("reports were lost in the warm-up")
    last = steady = await chain.run("chain", scale.rate, scale.seconds)
    ramp: dict[str, Any] = {}
    while _keeps_up(last) and len(ramp) < scale.steps:
        last = await chain.run("ramp", last["rate"] * 3 // 2, scale.step_seconds)
        ramp[str(last["rate"])] = last
    routine.close()
    emergency.close()
    await rig.supervisor.drop_last_stage()  # so that nothing attaches again to the owner
    if last["emergency"]["delivered"] < last["emergency"]["sent"] or not steady["all_delivered"]:
        rig.fault = f"reports were lost at {last['rate']:,} a second"
    kept_up = [step["rate"] for step in (steady, *ramp.values()) if _keeps_up(step)]
    return {
        "chain": {
            "steady": steady,
            "ramp": ramp,
            "keeps_up_at": max(kept_up, default=None),
            "falls_behind_at": None if _keeps_up(last) else last["rate"],
            "users_checked_on_disk": await check_on_disk(rig, owner, fleet, chain.sent),
        }
    }
