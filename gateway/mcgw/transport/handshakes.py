"""Explaining failed TLS handshakes in our log.

gRPC tells Python nothing of them. Its core prints the cause to descriptor 2 at verbosity INFO,
with neither the address nor the direction, so this reads that descriptor.
"""

import os
import re
import sys
import threading

import grpc

from mcgw.model.errors import printable
from mcgw.transport import logs

_CORE_LINE = re.compile(r"[IWEF]\d{4} [\d:.]+ +\d+ \S+\] (.*)")
_FAILED = "Handshake failed with error"
_UNTRUSTED = "the other side's certificate is from a CA that we do not trust"
_CAUSES = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "the caller sent no certificate",
    "certificate has expired": "the other side's certificate, or its CA's, has expired",
    "certificate is not yet valid": "the other side's certificate is not valid yet: check clocks",
    "issuer certificate": f"{_UNTRUSTED}, or came without its intermediates",
    "signed certificate": _UNTRUSTED,
    "signature failure": _UNTRUSTED,
    "certificate purpose": "the other side's certificate lacks the key usage for its part "
    "(clientAuth to call, serverAuth to serve)",
    "WRONG_VERSION_NUMBER": "the other side does not speak TLS",
    "HTTP_REQUEST": "the other side does not speak TLS",
    "ALERT": "the other side refused us: does it trust our CA, and expect our name?",
}


def explain_failures() -> None:
    """Call once in a server process, before its first channel or listener.

    It does nothing if GRPC_VERBOSITY asks for gRPC's own output, or if sys.stderr is not the
    process's own. Child processes would inherit the pipe, so one that starts any must not call it.
    """
    if os.environ.get("GRPC_VERBOSITY") != "NONE" or sys.stderr is not sys.__stderr__:
        return
    ours = open(os.dup(2), "w", buffering=1, errors="backslashreplace")  # noqa: SIM115
    logs.redirect(sys.stderr, ours)
    sys.stderr = ours
    source, sink = os.pipe()
    os.set_blocking(sink, False)  # a flood loses lines rather than holding up the core
    os.dup2(sink, 2)
    os.close(sink)
    threading.Thread(target=_relay, args=(source,), name="grpc-log", daemon=True).start()
    os.environ["GRPC_VERBOSITY"] = "INFO"
    grpc.insecure_channel("unix:unused").close()  # starts the core, which reads the variable once
    os.environ["GRPC_VERBOSITY"] = "NONE"


def _relay(source: int) -> None:
    with open(source, errors="replace") as lines:
        for line in lines:
            core = _CORE_LINE.match(line)
            if not core:
                logs.warning("native output", text=printable(line.rstrip()))
            elif core[1].startswith(_FAILED):
                detail = printable(core[1].rpartition("OPENSSL_internal:")[2])
                why = next((text for sign, text in _CAUSES.items() if sign in detail), "")
                why = why or "the other side broke off, perhaps refusing our certificate"
                logs.recurring("handshake failed", detail, why=why, detail=detail)
            else:
                logs.debug("grpc", text=printable(core[1]))
