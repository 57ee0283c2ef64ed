"""The client over mutual TLS, against a scripted LMS whose link breaks."""

import asyncio
from datetime import timedelta

import pytest

from mcgw import v1
from mcgw.client import BadFileError, CallError, Client, FieldError
from tests.client.devices import ANN, connect
from tests.support.peers import Feed, results
from tests.support.pki import Pki


async def labels(subscription, count):
    found = []
    while len(found) < count:
        found += [each.ue_label for each in (await anext(subscription)).reports]
    return found


async def test_it_tells_of_a_break_and_resumes_with_no_loss_and_no_duplicate(net):
    feed = Feed()
    relay = await net.relay(await net.listen(feed))
    async with connect(net, relay).subscribe(ANN) as subscription:
        feed.publish()
        assert await labels(subscription, 1) == ["0"]
        relay.cut()
        feed.publish()
        assert results(await anext(subscription)) == {ANN: v1.RESULT_INTERRUPTED}
        assert subscription.interrupted == [ANN]
        relay.restore()
        assert results(await anext(subscription)) == {ANN: v1.RESULT_OK}
        feed.publish()
        assert await labels(subscription, 2) == ["1", "2"]
        assert subscription.interrupted == []
    assert (len(feed.calls), subscription.lease_remains) == (1, False)


async def test_a_silent_stall_is_an_interruption(net):
    relay = await net.relay(await net.listen(Feed(heartbeat=0.2)))
    async with connect(net, relay).subscribe(ANN, keep=True) as subscription:
        await anext(subscription)
        relay.stall()
        assert results(await anext(subscription)) == {ANN: v1.RESULT_INTERRUPTED}


async def test_a_timeout_around_a_read_loses_nothing_and_the_token_covers_what_was_read(net):
    feed = Feed()
    client = connect(net, await net.listen(feed))
    async with client.subscribe(ANN, keep=True) as first:
        await anext(first)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(first), 0.02)
        feed.publish()
        feed.publish()
        assert await labels(first, 1) == ["0"]
    assert (feed.calls, first.lease_remains) == ([], True)
    again = client.subscribe(ANN, subscription_id=first.id, resume_token=first.resume_token)
    async with again:
        assert await labels(again, 1) == ["1"]


async def test_renewed_certificates_are_taken_up_with_no_interruption(net):
    feed = Feed()
    client = connect(net, await net.listen(feed))
    async with client.subscribe(ANN) as subscription:
        await anext(subscription)
        renewed = net.pki.client(ANN)
        renewed.cert.replace(net.caller.cert)
        renewed.key.replace(net.caller.key)
        client.reload_certificates()
        assert results(await anext(subscription)) == {ANN: v1.RESULT_OK}
        feed.publish()
        assert await labels(subscription, 1) == ["0"]
    assert feed.calls[0].peer.role == "client"


async def test_a_cancel_that_cannot_be_delivered_is_not_claimed(net):
    relay = await net.relay(await net.listen(Feed()))
    async with connect(net, relay).subscribe(ANN) as subscription:
        relay.cut()
    assert subscription.lease_remains


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("foreign certificate", "refuses our certificate"),
        ("foreign CA", "check the CA file"),
        ("other name", "set the server name"),
        ("stopped", "cannot connect to 127.0.0.1"),
    ],
)
async def test_a_failed_connection_is_explained(net, tmp_path, fault, words):
    listener, rail = await net.listen(), Pki(tmp_path, "rail")
    issued = rail.role("server") if fault == "foreign certificate" else net.caller
    if fault == "stopped":
        await listener.stop(0)
    async with Client(
        listener.address,
        cert=issued.cert,
        key=issued.key,
        ca=rail.ca if fault == "foreign CA" else net.pki.ca,
        server_name="other.example" if fault == "other name" else None,
    ) as client:
        with pytest.raises(CallError, match=words):
            await client.locate(ANN)
        with pytest.raises(CallError, match=words):
            await client.subscribe(ANN).__aenter__()


async def test_bad_arguments_are_refused_before_any_call(net):
    feed = Feed()
    listener = await net.listen(feed)
    with pytest.raises(BadFileError, match="expired"):
        connect(net, listener, issued=net.pki.role("server", lifetime=timedelta(seconds=-1)))
    with pytest.raises(FieldError, match="addresses"):
        Client("no port", cert="a", key="b", ca="c")
    client = connect(net, listener)
    with pytest.raises(FieldError, match=r"targets\.users\[0\]"):
        await client.cancel_subscription("ann")
    with pytest.raises(FieldError, match="interval"):
        client.subscribe(ANN, interval=float("nan"))
    for timeout in (0, -1, float("nan"), float("inf")):
        with pytest.raises(FieldError, match="timeout"):
            connect(net, listener, timeout=timeout)
    assert feed.calls == []
