"""Calls to the gateway and the LMS, and their failures in an operator's words."""

from collections.abc import Callable
from typing import Any

import grpc

from mcgw import v1
from mcgw.model.errors import CallError
from mcgw.transport.link import Link
from mcgw.transport.status import from_status

TIMEOUT = 5.0

_CURES = {
    "UNAVAILABLE": "no connection can be made: it is down, or the certificates do not match",
    "DEADLINE_EXCEEDED": "it does not answer",
}


async def ask(method: Callable[..., Any], request: Any, timeout: float = TIMEOUT) -> Any:
    """The response to a unary call. Raises CallError."""
    try:
        return await method(request, timeout=timeout)
    except grpc.aio.AioRpcError as error:
        raise from_status(error) from None


def admin(gateway: Link) -> Any:
    return v1.AdminServiceStub(gateway.channel())


def directory(lms: Link) -> Any:
    return v1.DirectoryServiceStub(lms.channel())


def in_words(error: CallError) -> str:
    """gRPC's own texts are for programmers; those of mcgw come with a reason, and are kept."""
    return _CURES.get(error.reason, error.message)
