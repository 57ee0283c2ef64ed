"""What one partner may ask of the gateway, so that it cannot crowd out the others."""

from typing import Any

from mcgw.border.config.schema import Limits
from mcgw.model.errors import CallError

#: A partner that has been quiet may make this many seconds' calls at once.
_BURST_SECONDS = 2
#: This many targets cost about as much as one more call.
_TARGETS_A_CALL = 100


def _over(key: str, text: str) -> CallError:
    return CallError("RESOURCE_EXHAUSTED", "LIMIT_EXCEEDED", f"{text} (limit {key})")


class RateLimiter:
    """A token bucket, and a count of open calls."""

    def __init__(self) -> None:
        self.open_calls = 0
        self._spent = 0.0
        self._at = 0.0

    def admit(self, limits: Limits, request: Any, size: int, now: float) -> None:
        """Raises RESOURCE_EXHAUSTED. Looks only at sizes, so that refusing is cheap."""
        rate = limits.calls_per_second
        self._spent = max(0.0, self._spent - (now - self._at) * rate)
        self._at = now
        if self._spent + 1 > rate * _BURST_SECONDS:
            raise _over("calls_per_second", f"more than {rate} calls a second")
        self._spent += 1
        if self.open_calls >= limits.open_calls:
            raise _over("open_calls", f"more than {limits.open_calls} open calls")
        if size > limits.request_bytes:
            raise _over("request_bytes", f"the request is over {limits.request_bytes} bytes")
        if targets := getattr(request, "targets", None):
            count = len(targets.users) + len(targets.functional_aliases) + len(targets.groups)
            if count > limits.targets_per_call:
                raise _over("targets_per_call", f"more than {limits.targets_per_call} targets")
            self._spent += count // _TARGETS_A_CALL
        if size > limits.string_bytes and _longest_string(request) > limits.string_bytes:
            raise _over("string_bytes", f"a string is over {limits.string_bytes} bytes")


def _longest_string(message: Any) -> int:
    """Among the request's own fields, its requester and its targets."""
    longest = 0
    for field, value in message.ListFields():
        if field.type == field.TYPE_STRING:
            texts = value if field.is_repeated else (value,)
            longest = max(longest, *(len(text.encode()) for text in texts))
        elif field.name in ("requester", "targets"):
            longest = max(longest, _longest_string(value))
    return longest
