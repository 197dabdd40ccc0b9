"""From a scan's rows to its coarse copies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.calibration.coarse import CoarseScan, kept_views
from wtv_torch.calibration.empty_views import empty_views
from wtv_torch.core.limits import RAYS_AT_ONCE
from wtv_torch.geometry import Geometry
from wtv_torch.preprocessing.air import Air, find_air
from wtv_torch.preprocessing.cells import dead_cells, shaded_ends
from wtv_torch.preprocessing.photons import starved_rays
from wtv_torch.preprocessing.sinogram import RAYS, Sinogram
from wtv_torch.preprocessing.windows import running_median
from wtv_torch.preprocessing.zingers import lone_spikes

BLUR = 0.65
"""In coarse cells. It leaves nothing that they would alias, so it favours no place between the fine ones."""
MOST_KEPT = 160


@dataclass(frozen=True)
class Rows:
    """A scan, as the fit reads it."""

    geometry: Geometry
    read: Callable[[Sequence[int], list[int]], Sinogram]
    """From the numbers of some rows, and those of some views."""
    count: int
    sample_rows: Sequence[int]
    """A few that hold the object."""
    contrast: float = 0.0
    air: Air | None = None
    """One for all rows; if None, each has its own."""
    aspect: float = 1.0
    known_width: float | None = None

    @classmethod
    def of(cls, geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> "Rows":
        """From (rows, views, cells) that all hold the object."""
        whole = Sinogram.of({"sinogram": sinogram} | ({} if ray_weights is None else {"ray_weights": ray_weights}))
        whole = whole.without_views(empty_views(whole.values))

        def read(rows: Sequence[int], views: list[int]) -> Sinogram:
            return whole[list(rows)][:, views]

        return cls(geometry, read, len(sinogram), range(len(sinogram)), float(whole.contrast.amax()))

    @cached_property
    def width(self) -> float:
        """That of the cells about the detector's middle that the shadow needs. Air that is not 0 counts as one."""
        if self.known_width:
            return self.known_width
        cells, rows = (
            self.geometry.detector_count,
            self.read(self.sample_rows, spread_views(self.geometry.views, MOST_KEPT)),
        )
        depths = running_median(rows.values * rows.used, 5).mean(1).abs().amax(0).cpu().numpy()
        furthest = np.abs(np.arange(cells) - (cells - 1) / 2)[depths >= 0.01 * depths.max()].max()
        return min(2.3 * furthest + 8, cells)

    def downsampled(self, side: int, most_views: int, *, is_whole: bool = False, holds_out: bool = True) -> CoarseScan:
        """With `side` cells across the shadow. It merges all rows if `is_whole`, or takes the `sample_rows`."""
        cells, views = self.geometry.detector_count, spread_views(self.geometry.views, most_views)
        pitch, count = max(self.width / side, 1.0), self.count
        across, rows = _blurring(np.arange(cells), cells, pitch, self.width), list(self.sample_rows)
        row_pitch = max(min(max(pitch / self.aspect, count / side / 2), count / 8), 1) if is_whole else None
        step = max(int((row_pitch or 1) / 2), 1)
        numbers = np.arange((count - 1) % step // 2, count, step) if is_whole else np.array(rows)
        parts = np.array_split(numbers, -(-len(numbers) // max(RAYS_AT_ONCE // 8 // (len(views) * cells), 1)))
        layers = torch.cat([self._layers(part.tolist(), views, across) for part in parts], 1)
        quieter = (across**2).sum(0).mean()
        if row_pitch:
            down = _blurring(numbers, count, row_pitch, count)
            layers, count = torch.einsum("krvc,rs->ksvc", layers, layers.new_tensor(down)), down.shape[1]
            places = ((np.array(rows) - (self.count - 1) / 2) / row_pitch + (count - 1) / 2).round().clip(0, count - 1)
            rows = list(range(count)) if self.geometry.beam == "cone" else sorted(set(map(int, places)))
            quieter *= (down**2).sum(0).mean()
        share, values, level, drift, variance, squares, starved = layers.contiguous()
        # The blur spreads what stands in for lost rays, which only a gap far narrower than the blur makes harmless.
        rays = values, (10 * share - 9).clamp(0, 1)
        _, _, has_air, has_drift, _, _, is_starved = layers.flatten(1).any(1).tolist()
        faults = ({"air": level} if has_air else {}) | ({"drift": drift} if has_drift else {})
        kept = kept_views(len(views)) if holds_out else spread_views(len(views), MOST_KEPT)
        depths = values - level - drift
        bend = squares - depths * (squares * depths).sum() / depths.square().sum().clamp(min=1e-30)
        noise = math.sqrt(variance.mean() * quieter)
        sizes = noise, self.contrast, self.geometry.cells_a_pixel
        coarse = CoarseScan(rays, faults, bend, views, kept, pitch, rows, count, row_pitch, *sizes)
        return replace(coarse, starved=starved) if is_starved else coarse

    def changed(self, change: Callable[[Sinogram], Sinogram]) -> "Rows":
        return replace(self, read=lambda rows, views: change(self.read(rows, views)), known_width=self.width)

    def without_views(self, ignored: Sequence[int]) -> "Rows":
        def read(rows: Sequence[int], views: list[int]) -> Sinogram:
            return self.read(rows, views).without_views([at for at, view in enumerate(views) if view in ignored])

        return replace(self, read=read) if ignored else self

    def doubts_air(self) -> bool:
        """Whether what seems to be air may be a wide object. No fit can tell, since less matter is easier to fit."""
        views = spread_views(self.geometry.views, MOST_KEPT)
        return (self.air or find_air(self.usable(self.sample_rows, views)[0], self.contrast)).may_be_object()

    def usable(self, rows: Sequence[int], views: list[int]) -> tuple[Sinogram, Tensor]:
        """Without the rays that tell nothing; and which of those were starved."""
        rays = self.read(rows, views)
        rays = rays.ignoring(rays.used & dead_cells(rays))
        rays = rays.ignoring(rays.used & shaded_ends(rays))
        rays = rays.ignoring(rays.used & (starved := starved_rays(rays)))
        return rays.ignoring(lone_spikes(rays, self.contrast) & (rays.spikes < 0)), starved

    def _layers(self, rows: list[int], views: list[int], across: np.ndarray) -> Tensor:
        rays, starved = self.usable(rows, views)
        air = self.air.map(lambda each: each.to(rays.values)) if self.air else find_air(rays, self.contrast)
        drift = air.drift.expand(self.geometry.views, 1)[views] if self.air else air.drift
        level, used = air.profile(len(across)), rays.used
        values = (rays.values * used).amax(RAYS, keepdim=True).where(starved, rays.values)
        squares = (values - level - drift).clamp(min=0) ** 2 / rays.contrast.clamp(min=max(self.contrast, 1e-30))
        # Its neighbours tell a lone dead cell, whose gap the blur would widen. A lone ray may be a spike of metal.
        known = used | starved | pad(~rays.live[..., 1:-1] & used[..., :-2] & used[..., 2:], (1, 1))
        layers = torch.broadcast_tensors(known, values, level, drift, rays.noise.where(used, 0) ** 2, squares, starved)
        blurring = torch.from_numpy(across).to(values.device)
        return torch.stack([each.float() @ blurring for each in layers])


def spread_views(views: int, most: int) -> list[int]:
    """They are unevenly spaced, so that no two halves of a turn see the same lines."""
    return list(range(views)) if views <= most else np.linspace(0, views - 1, most - 1).round().astype(int).tolist()


def _blurring(places: np.ndarray, count: int, pitch: float, width: float) -> np.ndarray:
    """(places, coarse ones). The last coarse ones stay clear of the ends, beyond which nothing is known."""
    kept = max(int(width / pitch - 1.5), 1)
    gaps = (places[:, None] - (count - 1) / 2) / pitch - (np.arange(kept) - (kept - 1) / 2)
    kernel = np.exp(-0.5 * (gaps / BLUR) ** 2) * (np.abs(gaps) < 5 * BLUR)
    return (kernel / kernel.sum(0)).astype(np.float32)
