"""A scan: sinograms with their geometry. Also wtv's own file for it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.calibration.statement import Statement
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import Label, PathLike
from wtv_torch.core.limits import LARGEST, RAYS_AT_ONCE
from wtv_torch.core.outputs import new_output
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.io.stack import Stack
from wtv_torch.io.writers.hdf5 import write_hdf5
from wtv_torch.operators.binning import binned, coarser_geometry

FORMAT = "wtv-scan"


@dataclass(frozen=True)
class Scan:
    """Line integrals of shape (slices, views, cells), which stay on disk until `read` asks for them.

    The slices of a cone-beam scan are the panel's rows, and its reference is a volume that is only read whole.
    """

    geometry: Geometry
    sinogram: Stack
    """Indexing it by a range of slices reads them, as a NumPy array."""
    reference: Stack | None = None
    """A simulation's true images, of (slices, rows, columns)."""
    ray_weights: Stack | None = None
    """Of the sinogram's shape. For counts they follow the photons."""
    path: Path | Label | None = None
    """What messages call the scan."""
    states_offset: bool = True
    """False if the geometry's offset is 0 only because nothing gave one."""
    is_own_file: bool = False
    """Whether wtv wrote it. Only a scanner's data have an excuse for values that are not finite."""
    states_grid: bool = True
    """False if the grid was made to cover the field of view, and should follow it when the axis is found."""
    slice_spacing: float | None = None
    """Left out, the slices are the rows of a detector with square pixels."""
    unit: str | None = None
    """That of all lengths, if it is known: "m", "cm", "mm", "um" or "nm"."""
    states_direction: bool = True
    """False if the sense of the angles rests on a reading of a scanner's header."""
    remarks: tuple[str, ...] = ()
    """What the user should know of how the file was read."""
    thinned: Callable[[int], tuple[Stack, Stack]] | None = None
    """For counts: the sinogram and the weights of every so many views, with no other view read."""
    files: tuple[Path, ...] = ()
    """All that it is read from."""
    decoded_bytes: int = 0
    """The most that its compressed data take once they are decoded, and kept for the next read."""
    statement: Statement = field(default_factory=Statement)
    """The panel's roll and the views' shifts, and what else a geometry file leaves to be fitted."""
    other_angles: tuple[str, np.ndarray] | None = None
    """The name of a file that contradicts a header's angles, and its degrees. A job takes those that fit better."""
    stored_as: str = "slices,views,cells"
    """The order of its axes, and its fields, in words."""
    times: int = 1
    """How many scans its array holds, of which this is one."""

    @property
    def slice_step(self) -> float:
        geometry = self.geometry
        if isinstance(geometry, Panel):
            return geometry.pixel_size
        return self.slice_spacing or geometry.detector_spacing / geometry.magnification

    def __len__(self) -> int:
        return len(self.sinogram)

    def read(self, slices: slice = slice(None), device: torch.device | str = "cpu") -> dict[str, Tensor]:
        """The arrays that the scan has, under the names of `reconstruct`'s arguments."""
        return {name: tensor.to(device) for name, tensor in self._read(slices, tolerated=None).items()}

    def read_raw(self, slices: slice = slice(None)) -> dict[str, Tensor]:
        """Like `read`, for `prepare`: a scanner's line integrals need not be finite."""
        return self._read(slices, tolerated=None if self.is_own_file else "sinogram")

    def _read(self, slices: slice, tolerated: str | None) -> dict[str, Tensor]:
        stacks = {"sinogram": self.sinogram, "reference": self.reference, "ray_weights": self.ray_weights}
        if isinstance(self.geometry, Panel) and slices != slice(None):
            del stacks["reference"]
        arrays = {name: stack[slices] for name, stack in stacks.items() if stack is not None}
        for name, array in arrays.items():
            # Programs write the largest float where they have no value.
            array[np.abs(array) > 1e6 * LARGEST] = np.inf
            if name != tolerated and not (finite := np.isfinite(array)).all():
                index, row, column = np.argwhere(~finite)[0]
                raise InputError(
                    f"{self.path}: its {name} holds NaN or infinite values, the first in slice "
                    f"{range(len(self))[slices][index]} at ({row}, {column}); replace them"
                )
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def sample(self, count: int, device: torch.device | str = "cpu") -> dict[str, Tensor]:
        """Up to `count` slices, spread evenly through the scan."""
        count = min(whole_number("the number of slices", count), len(self))
        indices = [(2 * part + 1) * len(self) // (2 * count) for part in range(count)]
        parts = [self.read(slice(index, index + 1), device) for index in indices]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def every(self, step: int) -> "Scan":
        """Views 0, step, 2 * step, ..."""
        if whole_number("--every", step) == 1:
            return self
        scan = self.with_views(slice(None, None, step))
        if self.thinned is None:
            return scan
        sinogram, weights = self.thinned(step)
        return replace(scan, sinogram=sinogram, ray_weights=weights)

    def with_views(self, views: slice) -> "Scan":
        """These views alone."""
        if not range(self.geometry.views)[views]:
            raise InputError(
                f"{self.path}: --views chooses none of its {self.geometry.views} views, which are counted from 0"
            )
        geometry = self.geometry.select_views(views)

        def cut(stack: Stack) -> Stack:
            return stack.map(lambda values: values[:, views], geometry.sinogram_shape)

        stacks: dict[str, Any] = {
            "sinogram": cut(self.sinogram),
            "ray_weights": self.ray_weights and cut(self.ray_weights),
        }
        statement = self.statement.with_shifts(lambda shifts: shifts[views])
        return replace(self, geometry=geometry, **stacks, thinned=None, statement=statement)

    def numbers(self, slices: slice, count: int | None = None) -> range:
        """The numbers of these slices of the result."""
        count = count or (self.geometry.slices if isinstance(self.geometry, Panel) else len(self))
        if not (indices := range(count)[slices]) or indices.step < 0:
            raise InputError(f"{self.path}: --slices chooses none of its {count} slices, which are counted from 0")
        return indices

    def select(self, slices: slice) -> "Scan":
        """These slices alone. No other is read."""
        indices = self.numbers(slices, len(self))
        if isinstance(cone := self.geometry, Panel):
            if indices.step != 1:
                raise InputError(f"{self.path}: a cone beam's rows can only be taken without gaps")
            rows = replace(self, geometry=cone.fan, reference=None).select(slices)
            return replace(rows, geometry=cone.select(indices))
        stacks: dict[str, Any] = {name: getattr(self, name) for name in ("sinogram", "reference", "ray_weights")}
        chosen: dict[str, Any] = {name: stack.select(indices) for name, stack in stacks.items() if stack is not None}
        return replace(self, **chosen, thinned=None, slice_spacing=self.slice_step * indices.step)

    def binned(self, factor: int) -> "Scan":
        """Cells, and a cone's rows and the pixels with them, `factor` times as wide."""
        if whole_number("--bin", factor) == 1:
            return self
        if factor > self.geometry.detector_count:
            raise InputError(f"{self.path}: --bin is {factor}, but it has only {self.geometry.detector_count} cells")
        tall = factor if isinstance(self.geometry, Panel) else 1
        if tall > len(self):
            raise InputError(f"{self.path}: --bin is {factor}, but it has only {len(self)} rows")
        geometry = coarser_geometry(self.geometry, factor)

        def merged(values: Tensor, weights: Tensor | None) -> tuple[Tensor, Any]:
            if tall > 1:
                values, weights = binned(
                    values.movedim(0, -1), None if weights is None else weights.movedim(0, -1), tall
                )
                values, weights = values.movedim(-1, 0), None if weights is None else weights.movedim(-1, 0)
            return binned(values, weights, factor)

        def few(first: int, end: int) -> tuple[Tensor, Tensor]:
            arrays = self.read_raw(slice(first * tall, end * tall))
            finite = arrays["sinogram"].isfinite()
            values, weights = merged(
                arrays["sinogram"].masked_fill(~finite, 0), arrays.get("ray_weights", 1.0) * finite
            )
            # A group with no finite ray stays so, for `prepare` to find.
            return values.masked_fill(merged(finite.float(), None)[0] == 0, torch.inf), weights

        @lru_cache(maxsize=1)
        def both(first: int, end: int) -> list[Tensor]:
            step = max(1, RAYS_AT_ONCE // (tall * math.prod(self.geometry.sinogram_shape)))
            parts = [few(start, min(start + step, end)) for start in range(first, end, step)]
            return [torch.cat(each) for each in zip(*parts, strict=True)]

        shape = (len(self) // tall, *geometry.sinogram_shape)
        sinogram = Stack(shape, lambda first, end: np.asarray(both(first, end)[0]))
        weights = Stack(shape, lambda first, end: np.asarray(both(first, end)[1])) if self.ray_weights else None
        return replace(
            self,
            geometry=geometry,
            sinogram=sinogram,
            ray_weights=weights,
            reference=None,
            thinned=None,
            slice_spacing=self.slice_step,
            statement=self.statement.with_shifts(lambda shifts: shifts / [factor, tall]),
        )

    def with_geometry(self, geometry: Geometry) -> "Scan":
        """The same data under another geometry. A reference that no longer fits the image is dropped."""
        count = geometry.slices if isinstance(geometry, Panel) else len(self)
        fits = self.reference is not None and self.reference.shape == (count, *geometry.image_shape)
        return replace(self, geometry=geometry, reference=self.reference if fits else None)


def write_scan(
    path: PathLike, geometry: Geometry, batches: Iterable[dict[str, Tensor]], *, overwrite: bool = False, **notes: Any
) -> None:
    """Write a scan file, whole or not at all.

    Args:
        path: An HDF5 file.
        geometry: The scanner.
        batches: Dicts of a "sinogram" of (slices, views, cells), and optionally its "ray_weights" and "reference".
        overwrite: Replace a file that holds no scan.
        notes: Attributes of the file.
    """
    arrays = ({name: tensor.detach().cpu().float().numpy() for name, tensor in batch.items()} for batch in batches)
    with new_output(path, overwrite=overwrite) as temporary:
        write_hdf5(temporary, notes | {"format": FORMAT}, geometry, arrays)
