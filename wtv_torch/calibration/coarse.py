"""A small, blurred copy of a scan, and its image under an idea of the scanner."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import ConeBeamGeometry, Geometry
from wtv_torch.geometry.coverage import ends_that_matter, scanned_arc
from wtv_torch.geometry.rays import axis_distances
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.continuation import continued_fbp
from wtv_torch.operators.projector import Projector
from wtv_torch.preprocessing.grid import roomy_geometry
from wtv_torch.preprocessing.motion import Motion, Rays
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.run import Run
from wtv_torch.solver.scales import Scales, scales_for
from wtv_torch.solver.steps import Steps

ITERATIONS, CUT_OFF_EFFORT = 20, 2.5
"""Of TV. It takes so many times as long to fill in what lies beyond the detector."""
STRENGTHS = [0.0003 * 3**step for step in range(6)]
"""Its lam in the natural unit, for each cell. One that is too strong pulls the shifts, and one too weak draws noise."""
STARVED_ROUNDS = 6
"""After each, starved rays take the image's depth where that is more. Their shadow's edges then still place a view."""
HELD_EVERY = 4


@dataclass(frozen=True, eq=False)
class Scanner:
    """An idea of how a scan came about."""

    geometry: Geometry
    motion: Motion = field(default_factory=Motion)
    faults: frozenset[str] = frozenset()
    """The names of the coarse scan's `faults` that are taken off the data."""
    lever: float = 1.0
    """How many cells a roll moves the furthest ray, for each radian."""
    hardening: float = 0.0
    """How much of the coarse scan's `bend` is added. It is only fitted so that it does not pull the shifts."""
    lower_bound: float = 0.0
    """Of the image. It is negative if the flat fields were taken through something that the object displaces."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One scanner's image of a coarse scan, and the rays that it predicts."""

    scanner: Scanner
    image: Tensor
    data: Tensor
    weights: Tensor
    predicted: Tensor
    scales: Scales
    steps: Steps
    residual: Tensor
    """As `CoarseScan.weighed` gives it."""

    @property
    def richest(self) -> int:
        """The place of the row that shows the most."""
        return int(self.data.std(-1).mean(-1).argmax())


