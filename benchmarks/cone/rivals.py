"""RTK as an oracle and as a rival, and mbirtorch. It needs `pip install ".[peers]"`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from benchmarks.cone.peers import BACK_PROJECTORS, Rtk, by_mbirtorch
from benchmarks.cone.scans import error, fair_scan, fine_volume, least, scanner
from benchmarks.results import Results, parser_for
from benchmarks.speed.timing import race
from wtv_torch import ConeBeamGeometry, Projector, VectorGeometry, fbp, reconstruct
from wtv_torch.geometry.orbit import orbit_vectors
from wtv_torch.operators.smoothing import smoothed

SIZE = 64


ORBITS = "circle", "helix", "tilted panel", "laminography"


def on_orbit(name: str, circle: ConeBeamGeometry) -> Any:
    if name == "circle":
        return circle
    rise, lean = circle.slices / 4 * (name == "helix"), 30 * (name == "laminography")
    vectors = orbit_vectors(circle.fan, circle.row_spacing, circle.row_offset, rise, lean).reshape(-1, 4, 3)
    if name == "tilted panel":
        axes = vectors[:, 2:] / np.linalg.norm(vectors[:, 2:], axis=-1, keepdims=True)
        frame = np.stack([axes[:, 0], axes[:, 1], np.cross(axes[:, 0], axes[:, 1])], 1)
        vectors[:, 2:] = (
            circle.row_spacing * Rotation.from_euler("xyz", [5, 8, 3], degrees=True).as_matrix()[:2] @ frame
        )
    return VectorGeometry.of(circle, vectors.reshape(-1, 12))


def agreement(name: str) -> dict[str, float]:
    """On a head, which any flip would show, with the panel shifted both ways."""
    geometry = on_orbit(
        name, replace(scanner(64, 180 if name == "circle" else 20), detector_offset=1.7, row_offset=-4.0)
    )
    volume, rtk, projector = smoothed(fine_volume("head", 32), 1.0).cpu(), Rtk(geometry), Projector(geometry)
    volume[:2] = volume[-2:] = 0
    found = {"projection": error(projections := projector(volume), rtk.project(volume)())}
    return found | ({"FDK": error(fbp(projector, projections), rtk.fdk(projections))} if name == "circle" else {})


def projectors(name: str) -> dict[str, float]:
    geometry = on_orbit(name, scanner(128))
    projector, rtk, volume = Projector(geometry), Rtk(geometry), torch.rand(geometry.volume_shape)
    projections = projector(volume)
    theirs = {"RTK, forward": rtk.project(volume)} | {
        f"RTK, {kind}": rtk.backproject(projections, kind) for kind in BACK_PROJECTORS
    }
    return race({"wtv": lambda: projector.adjoint(projector(volume)), **theirs}, rounds=3)


def timed(solve: Callable[[], Tensor]) -> list[float]:
    started = time.perf_counter()
    volume = solve().cpu()
    return [time.perf_counter() - started, error(volume, fair_scan("chest", SIZE)[2].cpu())]


def by_rtk(alpha: float, beta: float) -> list[float]:
    rtk, projections = Rtk(scanner(SIZE)), fair_scan("chest", SIZE)[1].cpu()
    return timed(lambda: rtk.tv(projections, alpha, beta))


def contest(alpha: float, beta: float) -> dict[str, list[float]]:
    geometry, projections = scanner(SIZE), fair_scan("chest", SIZE)[1].cpu()
    return {
        "wtv, default": timed(lambda: reconstruct(Projector(geometry), projections).image),
        "RTK, tuned 3D TV": by_rtk(alpha, beta),
    }


def mbirtorch_alone() -> dict[str, list[float]]:
    return {"mbirtorch, default": timed(lambda: by_mbirtorch(scanner(SIZE), fair_scan("chest", SIZE)[1]))}


def tuned(results: Results) -> tuple[float, float]:
    def judge(alpha: float, beta: float) -> float:
        return results.get(f"tuning/{alpha:g}/{beta:g}", lambda: by_rtk(alpha, beta)[1])

    alpha = least(lambda alpha: judge(alpha, 16), 2, 2)[0]
    return alpha, least(lambda beta: judge(alpha, beta), 16, 2)[0]


def main() -> None:
    results = Results("cone-rivals", parser_for(__doc__).parse_args())
    rows = []
    for name in ORBITS:
        distances, seconds = (results.get(f"{each.__name__}/{name}", each, name) for each in (agreement, projectors))
        fastest = seconds["RTK, forward"] + min(seconds[f"RTK, {kind}"] for kind in BACK_PROJECTORS)
        times = f"{seconds['wtv']:.3f}", f"{fastest:.2f}", f"{fastest / seconds['wtv']:.1f}"
        rows.append([name, "; FDK ".join(f"{each:.2%}" for each in distances.values()), *times])
    results.table(
        "cone projectors", ["orbit", "projection, from RTK's", "wtv, s", "RTK's fastest pair, s", "ratio"], rows
    )
    alpha, beta = tuned(results)
    found = results.get("contest", contest, alpha, beta) | results.get("mbirtorch", mbirtorch_alone)
    rows = [[name, f"{spent:.1f}", f"{its_error:.4f}"] for name, (spent, its_error) in found.items()]
    results.table("cone rivals", ["", "seconds", "RE"], rows)


if __name__ == "__main__":
    main()
