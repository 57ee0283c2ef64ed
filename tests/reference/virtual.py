"""An event loop, links and a store for running the product with no socket and no real clock."""

import asyncio
import math
import random
import sqlite3
import time
from contextlib import aclosing, contextmanager, suppress

from mcgw.lms import maintenance
from mcgw.lms.storage import committer
from mcgw.lms.storage.backends import Sqlite
from mcgw.model.errors import CallError
from mcgw.transport.listener import Call

EPOCH = 1_800_000_000


class VirtualLoop(asyncio.BaseEventLoop):
    """Its clock jumps to the next timer whenever nothing else is ready, and it has no threads."""

    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._selector = self
        #: By path, the stores that the LMSs of this loop open.
        self.stores = {}
        self.errors = []
        self.set_exception_handler(lambda _, context: self.errors.append(context))

    def time(self):
        return self._now

    def select(self, timeout):
        assert timeout is not None, "everything waits, and nothing will happen"
        self._now += timeout
        return ()

    def _process_events(self, events):
        assert not events

    def _write_to_self(self):
        """No other thread needs to wake it."""

    def run_in_executor(self, executor, function, *arguments):
        done = self.create_future()
        try:
            result = function(*arguments)
        except Exception as error:
            self.call_soon(lambda error=error: done.done() or done.set_exception(error))
        else:
            self.call_soon(lambda: done.done() or done.set_result(result))
        return done

    def run(self, work):
        with self._in_place_of_the_machine():
            result = self.run_until_complete(work)
        if self.errors:
            context = self.errors.pop()
            raise context.get("exception") or AssertionError(context["message"])
        return result

    @contextmanager
    def _in_place_of_the_machine(self):
        replaced = [
            (time, "time", lambda: EPOCH + self._now),
            (time, "monotonic", self.time),
            (random, "uniform", lambda low, high: high),  # two worlds must retry in step
            (committer, "connection_to", lambda settings: _Connection(self.stores[settings.path])),
            (maintenance, "_CLOCK_SECONDS", 2.0),  # streams notice a window themselves
            (maintenance, "_ROUND_SECONDS", 1.0),
        ]
        originals = [(owner, name, getattr(owner, name)) for owner, name, _ in replaced]
        try:
            for each in replaced:
                setattr(*each)
            yield
        finally:
            for each in originals:
                setattr(*each)


class MemoryStore:
    def __init__(self):
        self.database = sqlite3.connect(":memory:", isolation_level=None)
        self.noted_head = 0


class _Connection(Sqlite):
    """The product's own SQL, on a store that outlives the LMS that uses it."""

    def __init__(self, store):
        self.name = "memory"
        self._store = store
        self._raw = store.database

    def note_head(self, head):
        self._store.noted_head = head

    def noted_head(self):
        return self._store.noted_head

    def close(self):
        """The database is the store's."""


class Wire:
    """The state of one hop, which several links may share."""

    def __init__(self):
        #: "up"; "cut", which refuses calls; or "lossy", which takes all and delivers nothing.
        self.state = "up"
        self.calls = set()

    def drop_calls(self):
        for call in list(self.calls):
            call.end(CallError("UNAVAILABLE", "UNAVAILABLE", "the connection is gone"))


class VirtualLink:
    """Stands in for `Link`: each call runs the servicer in a task, and one message is in flight."""

    def __init__(self, name, wire, process, peer):
        """`process` has the `servicer` of the moment, and the set of its open `calls`."""
        self.name = name
        self._wire = wire
        self._process = process
        self._peer = peer

    async def call(self, flow, request, timeout=None, request_id=""):
        if self._wire.state == "cut":
            raise CallError("UNAVAILABLE", "UNAVAILABLE", "cannot connect")
        data = request if isinstance(request, bytes) else request.SerializeToString()
        in_flight = asyncio.Queue(1)
        arrived = asyncio.Event()
        serving = asyncio.create_task(self._serve(flow, data, timeout, in_flight, arrived))
        serving.add_done_callback(lambda _: arrived.set())
        try:
            while not (in_flight.empty() and serving.done()):
                if in_flight.empty():
                    arrived.clear()
                    await arrived.wait()
                else:
                    yield flow.response.FromString(in_flight.get_nowait())
            if error := serving.result():
                raise error
        finally:
            serving.cancel()

    async def _serve(self, flow, data, timeout, in_flight, arrived):
        """Returns the CallError that ended it, if one did."""
        call = Call(self._peer, "test", timeout)
        holders = (self._wire.calls, self._process.calls)
        for calls in holders:
            calls.add(call)
        try:
            carry = self._process.servicer(self._peer).carry
            async with aclosing(carry(flow, flow.request.FromString(data), call)) as responses:
                async for response in responses:
                    if self._wire.state == "up":
                        await in_flight.put(response.SerializeToString())
                        arrived.set()
                    else:
                        call.lost_some = True
            if getattr(call, "lost_some", False):
                await asyncio.sleep(math.inf)  # its end is lost too
        except asyncio.CancelledError:
            with suppress(asyncio.QueueEmpty):
                in_flight.get_nowait()
            return call.ending
        except CallError as error:
            return error
        finally:
            for calls in holders:
                calls.discard(call)
        return None