@dataclass(frozen=True, eq=False)
class CoarseScan:
    rays: Rays
    """Their middle is the panel's."""
    faults: dict[str, Tensor]
    """What may have been added to the line integrals."""
    bend: Tensor
    """Their squares over the contrast, less what is in proportion to them."""
    views: list[int]
    """The scan's own numbers of those that it holds."""
    kept: list[int]
    """The places of those from which images are made. The others are held out."""
    pitch: float
    """Of its cells, in the scan's."""
    rows: list[int]
    """Those that are solved, out of `count`."""
    count: int
    row_pitch: float | None = None
    """None if it holds only those rows, as they are in the scan."""
    noise: float = 0.0
    """What is left of it on a ray."""
    contrast: float = 0.0
    """The scan's own. Cells sample a thin wire unevenly, which is much of its data and little of its contrast."""
    cells_a_pixel: float = 1.0
    """Of the image that is wanted."""
    is_cut_off: bool = False
    """Whether the object goes beyond the detector."""
    strength: float = STRENGTHS[0]
    starved: Tensor | None = None
    """The share of each ray that is only known to be at least as deep as it reads, if any is."""
    projector_for: Callable[[Geometry], Projector] = field(default_factory=lambda: lru_cache(4)(Projector))
    """Trials that differ only in the data or in lam share the kernels' tables and the norm."""

    @cached_property
    def held(self) -> list[int]:
        """The places of the held-out views; of all, if none is held out."""
        return sorted(set(range(len(self.views))) - set(self.kept)) or self.kept

    @torch.no_grad()
    def trial(self, scanner: Scanner, like: Trial | None = None) -> Trial:
        """`like` is the trial of a scanner that differs little. It lends its grid, its lam and its steps."""
        data, weights = self.moved(scanner)
        grid = tuple(like.image.shape) if like else self._grid(scanner.geometry, data, weights)
        geometry, rays = self.geometry_for(scanner.geometry, *grid[:2]), data[:, self.kept]
        projector, trust = self.projector_for(geometry.select_views(self.kept)), weights[:, self.kept]
        whole, bound = self.projector_for(geometry), scanner.lower_bound
        layer = whole(data.new_full(grid, -bound)) if bound else torch.zeros_like(data)
        scales = like.scales if like else scales_for(projector, rays.abs() if bound else rays, trust)
        share = self.strength * min(data.shape[-1], 150)
        lam = (share * (scales.stiffness * scales.level).median()).expand(len(scales.level), 1, 1)
        image, steps = (continued_fbp(projector, rays) - bound).clamp(min=0), like.steps if like else "nested"
        # What no view looks along fills in slowly, and any longer arc would seem better until it has.
        effort = max(np.clip(np.pi / scanned_arc(geometry).length, 1, 3) ** 2, CUT_OFF_EFFORT * self.is_cut_off)
        least, rounds = data, 1 if self.starved is None else STARVED_ROUNDS
        leeway = self.leeway(scanner)
        for _ in range(rounds):
            run = Run(projector, (data + layer)[:, self.kept], scales, lam, Penalty(), trust, image, steps)
            run.batch.advance(round(ITERATIONS * effort / math.sqrt(rounds)), measure=False)
            predicted, steps = whole(image := run.images()) - layer, run.steps
            data = least + leeway * (predicted - least).clamp(min=0)
        # The mean level is the last thing to settle.
        own, wanted = ((each * weights)[:, self.kept] for each in (predicted, data))
        gain = (own * wanted).sum() / own.square().sum().clamp(min=1e-30)
        residual = self.weighed(data - gain * predicted, weights)
        return Trial(scanner, gain * (image + bound), data, weights, gain * predicted, scales, run.steps, residual)

    def moved(self, scanner: Scanner) -> Rays:
        faults = sum(fault for name, fault in self.faults.items() if name in scanner.faults)
        return self._undone((self.rays[0] - faults + scanner.hardening * self.bend, self.rays[1]), scanner.motion)

    def leeway(self, scanner: Scanner) -> Tensor | float:
        """From 0 to 1: how free each of the `moved` rays is to be deeper. A starved third of it can hide any depth."""
        if self.starved is None:
            return 0.0
        return (3 * self._undone((self.starved, self.rays[1]), scanner.motion)[0]).clamp(0, 1)

    def _undone(self, rays: Rays, motion: Motion) -> Rays:
        pitches = np.array([self.pitch, self.row_pitch or 1])
        shifts = (motion.shifts[self.views] if len(motion.shifts) > 1 else motion.shifts) / pitches
        small = replace(motion, shifts=shifts, aspect=motion.aspect * pitches[1] / pitches[0])
        if self.row_pitch is None:
            return small.along_rows(rays, self.rows, self.count) if small else rays
        return small.undone(rays, 0, self.rows, self.count) if small else (rays[0][self.rows], rays[1][self.rows])

    def weighed(self, rays: Tensor, weights: Tensor) -> Tensor:
        """Under the root of a ramp. A residual's size is then that of the image's error, and cupping counts little."""
        cells, rays = rays.shape[-1], rays * weights
        if self.is_cut_off:
            rays = torch.cat([rays, rays.flip(-1)], -1)  # Zeros beyond the ends would make edges of them.
        ramp = torch.fft.rfftfreq(2 * cells, dtype=rays.dtype, device=rays.device) + 1 / cells
        return torch.fft.irfft(torch.fft.rfft(rays, 2 * cells) * ramp.sqrt())[..., :cells]

    def seen_as(self, scanner: Scanner) -> "CoarseScan":
        """With `is_cut_off` as it is under this scanner."""
        profile = self.moved(scanner)[0].mean((0, 1))
        return replace(self, is_cut_off=bool(profile[ends_that_matter(scanner.geometry)].amin() > 0.3 * profile.amax()))

    def on_its_side(self) -> "CoarseScan":
        """A whole coarse scan with its rows as cells."""
        values, weights, bend = (each.transpose(0, 2).contiguous() for each in (*self.rays, self.bend))
        starved = None if self.starved is None else self.starved.transpose(0, 2)
        faults = {name: fault.transpose(0, 2) for name, fault in self.faults.items()}
        rows: dict[str, Any] = {"rows": list(range(len(values))), "count": len(values), "row_pitch": self.pitch}
        turned = replace(self, rays=(values, weights), faults=faults, bend=bend, starved=starved)
        return replace(turned, pitch=self.row_pitch or 1, **rows)

    def slopes(self, trial: Trial, weights: Tensor) -> Tensor:
        """(rows, views, cells, 2): how the residual changes with each of a view's shifts."""
        across, up = torch.gradient(trial.predicted, spacing=self.pitch, dim=-1)[0], 0 * trial.data
        if self.row_pitch is not None and len(self.rows) == self.count > 1:
            up = torch.gradient(trial.predicted, spacing=self.row_pitch, dim=0)[0]
        elif self.row_pitch is not None:
            step, motion = 0.1 * self.row_pitch, trial.scanner.motion
            raised = replace(trial.scanner, motion=replace(motion, shifts=motion.shifts + np.array([0, step])))
            up = (self.moved(raised)[0] - trial.data) / step
        return torch.stack([self.weighed(across, weights), self.weighed(up, weights)], -1)

    def geometry_for(self, geometry: Geometry, slices: int = 1, side: int = 1) -> Geometry:
        spacing = self.pitch * geometry.detector_spacing
        # The grid's corners must stay clear of the source.
        pixel = min(spacing / geometry.magnification, 1.38 * geometry.source_radius / side)
        detector: dict[str, Any] = {"detector_count": self.rays[0].shape[-1], "detector_spacing": spacing}
        angles = tuple(geometry.angles[view] for view in self.views)
        binned = replace(geometry, angles=angles, pixel_size=pixel, image_shape=(side, side), **detector)
        if not isinstance(binned, ConeBeamGeometry):
            return binned
        rows: dict[str, Any] = {"detector_rows": self.count, "row_spacing": (self.row_pitch or 1) * binned.row_spacing}
        return replace(binned, **rows, slices=slices, slice_offset=binned.row_offset / binned.magnification)

    def _grid(self, geometry: Geometry, data: Tensor, weights: Tensor) -> tuple[int, ...]:
        binned, some = self.geometry_for(geometry), slice(None, None, -(-len(data) // 8))
        binned = self.geometry_for(
            geometry, 1, math.ceil(2 * np.abs(axis_distances(binned)).max() / binned.pixel_size) + 3
        )
        binned = self.geometry_for(
            geometry, 1, roomy_geometry(in_plane(binned), data[some], weights[some]).image_shape[0]
        )
        if not isinstance(binned, ConeBeamGeometry):
            return len(data), *binned.image_shape
        crossed = binned.crossed_slices(range(self.count))
        return 2 * max(-crossed[0], crossed[-1]) + 1, *binned.image_shape


def gridless(geometry: Geometry) -> Geometry:
    """Each trial makes its own grid, and the one that was asked for must not stand in the source's way."""
    return replace(geometry, image_shape=(1, 1), pixel_size=1e-6 * geometry.pixel_size)


def kept_views(count: int, turn: int = 0) -> list[int]:
    return [place for place in range(count) if (place + turn) % HELD_EVERY != 1]


def along(slopes: Tensor, shifts: np.ndarray) -> Tensor:
    """What (views, 2) shifts would add to the residual."""
    return torch.einsum("rvck,vk->rvc", slopes, slopes.new_tensor(shifts))


def best_shifts(slopes: Tensor, residual: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """(views, 2) each: the shifts that would remove most of the residual, and how firmly each is told."""
    slopes = slopes.double()
    normal = torch.einsum("rvck,rvcl->vkl", slopes, slopes).cpu().numpy()
    pull = torch.einsum("rvck,rvc->vk", slopes, residual.double()).cpu().numpy()
    damping = (1e-3 * normal.trace(axis1=1, axis2=2).mean() + 1e-300) * np.eye(2)
    return -np.linalg.solve(normal + damping, pull[..., None])[..., 0], normal.diagonal(axis1=1, axis2=2)
