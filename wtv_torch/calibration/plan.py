"""What is settled once for a volume, and how it is applied to any of its slices."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wtv_torch.calibration.hardening import straightened
from wtv_torch.core.limits import RAYS_AT_ONCE
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector
from wtv_torch.preprocessing.air import Air, Trust
from wtv_torch.preprocessing.corrections import Corrections
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.phase import REACH, retrieved
from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.solver.scales import LEAST_NOISE, Scales

Reader = Callable[[slice], Mapping[str, Tensor]]
"""From a range of slices to their "sinogram" and, if they have them, "ray_weights"."""
Corrected = tuple[dict[str, Tensor], dict[str, Tensor]]


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    """With the offset of the middle slice."""
    count: int
    """The scan's slices, or a cone's rows."""
    corrections: bool = True
    backend: str = "auto"
    contrast: float = 0.0
    motion: Motion = field(default_factory=Motion)
    resamples: bool = True
    """Whether the data are moved back, and not the rays with them."""
    trust: Trust = field(default_factory=Trust)
    hardening: float = 0.0
    phase: tuple[float, float] = (0.0, 0.0)
    """The length of Paganin's filter, in cells and in rows."""
    has_fringes: bool = False
    scatter: float = 0.0
    lower_bound: float = 0.0
    error: float | None = None
    """The error of all slices, in `error_units`; None if each is to find its own."""
    grid: tuple[int, int] | None = None
    """The largest that the sampled slices are solved on."""
    findings: list[str] = field(default_factory=list)
    contradictions: tuple[str, ...] = ()
    """A line for each stated value that the data clearly contradict, with the one that fits."""
    is_on_its_side: bool = False
    """Whether the axis lies along the rows."""
    air: Air | None = None
    """A panel's."""
    sample_rows: tuple[int, ...] = ()
    """A few slices from through the object; of a cone, the row that is most like a slice."""
    strays: tuple[int, ...] = ()
    """The views that are ignored in all slices."""

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.backend)

    @property
    def rows_at_once(self) -> int:
        """How many to ask `rows` for: few enough for the memory, and many more than the motion brings in besides."""
        return max(1, RAYS_AT_ONCE // math.prod(self.geometry.sinogram_shape), 4 * self.reach)

    @property
    def reach(self) -> int:
        return self.resamples * self.motion.reach(self.count, self.geometry.detector_count) + math.ceil(
            REACH * self.phase[1]
        )

    def on_grid(self, grid: tuple[int, int]) -> "Plan":
        line = "the object is larger than the image, so it is solved on {} x {} pixels, and the middle is written"
        return (
            self
            if grid == self.geometry.image_shape
            else replace(self, grid=grid, findings=[*self.findings, line.format(*grid)])
        )

    def without_views(self, views: list[int]) -> "Plan":
        return replace(self, strays=tuple(sorted({*self.strays, *views})))

    def rows(self, read: Reader, rows: range) -> Corrected:
        """These slices, ready for `reconstruct`; and each correction's amount in each. It reads a few at a time."""
        held = range(max(rows.start - self.reach, 0), min(rows.stop + self.reach, self.count))
        step = max(1, RAYS_AT_ONCE // math.prod(self.geometry.sinogram_shape))
        stretches = (slice(first, min(first + step, held.stop)) for first in held[::step])
        ready, amounts = _joined(self._corrected(each.start, read(each)) for each in stretches)
        if any(self.phase):
            ready["sinogram"] = retrieved(ready["sinogram"], *self.phase)
        sinogram, weights = ready["sinogram"], ready.get("ray_weights")
        kept = slice(rows.start - held.start, rows.stop - held.start)
        ready = {name: values[kept] for name, values in ready.items()}
        amounts = {name: values[kept] for name, values in amounts.items()}
        if self.motion and self.resamples:
            rays = sinogram, torch.ones_like(sinogram) if weights is None else weights
            ready["sinogram"], ready["ray_weights"] = self.motion.undone(rays, held.start, rows, self.count)
        if self.error is not None:
            ready["error"] = self.error * error_units(self.geometry, ready["sinogram"], ready.get("ray_weights"))
        return ready, amounts

    def sample(self, read: Reader, indices: list[int], device: torch.device) -> Corrected:
        """Like `rows`, for slices from anywhere in the volume."""
        stretches = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
        ready, amounts = _joined(self.rows(read, range(each[0], each[-1] + 1)) for each in stretches)
        return {name: values.to(device) for name, values in ready.items()}, amounts

    def _corrected(self, first: int, batch: Mapping[str, Tensor]) -> Corrected:
        if not (self.corrections or self.hardening):
            return dict(batch), {}
        height = first - (self.count - 1) / 2
        rays, amounts = self._corrections(batch, height) if self.corrections else (Sinogram.of(batch), {})
        ready = {**batch, "sinogram": straightened(rays.values, self.hardening) if self.hardening else rays.values}
        # A solve is quicker with no weights.
        if "ray_weights" in batch or not rays.used.all():
            ready["ray_weights"] = rays.weights
        return ready, amounts

    @cached_property
    def _corrections(self) -> Corrections:
        projector, lean = (
            self.projector.for_geometry(in_plane(self.geometry)),
            self.motion.aspect * math.tan(self.motion.roll),
        )
        may_be_negative = self.has_fringes or self.lower_bound < 0
        return Corrections(
            projector, self.contrast, lean, self.strays, self.air, self.trust, self.scatter, may_be_negative
        )


def _joined(parts: Iterable[Corrected]) -> Corrected:
    batches, amounts = zip(*parts, strict=True)
    return stacked(batches), {name: torch.cat([each[name] for each in amounts]) for name in amounts[0]}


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
