"""Holding what the product's callers were told against the model.

A second copy of the product, the twin, lives in a world without the spy. Its partner must get the
very same messages (invariant 4).
"""

import asyncio
import contextlib
import copy
import dataclasses
import itertools
import time
from contextlib import aclosing

from mcgw import v1
from mcgw.audit.search import who_saw
from mcgw.model import flows
from mcgw.model.errors import CallError
from tests.reference import cast
from tests.reference.cast import CHIEF, CLIENT_RADIO, SPY
from tests.reference.model import Caller, Model, Policy, Way
from tests.reference.watcher import Watcher

#: The hops that each kind of caller's messages pass.
WIRES = {
    "local": {"client"},
    "border": {"lms", "border"},
    "chain": {"lms", "border", "inside", "client"},
}
#: Long enough for every interval to run out twice, and for a lost link to be told.
SETTLE_SECONDS = 8
#: In seconds, when a break begins: each hop of an idle stream renews it with a heartbeat.
_OLDEST_TOKEN = 17


@dataclasses.dataclass
class Stream:
    hop: str
    watcher: Watcher
    tasks: list = dataclasses.field(default_factory=list)
    reading: asyncio.Event = dataclasses.field(default_factory=asyncio.Event)
    #: For each world, all that it was sent.
    transcripts: tuple = dataclasses.field(default_factory=lambda: ([], []))
    #: Since when it has not had all that there is.
    behind_since: float | None = None


