"""The errors that a user may see. Anything else that is raised is a fault of ours."""

from collections.abc import Sequence


class McgwError(Exception):
    """Something was refused or failed. The text names the cause."""


class BadFileError(McgwError):
    """A file cannot be used. The text names the file, the place in it and the cure."""


class CallError(McgwError):
    """A whole call failed.

    `code` is the name of the gRPC status, `reason` the stable ErrorInfo reason, and
    `violations` the (field, description) pairs of a malformed request.
    """

    def __init__(
        self,
        code: str,
        reason: str,
        message: str,
        violations: Sequence[tuple[str, str]] = (),
        request_id: str = "",
    ) -> None:
        super().__init__(message)
        self.code = code
        self.reason = reason
        self.message = message
        self.violations = tuple(violations)
        self.request_id = request_id


class FieldError(CallError):
    """One field of a message breaks the contract. The text never quotes an ID or a position."""

    def __init__(self, field: str, description: str) -> None:
        text = f"{field}: {description}"
        super().__init__("INVALID_ARGUMENT", "INVALID_FIELD", text, [(field, description)])
        self.field = field
        self.description = description

    def within(self, parent: str) -> "FieldError":
        """The same error, seen from the enclosing message."""
        return FieldError(f"{parent}.{self.field}", self.description)


def printable(text: str, limit: int = 300) -> str:
    """Somebody else's text, made safe for one line of a terminal or a log."""
    if len(text) > limit:
        text = text[:limit] + "..."
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
