"""Reading and writing beside the work: while one part is solved, the next is read and the last is saved.

The other threads touch only the host, so they cannot disturb the capture of a CUDA graph.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from wtv_torch.calibration.plan import Reader, stacked

Item = TypeVar("Item")
CPU = torch.device("cpu")
RAYS_AHEAD = 2**24
"""A part that has more is read as it is prepared, so that its raw rows are never all in memory."""


@dataclass(frozen=True)
class RowReader:
    """A `Reader` onto a device, which may hold some of the rows already."""

    from_file: Reader
    device: torch.device
    held_rows: range = range(0)
    held: Mapping[str, Tensor] = field(default_factory=dict)

    def __call__(self, rows: slice) -> dict[str, Tensor]:
        first = self.held_rows.start
        if rows.start in self.held_rows and rows.stop - 1 in self.held_rows:
            found = {name: values[rows.start - first : rows.stop - first] for name, values in self.held.items()}
        else:
            found = dict(self.from_file(rows))
        return {name: values.to(self.device) for name, values in found.items()}

    def holding(self, rows: range, at_once: int) -> "RowReader":
        """They are read a few at a time, since turning counts into line integrals takes many times their memory."""
        parts = (self.from_file(slice(first, min(first + at_once, rows.stop))) for first in rows[::at_once])
        return replace(self, held_rows=rows, held=stacked(parts))

    @property
    def on_host(self) -> "RowReader":
        return replace(self, device=CPU)


class Part:
    """A job's batch: the place of its first slice, its slices' numbers, and its rows.

    It is no dataclass, which Lightning would search for tensors.
    """

    def __init__(self, first: int, numbers: range, read: RowReader) -> None:
        self.first, self.numbers, self.read = first, numbers, read


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Each item is made by another thread, while the caller works on the one before."""
    remaining, context = iter(items), copy_context()

    def following() -> Item | None:
        return next(remaining, None)

    with ThreadPoolExecutor(1, "wtv-reader") as thread:
        coming = thread.submit(context.run, following)
        while (item := coming.result()) is not None:
            coming = thread.submit(context.run, following)
            yield item


@contextmanager
def behind() -> Iterator[Callable[[Callable[[], None]], None]]:
    """Gives a function that hands a task to another thread, once the last is done. No task's error is lost."""
    pending: list[Future[None]] = []

    def wait() -> None:
        while pending:
            pending.pop().result()

    def hand_over(task: Callable[[], None]) -> None:
        wait()
        pending.append(thread.submit(task))

    with ThreadPoolExecutor(1, "wtv-writer") as thread:
        yield hand_over
        wait()
