"""What one partner has had of us, over all its calls."""

import time

from tests.reference import cast


class Names:
    """Its names for our IDs under every key that there has been, and the positions it has had."""

    def __init__(self, world):
        self._world = world
        self._internal = {}
        #: The LMS dates some reports itself, which on a real clock is a moment after the model.
        self._time_error = 1 if world.is_real else 1e-4
        #: The positions that the partner has had.
        self.crossed = set()
        #: Those that it had under a least interval since the gateway started, each with that.
        self.paced = {}
        #: Each ID of each person of whom the partner has had a report.
        self.disclosed_under = set()
        self.learn()

    def learn(self):
        for name in (*cast.USERS, *cast.SETS, cast.COVERT):
            self._internal[self.external(name)] = name

    def external(self, name):
        return self._world.ids.to_external(name)

    def internal(self, name):
        return self._internal.get(name, name)

    def label(self, name, label):
        is_hidden = label.startswith("p-")
        return self._world.ids.label_in(name, label, ()) if is_hidden else label

    def is_time_of(self, position, time):
        return abs(position.time - time) <= (self._time_error if position.redated else 1e-5)

    def note_crossed(self, position, interval):
        """However many calls and rules, a partner gets one position of a radio in an interval.

        A radio's last one follows when twice the interval has passed.
        """
        if position not in self.crossed and interval:
            for other, its_interval in self.paced.items():
                least = min(interval, its_interval)
                is_close = other[:2] == position[:2] and 0 < position.time - other.time < least
                waited = time.time() - other.received
                assert not is_close or waited >= 2 * least, f"{position} is too soon after {other}"
            self.paced[position] = interval
        self.crossed.add(position)

    def note_disclosed(self, message, model):
        for name in {self.internal(report.user) for report in message.reports}:
            self.disclosed_under.add(name)
            if name in self.steady_owners(model):
                self.disclosed_under.add(model.main(name))

    def steady_owners(self, model):
        """The further IDs that have had just one user."""
        return {name for name, user in model.owners.items() if user and name not in model.handovers}
