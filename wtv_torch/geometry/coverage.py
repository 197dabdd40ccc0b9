"""Which lines a scan measures, and how often."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.listening import warn_of
from wtv_torch.core.validation import is_checked
from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.rays import axis_distances, fan_angles

TURN = 2 * np.pi
SAME_ANGLE = 1e-5
LEAST_WEDGE = np.pi / 9
CUT_OFF = (
    "the sinogram does not fall to zero at the detector's ends: the object is wider than the detector, so rays "
    "through its outer parts are missing and the image's levels will be off"
)


@dataclass(frozen=True)
class Arc:
    """The part of a turn that the views stand for."""

    length: float
    positions: np.ndarray
    """Each view's angle from the start of the arc."""
    shares: np.ndarray
    """The angle that each view stands for. Repeated views split theirs."""

    @property
    def is_full_turn(self) -> bool:
        return self.length > TURN - SAME_ANGLE


@lru_cache(maxsize=8)
def scanned_arc(geometry: Geometry) -> Arc:
    angles = np.mod(np.array(geometry.angles) + SAME_ANGLE, TURN)
    order = np.argsort(angles)
    is_new = np.diff(angles[order], prepend=-1) > SAME_ANGLE
    distinct = angles[order][is_new]
    group = (np.cumsum(is_new) - 1)[np.argsort(order)]
    if len(distinct) == 1:
        return Arc(SAME_ANGLE, np.full_like(angles, SAME_ANGLE / 2), np.full_like(angles, SAME_ANGLE / len(angles)))

    after = np.diff(distinct, append=distinct[0] + TURN)
    before = np.roll(after, 1)
    last = int(after.argmax())
    first = (last + 1) % len(distinct)
    others = np.delete(after, last)
    # The widest gap ends the arc only if it stands out from the spacing of the views.
    if after[last] > min(2.5 * others.max(), max(np.pi / 6, 2.5 * others.mean())):
        after[last] = before[first] = others.mean()
    shares = (before + after) / 2
    positions = np.mod(distinct - distinct[first], TURN) + before[first] / 2
    return Arc(float(shares.sum()), positions[group], (shares / np.bincount(group))[group])


def redundancy_weights(geometry: Geometry) -> np.ndarray:
    """(views, cells) weights that add up to 1 over the measurements of each line, and vary smoothly.

    Each ray has a merit that fades towards the ends of the arc, and towards the short side of a shifted detector.
    Its weight is its share of the merit of the two rays along its line.
    """
    arc, fan = scanned_arc(geometry), fan_angles(geometry)
    position = arc.positions[:, None]
    # Any measure along the detector will do, if it changes sign between the two rays of a line.
    across = fan if fan.any() else axis_distances(geometry)

    def merit(position: np.ndarray, place: np.ndarray) -> np.ndarray:
        along_arc = np.ones_like(position)
        if not arc.is_full_turn:
            fade = max(min(np.pi / 6, arc.length / 2), SAME_ANGLE)
            along_arc = _ease(position / fade) * _ease((arc.length - position) / fade)
        if len(across) == 1:
            return along_arc
        cell = (across[-1] - across[0]) / (len(across) - 1)
        low, high = across[0] - cell / 2, across[-1] + cell / 2
        fade = max(min(abs(low + high), abs(low), abs(high)), cell)
        return along_arc * _ease((place - low) / fade) * _ease((high - place) / fade)

    own = merit(position, across) + 1e-12
    return own / (own + merit(np.mod(position + np.pi - 2 * fan, TURN), -across))


def ends_that_matter(geometry: Geometry) -> list[int]:
    """The end cells that must clear the object. On a full turn, a shifted detector needs to on one side only."""
    if scanned_arc(geometry).is_full_turn and abs(geometry.detector_offset) > geometry.detector_spacing:
        return [-1 if geometry.detector_offset > 0 else 0]
    return [0, -1]


def missing_directions(geometry: Geometry) -> float:
    """The angle, out of half a turn, of the wedges that no view looks along."""
    on_one_arc = np.pi - scanned_arc(geometry).length
    steps = np.diff(np.unique(np.mod(geometry.angles, TURN).round(5)))
    if not len(steps):
        return on_one_arc
    directions, step = np.sort(np.mod(geometry.angles, np.pi)), np.median(steps)
    gaps = np.diff(directions, append=directions[0] + np.pi)
    return max(on_one_arc, float((gaps[gaps > max(np.deg2rad(25), 8 * step)] - step).sum()))


def has_wedge(geometry: Geometry) -> bool:
    """Whether so many directions are missing that the image is free to change its shape along them."""
    return missing_directions(geometry) > LEAST_WEDGE


def warn_of_missing_data(geometry: Geometry, sinogram: Tensor, contrast: float = 0.0) -> None:
    """`contrast` is that of the volume that these slices are of. What is faint beside it is no object."""
    warn_of_missing_directions(geometry, stacklevel=4)
    if is_checked(sinogram) and sinogram.numel() and is_cut_off(geometry, sinogram.detach(), contrast).any():
        warn_of(CUT_OFF, stacklevel=3)


def warn_of_missing_directions(geometry: Geometry, stacklevel: int = 3) -> None:
    if (missing := np.rad2deg(missing_directions(geometry))) > 10:
        warn_of(
            f"the views cover only {180 - missing:.0f} degrees: {missing:.0f} degrees of directions are missing, "
            "and edges along them will be blurred or lost; scan those directions too, or check the angles",
            stacklevel=stacklevel,
        )


def is_cut_off(geometry: Geometry, sinogram: Tensor, contrast: float) -> Tensor:
    """For each slice, whether its shadow goes beyond the detector."""
    ends = torch.stack([sinogram[..., end] for end in ends_that_matter(geometry)], -1)
    # In a slice of air the ends are as high as the rest, and both are lost in the noise.
    noise = ends.diff(dim=-2).abs().mean(-2) if geometry.views > 1 else 0
    edge = ends.mean(-2) - noise * (1 + 3 / geometry.views**0.5)
    peaks = sinogram.mean(-2).abs().amax(-1)
    return edge.amax(-1) > (0.15 * peaks).clamp(min=0.04 * peaks.amax().clamp(min=contrast))


def _ease(fraction: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2
