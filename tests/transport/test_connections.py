import asyncio
import gc
import time
import tracemalloc
from contextlib import aclosing
from dataclasses import replace
from types import SimpleNamespace

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from mcgw import v1
from mcgw.model.errors import CallError, McgwError
from mcgw.model.flows import REQUEST_LOCATION, SUBSCRIBE
from mcgw.transport import listener as listening
from mcgw.transport import options
from mcgw.transport.forward import follow
from mcgw.transport.probe import probe
from tests.support.peers import ANN, BOB, Feed, answers, ask, failure_of, subscription
from tests.support.processes import eventually, free_port
from tests.support.relay import Relay


def more_server_options(monkeypatch, *more):
    monkeypatch.setattr(listening, "server_options", lambda: [*options.server_options(), *more])


class Held(Feed):
    """Answers short calls only once released."""

    def __init__(self):
        super().__init__()
        self.entered, self.release = asyncio.Event(), asyncio.Event()

    async def CancelSubscription(self, request, call):
        self.entered.set()
        await self.release.wait()
        return await super().CancelSubscription(request, call)


@pytest.mark.tooling
async def test_a_silent_stall_is_noticed_and_idleness_is_not_one(net):
    """By default settings, so all that must wait that long waits here, side by side."""

    class Mute(Feed):
        async def Subscribe(self, request, call):
            if BOB in request.targets.users:
                yield v1.SubscribeResponse(heartbeat_interval={"seconds": 4})
            await asyncio.Event().wait()

    quiet, hung = Feed(), net.link(await net.listen(Mute()))
    listener = await net.listen(quiet)
    relay = await net.relay(listener)
    idle, stalled = await net.subscribe(net.link(listener)), await net.subscribe(net.link(relay))
    broken_promise = await net.subscribe(hung, BOB)
    relay.stall()
    began = time.monotonic()
    errors = await asyncio.gather(
        *map(failure_of, (stalled, broken_promise, hung.call(SUBSCRIBE, subscription())))
    )
    assert time.monotonic() - began < 18  # gRPC's own ping timeout is 20 s; tools/faults times it
    assert [error.reason for error in errors] == ["UNAVAILABLE", "SILENT", "SILENT"]
    await eventually(lambda: quiet.open == 1)  # the server has noticed, too
    quiet.publish()
    assert (await anext(idle)).reports


async def test_an_idle_stream_does_not_die_of_too_many_pings(net, monkeypatch):
    feed = Feed()
    listener = await net.listen(feed)
    eager = [("grpc.keepalive_time_ms", 600), *options._COMMON[1:]]
    monkeypatch.setattr(options, "_COMMON", eager)
    stream = await net.subscribe(net.link(listener))
    await asyncio.sleep(3.2)  # a server gives up at the third ping that it finds too early
    feed.publish()
    assert (await anext(stream)).reports


async def test_a_taken_port_is_a_clear_error(net):
    first = await net.listen()
    with pytest.raises(McgwError, match="the port is taken"):
        await net.listen(at=first.address)


async def test_a_proxy_is_used_only_when_configured(net, monkeypatch):
    listener, tunnels = await net.listen(), []

    async def tunnel(reader, writer):
        tunnels.append((await reader.readuntil(b"\r\n\r\n")).split()[1].decode())
        writer.write(b"HTTP/1.0 200 OK\r\n\r\n")
        relay._accept(reader, writer)

    relay = await net.relay(listener)
    proxy = await asyncio.start_server(tunnel, "127.0.0.1", 0)
    net.callback(proxy.close)
    url = f"http://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
    for name in ("http_proxy", "https_proxy", "grpc_proxy"):
        monkeypatch.setenv(name, url)
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    assert await ask(net.link(listener))
    assert not tunnels
    route = replace(net.route(listener), proxy=url)
    assert await ask(net.link(route=route))
    assert (await asyncio.to_thread(probe, route, listener.address, 20)).problem == ""
    assert tunnels == [listener.address] * 2


@pytest.mark.tooling
async def test_reconnecting_never_backs_off_for_long(net):
    relay = await net.relay(await net.listen())
    relay.cut()
    link = net.link(relay)
    assert not await answers(link)
    await asyncio.sleep(12)  # uncapped, the pause would now be 7 s and growing
    before = relay.accepted
    await asyncio.sleep(6)
    assert 3 <= relay.accepted - before <= 12
    relay.restore()
    assert await eventually(lambda: answers(link))


