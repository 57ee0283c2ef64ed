"""A fleet with one radio and no link, on a clock that the tests turn."""

from mcgw import v1
from mcgw.client.engine import Engine
from mcgw.client.fleet import Fleet, Unit
from mcgw.client.state import State
from mcgw.model.times import duration
from tests.client.devices import ANN, configuration, fix, numbers, on

RADIO = v1.RadioId(user=ANN)
OFF = v1.STORAGE_CASE_OFF_NETWORK
ALERT = v1.TRIGGER_EVENT_EMERGENCY_ALERT
STORING = configuration(on("periodic", period=1), storage=v1.StorageSet(cases=[OFF]))
#: The Unix time at which a bench starts, unless it is told another.
EPOCH = 100


class Bench:
    """The radio's fixes bear `now`. It is registered at 0, unless `given` is None."""

    def __init__(self, given=STORING, capacity=100, state=None, *, has_fix=True, epoch=EPOCH):
        self.now = 0
        self.has_fix = has_fix
        self.receipts = []
        self.warnings = []
        self.state = state or State()
        self.fleet = Fleet(
            self.state,
            capacity,
            self.receipts.append,
            self.warnings.append,
            lambda: epoch + self.now,
        )
        self.unit = Unit(Engine(ANN), lambda: fix(at=self.now) if self.has_fix else None)
        self.fleet.add(self.unit, 0)
        if given is not None:
            self.fleet.attach(0)
            assert self.next().registrations[0].radio == RADIO
            self.configure(given)
            self.fleet.tick(0)
            self.sent()

    @property
    def configuration(self):
        return self.unit.engine.criteria.configuration

    def next(self):
        return self.fleet.next_request(self.now)

    def sent(self):
        """The items of all batches that can be had, in the LMS's order. They are acknowledged."""
        items = []
        while request := self.next():
            batch = request.batch
            own = list(batch.reports)
            for change in reversed(batch.emergency_changes):
                own.insert(change.after_reports, change)
            items += own
            self.receive(acknowledged_sequence=batch.sequence)
        self.receipts[:] = [each for each in self.receipts if each.description]
        return items

    def receive(self, **fields):
        return self.fleet.receive(v1.AttachResponse(**fields), self.now)

    def configure(self, given, *successors):
        message = v1.RadioConfiguration(radios=[RADIO], configuration=given)
        for delay, later in successors:
            message.successors.add(delay=duration(delay), configuration=later)
        self.receive(configurations=[message])

    def run(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.fleet.tick(self.now)

    def start(self, event=ALERT):
        self.fleet.start_emergency(self.unit, event, self.now)

    def end(self):
        self.fleet.end_emergency(self.unit, self.now)

    def leave(self):
        self.fleet.set_away(self.unit, OFF, self.now)

    def join(self):
        self.fleet.set_away(self.unit, None, self.now)

    def away(self, seconds):
        """Returns the registration with which it comes back."""
        self.leave()
        assert self.next().departures == [RADIO]
        self.run(seconds)
        assert self.next() is None
        self.join()
        (registration,) = self.next().registrations
        return registration

    def ask(self, action, **more):
        query = v1.HistoryQuery(query_id="q", radio=RADIO, action=action, **more)
        self.receive(history_queries=[query])
        (answer,) = self.next().history_answers
        return answer

    async def switch_off(self):
        await self.state.commit()
        self.state.close()


def uploaded(answer):
    return numbers(each.report for each in answer.reports)


def words(items):
    """What `sent` returned, in short."""
    found = []
    for item in items:
        if isinstance(item, v1.EmergencyChange):
            found.append("raise" if item.emergency else "end")
        else:
            word = "emergency" if item.emergency else "routine"
            found.append(f"old {word}" if item.last_known else word)
    return found
