"""Where the rotation axis falls on the detector, from the data."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import TURN, missing_directions, scanned_arc
from wtv_torch.geometry.rays import cell_positions
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.binning import binned_geometry
from wtv_torch.operators.projector import Projector, checked_sinogram
from wtv_torch.preparation.air import find_air
from wtv_torch.preparation.signal import holds_object, spread_evenly
from wtv_torch.preparation.sinogram import Sinogram
from wtv_torch.preparation.sketch import sketch, spread_views

MOST_SLICES = 5
TRIALS = 8
ROUGH_SIDE, FINE_SIDE = 40, 96
MOST_MOVES = 4
LEAST_CLARITY = 0.01
"""The share by which the cost must rise on both sides of an offset, for it to count as found."""


@dataclass(frozen=True)
class Axis:
    """`detector_offset` as a line through the slices."""

    offset: float
    """At the middle slice."""
    tilt: float = 0.0
    """The change from one slice to the next."""


@torch.no_grad()
def estimate_detector_offset(geometry: Geometry, sinogram: Tensor) -> float:
    """The `detector_offset` under which TV explains these sinograms best; the geometry's own is ignored.

    The views must cover about 180 degrees or more. Slices of air are left out, and air need not read 0.
    """
    sinogram = checked_sinogram(Projector(geometry), sinogram).reshape(-1, *geometry.sinogram_shape)
    geometry = in_plane(geometry)
    check_arc(geometry)
    chosen = spread_evenly(holds_object(sinogram), MOST_SLICES)
    slices = [Sinogram(values, np.ones_like(values)) for values in sinogram[chosen].cpu().numpy()]
    slices = [each.less(find_air(each, 0).level) for each in slices]
    return required(find_axis(geometry, dict(zip(chosen, slices, strict=True)), len(sinogram), sinogram.device)).offset


def check_arc(geometry: Geometry) -> None:
    if not shows_axis(geometry):
        raise InputError("on an arc under 180 degrees a shifted detector looks like a shifted object; give its offset")


def shows_axis(geometry: Geometry) -> bool:
    return scanned_arc(geometry).length >= np.deg2rad(170) and geometry.views > 2


def required(axis: Axis | None) -> Axis:
    if axis is None:
        raise InputError("no offset explains the data clearly better than its neighbours; give detector_offset")
    return axis


def find_axis(geometry: Geometry, slices: dict[int, Sinogram], count: int, device: torch.device) -> Axis | None:
    """The axis of a stack of `count`, from these slices of it; None if they do not tell."""
    found: dict[int, float] = {}
    indices = sorted(slices)
    for index in [*indices[::2], *indices[1::2]]:
        sinogram = slices[index]
        if len(found) >= 3 and np.ptp(list(found.values())) < least_shift(geometry):
            break
        data, used = (torch.from_numpy(array).to(device) for array in (sinogram.values, sinogram.used))
        offset = _refined(geometry, data, used, list(found.values())[-1]) if found else None
        if offset is None:
            offset = _refined(geometry, data, used, _rough(geometry, sinogram, data, used))
        if offset is not None:
            found[index] = offset
    if not found:
        return None
    heights, offsets = np.array(list(found)) - (count - 1) / 2, np.array(list(found.values()))
    if len(found) > 2:
        tilt, centre = np.polyfit(heights, offsets, 1)
        change, scatter = abs(tilt) * np.ptp(heights), np.abs(offsets - centre - tilt * heights).max()
        if change > max(2 * least_shift(geometry), 6 * scatter):
            return Axis(float(centre), float(tilt))
    return Axis(float(np.median(offsets)))


def misfit_ratio(geometry: Geometry, offset: float, sinogram: Sinogram, device: torch.device) -> float:
    """The misfit under this offset over that under the geometry's; 0 if they are far apart."""
    if abs(offset - geometry.detector_offset) > 4 * geometry.detector_count * geometry.detector_spacing / FINE_SIDE:
        return 0.0
    data, used = (torch.from_numpy(array).to(device) for array in (sinogram.values, sinogram.used))
    before, after = sketch(geometry, data, used, FINE_SIDE, np.array([geometry.detector_offset, offset])).misfit
    return float(after / before)


def turns_the_other_way(geometry: Geometry, sinogram: Sinogram, device: torch.device, *, knows_offset: bool) -> bool:
    """Whether the data fit clearly better with the angles negated. Only a beam that spreads can tell."""
    data, used = (torch.from_numpy(array).to(device) for array in (sinogram.values, sinogram.used))

    def cost(geometry: Geometry) -> float:
        axis = None if knows_offset or not shows_axis(geometry) else find_axis(geometry, {0: sinogram}, 1, device)
        return float(sketch(geometry, data, used, FINE_SIDE, None if axis is None else np.array([axis.offset])).misfit)

    return cost(replace(geometry, angles=tuple(-angle for angle in geometry.angles))) < 0.9 * cost(geometry)


