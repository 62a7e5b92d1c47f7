"""A setting that holds in one thread, inside a block. Unlike a `ContextVar`, `torch.compile` can trace it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class Scoped(Generic[T]):
    """It is None outside every block."""

    def __init__(self) -> None:
        self._local = threading.local()

    def get(self) -> T | None:
        """This thread's value."""
        return getattr(self._local, "value", None)

    @contextmanager
    def set(self, value: T) -> Iterator[T]:
        """Hold this value inside the block."""
        outer = self.get()
        self._local.value = value
        try:
            yield value
        finally:
            self._local.value = outer
