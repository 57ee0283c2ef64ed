"""The one way in which a part of a server tells others that something has happened."""

from collections.abc import Callable
from typing import Generic, ParamSpec

P = ParamSpec("P")


class Signal(Generic[P]):
    """Listeners are called at once, in the order in which they were added."""

    def __init__(self) -> None:
        self._listeners: dict[Callable[P, object], None] = {}

    def add(self, listener: Callable[P, object]) -> None:
        self._listeners[listener] = None

    def discard(self, listener: Callable[P, object]) -> None:
        self._listeners.pop(listener, None)

    def emit(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for listener in tuple(self._listeners):  # one may remove itself
            listener(*args, **kwargs)
