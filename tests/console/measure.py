"""How the page does with 5,000 moving units: `python -m tests.console.measure [FOLDER]`.

Screenshots go to FOLDER, if one is given.
"""

import asyncio
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.console.browser import screen_at
from tests.support.federation import running_demo
from tests.support.processes import MCGW, mcgw

UNITS, PRESSES = 5000, 100

_SHARE_ALL = """
[[rules]]
name = "the crowd"
effect = "allow"
direction = "inbound"
partners = "police"
actions = "subscribe"
targets = "sip:crowd-*@fire.internal"
"""
_PAIRS = "[partners.mapping.pairs]"
_PSEUDONYMS = '[partners.mapping.pseudonyms]\n"fire.internal" = "fire.example"\n'

# From each key press until the frame after it has been drawn.
_TIME_KEYS = """() => {
  window.delays = [];
  addEventListener("keydown", ({ timeStamp }) => requestAnimationFrame(() =>
    setTimeout(() => delays.push(performance.now() - timeStamp))));
}"""


async def measure(screen, view, console):
    """Walk down the list, which has the focus, with every unit on the map."""
    devtools = await screen.page.context.new_cdp_session(screen.page)
    await devtools.send("Performance.enable", {"timeDomain": "threadTicks"})

    async def clocks():
        metrics = (await devtools.send("Performance.getMetrics"))["metrics"]
        (page,) = (each["value"] for each in metrics if each["name"] == "TaskDuration")
        return time.monotonic(), page, sum(console.cpu_times()[:2])

    await screen.press("f")
    await screen.page.evaluate("delays.length = 0")
    before, ages = await clocks(), []
    for _ in range(PRESSES):
        await screen.press("ArrowDown")
        await asyncio.sleep(0.3)
        row = await screen.text(f"#view-{view} [aria-selected=true]")
        ages += map(int, re.findall(r"(\d+) s\b", row))
    elapsed, page, server = (b - a for a, b in zip(before, await clocks(), strict=True))
    cuts = statistics.quantiles(await screen.page.evaluate("delays"), n=20)
    print(
        f"{view}: key to frame {cuts[9]:.0f} ms (median), {cuts[18]:.0f} ms (95%); "
        f"{len(ages)} ages: {statistics.median(ages):.0f} s (median), {max(ages)} s (most); "
        f"page's thread {page / elapsed:.0%}, console {server / elapsed:.0%} of a core and "
        f"{console.memory_info().rss >> 20} MiB; load average {os.getloadavg()[0]:.1f}"
    )
    if sys.argv[1:]:
        await screen.page.screenshot(path=Path(sys.argv[1], f"{view}.png"))


async def look(demo):
    children = psutil.Process(demo.process.pid).children()
    (console,) = (each for each in children if "console" in each.cmdline())
    async with screen_at(demo["fire"]["console"]) as screen:
        await screen.page.evaluate(_TIME_KEYS)
        await screen.find(f"crowd-{UNITS}@")
        await screen.shows("#unit-list [role=option]", f"crowd-{UNITS}@", "Live")
        await screen.press("Control+a", "Delete", "ArrowDown")
        await measure(screen, "map", console)
        await screen.press("2", "p", "Tab", "Enter")
        await screen.shows("#partner-summary", f"{UNITS // 1000},", "exact")
        await screen.find("crowd")
        await screen.press("ArrowDown")
        await measure(screen, "partner", console)


def main():
    with tempfile.TemporaryDirectory() as scratch, running_demo(Path(scratch, "demo")) as demo:
        config = Path(demo["fire"]["gateway_config"])
        config.write_text(config.read_text().replace(_PAIRS, _PSEUDONYMS + _PAIRS) + _SHARE_ALL)
        mcgw("reload", "-c", config).check_returncode()
        command = [*MCGW, "simulate", "-c", demo["fire"]["client_config"], "--for", "10m"]
        command += ["sip:crowd-1@fire.internal", "--count", str(UNITS), "--interval", "1s"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as radios:
            try:
                asyncio.run(look(demo))
            finally:
                radios.terminate()


if __name__ == "__main__":
    main()
