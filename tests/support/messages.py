"""Walking protobuf messages."""

from collections.abc import Iterator

from google.protobuf.message import Message


def parts_of(message: Message) -> Iterator[Message]:
    """The message, and every message within it."""
    yield message
    for field, value in message.ListFields():
        if field.message_type:
            for each in value if field.is_repeated else [value]:
                yield from parts_of(each)
