"""One PostgreSQL behind a relay, with a database for each system, and what can befall it."""

import asyncio
from collections.abc import Iterable
from contextlib import AsyncExitStack

import pytest

from mcgw.model.errors import McgwError
from tests.support.postgres import Postgres
from tests.support.relay import Relay


class Database:
    def __init__(self, port: int) -> None:
        try:
            self._server = Postgres()
        except pytest.skip.Exception as error:
            raise McgwError(f"install PostgreSQL: {error.msg}") from None
        self._server.port, self._address = port, f"127.0.0.1:{port}"
        self.relay = Relay(self._address)
        self.urls: dict[str, str] = {}

    async def open(self, stack: AsyncExitStack, systems: Iterable[str]) -> None:
        stack.enter_context(self._server)
        await stack.enter_async_context(self.relay)
        for system in systems:
            direct = self._server.new_database()
            self.urls[system] = direct.replace(self._address, self.relay.address)

    async def restart(self, crash: bool, length: float) -> None:
        await asyncio.to_thread(self._server.stop, crash)
        await asyncio.sleep(length)
        await asyncio.to_thread(self._server.start)

    async def refuse_writes(self, length: float) -> None:
        """As a standby does, on the connections that are open too."""
        await self._set_read_only("on")
        await asyncio.sleep(length)
        await self._set_read_only("off")

    async def _set_read_only(self, value: str) -> None:
        change = f"ALTER SYSTEM SET default_transaction_read_only = {value}"
        for statement in (change, "SELECT pg_reload_conf()"):
            await asyncio.to_thread(self._server.run, statement)
