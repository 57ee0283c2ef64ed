import asyncio
import sqlite3

import grpc
import pytest
from google.protobuf import descriptor_pb2
from grpc_reflection.v1alpha import reflection_pb2

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.model.flows import CANCEL_SUBSCRIPTION, REQUEST_LOCATION, SUBSCRIBE
from mcgw.pki.peers import Peer
from mcgw.transport.forward import forward
from mcgw.transport.listener import Call, Listener
from tests.support.peers import ANN, BOB, SERVICE, Feed, ask, failure_of, results, subscription
from tests.support.processes import eventually

SECRET = "10.1.2.3 sip:u1001@fire.internal"
BOTH = v1.RequestLocationRequest(targets=v1.Targets(users=[ANN, BOB]))


class Failing:
    def __init__(self, error):
        self.error = error

    async def CancelSubscription(self, request, call):
        raise self.error

    async def RequestLocation(self, request, call):
        yield v1.RequestLocationResponse(outcomes=[v1.Outcome(target=ANN, result=v1.RESULT_OK)])
        raise self.error


@pytest.mark.parametrize(
    "kind", [RuntimeError, sqlite3.InternalError, asyncio.CancelledError], ids=lambda k: k.__name__
)
async def test_an_exception_reaches_the_caller_as_a_request_id_alone(net, logged, kind):
    link = net.link(await net.listen(Failing(kind(SECRET))))
    for flow in (CANCEL_SUBSCRIPTION, REQUEST_LOCATION):
        error = await failure_of(link.call(flow, flow.request(), 20, "trace-7"))
        assert (error.code, error.request_id) == ("INTERNAL", "trace-7")
        assert error.message == "internal error; quote request ID trace-7"
    assert [line["error"] for line in logged("call failed")] == [kind.__name__] * 2
    assert SECRET not in str(logged("call failed"))


@pytest.mark.parametrize(
    ("code", "result"),
    [
        ("PERMISSION_DENIED", v1.RESULT_DENIED),
        ("UNAVAILABLE", v1.RESULT_UNAVAILABLE),
        ("RESOURCE_EXHAUSTED", v1.RESULT_OVER_LIMIT),
        ("DATA_LOSS", v1.RESULT_FAILED),
    ],
)
async def test_an_upstream_failure_costs_only_the_unanswered_targets(net, code, result):
    link = net.link(await net.listen(Failing(CallError(code, "WHY", SECRET))))
    passed = [m async for m in forward(link, REQUEST_LOCATION, BOTH, Call(Peer("server", "x")))]
    assert list(map(results, passed)) == [{ANN: v1.RESULT_OK}, {BOB: result}]


async def test_no_message_comes_ahead_of_a_unary_calls_error(net):
    link = net.link(await net.listen(Failing(CallError("NOT_FOUND", "WHY", "gone"))))
    with pytest.raises(grpc.aio.AioRpcError, match="gone"):
        await link.channel().unary_stream(CANCEL_SUBSCRIPTION.path)(b"", timeout=20).read()
    assert (await failure_of(link.call(CANCEL_SUBSCRIPTION, BOTH, 20))).reason == "WHY"


async def test_a_unary_answer_counts_only_with_its_status(net):
    class AnswersAndFails(Listener):
        def _handler(self, method, serve, always):
            async def handle(data, context):
                tried.append(method.name)
                await context.write(b"")
                await context.abort(grpc.StatusCode.UNAVAILABLE, "stopping")

            return grpc.unary_stream_rpc_method_handler(handle)

    tried, first = [], AnswersAndFails("127.0.0.1:0", net.server.credentials, net.door)
    first.add(SERVICE, Feed())
    net.push_async_callback(first.stop, 0)
    await first.start()
    link = net.link(first, await net.listen())
    await eventually(lambda: set(link.states().values()) == {grpc.ChannelConnectivity.READY})
    assert await ask(link) == "CN=server"
    assert tried == ["CancelSubscription"]


async def test_a_deadline_travels_with_room_to_report_it(net):
    class Slow:
        async def RequestLocation(self, request, call):
            await asyncio.Event().wait()
            yield

    listener = await net.listen(Slow())
    call = Call(Peer("server", "x"), timeout=0.4)
    assert call.budget(None) < 0.36
    (only,) = [each async for each in forward(net.link(listener), REQUEST_LOCATION, BOTH, call)]
    assert set(results(only).values()) == {v1.RESULT_UNAVAILABLE}
    await eventually(lambda: listener.open_calls == 0)


async def test_a_status_stays_small_whatever_it_quotes(net):
    long = "\U0001f692" * 20_000 + "\ud800"
    huge = CallError("INVALID_ARGUMENT", "INVALID_FIELD", long, [(long, long)] * 50)
    link = net.link(await net.listen(Failing(huge)))
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await link.channel().unary_unary(CANCEL_SUBSCRIPTION.path)(b"", timeout=20)
    assert caught.value.code() is grpc.StatusCode.INVALID_ARGUMENT
    on_the_wire = 3 * len(caught.value.details().encode())  # percent-encoded
    on_the_wire += sum(len(value) * 4 / 3 for _, value in caught.value.trailing_metadata())
    assert on_the_wire < 6000


async def test_bad_requests_are_refused_by_name(net):
    feed = Feed()
    link = net.link(await net.listen(feed))
    for data, code in ((b"\xff\xff", "INVALID_ARGUMENT"), (bytes(5 << 20), "RESOURCE_EXHAUSTED")):
        with pytest.raises(grpc.aio.AioRpcError) as caught:
            await link.channel().unary_unary(CANCEL_SUBSCRIPTION.path)(data, timeout=20)
        assert caught.value.code().name == code
    assert not feed.calls
    assert (await failure_of(link.call(REQUEST_LOCATION, BOTH, 20))).code == "UNIMPLEMENTED"
    assert await ask(link)


async def test_a_request_id_that_is_no_handle_is_replaced(net):
    feed = Feed()
    stub = net.link(await net.listen(feed)).channel().unary_unary(CANCEL_SUBSCRIPTION.path)
    await stub(b"", metadata=[("x-request-id", '"} <b>')], timeout=20)
    assert feed.calls[0].request_id.isalnum()


async def test_an_unreadable_answer_is_an_error(net):
    class Garbage:
        def SerializeToString(self):
            return b"\xff\xff"

        async def Subscribe(self, request, call):
            yield self

    stream = net.link(await net.listen(Garbage())).call(SUBSCRIBE, subscription())
    assert (await failure_of(stream)).reason == "MALFORMED_RESPONSE"


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
async def test_reflection_resolves_services_and_error_details(net, version):
    Request = reflection_pb2.ServerReflectionRequest
    stub = (
        net.link(await net.listen())
        .channel()
        .stream_stream(
            f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
            Request.SerializeToString,
            reflection_pb2.ServerReflectionResponse.FromString,
        )
    )
    symbols = ["mcgw.v1.LocationService.Subscribe", "google.rpc.ErrorInfo", "mcgw.v1.AdminService"]
    questions = [Request(list_services=""), *(Request(file_containing_symbol=s) for s in symbols)]
    listing, service, detail, absent = [each async for each in stub(iter(questions), timeout=20)]
    names = {each.name for each in listing.list_services_response.service}
    assert {name for name in names if name.startswith("mcgw")} == {"mcgw.v1.LocationService"}
    for response in (service, detail):
        raw = response.file_descriptor_response.file_descriptor_proto
        files = list(map(descriptor_pb2.FileDescriptorProto.FromString, raw))
        assert files
        assert {name for f in files for name in f.dependency} <= {f.name for f in files}
    assert absent.HasField("error_response")
