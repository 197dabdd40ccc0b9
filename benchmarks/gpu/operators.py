"""Times of the projectors, and of the solver on wtv's."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.gpu.bench import Bench, Figures
from benchmarks.gpu.cases import Case
from benchmarks.gpu.libraries import LIBRARIES, of_wtv
from wtv_torch import Projector, add_noise, solve
from wtv_torch.kernels.selection import FASTEST


def timed_operators(bench: Bench, library: str, case: Case) -> Figures:
    if (operators := LIBRARIES[library][1](case, bench.device)) is None:
        return {"skipped": "it does not serve this case here"}
    rays = operators.project(images := case.images(bench.device))
    figures = {
        "project_ms": bench.milliseconds(lambda: operators.project(images)),
        "backproject_ms": bench.milliseconds(lambda: operators.backproject(rays)),
    }
    if fbp := operators.fbp:
        figures["fbp_ms"] = bench.milliseconds(lambda: fbp(rays))
    # Noise shows a mismatch that smooth images hide. A mere factor between the two does a solver no harm.
    products = []
    for image in images, torch.randn_like(images):
        projected = operators.project(image).clone()
        products.append((operators.backproject(projected).double() * image).sum() / projected.double().square().sum())
    return figures | {
        "adjoint_scale": float(products[0]),
        "adjoint_mismatch": abs(float(products[1] / products[0]) - 1),
    }


def floor(bench: Bench, case: Case) -> Figures:
    """What a projection and an adjoint would take if this device only had to move their arrays, or to multiply."""
    side = 256 if bench.is_rehearsal else 8192
    first, second = torch.rand(2, side, side, device=bench.device)
    bytes_a_ms = 2 * first.nbytes / bench.milliseconds(lambda: second.copy_(first))
    products_a_ms = side**3 / bench.milliseconds(lambda: first @ first)
    geometry, rows = case.geometry, case.circle.detector_rows if case.circle else case.slices
    rays, pixels = rows * math.prod(geometry.sinogram_shape), case.slices * math.prod(geometry.image_shape)
    # Each ray takes two pixels on each line that it crosses, or four voxels on each plane.
    products = rays * geometry.image_shape[0] * (4 if case.circle else 2)
    return {"by_bytes_ms": 2 * 4 * (rays + pixels) / bytes_a_ms, "by_products_ms": 2 * products / products_a_ms}


def timed_solver(bench: Bench, case: Case) -> Figures:
    projector = Projector(case.geometry, FASTEST[bench.device.type])
    rays = add_noise(projector(images := case.images(bench.device)), 0.01)
    pair = bench.milliseconds(lambda: projector.adjoint(projector(images)))
    more = 20 if pair > 5 else 200
    short, long = (
        bench.milliseconds(lambda count=count: solve(projector, rays, 1.0, max_iterations=count, tolerance=0))  # type: ignore[misc]
        for count in (2, 2 + more)
    )
    iteration = (long - short) / more
    return {
        "pair_ms": pair,
        "iteration_ms": iteration,
        "over_pair": iteration / pair,
        "fixed_ms": short - 2 * iteration,
    }


def first_use(bench: Bench, case: Case, cache: Path) -> Figures:
    """In a process whose `cache` of compiled kernels started empty."""

    def use(case: Case) -> None:
        operators = of_wtv(case, bench.device)
        rays = operators.project(case.images(bench.device))
        assert operators.fbp is not None
        solve(Projector(case.geometry), rays, 1.0, start=operators.fbp(rays), max_iterations=3, tolerance=0)

    figures: Figures = {"seconds": bench.seconds(lambda: use(case))}
    if not case.rise_per_turn:
        compiled, turned = set(cache.iterdir()), replace(case.geometry, angles=np.array(case.geometry.angles) + 0.01)
        figures["new_angles_seconds"] = bench.seconds(lambda: use(replace(case, geometry=turned)))
        figures["new_angles_compile"] = len(set(cache.iterdir()) - compiled)
    return figures
