"""CallError to and from a gRPC status with its details."""

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from mcgw.model.errors import CallError, printable

DOMAIN = "mcgw"
REQUEST_ID = "x-request-id"
_DETAILS = "grpc-status-details-bin"

Trailers = tuple[tuple[str, str | bytes], ...]


def _clip(text: str, size: int) -> str:
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def to_status(error: CallError, request_id: str) -> tuple[grpc.StatusCode, str, Trailers]:
    """Kept small: a status over 8 KB fails at random."""
    code, text = grpc.StatusCode[error.code], _clip(error.message, 700)
    status = status_pb2.Status(code=code.value[0], message=text)
    metadata = {"request_id": request_id}
    status.details.add().Pack(
        error_details_pb2.ErrorInfo(reason=error.reason, domain=DOMAIN, metadata=metadata)
    )
    if error.violations:
        bad = error_details_pb2.BadRequest()
        for field, description in error.violations[:3]:
            bad.field_violations.add(field=_clip(field, 120), description=_clip(description, 200))
        status.details.add().Pack(bad)
    return code, text, ((_DETAILS, status.SerializeToString()), (REQUEST_ID, request_id))


def from_status(failure: grpc.aio.AioRpcError) -> CallError:
    """With no ErrorInfo, the reason is the status's own name."""
    info, bad = error_details_pb2.ErrorInfo(), error_details_pb2.BadRequest()
    packed = (failure.trailing_metadata() or grpc.aio.Metadata()).get(_DETAILS)
    try:
        for detail in status_pb2.Status.FromString(packed or b"").details:
            _ = detail.Unpack(info) or detail.Unpack(bad)
    except DecodeError:
        pass  # the code and the text still say what happened
    code = failure.code().name
    return CallError(
        code,
        printable(info.reason, 64) or code,
        printable(failure.details() or code, 700),
        [(printable(each.field), printable(each.description)) for each in bad.field_violations],
        printable(info.metadata.get("request_id", "")),
    )
