"""Correct servers to try the harness on, and the files that describe them."""

import asyncio
import math
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta

import tomlkit

from mcgw import v1
from mcgw.conformance.cases import select
from mcgw.conformance.config import EndpointConfig
from mcgw.conformance.endpoint import Endpoint
from mcgw.conformance.partner.playing import serving
from mcgw.conformance.partner.radios import TICK, Layer, Users
from mcgw.conformance.partner.service import Feed, Service
from mcgw.conformance.results import Run
from mcgw.conformance.runner import run_cases
from mcgw.conformance.suites import CASES
from mcgw.formats.config import load_config
from mcgw.model import flows
from mcgw.model.errors import FieldError
from mcgw.model.times import seconds
from mcgw.pki.peers import Partners
from mcgw.pki.tls import Trust
from mcgw.transport.listener import Listener
from tests.support.pki import Pki

DOMAIN = "partner.example"
FEATURES = ["aliases", "groups", "last_known", "leases", "replay", "cancel_other"]
FEATURES += ["server_requester", "configure", "history", "radio_states", "members_complete"]


def user(name):
    return f"sip:{name}@{DOMAIN}"


def _triggered(message):
    return v1.TriggerReportingResponse(
        reports=message.reports, outcomes=message.outcomes, radios=message.radios
    )


class Border(Service):
    endpoint = "border"

    def __init__(self):
        super().__init__(Users(DOMAIN, period=0.2))

    def authenticator(self, keys):
        return keys.authenticator()

    @asynccontextmanager
    async def listening(self, keys):
        listener = Listener("127.0.0.1:0", keys.server.credentials, self.authenticator(keys))
        async with serving(listener, self.users, self.serve):
            yield listener.address

    def changes(self):
        """All that a caller has set up and that is still in force."""
        now = time.time()
        leases = [
            e for e in self.living_leases().values() if flows.NON_TERMINAL & {*e.results.values()}
        ]
        layers = [r for r in self.users.radios.values() if r.configuration(now).ListFields()]
        return [*leases, *layers, *self.transfers]


class Lms(Border):
    """With the two flows that stay within a system."""

    endpoint = "lms"
    no_such_user = v1.RESULT_UNKNOWN_TARGET

    def __init__(self):
        super().__init__()
        self.withheld = {}

    def changes(self):
        return [*super().changes(), *filter(None, self.withheld.values())]

    def decide(self, requester, target):
        result = super().decide(requester, target)
        restricted = self.withheld.get(target[1], set()) & {"*", requester}
        return v1.RESULT_RESTRICTED if restricted and result == v1.RESULT_OK else result

    async def RestrictDissemination(self, request):
        whom = self.withheld.setdefault(request.requester.user, set())
        if request.restrict:
            whom.update(request.users or "*")
        else:
            whom.difference_update(request.users or list(whom))
        outcome = flows.outcome((flows.USER, request.requester.user), v1.RESULT_OK)
        yield v1.RestrictDisseminationResponse(
            outcome=outcome, everyone="*" in whom, users=sorted(whom - {"*"})
        )

    def release(self, layer):
        layer.until = 0

    async def TriggerReporting(self, request):
        if not request.configuration.ListFields():
            once = v1.RequestLocationRequest(requester=request.requester, targets=request.targets)
            async for each in self.RequestLocation(once):
                yield _triggered(each)
            return
        targets = flows.listed(request.targets)
        results = dict.fromkeys(targets, v1.RESULT_OK)
        feed = Feed(request.requester.user, results, len(self.users.journal))
        layer = Layer(request.configuration, time.time() + (seconds(request.duration) or math.inf))
        for name in request.targets.users:
            if name not in self.users.radios:
                raise FieldError("targets", "this server sets criteria only for its radios")
            self.users.radios[name].layers.append(layer)
        try:
            while time.time() < layer.until:
                if (news := self.news(feed)).ListFields():
                    yield _triggered(news)
                await asyncio.sleep(TICK)
        finally:
            self.release(layer)
        yield flows.answer(flows.TRIGGER_REPORTING, targets, v1.RESULT_EXPIRED)


class Keys:
    """A server with two partners, and the certificates that it must refuse."""

    def __init__(self, folder):
        self.folder = folder
        self.own, self.police, self.rail = (Pki(folder, n) for n in ("partner", "police", "rail"))
        self.server, self.caller = self.own.role("gateway"), self.police.role("gateway")
        self.refused = {
            "expired": self.police.role("gateway", lifetime=-timedelta(days=1)),
            "revoked": self.police.role("gateway"),
            "stranger": self.police.role("server"),
            "impostor": self.rail.issue("dns:gateway.police.example"),
        }
        self.crl = self.police.revoke(self.refused["revoked"].certificate)

    def authenticator(self, with_crl=True):
        police = Trust.load(self.police.ca, [self.crl] if with_crl else [])
        known = {"police": police, "rail": self.rail.trust}
        return Partners({n: (f"dns:gateway.{n}.example", t) for n, t in known.items()}, b"")

    def write(self, address, endpoint="border", **changes):
        """The path of a file that claims everything."""
        moving = [user("moving-1"), user("moving-2")]
        cast = {
            "requester": "sip:tester@police.example",
            "second_requester": "sip:second@police.example",
            "forbidden_requester": "sip:forbidden@police.example",
            "supervisor": "sip:supervisor@police.example",
            "moving": moving,
            "alias": {"id": user("alias"), "members": moving[:1]},
            "group": {"id": user("group"), "members": moving},
        }
        for part in ("unknown", "forbidden", "offline", "no_fix", "emergency", "alerting", "spare"):
            cast[part] = user(part.replace("_", "-"))
        data = {
            "endpoint": endpoint,
            "address": address,
            "ca": self.own.ca.name,
            "cert": self.caller.cert.name,
            "key": self.caller.key.name,
            "features": FEATURES + (["trigger", "restrict"] if endpoint == "lms" else []),
            "secrets": ["partner.internal"],
            "cast": cast,
            "refused": {
                n: {"cert": e.cert.name, "key": e.key.name} for n, e in self.refused.items()
            },
        }
        path = self.folder / f"conformance-{address.rpartition(':')[2]}.toml"
        path.write_text(tomlkit.dumps(data | changes))
        return path


@dataclass
class Tried:
    run: Run
    #: What was still in force at the server afterwards.
    changes: list


async def try_server(keys, server, *globs, stop=None, **changes):
    async with server.listening(keys) as address:
        config = load_config(keys.write(address, server.endpoint, **changes), EndpointConfig)
        run = Run(address)
        await run_cases(Endpoint(config), select(CASES, globs or "*"), run, stop)
        return Tried(run, server.changes())


def faults_in(run):
    bad = [each for each in run.verdicts if each.status not in ("passed", "skipped")]
    return [f"{e.case.name}: {e.status}: wanted {e.wanted}; got {e.got}" for e in bad]
