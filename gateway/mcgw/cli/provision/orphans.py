"""Cleans up after a supervisor that was killed. Run as a script, with the standard library alone.

    orphans.py DESCRIPTOR [FOLDER]

It leads the process group of the supervised processes. Its standard input ends when the supervisor
is gone, and DESCRIPTOR when those processes are gone too. FOLDER is then removed.
"""

import os
import select
import shutil
import signal
import sys

_GRACE_SECONDS = 3


def main(descriptor: str, folder: str = "") -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    sys.stdin.buffer.read()
    os.killpg(0, signal.SIGTERM)
    select.select([int(descriptor)], [], [], _GRACE_SECONDS)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main(*sys.argv[1:])
