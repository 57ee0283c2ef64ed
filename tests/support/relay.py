"""A loopback TCP relay that can stall, cut and restore a link."""

import asyncio
import contextlib


class Relay:
    """`async with Relay("127.0.0.1:7443") as relay`, then dial `relay.address`."""

    def __init__(self, target, port=0):
        self.target, self._port = target, port
        self.accepted = 0
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._refusing = False
        self._connections = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self._port)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._connections, return_exceptions=True)

    @property
    def open_connections(self):
        return len(self._connections)

    def stall(self):
        """Pass nothing on, not even a close, as a dead router does. New connections hang too."""
        self._flowing.clear()

    def cut(self):
        """Drop every connection with whatever is on its way, and refuse new ones."""
        self._refusing = True
        for connection in self._connections:
            connection.cancel()

    def restore(self):
        self._refusing = False
        self._flowing.set()

    def _accept(self, reader, writer):
        self.accepted += 1
        if self._refusing:
            writer.transport.abort()
            return
        task = asyncio.create_task(self._carry(reader, writer))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)
        task.add_done_callback(lambda _: _hang_up(writer, task.cancelled()))

    async def _carry(self, near_reader, near_writer):
        await self._flowing.wait()
        host, _, port = self.target.rpartition(":")
        try:
            far_reader, far_writer = await asyncio.open_connection(host, int(port))
        except OSError:
            return
        pumps = [
            asyncio.create_task(self._pump(near_reader, far_writer)),
            asyncio.create_task(self._pump(far_reader, near_writer)),
        ]
        try:
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            _hang_up(far_writer, self._refusing)
            for pump in pumps:
                pump.cancel()
            await asyncio.gather(*pumps, return_exceptions=True)

    async def _pump(self, reader, writer):
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                await self._flowing.wait()
                if writer.is_closing():
                    break
                writer.write(data)
                await writer.drain()
        await self._flowing.wait()


def _hang_up(writer, abruptly):
    if abruptly:
        writer.transport.abort()
    else:
        writer.close()
