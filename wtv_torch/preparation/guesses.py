"""Where the fit starts from, if the axis is far from where it is said to be. Each guess fails on some scans."""

from dataclasses import replace

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import TURN, missing_directions, scanned_arc
from wtv_torch.geometry.rays import cell_positions


def offset_guesses(geometry: Geometry, values: np.ndarray) -> list[float]:
    """From a small (views, cells) sinogram."""
    centred = replace(geometry, detector_offset=0.0)
    return [_from_opposite_rays(centred, values), _from_centroids(centred, values)]


def _from_centroids(geometry: Geometry, values: np.ndarray) -> float:
    """A whole shadow's centroid swings about the axis, as a sine if the beam is parallel."""
    depths = values.astype(float).clip(min=0)
    centroids = depths @ cell_positions(geometry) / (depths.sum(1) + 1e-300)
    angles = np.array(geometry.angles)
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return -float(np.linalg.lstsq(basis, centroids, rcond=None)[0][0])


def _from_opposite_rays(geometry: Geometry, values: np.ndarray) -> float:
    """The offset under which the two rays along one line agree best. It needs no air at the detector's ends."""
    cells, angles = geometry.detector_count, np.mod(geometry.angles, TURN)
    order = np.argsort(angles)
    values, angles = values[order], angles[order]
    loop = np.append(angles, angles[0] + TURN)
    tolerance = 1.1 * np.median(np.diff(loop)) + missing_directions(geometry)

    def disagreement(shift: int) -> float:
        """With the axis `shift` half cells before the middle."""
        own = np.arange(max(0, -shift), min(cells, cells - shift))
        fan = geometry.rays_at((own + (shift + 1 - cells) / 2) * geometry.detector_spacing)[0]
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
    return min(sorted(range(-reach, reach + 1), key=abs), key=disagreement) * geometry.detector_spacing / 2
