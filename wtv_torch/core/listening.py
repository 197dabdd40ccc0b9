"""How the code that does the work tells a job what it is at, and what is wrong. Warnings need no job."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from wtv_torch.core.errors import ScanWarning


class Listener(Protocol):
    def step(self, doing: str) -> None: ...

    def warning(self, line: str) -> str | None:
        """Take note of it, and give the words in which to warn, if any."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(doing: str) -> None:
    if listener := _listener.get():
        listener.step(doing)


def warn_of(line: str, stacklevel: int = 1) -> None:
    listener = _listener.get()
    if words := listener.warning(line) if listener else line:
        warnings.warn(words, ScanWarning, stacklevel=stacklevel + 1)
