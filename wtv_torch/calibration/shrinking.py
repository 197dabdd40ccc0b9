"""From a scan's rows to its sketches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from wtv_torch.calibration.sketch import Sketch, kept_views
from wtv_torch.geometry import Geometry
from wtv_torch.preprocessing.air import Air, find_air, may_be_object
from wtv_torch.preprocessing.cells import dead_cells, empty_views, shaded_ends
from wtv_torch.preprocessing.photons import starved_among, starved_rays
from wtv_torch.preprocessing.sinogram import Sinogram, running_median
from wtv_torch.preprocessing.zingers import lone_spikes

BLUR = 0.65
"""In coarse cells. It leaves nothing that they would alias, so it favours no place between the fine ones."""
MOST_KEPT = 160


@dataclass(frozen=True)
class Rows:
    """A scan, as the fit reads it."""

    geometry: Geometry
    read: Callable[[int], Sinogram]
    count: int
    telling: Sequence[int]
    """A few that hold the object."""
    device: torch.device
    contrast: float = 0.0
    air: Air | None = None
    """One for all rows; if None, each has its own."""
    aspect: float = 1.0
    known_width: float | None = None

    @classmethod
    def of(cls, geometry: Geometry, sinograms: Sequence[Sinogram], device: torch.device) -> "Rows":
        contrast = max(each.contrast for each in sinograms)
        return cls(geometry, sinograms.__getitem__, len(sinograms), range(len(sinograms)), device, contrast)

    @cached_property
    def width(self) -> float:
        """That of the cells about the detector's middle that the shadow needs. Air that is not 0 counts as one."""
        if self.known_width:
            return self.known_width
        cells, views = self.geometry.detector_count, spread_views(self.geometry.views, MOST_KEPT)
        rows = [(each.values * each.used)[views] for each in map(self.read, self.telling)]
        depths = np.max([np.abs(running_median(row, 5).mean(0)) for row in rows], axis=0)
        furthest = np.abs(np.arange(cells) - (cells - 1) / 2)[depths >= 0.01 * depths.max()].max()
        return min(2.3 * furthest + 8, cells)

    def sketch(self, side: int, most_views: int, *, is_whole: bool = False, judges: bool = True) -> Sketch:
        """With `side` cells across the shadow. A whole sketch merges all rows, and any other takes the telling ones."""
        cells, views = self.geometry.detector_count, spread_views(self.geometry.views, most_views)
        pitch, count = max(self.width / side, 1.0), self.count
        across, rows = _blurring(np.arange(cells), cells, pitch, self.width), list(self.telling)
        row_pitch = max(min(max(pitch / self.aspect, count / side / 2), count / 8), 1) if is_whole else None
        step = max(int((row_pitch or 1) / 2), 1)
        numbers = np.arange((count - 1) % step // 2, count, step) if is_whole else np.array(rows)
        layers = np.stack([self._layers(row, views, across) for row in numbers.tolist()], 1)
        quieter = (across**2).sum(0).mean()
        if row_pitch:
            down = _blurring(numbers, count, row_pitch, count)
            layers, count = np.einsum("krvc,rs->ksvc", layers, down, optimize=True), down.shape[1]
            places = ((np.array(rows) - (self.count - 1) / 2) / row_pitch + (count - 1) / 2).round().clip(0, count - 1)
            rows = list(range(count)) if self.geometry.beam == "cone" else sorted(set(map(int, places)))
            quieter *= (down**2).sum(0).mean()
        merged = torch.from_numpy(np.ascontiguousarray(layers)).to(self.device)
        share, values, level, drift, variance, squares, starved = merged
        # The blur spreads what stands in for lost rays, which only a gap far narrower than the blur makes harmless.
        rays = values, (10 * share - 9).clamp(0, 1)
        faults = {name: fault for name, fault in (("air", level), ("drift", drift)) if fault.any()}
        kept = kept_views(len(views)) if judges else spread_views(len(views), MOST_KEPT)
        depths = values - level - drift
        bend = squares - depths * (squares * depths).sum() / depths.square().sum().clamp(min=1e-30)
        noise = math.sqrt(variance.mean() * quieter)
        sizes = noise, self.contrast, self.geometry.cells_a_pixel
        sketch = Sketch(rays, faults, bend, views, kept, pitch, rows, count, row_pitch, *sizes)
        return replace(sketch, starved=starved) if layers[-1].any() else sketch

    def without_views(self, views: Sequence[int]) -> "Rows":
        return replace(self, read=lambda row: self.read(row).without_views(views)) if views else self

    def doubts_air(self) -> bool:
        """Whether what seems to be air may be a wide object. No judge can tell, since less matter is easier to fit."""
        rows = (self.usable(row, spread_views(self.geometry.views, MOST_KEPT)) for row in self.telling)
        return may_be_object([self.air] if self.air else [find_air(row, self.contrast) for row in rows])

    def usable(self, row: int, views: list[int]) -> Sinogram:
        """These views of a row, without the rays that tell nothing."""
        whole = self.read(row)
        sinogram = Sinogram(whole.values[views], whole.weights[views])
        sinogram = dead_cells(sinogram)[0]
        sinogram = sinogram.without_views(empty_views(sinogram, may_graze=self.geometry.beam == "cone"))
        sinogram = starved_rays(shaded_ends(sinogram)[0])[0]
        return sinogram.ignoring(lone_spikes(sinogram, self.contrast) & (sinogram.spikes < 0))

    def _layers(self, row: int, views: list[int], across: np.ndarray) -> np.ndarray:
        sinogram = self.usable(row, views)
        air = self.air or find_air(sinogram, self.contrast)
        drift = air.drift[views] if self.air and isinstance(air.drift, np.ndarray) else air.drift
        level = air.profile(len(across))
        variance = np.where(sinogram.used, sinogram.noise, 0) ** 2
        starved = starved_among(sinogram)
        values = np.where(starved, sinogram.values.max(initial=0, where=sinogram.used), sinogram.values)
        squares = (values - level - drift).clip(min=0) ** 2 / max(self.contrast, sinogram.contrast, 1e-30)
        used, known = sinogram.used, sinogram.used | starved
        # Its neighbours tell a lone dead cell, whose gap the blur would widen. A lone ray may be a spike of metal.
        known[:, 1:-1] |= ~used[:, 1:-1].any(0) & used[:, :-2] & used[:, 2:]
        layers = known, values, level, drift, variance, squares, starved
        return np.stack([np.broadcast_to(each, variance.shape).astype(np.float32) @ across for each in layers])


def spread_views(views: int, most: int) -> list[int]:
    """They are unevenly spaced, so that no two halves of a turn see the same lines."""
    return list(range(views)) if views <= most else np.linspace(0, views - 1, most - 1).round().astype(int).tolist()


def _blurring(places: np.ndarray, count: int, pitch: float, width: float) -> np.ndarray:
    """(places, coarse ones). The last coarse ones stay clear of the ends, beyond which nothing is known."""
    kept = max(int(width / pitch - 1.5), 1)
    gaps = (places[:, None] - (count - 1) / 2) / pitch - (np.arange(kept) - (kept - 1) / 2)
    kernel = np.exp(-0.5 * (gaps / BLUR) ** 2) * (np.abs(gaps) < 5 * BLUR)
    return (kernel / kernel.sum(0)).astype(np.float32)
