"""The least that a gateway in Python could do: parse, map IDs, and pass on, over mutual TLS.

    bare_relay.py LISTEN UPSTREAM CERT KEY CALLERS_CA UPSTREAM_CA TABLE

It has the gateway's event loop, channel options and collector settings, so that the two differ
only in the work that they do.
"""

import csv
import gc
import sys
from pathlib import Path
from typing import Any

import grpc

from mcgw.model.flows import REQUEST_LOCATION, SUBSCRIBE, Flow
from mcgw.transport import process
from mcgw.transport.options import channel_options, server_options


async def serve(listen: str, upstream: str, *paths: str) -> None:
    cert, key, callers_ca, upstream_ca, table = (Path(path).read_bytes() for path in paths)
    outward = dict(csv.reader(table.decode().splitlines()[1:]))
    inward = {theirs: ours for ours, theirs in outward.items()}
    secured = grpc.ssl_channel_credentials(upstream_ca, key, cert)
    channel = grpc.aio.secure_channel(upstream, secured, channel_options(None))

    def relay(flow: Flow) -> Any:
        write_request, write_response = (k.SerializeToString for k in (flow.request, flow.response))
        stub: Any = channel.unary_stream(flow.path, write_request, flow.response.FromString)

        async def handle(request: Any, context: Any) -> None:
            request.targets.users[:] = [inward[user] for user in request.targets.users]
            call = stub(request)
            while (response := await call.read()) is not grpc.aio.EOF:
                for report in response.reports:
                    report.user = outward[report.user]
                for outcome in response.outcomes:
                    outcome.target = outward[outcome.target]
                await context.write(response)

        return grpc.unary_stream_rpc_method_handler(handle, flow.request.FromString, write_response)

    server = grpc.aio.server(options=server_options())
    handlers = {flow.name: relay(flow) for flow in (REQUEST_LOCATION, SUBSCRIBE)}
    service = grpc.method_handlers_generic_handler("mcgw.v1.LocationService", handlers)
    server.add_generic_rpc_handlers([service])
    server.add_secure_port(listen, grpc.ssl_server_credentials([(key, cert)], callers_ca, True))
    await server.start()
    gc.freeze()
    gc.set_threshold(10_000, 20, 20)
    print('{"event": "ready"}', flush=True)
    await process.stop_signal().wait()
    await server.stop(0)


if __name__ == "__main__":
    process.run(serve(*sys.argv[1:]))
