"""The gRPC health service of one listener."""

import asyncio
from collections.abc import AsyncIterator

from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from mcgw.model.errors import CallError


class Health:
    def __init__(self) -> None:
        self.services = {""}
        self._stopping = asyncio.Event()

    def stop_serving(self) -> None:
        self._stopping.set()

    async def Check(self, request: HealthCheckRequest, call: object) -> HealthCheckResponse:
        if request.service not in self.services:
            raise CallError("NOT_FOUND", "UNKNOWN_SERVICE", "no such service here")
        return HealthCheckResponse(status="NOT_SERVING" if self._stopping.is_set() else "SERVING")

    async def Watch(
        self, request: HealthCheckRequest, call: object
    ) -> AsyncIterator[HealthCheckResponse]:
        if not self._stopping.is_set():
            known = request.service in self.services
            yield HealthCheckResponse(status="SERVING" if known else "SERVICE_UNKNOWN")
        await self._stopping.wait()
        yield HealthCheckResponse(status="NOT_SERVING")
