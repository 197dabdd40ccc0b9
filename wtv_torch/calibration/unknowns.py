"""What may be wrong about a scanner. Each moves it by an amount: about how many cells that moves the object's rim."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wtv_torch.calibration.coarse import CoarseScan, Scanner
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry
from wtv_torch.geometry.coverage import ends_that_matter, has_wedge

FURTHEST = 1e4
"""In widths of the detector: where the source of a beam that is all but parallel is put."""


def _offset(scanner: Scanner, amount: float) -> Scanner:
    geometry = scanner.geometry
    return _with(scanner, detector_offset=geometry.detector_offset + amount * geometry.detector_spacing)


def _roll(scanner: Scanner, amount: float) -> Scanner:
    turned = math.atan(math.tan(scanner.motion.roll) + amount / scanner.lever)
    return replace(scanner, motion=replace(scanner.motion, roll=turned))


def _row(scanner: Scanner, amount: float) -> Scanner:
    cone = scanner.geometry
    assert isinstance(cone, ConeBeamGeometry)
    return _with(
        scanner, row_offset=cone.row_offset + amount * cone.detector_spacing * cone.source_distance / _rim(cone)
    )


def _distance(scanner: Scanner, amount: float) -> Scanner:
    """The beam's spread changes, and its magnification does not. A parallel beam may spread either way round."""
    geometry, rim = scanner.geometry, _rim(scanner.geometry)
    spread = rim / geometry.source_radius + 4 * amount / geometry.detector_count
    if not isinstance(geometry, FanBeamGeometry):
        keys = geometry.as_dict() | {"angles": np.copysign(1, spread) * np.array(geometry.angles)}
        source = rim / max(abs(spread), 1 / FURTHEST)
        return replace(scanner, geometry=FanBeamGeometry(**keys, source_distance=source, detector_distance=0))
    source = rim / max(spread, 1 / FURTHEST)
    return _with(scanner, source_distance=source, detector_distance=source * (geometry.magnification - 1))


def _arc(scanner: Scanner, amount: float) -> Scanner:
    geometry = scanner.geometry
    return stretched(scanner, 1 + 4 * amount / geometry.detector_count / np.ptp(geometry.angles))


def _hardening(scanner: Scanner, amount: float) -> Scanner:
    return replace(scanner, hardening=scanner.hardening + 16 * amount / scanner.geometry.detector_count)


MOVES: dict[str, Callable[[Scanner, float], Scanner]] = {
    "offset": _offset,
    "roll": _roll,
    "row": _row,
    "distance": _distance,
    "arc": _arc,
    "hardening": _hardening,
}
PATHS = "creep", "jitter"
"""The views' shifts: on a smooth curve, or each its own."""
DEGREES = {"creep": 3, "jitter": 7}
"""Of the curve. That of `jitter` is the part that the image would largely take up, and no view can find alone."""


def curves(geometry: Geometry, path: str | None, *, rows: bool) -> np.ndarray:
    """(patterns, views, 2): smooth shifts of about a cell, along the cells and perhaps the rows."""
    if path is None:
        return np.zeros((0, geometry.views, 2))
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, geometry.views), DEGREES[path])[:, 1:]
    seen = np.stack([visible(np.stack([each, each], 1), np.array(geometry.angles)) for each in powers.T], -1)
    patterns = []
    for axis in range(1 + rows):
        shapes, sizes, _ = np.linalg.svd(seen[:, axis], full_matrices=False)
        patterns += [np.outer(each, np.eye(2)[axis]) for each in shapes.T[sizes > 0.02 * sizes[0]]]
    return np.array(patterns) * math.sqrt(geometry.views)


def hides_offset(coarse: CoarseScan, geometry: Geometry) -> bool:
    """Whether only a whole object's changed shape shows the offset. One that is cut off has no outline to show it."""
    return has_wedge(geometry) and not coarse.is_cut_off


def reshaping(coarse: CoarseScan, geometry: Geometry) -> tuple[str, ...]:
    """The unknowns that change the object's size.

    So does the offset if few lines are seen from both sides, and the roll if it turns the object out of the panel.
    """
    is_one_sided = len(ends_that_matter(geometry)) < 2 or hides_offset(coarse, geometry)
    return "row", "distance", "arc", *["offset"] * is_one_sided, *["roll"] * coarse.is_cut_off


def shifted(scanner: Scanner, amount: float, pattern: np.ndarray) -> Scanner:
    return replace(scanner, motion=replace(scanner.motion, shifts=scanner.motion.shifts + amount * pattern))


def stretched(scanner: Scanner, factor: float) -> Scanner:
    """The angles from the first view on, so many times as large."""
    angles = np.array(scanner.geometry.angles)
    return _with(scanner, angles=angles[0] + factor * (angles - angles[0]))


def reversed_turn(scanner: Scanner) -> Scanner:
    return _with(scanner, angles=-np.array(scanner.geometry.angles))


def size_of(scanner: Scanner, other: Scanner, name: str) -> float:
    """By about how many cells two scanners differ in this unknown. Only shifts can be too small to matter."""
    if name in PATHS:
        return float(np.sqrt(np.square(scanner.motion.shifts - other.motion.shifts).sum(1).mean()))
    if name == "hardening":
        return math.inf if scanner.hardening > 0 else 0
    if name == "offset":
        return abs(scanner.geometry.detector_offset - other.geometry.detector_offset) / other.geometry.detector_spacing
    return math.inf


def restored(scanner: Scanner, given: Scanner, name: str) -> Scanner:
    """The scanner with this unknown as it was given."""
    own, was = scanner.geometry, given.geometry
    if name == "direction":
        return reversed_turn(scanner)
    if name in ("hardening", "lower_bound"):
        return replace(scanner, **{name: getattr(given, name)})
    if name == "arc":
        return stretched(scanner, np.ptp(was.angles) / np.ptp(own.angles))
    if name == "distance" and isinstance(was, FanBeamGeometry):
        return _with(scanner, source_distance=was.source_distance, detector_distance=was.detector_distance)
    if name == "distance":
        return replace(scanner, geometry=replace(was, angles=own.angles, detector_offset=own.detector_offset))
    if key := {"offset": "detector_offset", "row": "row_offset"}.get(name):
        return _with(scanner, **{key: getattr(was, key)})
    key = "roll" if name == "roll" else "shifts"
    return replace(scanner, motion=replace(scanner.motion, **{key: getattr(given.motion, key)}))


def visible(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(views, 2) less what the offset, or an object in another place, would give as well."""
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    sideways = shifts[:, 0] - basis @ np.linalg.lstsq(basis, shifts[:, 0], rcond=None)[0]
    return np.stack([sideways, shifts[:, 1] - shifts[:, 1].mean()], 1)


def _rim(geometry: Geometry) -> float:
    return geometry.detector_count * geometry.detector_spacing / geometry.magnification / 2


def _with(scanner: Scanner, **changes: object) -> Scanner:
    return replace(scanner, geometry=replace(scanner.geometry, **changes))  # type: ignore[arg-type]
