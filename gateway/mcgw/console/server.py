"""The console as a running whole."""

import asyncio
import os
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web

from mcgw.console.config import ConsoleConfig
from mcgw.console.status import Status
from mcgw.console.token import link, load_token
from mcgw.console.units import Units
from mcgw.console.web import Site
from mcgw.model.errors import McgwError
from mcgw.pki.tls import CLIENT_AUTH, Credentials, Trust
from mcgw.transport import logs, process
from mcgw.transport.link import Link, Route


@asynccontextmanager
async def serving(config: ConsoleConfig) -> AsyncIterator[str]:
    """Serve the page, and give its link. The gateway and the LMS need not be up."""
    credentials, trust = Credentials.load(config.cert, config.key), Trust.load(config.ca)
    credentials.check(config.cert, [CLIENT_AUTH], time.time())
    token = load_token(config.token_file)
    async with AsyncExitStack() as stack:
        gateway, lms = (
            Link(name, Route(peer.addresses, credentials, trust, peer.server_name))
            for name, peer in (("the gateway", config.gateway), ("the LMS", config.lms))
        )
        stack.push_async_callback(gateway.close)
        stack.push_async_callback(lms.close)
        units, status = Units(config, lms), Status()
        site = Site(config, token, gateway, units, status)
        # No access log: the first request has the token in its URL.
        runner = web.AppRunner(site.application(), access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        address = await _listen(runner, config.listen)
        # If either of these fails, the console ends: a page that says so beats a frozen map.
        group = await stack.enter_async_context(asyncio.TaskGroup())
        tasks = group.create_task(units.run()), group.create_task(status.run(gateway))
        stack.push_async_callback(process.cancel, *tasks)
        logs.info("ready", listen=address)
        yield link(address, token)


async def _listen(runner: web.AppRunner, address: str) -> str:
    host, _, port = address.rpartition(":")
    # localhost may stand for two addresses, which would get two different free ports.
    host = "127.0.0.1" if host.lower() == "localhost" else host
    try:
        await web.TCPSite(runner, host.strip("[]"), int(port)).start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise McgwError(f"listen: cannot use {address}: {cause}") from None
    return f"{host}:{runner.addresses[0][1]}"
