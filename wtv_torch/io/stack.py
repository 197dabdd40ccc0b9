"""A stack of slices that stays on disk until it is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import Label, reading
from wtv_torch.core.validation import promote_half


@dataclass(frozen=True)
class Stack:
    """`stack[a:b]` reads those slices as a float32 array of shape (slices, height, width)."""

    shape: tuple[int, int, int]
    read: Callable[[int, int], np.ndarray]
    """From the first slice and the end to their values, in any numeric type."""

    def __post_init__(self) -> None:
        if 0 in self.shape:
            raise InputError(f"it holds no data: its shape is {self.shape}")
        limits.check_limit("the number of slices", self.shape[0], limits.MAX_SLICES)
        limits.check_limit("the size of a slice", self.shape[1] * self.shape[2], limits.MAX_RAYS)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, slices: slice) -> np.ndarray:
        first, end, step = slices.indices(len(self))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array(self.read(first, end)[::step], dtype=np.float32, order="C")

    def select(self, indices: range) -> "Stack":
        """These slices alone. No other is ever read."""

        def read(first: int, end: int) -> np.ndarray:
            wanted = indices[first:end]
            return (
                self[wanted.start : wanted.stop]
                if wanted.step == 1
                else np.stack([self.one(index) for index in wanted])
            )

        return Stack((len(indices), *self.shape[1:]), read)

    def remembering(self) -> "Stack":
        """This stack, keeping the last few single slices: a run looks at the same ones several times."""
        recent = lru_cache(maxsize=max(1, min(8, 2**26 // (self.shape[1] * self.shape[2]))))(self.read)
        return Stack(self.shape, lambda first, end: (recent if end == first + 1 else self.read)(first, end))

    def one(self, index: int) -> np.ndarray:
        return self[index : index + 1][0]

    def map(self, function: Callable[[np.ndarray], np.ndarray], shape: Sequence[int] | None = None) -> "Stack":
        """This stack with a function applied to whatever is read; `shape` is that of the new slices."""
        height, width = shape or self.shape[1:]
        return Stack((len(self), height, width), lambda first, end: function(self[first:end]))

    @classmethod
    def of_slices(cls, shape: Sequence[int], readers: Sequence[Callable[[], np.ndarray]]) -> "Stack":
        height, width = shape
        return cls((len(readers), height, width), lambda first, end: np.stack([read() for read in readers[first:end]]))


@dataclass(frozen=True)
class Notes:
    """What a reader has to say, if the array is taken as the scan."""

    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    gap: str | None = None
    """Where the numbering of its files skips."""


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, with its axes as they are stored. It holds no open handle."""

    path: Path | Label
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[slice, ...]], np.ndarray]
    sources: tuple[Path, ...] = ()
    """The further files that it is read from."""
    tile: tuple[int, int] | None = None
    """If it is compressed: how many places along the first two axes are decoded together."""
    notes: Notes = Notes()

    @property
    def files(self) -> list[Path]:
        return [*([self.path] if isinstance(self.path, Path) and not self.path.is_dir() else []), *self.sources]

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        with reading(self.path, "whole array"):
            return self.fetch(region)

    def whole(self) -> np.ndarray:
        limits.check_limit(
            "an array's size in bytes", math.prod(self.shape) * self.dtype.itemsize, limits.MAX_LOADED_BYTES
        )
        return np.asarray(self[(slice(None),) * len(self.shape)])

    @classmethod
    def in_memory(cls, path: Path | Label, array: np.ndarray) -> "StoredArray":
        return cls(path, array.shape, array.dtype, array.__getitem__)

    def frames(self, indices: np.ndarray) -> "StoredArray":
        """These places along the first axis, read in as few stretches as can be."""

        def fetch(region: tuple[slice, ...]) -> np.ndarray:
            wanted = indices[region[0]]
            stretches = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
            return np.concatenate([self.fetch((slice(part[0], part[-1] + 1), *region[1:])) for part in stretches])

        return replace(self, shape=(len(indices), *self.shape[1:]), fetch=fetch)

    def split(self, count: int) -> "StoredArray":
        """The first axis as two, of which the outer has `count` places."""
        places = np.arange(self.shape[0]).reshape(count, -1)

        def fetch(region: tuple[slice, ...]) -> np.ndarray:
            return np.stack([self.frames(part).fetch(region[1:]) for part in places[region[0]]])

        return replace(self, shape=(*places.shape, *self.shape[1:]), fetch=fetch)

    def swapped(self, first: int, second: int) -> "StoredArray":
        """The array with two of its axes exchanged."""

        def exchanged(entries: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(entries[{first: second, second: first}.get(axis, axis)] for axis in range(len(entries)))

        return replace(
            self,
            shape=exchanged(self.shape),
            fetch=lambda region: self.fetch(exchanged(region)).swapaxes(first, second),
        )

    def flipped(self, axis: int) -> "StoredArray":
        """The array with the order along an axis reversed."""

        def fetch(region: tuple[slice, ...]) -> np.ndarray:
            places = range(self.shape[axis])[::-1][region[axis]][::-1]
            mirrored = slice(places.start, places.stop, places.step)
            return np.flip(self.fetch((*region[:axis], mirrored, *region[axis + 1 :])), axis)

        return replace(self, fetch=fetch)

    def every(self, step: int, axis: int) -> "StoredArray":
        """Every so many places along an axis, which must then be read whole."""

        def fetch(region: tuple[slice, ...]) -> np.ndarray:
            return self.fetch((*region[:axis], slice(None, None, step), *region[axis + 1 :]))

        shape = (*self.shape[:axis], -(-self.shape[axis] // step), *self.shape[axis + 1 :])
        return replace(self, shape=shape, fetch=fetch)

    def stack(self, order: Sequence[int] | None = None) -> Stack:
        """Slices along the stored axis `order[0]`, with `order[1:]` as their height and width."""
        if self.dtype.kind not in "fiub":
            raise InputError(f"it holds {self.dtype} values, not real numbers")
        if len(self.shape) not in (2, 3):
            raise InputError(f"it has shape {self.shape}, but slices need two or three axes")
        axes = list(order or range(len(self.shape)))
        shape: Any = tuple(self.shape[axis] for axis in axes)
        if len(axes) == 2:
            return Stack((1, shape[0], shape[1]), lambda first, end: self.whole().transpose(axes)[None][first:end])

        def read(first: int, end: int) -> np.ndarray:
            return self[tuple(slice(first, end) if axis == axes[0] else slice(None) for axis in range(3))].transpose(
                axes
            )

        return Stack(shape, read)


def given_array(values: np.ndarray | torch.Tensor, name: str) -> StoredArray:
    """A caller's array or tensor. It is not copied, and never changed."""
    if isinstance(values, np.ndarray):
        return StoredArray.in_memory(Label(name), values)
    tensor = values.detach()

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return promote_half(tensor[region]).cpu().numpy()

    return StoredArray(Label(name), tuple(tensor.shape), fetch((slice(0),) * tensor.ndim).dtype, fetch)


def is_slices(shape: Sequence[int], dtype: np.dtype) -> bool:
    """Whether an array could be sinograms or images, and not a vector or a number that is stored as a matrix."""
    return dtype.kind in "fiub" and len(shape) in (2, 3) and sum(side > 1 for side in shape) >= 2
