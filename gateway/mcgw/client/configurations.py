"""The configurations that radios were sent, and when each takes over. Kept through a restart."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from mcgw import v1
from mcgw.client.criteria import Criteria
from mcgw.client.state import State
from mcgw.model.locations import check_count
from mcgw.model.reporting import check_configuration
from mcgw.model.times import check_duration, seconds


class Stage(NamedTuple):
    start: float
    criteria: Criteria


#: Soonest first.
Stages: TypeAlias = tuple[Stage, ...]


class Received(NamedTuple):
    """One RadioConfiguration, for all of its radios."""

    #: The Unix time of receipt.
    time: float
    #: Each starts so long after the receipt, the first at once.
    stages: Stages
    #: What the state file keeps in `configurations` and `successors`.
    configuration: bytes
    successors: bytes

    def counted_from(self, receipt: float) -> Stages:
        return tuple(Stage(receipt + delay, criteria) for delay, criteria in self.stages)


class Configurations:
    def __init__(self, state: State, clock: Callable[[], float]) -> None:
        """`clock` gives the Unix time, which alone runs on while the program does not."""
        self._state = state
        self._clock = clock
        self._criteria = weakref.WeakValueDictionary[bytes, Criteria]()
        self._saved: dict[str, Received] = {}
        successors = state.read("successors")
        for radio, data in state.read("configurations").items():
            time, _, rest = successors.get(radio, b"0\n").partition(b"\n")
            given = v1.RadioConfiguration.FromString(rest)
            given.configuration.ParseFromString(data)
            self._saved[str(radio)] = self.read(given)._replace(time=float(time))

    def read(self, given: v1.RadioConfiguration) -> Received:
        """Raises FieldError."""
        check_count(given.successors, "successors")
        stages = [Stage(0, self._compile(given.configuration))]
        for successor in given.successors:
            check_duration(successor.delay, "successors.delay")
            stages.append(Stage(seconds(successor.delay), self._compile(successor.configuration)))
        stages.sort(key=lambda stage: stage.start)
        successors = v1.RadioConfiguration(successors=given.successors).SerializeToString()
        data = given.configuration.SerializeToString()
        return Received(self._clock(), tuple(stages), data, successors)

    def save(self, radio: str, received: Received) -> None:
        if not self._state.path:
            return
        before = self._saved.get(radio)
        self._saved[radio] = received
        if before is None or before.configuration != received.configuration:
            self._state.put("configurations", radio, received.configuration)
        if received.successors:
            self._state.put("successors", radio, b"%f\n%b" % (received.time, received.successors))
        elif before is not None and before.successors:
            self._state.delete("successors", radio)

    def restore(self, radio: str, now: float) -> Stages:
        """The radio's saved stages, by the clock that gave `now`."""
        received = self._saved.get(radio)
        if received is None:
            return ()
        age = self._clock() - received.time
        if age < 0:  # the clock was set back, so nothing shows that a temporary one still holds
            age = math.inf
        return received.counted_from(now - age)

    def _compile(self, configuration: v1.ReportingConfiguration) -> Criteria:
        data = configuration.SerializeToString()
        criteria = self._criteria.get(data)
        if criteria is None:
            own = v1.ReportingConfiguration.FromString(data)
            check_configuration(own, "configuration")
            criteria = self._criteria[data] = Criteria(own)
        return criteria
