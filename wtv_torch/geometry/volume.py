"""Slices that are solved together, as one volume: how they meet the rows, and how a tall volume is cut into slabs."""

from dataclasses import dataclass, replace

import numpy as np

from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.panel import Panel
from wtv_torch.geometry.rays import RayTable, fan_angles

MARGIN = 6
"""The slices on either side of a slab that are measured as fully as its own, since the penalty reaches that far."""


@dataclass(frozen=True)
class Depth:
    """The third axis. Under a fan or parallel beam each row is one slice."""

    slices: int
    rows: int
    coupling: float = 1.0
    """A pixel's width over the distance between two slices."""


@dataclass(frozen=True)
class Heights:
    """At line i of its walk, the ray of row r is at slice `plane_slice + (r - plane_row) * (scale + growth * i)`."""

    plane_row: float
    plane_slice: float
    scale: np.ndarray
    growth: np.ndarray
    """Like `scale`, of shape (views, cells)."""
    stretch: np.ndarray
    """(cells, rows): how much longer a ray is than its shadow on the source's plane."""
    rows_a_slice: tuple[float, float]
    """(a, b): a voxel's shadow is a + b / depth rows high, with the depth of `shadow_maps`."""


@dataclass(frozen=True)
class Slab:
    """What must be solved to get some slices of a volume. All are numbered as in the whole."""

    wanted: range
    rows: range
    """Those whose rays cross the wanted slices or their margin; none if the beam misses them."""
    solved: range
    """All that those rays cross, within the volume or beyond its ends."""
    views: range | None = None
    """Those that see it, if not all do."""

    @property
    def places(self) -> range:
        """Those of the wanted slices among the solved ones."""
        return range(self.wanted.start - self.solved.start, self.wanted.stop - self.solved.start)

    @property
    def own_views(self) -> slice:
        return slice(None) if self.views is None else slice(self.views.start, self.views.stop)

    def views_of(self, geometry: Panel) -> Panel:
        return geometry if self.views is None else geometry.select_views(self.own_views)

    def geometry_in(self, whole: Panel) -> Panel:
        return self.views_of(whole).select(self.rows, self.solved)


def own_depth(geometry: Geometry) -> Depth | None:
    return Depth(geometry.slices, geometry.detector_rows) if isinstance(geometry, Panel) else None


def in_plane(geometry: Geometry) -> Geometry:
    """The scanner of one slice."""
    return geometry.fan if isinstance(geometry, Panel) else geometry


def heights_of(geometry: Geometry, depth: Depth, rays: RayTable) -> Heights:
    if not isinstance(geometry, ConeBeamGeometry):
        ones = np.ones(geometry.sinogram_shape)
        return Heights(0.0, 0.0, ones, 0 * ones, np.ones((geometry.detector_count, depth.rows)), (1.0, 0.0))
    rows, columns = geometry.image_shape
    angles = np.array(geometry.angles)[:, None]
    per_row, per_column = (-geometry.pixel_size / geometry.source_distance * each(angles) for each in (np.cos, np.sin))
    corner = 1 - per_row * (rows - 1) / 2 - per_column * (columns - 1) / 2
    along, across = np.where(rays.steep, per_row, per_column), np.where(rays.steep, per_column, per_row)
    scale, growth = (
        each / geometry.rows_a_slice for each in (corner + across * rays.intercept, along + across * rays.slope)
    )
    stretch = np.hypot(1, geometry.row_slopes * np.cos(fan_angles(geometry))[:, None])
    return Heights(geometry.plane_row, geometry.plane_slice, scale, growth, stretch, (0.0, geometry.rows_a_slice))


def slab_for(geometry: Geometry, rows: int, wanted: range) -> Slab:
    """The slab for a stretch of slices, of a scan with that many rows."""
    reached = range(wanted[0] - MARGIN, wanted[-1] + MARGIN + 1)
    if not isinstance(geometry, Panel):
        solved = range(max(reached.start, 0), min(reached.stop, rows))
        return Slab(wanted, solved, solved)
    seen, views = geometry.rays_seeing(reached)
    slab = Slab(wanted, seen, seen, views if len(views) < geometry.views else None)
    solved = slab.views_of(geometry).crossed_slices(seen) if seen else seen
    return replace(slab, solved=solved, rows=seen if solved else solved)