def least_shift(geometry: Geometry) -> float:
    """The smallest change of the offset that the image would show, and that the estimate is sure of."""
    pixel = max(geometry.cells_a_pixel, 1, geometry.detector_count / 1024)
    # On half a turn, most of a shift passes for a shift of the object.
    return pixel * geometry.detector_spacing * (0.2 if scanned_arc(geometry).is_full_turn else 0.4)


def _rough(geometry: Geometry, sinogram: Sinogram, data: Tensor, used: Tensor) -> float:
    """Three quick guesses, of which each fails on some scans, and the one that a sketch prefers."""
    guesses = [_from_opposite_rays(geometry, sinogram), _from_centroids(geometry, sinogram), 0.0]
    width = geometry.detector_count * geometry.detector_spacing
    if abs(guesses[0] - guesses[1]) < width / FINE_SIDE:
        return guesses[0]
    costs = [float(sketch(geometry, data, used, ROUGH_SIDE, np.array([guess])).misfit) for guess in guesses]
    return guesses[int(np.argmin(costs))]


def _refined(geometry: Geometry, data: Tensor, used: Tensor, offset: float) -> float | None:
    """The bottom of the valley of TV's cost, by trials on both sides of `offset`."""
    side = min(FINE_SIDE, geometry.detector_count)
    step = max(0.4 * geometry.detector_count / side, 0.6) * geometry.detector_spacing
    for _ in range(MOST_MOVES):
        offsets = offset + step * (np.arange(TRIALS) - (TRIALS - 1) / 2)
        costs = sketch(geometry, data, used, side, offsets).cost.double().cpu().numpy() ** 2
        best = int(costs.argmin())
        if not 2 <= best < TRIALS - 2:
            offset = offsets[best] + step * np.sign(best - TRIALS / 2) * (2 if best in (0, TRIALS - 1) else 0)
            continue
        if min(costs[0], costs[-1]) <= (1 + LEAST_CLARITY) * costs[best]:
            return None
        first = best - 1 - int(costs[best - 1] < costs[best + 1])
        bend, slope, _ = np.polyfit(np.arange(first, first + 4) - best, costs[first : first + 4], 2)
        return float(offsets[best] + step * np.clip(-slope / (2 * bend), -1, 1)) if bend > 0 else None
    return None


def _from_centroids(geometry: Geometry, sinogram: Sinogram) -> float:
    """A whole shadow's centroid swings about the axis, as a sine if the beam is parallel."""
    depths = sinogram.values.astype(float).clip(min=0)
    centroids = depths @ cell_positions(replace(geometry, detector_offset=0.0)) / (depths.sum(1) + 1e-300)
    angles = np.array(geometry.angles)
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return -float(np.linalg.lstsq(basis, centroids, rcond=None)[0][0])


def _from_opposite_rays(geometry: Geometry, sinogram: Sinogram) -> float:
    """The offset under which the two rays along one line agree best. It needs no air at the detector's ends."""
    views, factor = spread_views(geometry), -(-geometry.detector_count // 96)
    cells = geometry.detector_count // factor
    values = sinogram.values[views, : cells * factor].reshape(len(views), cells, factor).mean(-1)
    angles = np.mod(np.array(geometry.angles)[views], TURN)
    order = np.argsort(angles)
    values, angles = values[order], angles[order]
    binned = binned_geometry(replace(geometry, detector_offset=0), factor)
    loop = np.append(angles, angles[0] + TURN)
    tolerance = 1.1 * np.median(np.diff(loop)) + missing_directions(geometry)

    def disagreement(shift: int) -> float:
        """With the axis `shift` half cells before the middle."""
        own = np.arange(max(0, -shift), min(cells, cells - shift))
        fan = binned.rays_at((own + (shift + 1 - cells) / 2) * binned.detector_spacing)[0]
        wanted = np.mod(angles[:, None] + np.pi - 2 * fan - angles[0], TURN) + angles[0]
        before = (np.searchsorted(loop, wanted, "right") - 1).clip(0, len(angles) - 1)
        since, until = wanted - loop[before], loop[before + 1] - wanted
        share = np.where(since + until > 2 * tolerance, since > until, since / (since + until + 1e-12))
        opposite = (1 - share) * values[before, own[::-1]] + share * values[(before + 1) % len(angles), own[::-1]]
        seen = np.minimum(since, until) <= tolerance
        if seen.sum() < 8:
            return np.inf
        # Two stretches of air agree too, and mean nothing.
        return np.mean((values[:, own] - opposite)[seen] ** 2 + 1e-3 * values.var()) / (
            values[:, own][seen].var() + 1e-30
        )

    reach = int((0.9 if scanned_arc(geometry).is_full_turn else 0.6) * cells)
    return (
        min(sorted(range(-reach, reach + 1), key=abs), key=disagreement) * binned.detector_spacing / 2
        - binned.detector_offset
    )