async def test_a_stream_limit_of_100_starves_nothing_and_spare_connections_close(net, monkeypatch):
    more_server_options(monkeypatch, ("grpc.max_concurrent_streams", 100))
    monkeypatch.setattr(options, "SPARE_IDLE_MS", 1000)
    feed = Feed()
    relay = await net.relay(await net.listen(feed))
    link = net.link(relay)
    streams = await asyncio.gather(*(net.subscribe(link) for _ in range(200)))
    assert feed.open == 200
    assert await ask(link)
    assert relay.open_connections == 4
    for stream in streams:
        await stream.aclose()
    await eventually(lambda: relay.open_connections == 2)


async def test_fail_over_to_the_address_that_answers(net):
    feeds = Feed(), Feed()
    first, second = [await net.relay(await net.listen(feed)) for feed in feeds]
    link = net.link(SimpleNamespace(address=f"127.0.0.1:{free_port()}"), first, second)
    await eventually(
        lambda: list(link.states().values()).count(grpc.ChannelConnectivity.READY) == 2
    )
    await ask(link)
    first.cut()
    await ask(link)
    assert [len(feed.calls) for feed in feeds] == [1, 1]
    second.cut()
    with pytest.raises(CallError) as caught:
        await ask(link)
    assert caught.value.code == "UNAVAILABLE"
    first.restore()
    assert await eventually(lambda: answers(link))


async def test_a_refusal_is_not_tried_elsewhere(net):
    class Refusing:
        async def CancelSubscription(self, request, call):
            raise CallError("PERMISSION_DENIED", "NO", "no")

    spare = Feed()
    link = net.link(await net.listen(Refusing()), await net.listen(spare))
    await eventually(lambda: set(link.states().values()) == {grpc.ChannelConnectivity.READY})
    assert not await answers(link)
    assert not spare.calls


async def test_a_barred_address_is_left_at_once_and_stays_barred_after_a_move(net):
    listener = await net.listen()
    link = net.link(listener)
    stream = await net.subscribe(link)
    link.bar(listener.address, "revoked")
    assert (await failure_of(stream)).reason == "BARRED"
    link.move(net.route(listener, issued=net.pki.role("server")))
    assert not await answers(link)
    link.bar(listener.address, "")
    assert await ask(link)


async def test_draining_ends_streams_and_lets_short_calls_finish(net):
    held = Held()
    listener = await net.listen(held)
    link = net.link(listener)
    health, request = health_pb2_grpc.HealthStub(link.channel()), health_pb2.HealthCheckRequest()
    watch = health.Watch(request)
    assert (await watch.read()).status == health_pb2.HealthCheckResponse.SERVING
    stream, short = await net.subscribe(link), asyncio.create_task(ask(link))
    await held.entered.wait()
    listener.drain()
    assert (await failure_of(stream)).reason == "DRAINING"
    for status in (await watch.read(), await health.Check(request)):
        assert status.status == health_pb2.HealthCheckResponse.NOT_SERVING
    assert not await answers(link)
    held.release.set()
    assert await short


async def test_stopping_is_bounded_whatever_is_open(net):
    held = Held()
    listener = await net.listen(held)
    relay = await net.relay(listener)
    await net.subscribe(net.link(relay))
    relay.stall()
    short = asyncio.create_task(answers(net.link(listener)))
    await held.entered.wait()
    _, wordless = await asyncio.open_connection(*listener.address.split(":"))
    net.callback(wordless.close)
    await asyncio.wait_for(listener.stop(0.2), 30)
    assert await short is None
    await eventually(lambda: listener.open_calls == 0)


async def test_a_move_lets_short_calls_finish_and_the_same_route_moves_nothing(net):
    held, elsewhere = Held(), Feed()
    old = await net.relay(await net.listen(held))
    link = net.link(old)
    stream, short = await net.subscribe(link), asyncio.create_task(ask(link))
    await held.entered.wait()
    link.move(net.route(old))
    held.publish()
    assert (await anext(stream)).reports
    link.move(net.route(await net.listen(elsewhere)))
    assert await ask(link)
    held.release.set()
    assert await short
    assert (len(held.calls), len(elsewhere.calls)) == (1, 1)
    await eventually(lambda: old.open_connections == 0)
    assert (await failure_of(stream)).reason == "MOVED"


async def test_a_call_that_fails_after_a_move_goes_on_along_the_new_route(net):
    held = Held()
    first, second = await net.relay(await net.listen(held)), await net.listen()
    link = net.link(first, second)
    short = asyncio.create_task(ask(link))
    await held.entered.wait()
    link.move(net.route(first, second, issued=net.pki.role("operator")))
    await ask(net.link(second))
    first.cut()
    assert await short == "CN=operator"


