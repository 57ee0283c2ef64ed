"""How much each part of the benchmark does. `--set NAME=VALUE` changes one figure."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    # cpu
    rounds: int = 45
    users: int = 10_000
    rules: int = 100
    #: Notifications a message on a busy stream.
    batch: int = 256
    #: What one round sends through each process: in batches, one a message, and as calls.
    notifications: int = 30_000
    singles: int = 1000
    calls: int = 250

    # chain, store and subscriptions
    fleet: int = 100_000
    #: Reports a second, and for how long.
    rate: int = 10_000
    seconds: int = 60
    #: The most steps of the ramp, each half as fast again as the last, and the length of each.
    steps: int = 7
    step_seconds: int = 8
    stored: int = 500_000
    subscriptions: int = 5000
    thin_notifications: int = 50_000

    # reload
    table: int = 1_000_000


FULL = Scale()
QUICK = Scale(rounds=9)
