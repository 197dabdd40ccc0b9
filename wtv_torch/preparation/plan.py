"""What is settled once for a volume, and how it is applied to any of its slices."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.limits import RAYS_AT_ONCE
from wtv_torch.geometry import ConeBeamGeometry, Geometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector
from wtv_torch.preparation.air import Air
from wtv_torch.preparation.corrections import Context, corrected
from wtv_torch.preparation.hardening import straightened
from wtv_torch.preparation.panel import TAPS, column_shifts, levelled, rows_needed
from wtv_torch.preparation.sinogram import Sinogram
from wtv_torch.solver.scales import LEAST_NOISE, Scales

Reader = Callable[[slice], Mapping[str, Tensor]]
"""From a range of slices to their "sinogram" and, if they have them, "ray_weights"."""


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    """With the offset of the middle slice."""
    count: int
    """The scan's slices, or a cone's rows."""
    corrections: bool = True
    backend: str = "auto"
    contrast: float = 0.0
    tilt: float = 0.0
    hardening: float = 0.0
    error: float | None = None
    """The error of all slices, in `error_units`; None if each is to find its own."""
    grid: tuple[int, int] | None = None
    """The largest that the sampled slices are solved on."""
    findings: list[str] = field(default_factory=list)
    air: Air | None = None
    """A panel's."""
    telling: tuple[int, ...] = ()
    """A few slices from through the object; of a cone, the row that is most like a slice."""

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.backend)

    @cached_property
    def slice_projector(self) -> Projector:
        return self.projector.for_geometry(in_plane(self.geometry))

    @property
    def rows_at_once(self) -> int:
        """How many to ask `rows` for: few enough for the memory, and many more than a tilt brings in besides."""
        brought_in = 0 if self._column_shifts is None else np.abs(self._column_shifts).max() + TAPS
        return max(1, RAYS_AT_ONCE // math.prod(self.geometry.sinogram_shape), int(4 * brought_in))

    @cached_property
    def _column_shifts(self) -> np.ndarray | None:
        cone = self.geometry
        return column_shifts(cone, self.tilt) if self.tilt and isinstance(cone, ConeBeamGeometry) else None

    def on_grid(self, grid: tuple[int, int]) -> "Plan":
        line = "the object is larger than the image, so it is solved on {} x {} pixels, and the middle is written"
        return (
            self
            if grid == self.geometry.image_shape
            else replace(self, grid=grid, findings=[*self.findings, line.format(*grid)])
        )

    def rows(self, read: Reader, rows: range) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        """Like `apply`, for a stretch of a volume's rows. It reads a few at a time, and those that a tilt brings in."""
        shifts = self._column_shifts
        held = rows if shifts is None else rows_needed(rows, shifts, self.count)
        step = max(1, RAYS_AT_ONCE // math.prod(self.geometry.sinogram_shape))
        ready, amounts = self._joined(read, [slice(first, min(first + step, held.stop)) for first in held[::step]])
        if shifts is None:
            return ready, amounts
        kept = slice(rows.start - held.start, rows.stop - held.start)
        return levelled(ready, held, rows, shifts), {name: values[kept] for name, values in amounts.items()}

    def apply(self, first: int, batch: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        """A batch that starts at slice `first`, ready for `reconstruct`; and each correction's amount in each slice."""
        ready, amounts = self._corrected(first, batch) if self.corrections or self.tilt or self.hardening else ({}, {})
        ready = {**batch, **ready}
        if self.error is not None:
            ready["error"] = self.error * error_units(self.geometry, ready["sinogram"], ready.get("ray_weights"))
        return ready, amounts

    def sample(
        self, read: Reader, indices: list[int], device: torch.device
    ) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        """Like `apply`, for slices from anywhere in the volume."""
        ready, amounts = self._joined(read, [slice(index, index + 1) for index in indices])
        return {name: values.to(device) for name, values in ready.items()}, amounts

    def _joined(self, read: Reader, stretches: list[slice]) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        parts, amounts = zip(*(self.apply(stretch.start, read(stretch)) for stretch in stretches), strict=True)
        return stacked(parts), {name: np.concatenate([each[name] for each in amounts]) for name in amounts[0]}

    def _corrected(self, first: int, batch: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        sinogram, slices = batch["sinogram"], enumerate(on_host(batch), first)
        done, amounts = zip(*(self._slice(index, each, sinogram.device) for index, each in slices), strict=True)
        ready = {"sinogram": torch.from_numpy(np.stack([each.values for each in done])).to(sinogram)}
        if "ray_weights" in batch or not all(each.used.all() for each in done):
            ready["ray_weights"] = torch.from_numpy(np.stack([each.weights for each in done])).to(sinogram)
        return ready, {name: np.array([each[name] for each in amounts], np.float32) for name in amounts[0]}

    def _slice(self, index: int, sinogram: Sinogram, device: torch.device) -> tuple[Sinogram, dict[str, float]]:
        shift = self.tilt * (index - (self.count - 1) / 2)
        amounts: dict[str, float] = {}
        if self.corrections:
            own = replace(in_plane(self.geometry), detector_offset=self.geometry.detector_offset + shift)
            context = Context(self.slice_projector.for_geometry(own), self.contrast, device, self.air)
            sinogram, amounts = corrected(sinogram, context, knows_axis=True)
        if self.hardening:
            sinogram = replace(sinogram, values=straightened(sinogram.values, self.hardening))
        return sinogram.shifted(shift / self.geometry.detector_spacing), amounts


def stacked(batches: Iterable[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """Batches as one. If any has ray weights, those that have none get ones."""
    parts = list(batches)
    if len(parts) == 1:
        return dict(parts[0])
    return {
        name: torch.cat([part[name] if name in part else torch.ones_like(part["sinogram"]) for part in parts])
        for name in {name for part in parts for name in part}
    }


def error_units(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> Tensor:
    """What each slice's error is in proportion to: some errors grow with the object, and others with the noise."""
    scales = Scales.of(geometry, sinogram, ray_weights)
    return scales.noise_unit * scales.noise.clamp(min=LEAST_NOISE).sqrt()


def on_host(batch: Mapping[str, Tensor]) -> list[Sinogram]:
    """Values that are not finite get no weight."""
    values = batch["sinogram"].detach().cpu().numpy()
    weights = batch["ray_weights"].detach().cpu().numpy() if "ray_weights" in batch else np.ones_like(values)
    return [
        Sinogram(np.where(finite, rays, 0), trust).ignoring(~finite)
        for rays, trust, finite in zip(values, weights, np.isfinite(values), strict=True)
    ]