async def test_closing_straight_after_a_move_leaves_no_connection(net):
    relay = await net.relay(await net.listen())
    link = net.link(relay)
    stream = await net.subscribe(link)
    link.move(net.route(relay, issued=net.pki.role("server")))
    await link.close()
    assert (await failure_of(stream)).reason == "CLOSED"
    await eventually(lambda: relay.open_connections == 0)
    with pytest.raises(CallError, match="closed"):
        await ask(link)


class Flood(Feed):
    written = 0

    async def Subscribe(self, request, call):
        self.calls.append(call)
        self.open += 1
        try:
            while True:
                yield v1.SubscribeResponse(resume_token=bytes(self.size))
                self.written += self.size
        finally:
            self.open -= 1

    async def blocked(self):
        before = None
        while before != self.written or not self.open:
            before = self.written
            await asyncio.sleep(0.25)


@pytest.mark.parametrize("size", [16 << 10, 1 << 20], ids=["a later write", "the first write"])
async def test_a_handler_is_ended_while_blocked_by_a_slow_reader(net, size):
    flood = Flood()
    flood.size = size
    listener = await net.listen(flood)
    link = net.link(listener)
    call = link.channel().unary_stream(SUBSCRIBE.path)(b"")
    await flood.blocked()
    assert flood.written < 1 << 20
    assert await ask(link)  # on the same connection
    flood.calls[0].end(CallError("PERMISSION_DENIED", "ENOUGH", "enough"))
    await eventually(lambda: flood.open == 0 and listener.open_calls == 0)
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        async for _ in call:
            pass
    assert caught.value.code() is grpc.StatusCode.PERMISSION_DENIED


async def test_a_short_call_that_is_ended_in_its_first_write_still_gets_its_status(net):
    class Large(Feed):
        async def RequestLocation(self, request, call):
            self.calls.append(call)
            yield v1.RequestLocationResponse(reports=[v1.Report(user="x" * (1 << 20))])
            yield v1.RequestLocationResponse()

    large = Large()
    call = net.link(await net.listen(large)).channel().unary_stream(REQUEST_LOCATION.path)(b"")
    await eventually(lambda: large.calls)
    large.calls[0].end(CallError("PERMISSION_DENIED", "ENOUGH", "enough"))
    assert await call.read()
    with pytest.raises(grpc.aio.AioRpcError, match="enough"):
        await call.read()


async def test_a_caller_that_leaves_during_a_write_is_no_error(net, logged):
    flood, seen = Flood(), []
    flood.size = 64 << 10
    listener = await net.listen(flood, observe=lambda rpc, call, status, took: seen.append(status))
    relay = await net.relay(listener)
    for leave in (lambda call: call.cancel(), lambda _: relay.cut()):
        call = net.link(relay).channel().unary_stream(SUBSCRIBE.path)(b"")
        await flood.blocked()
        leave(call)
        await eventually(lambda: listener.open_calls == 0)
    assert seen == ["CANCELLED"] * 2
    assert not logged("call failed")


async def test_churn_leaves_no_task_descriptor_or_memory_behind(net):
    feed = Feed(heartbeat=60)
    listener = await net.listen(feed)
    link = net.link(listener)

    async def cycle(number):
        async with aclosing(follow(link, subscription(ANN))) as stream:
            await anext(stream)
            if number % 2:  # leave in the middle of a read
                reading = asyncio.ensure_future(anext(stream))
                await asyncio.sleep(0)
                reading.cancel()
                await asyncio.wait([reading])

    async def churn(rounds):
        for _ in range(rounds):
            await asyncio.gather(*map(cycle, range(20)))
        await eventually(lambda: listener.open_calls == 0)
        feed.requests.clear()
        await asyncio.sleep(0.1)
        gc.collect()
        return len(asyncio.all_tasks()), psutil.Process().num_fds()

    tasks, descriptors = await churn(1)
    tracemalloc.start()
    try:
        _, now_open = await churn(15)
        await eventually(lambda: len(asyncio.all_tasks()) <= tasks)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert now_open <= descriptors
    assert kept < 300 * 300  # a call that leaked would hold kilobytes


async def test_the_relay_holds_back_what_it_stalls():
    async def echo(reader, writer):
        writer.write(await reader.read(1))
        writer.close()

    server = await asyncio.start_server(echo, "127.0.0.1", 0)
    async with server, Relay(f"127.0.0.1:{server.sockets[0].getsockname()[1]}") as relay:
        relay.stall()
        reader, writer = await asyncio.open_connection(*relay.address.split(":"))
        writer.write(b"x")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(reader.read(), 0.1)
        relay.restore()
        assert await reader.read() == b"x"
        writer.close()
