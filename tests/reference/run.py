"""Running scenarios on the virtual loop. `python -m tests.reference.run --help` for a long run."""

import argparse
import asyncio
import gc
import random
import sys
import time
import traceback

from mcgw.transport import logs, process
from tests.reference import events, simulated
from tests.reference.real import RealWorld
from tests.reference.scenario import Scenario
from tests.reference.simulated import SimulatedWorld
from tests.reference.virtual import VirtualLoop

EVENTS_A_SCENARIO = 14


class Simulation:
    """A scenario, to be driven one event at a time from outside its loop."""

    def __init__(self, pseudonyms, max_backlog, rules):
        simulated.prepare()
        self._loop = VirtualLoop()
        self._scenario = Scenario([SimulatedWorld(pseudonyms, max_backlog) for _ in range(2)])
        self._loop.run(self._scenario.start(rules))

    def step(self, name, arguments):
        self._loop.run(self._scenario.step(name, arguments))

    def close(self):
        self._loop.errors.clear()
        self._loop.run(self._stop())
        self._loop.close()

    async def _stop(self):
        await self._scenario.stop()
        await process.cancel(*asyncio.all_tasks() - {asyncio.current_task()})
        await self._loop.shutdown_asyncgens()


def draw(seed):
    choose = random.Random(seed).choice
    setting = events.draw_setting(choose)
    script = events.draw_opening(choose)
    menu = events.draw_menu(choose)
    script += [events.draw_event(choose, menu) for _ in range(EVENTS_A_SCENARIO)]
    return setting, script


def play(setting, script):
    """Raises if the product and the model differ."""
    simulation = Simulation(*setting)
    try:
        for event in [*script, ("settle", ())]:
            simulation.step(*event)
    finally:
        simulation.close()


async def play_for_real(folder, setting, script):
    """As `play`, through processes and by the real clock, without a twin."""
    pseudonyms, max_backlog, rules = setting
    scenario = Scenario([RealWorld(folder, pseudonyms, max_backlog)])
    try:
        await scenario.start(rules)
        for event in [*script, ("settle", ())]:
            await scenario.step(*event)
    finally:
        await scenario.stop()


def failure_of(setting, script):
    try:
        play(setting, script)
    except Exception:
        return traceback.format_exc(limit=-3)
    return None


def shrink(setting, script):
    """Leave out each event that the failure does not need."""
    for _ in range(2):
        for index in reversed(range(len(script))):
            if failure_of(setting, shorter := script[:index] + script[index + 1 :]):
                script = shorter
    return script


def main():
    parser = argparse.ArgumentParser(description="Compare the product with the reference model.")
    parser.add_argument(
        "--seed", type=int, default=0, help="the first scenario's; each has the next"
    )
    parser.add_argument("--scenarios", type=int, default=1000)
    parser.add_argument("--failures", type=int, default=1, help="stop after so many")
    parser.add_argument("--no-shrink", action="store_true", help="print a failure as it was drawn")
    options = parser.parse_args()
    logs.configure("error")
    simulated.prepare()
    gc.freeze()
    gc.set_threshold(50_000)
    began = time.monotonic()
    failures = played = 0
    for seed in range(options.seed, options.seed + options.scenarios):
        setting, script = draw(seed)
        played += 1
        if failure_of(setting, script):
            failures += 1
            script = script if options.no_shrink else shrink(setting, script)
            print(
                f"seed {seed}: {setting}",
                *script,
                failure_of(setting, script),
                sep="\n",
                flush=True,
            )
            if failures == options.failures:
                break
    print(f"{played} scenarios from seed {options.seed}, {failures} with a difference", end=", ")
    print(f"in {time.monotonic() - began:.0f} s")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
