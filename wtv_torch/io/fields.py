"""Flat and dark fields, and the line integrals that they make of counts."""

from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import Label, PathLike, reading
from wtv_torch.core.listening import warn_of
from wtv_torch.io.contents import Contents
from wtv_torch.io.readers.table import choose_array, open_arrays
from wtv_torch.io.stack import Stack, StoredArray, given_array
from wtv_torch.preprocessing import counts

Field = PathLike | float | np.ndarray | torch.Tensor


def from_counts(
    data: Stack,
    order: list[int],
    contents: Contents,
    flat: StoredArray | Literal["auto"] | None,
    dark: StoredArray | None,
    *,
    is_panel: bool,
) -> tuple[Stack, Stack]:
    """Line integrals and ray weights, with the fields that are given in place of the file's own."""
    dark_stack = _field(dark or contents.dark or field_array(0.0, {}), data, order)
    if flat is None:
        assert contents.flat is not None
        flat_stack = _field(contents.flat, data, order, contents.flat_shares)
    elif isinstance(flat, str):
        flat_stack = _open_beam(data, dark_stack, is_panel=is_panel)
    else:
        flat_stack = _field(flat, data, order)
    return _corrected(data, flat_stack, dark_stack)


def field_array(source: Field, arrays: dict[str, StoredArray]) -> StoredArray:
    if isinstance(source, np.ndarray | torch.Tensor):
        return given_array(source, "the flat or dark field")
    if str(source).strip("/") in arrays:
        return arrays[str(source).strip("/")]
    try:
        return StoredArray.in_memory(Label(source), np.array(float(str(source))))
    except ValueError:
        with reading(str(source), "flat or dark field"):
            return choose_array(open_arrays(Path(str(source))))


def _field(array: StoredArray, data: Stack, order: list[int], shares: np.ndarray | None = None) -> Stack:
    """A flat or dark field as (slices, 1, cells). Its frames lie where the scan's views do, and are averaged."""
    slices, _, cells = data.shape
    if len(array.shape) == 3:
        frames = array.stack(order if len(order) == 3 else [1, 0, 2])
        if (len(frames), frames.shape[2]) == (slices, cells):
            if shares is not None:
                return frames.map(lambda values: shares @ _steadied_by_group(values, shares), data.shape[1:])
            return frames.map(lambda values: counts.steadied(values).mean(1, keepdims=True), (1, cells))
    elif len(array.shape) < 3:
        values = np.atleast_2d(array.whole().astype(np.float32))
        # The scan's order of axes tells how a matrix is turned; a vector may be a row or a column.
        if values.shape[1] == 1 or (len(values) > 1 and order[0] > order[-1]):
            values = values.T
        # Only beside a single sinogram can its rows be frames, and not those of a detector.
        if values.shape[1] in (1, cells) and (len(values) in (1, slices) or len(order) == 2):
            rows = values if len(values) == slices else counts.steadied(values).mean(0, keepdims=True)
            spread = np.broadcast_to(rows, (slices, cells))[:, None]
            return Stack((slices, 1, cells), lambda first, end: spread[first:end])
    raise InputError(f"{array.path}: a field of shape {array.shape} does not fit {slices} slices of {cells} cells")


def _steadied_by_group(frames: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Flats from before and after a scan differ for a reason, so each is compared with those taken with it."""
    groups = np.unique(shares, axis=1, return_inverse=True)[1].ravel()
    for group in np.unique(groups):
        frames[:, groups == group] = counts.steadied(frames[:, groups == group])
    return frames


def _open_beam(data: Stack, dark: Stack, *, is_panel: bool) -> Stack:
    """Each slice's own; but one for a whole panel, some of whose rows may see no air."""

    def own(first: int, end: int) -> np.ndarray:
        return counts.open_beam(data[first:end] - dark[first:end])[:, None, None]

    rows = range(len(data))[:: -(-len(data) // 16)] if is_panel else ()
    shared = np.quantile([own(row, row + 1) for row in rows], 0.75) if rows else None

    def read(first: int, end: int) -> np.ndarray:
        return dark[first:end] + (own(first, end) if shared is None else shared)

    return Stack(dark.shape, read)


def _corrected(data: Stack, flat: Stack, dark: Stack) -> tuple[Stack, Stack]:
    rows = np.unique((np.arange(1, 6, 2) * len(data) // 6).astype(int))
    beams = np.stack([flat.one(row)[:1] - dark.one(row)[:1] for row in rows])
    brightest = float(counts.typical_beam(torch.from_numpy(beams)).amax())

    @lru_cache(maxsize=1)
    def both(first: int, end: int) -> tuple[torch.Tensor, torch.Tensor]:
        own, *fields = (torch.from_numpy(stack[first:end]) for stack in (data, flat, dark))
        # A cell that is never a number is told as dead.
        if not own.sum().isfinite() and (own.isnan().any(1) & ~own.isnan().all(1)).any():
            warn_of("some counts are NaN; those rays are ignored")
        if top := counts.saturated_at(own[len(own) // 2].numpy()):
            warn_of(
                f"air reads {top}, the most that a detector counts; if that is saturation, thin parts are lost and all "
                "else reads too low, which a shorter exposure cures"
            )
        return counts.beam_integrals(own, *fields, brightest=brightest)

    return (
        Stack(data.shape, lambda first, end: both(first, end)[0].numpy()),
        Stack(data.shape, lambda first, end: both(first, end)[1].numpy()),
    )