class Comparison:
    def __init__(self, worlds):
        """The first world is compared with the model. A second one is its twin."""
        self.worlds = worlds
        self.world = worlds[0]
        self.model = Model(Policy(other_names=frozenset({(cast.BOB_OUTSIDE, cast.BOB)})))
        self.streams = []
        self.radios = []
        self._broken = set()
        self._terms_changed = 0
        self._restored = False
        self._client_in_emergency = None

    # The comparisons

    def _check_at_once(self):
        now = time.time()
        for stream in self.streams:
            for task in stream.tasks:
                assert not task.done() or task.result() is None
            if self._is_flowing(stream):
                assert stream.watcher.answered or not self._is_served(stream), "no answer comes"
                stream.watcher.check_emergencies(self.model, now)
                stream.watcher.check_debts()
                stream.watcher.excuses.clear()
                stream.behind_since = None
                if len(stream.tasks) > 1:
                    assert_same(*stream.transcripts)
                stream.transcripts = ([], [])
        assert (SPY, "police") not in self.radios[0].asked, "a partner's call asks a hidden radio"
        if self._client_in_emergency is not None:
            known = self.model.radios.get(CLIENT_RADIO)
            told = bool(known and known.emergency)
            assert told == self._client_in_emergency, "the client keeps its emergency to itself"

    def _check_convergence(self):
        self._check_at_once()
        on = {*self.radios[0].on, CLIENT_RADIO}
        lost = {
            key for key, radio in self.model.radios.items() if radio.registered and key not in on
        }
        # A least interval may have given the partner a position that the store no longer has.
        positions = not self._restored
        for stream in self.streams:
            stream.watcher.check_convergence(self.model, time.time(), lost, positions=positions)

    async def _check_the_owner_is_told(self):
        """Invariant 5."""
        records = await self.world.audit_records()
        for name in self.names.disclosed_under:
            assert any(each.reports for each in who_saw(records, name)), f"who-saw misses {name}"
        caller = Caller(cast.PARTNERS_USERS[0], True)
        names = [*cast.SETS, cast.ANN, cast.BOB, cast.CAT]
        request = v1.ExplainRequest(
            direction="inbound", partner="police", requester=caller.requester, action="subscribe"
        )
        request.targets.CopyFrom(as_targets(map(self.names.external, names), self.names))
        # It goes by the file alone, which does not say whose the further IDs are.
        pair = frozenset({(cast.BOB_OUTSIDE, cast.BOB)})
        policy = dataclasses.replace(self.model.policy, other_names=pair)
        for verdict in (await self.world.explain(request)).verdicts:
            way = Way(verdict.internal_id, verdict.internal_id)
            assert verdict.allowed == policy.allows(caller, way, time.time()), verdict

    async def _eventually(self, check):
        """A simulated world has done all that it will do after a moment. A real one may be slow."""
        until = time.monotonic() + (30 if self.world.is_real else 0)
        while True:
            await asyncio.sleep(self.world.moment)
            self._observe()
            try:
                return check()
            except AssertionError:
                if time.monotonic() >= until:
                    raise

    # Plumbing

    def _observe(self):
        now = time.time()
        for stream in self.streams:
            watcher = stream.watcher
            connected = not WIRES[stream.hop] & self._broken
            watcher.observe(self.model, now, connected=connected)
            if not self._is_flowing(stream):
                stream.behind_since = stream.behind_since or now
            if stream.behind_since:
                watcher.excuses.add(v1.GAP_REASON_SLOW_READER)
                away = now - stream.behind_since
                if not watcher.answered or away > cast.REPLAY_WINDOW - _OLDEST_TOKEN:
                    watcher.excuses.add(v1.GAP_REASON_REPLAY_WINDOW)
            # Radio states that were told under other terms are voided by a gap.
            since = (stream.behind_since or now) - _OLDEST_TOKEN
            other_terms = self._terms_changed > since or self._has_edge_within(since - now, 0)
            if stream.hop != "local" and other_terms and watcher.has_had_states:
                watcher.excuses.add(v1.GAP_REASON_REPLAY_WINDOW)
            if self.world.thins_bursts:
                watcher.excuses.add(v1.GAP_REASON_SLOW_READER)

    def _is_flowing(self, stream):
        return stream.reading.is_set() and not WIRES[stream.hop] & self._broken

    def _is_served(self, stream):
        return stream.hop == "local" or not self.model.policy.suspended

    def _has_edge_within(self, start, end):
        policy = self.model.policy
        edges = (
            e for rule in policy.gateway_rules + policy.lms_rules for e in (rule.start, rule.end)
        )
        return any(edge and start < edge - time.time() <= end for edge in edges)

    async def _read(self, stream, index, messages):
        async with aclosing(messages):
            async for message in messages:
                if flows.has_news(message):
                    stream.transcripts[index].append(message)
                    if index == 0:
                        self._receive(stream.watcher, message)
                await stream.reading.wait()

    def _receive(self, watcher, message, *, is_final=False):
        self._observe()
        if watcher.caller.is_partner:
            clear = copy.deepcopy(message)
            if hasattr(clear, "resume_token"):
                clear.ClearField("resume_token")
            for secret in (b"sip:bob@", b"bob-1", b"covert"):
                assert secret not in clear.SerializeToString(), f"a partner sees {secret}"
            if getattr(message, "reports", None):
                self.names.note_disclosed(message, self.model)
        watcher.receive(message, self.model.policy, time.time(), is_final=is_final)

    async def _ask(self, hop, flow, request, watcher):
        links = [await world.link(hop) for world in self.worlds]
        answers = await asyncio.gather(*(call(link, flow, request) for link in links))
        if hop != "local" and len(answers) > 1:
            assert_same(*answers)
        watcher.observe(self.model, time.time(), connected=True)
        for message in answers[0]:
            self._receive(watcher, message, is_final=True)
        return answers[0]

    def _caller(self, hop, requester, targets, kind):
        is_partner = hop != "local"
        caller = Caller(cast.PARTNERS_USERS[requester] if is_partner else cast.DISPATCH, is_partner)
        users = [name for name in targets if name not in cast.SETS]
        watcher = Watcher(self.names, caller, users, set(targets) - set(users))
        watcher.observe(self.model, time.time(), connected=False)
        named = map(self.names.external, targets) if is_partner else targets
        return watcher, kind(
            requester={"user": caller.requester}, targets=as_targets(named, self.names)
        )


def as_targets(names, known):
    kinds = {CHIEF: flows.ALIAS, cast.CREW: flows.GROUP, cast.RESERVE: flows.GROUP}
    return flows.as_targets((kinds.get(known.internal(name), flows.USER), name) for name in names)


async def call(link, flow, request):
    """The messages. A call that is refused whole, or broken off, has none."""
    messages = []
    with contextlib.suppress(CallError):
        async for message in link.call(flow, request, 20):
            messages.append(message)
    return messages


def assert_same(ours, twins):
    """Invariant 4. Tokens are encrypted afresh, so only their lengths count."""

    def plain(message):
        message = copy.deepcopy(message)
        if hasattr(message, "resume_token"):
            message.resume_token = bytes(len(message.resume_token))
        return message

    for one, other in itertools.zip_longest(ours, twins):
        assert one and other and plain(one) == plain(other), (
            f"with the spy:\n{one}\nwithout:\n{other}"
        )
