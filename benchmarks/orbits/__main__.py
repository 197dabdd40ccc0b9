"""Helices, laminography and crooked panels: the projector against exact chords, and the default against a circle."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.cone.scans import best_tv, error
from benchmarks.orbits.chords import ELLIPSOIDS, chords, voxels
from benchmarks.results import Results, parser_for
from benchmarks.scanners.judging import quiet_job
from wtv_torch import ConeBeamGeometry, Projector, VectorGeometry, line_integrals
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.geometry import Panel, even_angles
from wtv_torch.geometry.orbit import orbit_vectors

PHOTONS = 20_000


def orbit(name: str) -> Panel:
    """Of 48 views or 49, on 48 x 64 x 64 voxels."""
    angles = even_angles(49, 720) if name == "helix" else even_angles(48, 360)
    circle = ConeBeamGeometry((64, 64), angles, 64, 2.0, 160, 160, detector_rows=48)
    if name == "circle":
        return circle
    vectors = orbit_vectors(circle.fan, 2.0, 0, 8 * (name == "helix"), 30 * (name == "laminography"))
    if name == "slanted panel":
        turn = np.deg2rad(8)
        vectors[:, 6:8] = vectors[:, 6:8] @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    return VectorGeometry.of(circle, vectors)  # type: ignore[return-value]


def against_chords(name: str) -> float:
    """On voxels half as wide, with both averaged over 3 x 3 rays a cell."""
    geometry = orbit(name).select_views(slice(None, None, 6))
    vectors = geometry.with_cells(192, 1 / 3).with_rows(144, 1 / 3).to_vectors()
    fine: Any = VectorGeometry((128, 128), vectors, 192, pixel_size=0.5, detector_rows=144, slices=96)
    found = torch.nn.functional.avg_pool2d(Projector(fine)(voxels(fine, ELLIPSOIDS)).transpose(0, 1), 3)
    return error(found.transpose(0, 1), chords(geometry, ELLIPSOIDS, 3))


def scan_of(name: str) -> tuple[Panel, Tensor, Tensor]:
    geometry = orbit(name)
    counts = torch.poisson(PHOTONS * (-chords(geometry, ELLIPSOIDS, 2)).exp(), torch.Generator().manual_seed(0))
    return geometry, counts, voxels(geometry, ELLIPSOIDS, 4)


def errors(geometry: Panel, counts: Tensor, truth: Tensor) -> dict[str, Any]:
    found = {name: quiet_job(counts, geometry=geometry, flat=PHOTONS, method=name).image for name in ("fbp", "auto")}
    tv = best_tv(Projector(geometry), line_integrals(counts, PHOTONS)[0], truth)
    return {name: error(image, truth) for name, image in found.items() if image is not None} | {"tv": tv}


def picture() -> Figure:
    geometry, counts, truth = scan_of("laminography")
    methods = {"FBP": "fbp", "default": "auto"}
    found = {
        name: quiet_job(counts, geometry=geometry, flat=PHOTONS, method=each).image for name, each in methods.items()
    }
    return image_grid([{name: image[:, 29] for name, image in (found | {"truth": truth}).items()}], (0, 0.04))  # type: ignore[index]


def main() -> None:
    results, rows = Results("orbits", parser_for(__doc__).parse_args()), []
    for name in "circle", "helix", "slanted panel", "laminography":
        found = results.get(name, lambda name: errors(*scan_of(name)), name)
        distance = results.get(f"{name}/chords", against_chords, name)
        rows.append([name, f"{distance:.2%}", *(f"{found[key]:.4f}" for key in ("fbp", "tv", "auto"))])
    results.table("orbits", ["orbit", "projection, from exact chords", "FBP", "best 3D TV", "default"], rows)
    results.figure("laminography", picture)


if __name__ == "__main__":
    main()
