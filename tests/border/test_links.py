"""The watch on the certificates of partners' borders."""

import time
from datetime import timedelta

from mcgw.border import link_monitor
from mcgw.pki.issuing import Authority
from mcgw.pki.peers import Partners
from mcgw.pki.tls import expiry_of
from mcgw.transport.probe import Probe, probe
from tests.border.rig import CAR, results
from tests.support.pki import Pki
from tests.support.processes import eventually


class Later:
    """Takes the place of `time` in the links module."""

    monotonic = staticmethod(time.monotonic)

    def __init__(self, now):
        self.time = lambda: now


async def test_an_intermediate_that_expires_ends_our_streams_to_that_partner(
    unstarted, monkeypatch
):
    rig, root = unstarted, unstarted.pki["police"]
    issuing = Pki(rig.folder / "issuing", "police", parent=root)
    issuing.authority = Authority.create("brief", timedelta(hours=1), root.authority)
    door = Partners({"fire": ("dns:gateway.fire.example", rig.pki["fire"].trust)}, b"")
    rig.listeners["police"].replace(issuing.role("gateway").credentials, door)
    await rig.start()
    stream = await rig.inside.watch(CAR)
    watched, end = rig.gateway.runtime.links.watched["police"], [issuing.authority.certificate]
    await eventually(lambda: watched.certificate_expiry == expiry_of(end))
    monkeypatch.setattr(link_monitor, "time", Later(expiry_of(end) + 1))
    assert results(await stream.read()) == {CAR: "interrupted"}


async def test_a_check_for_revocation_that_got_no_answer_is_soon_made_again(rig, monkeypatch):
    watched = rig.gateway.runtime.links.watched["police"]
    await eventually(lambda: watched.up)
    failures = [Probe("no answer")]

    def flaky(route, address):
        return failures.pop() if failures and route.trust.crls else probe(route, address)

    monkeypatch.setattr(link_monitor, "probe", flaky)
    monkeypatch.setitem(link_monitor._PROBE_SECONDS, False, 0)
    rig.partners["police"]["crls"] = str(rig.pki["police"].revoke(rig.certs["police"].certificate))
    await rig.reload()
    await eventually(lambda: "revoked" in watched.detail)
    assert (await rig.inside.locate(CAR)).results == {CAR: "unavailable"}
