"""Runs mcgw with a profiler that is switched from outside: profiled.py ORDER ARGUMENT...

At SIGUSR1 it reads the file ORDER, and removes it. The file names the profile to add to from now
on. If it is empty, the running profile is stopped and saved.
"""

import signal
import sys
from cProfile import Profile
from pathlib import Path

from mcgw.cli.main import main

order = Path(sys.argv.pop(1))
profiles: dict[str, Profile] = {}
running: list[str] = []


def obey(*_: object) -> None:
    if running:
        path = running.pop()
        profiles[path].dump_stats(path)
    path = order.read_text()
    order.unlink()
    if path:
        running.append(path)
        profiles.setdefault(path, Profile()).enable()


signal.signal(signal.SIGUSR1, obey)
main()
