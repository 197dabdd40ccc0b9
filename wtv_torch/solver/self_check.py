"""Compare a backend's fused iteration with the formulas, before it is first trusted."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from wtv_torch.core.errors import BackendWarning
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.kernels.layout import lanes_last
from wtv_torch.kernels.records import Changes, Problem, State
from wtv_torch.kernels.self_check import GEOMETRY, Random, Trial, check_against_portable, check_volumes
from wtv_torch.operators.gradient import differences
from wtv_torch.solver.iteration import iterate


def may_fuse(backend: Backend) -> bool:
    if backend.untested is None or not (fault := iteration_fault(backend.untested, bool(backend.depth))):
        return True
    warnings.warn(f"{backend.name}: {fault}; using a slower iteration", BackendWarning, stacklevel=2)
    return False


@functools.cache
@torch.no_grad()
def iteration_fault(trial: Trial, is_volume: bool = False) -> str | None:
    return (check_volumes if is_volume else check_against_portable)(trial, _iterations)


def _iterations(candidate: Backend, portable: Backend, random: Random) -> Iterator[tuple[str, Tensor, Tensor]]:
    pixels, rays = GEOMETRY.image_shape, GEOMETRY.sinogram_shape
    steps, coupling = [random((1, 1), scale) for scale in (0.1, 1.0, 1.0, 1.0)], None
    if candidate.depth:
        # A volume has one of each step.
        steps = [step.flatten()[:1].reshape(1, 1, 1, 1) for step in steps]
        coupling = 0.8 * (torch.arange(candidate.depth.slices, 0, -1).to(steps[0]) > 1).to(steps[0]).view(1, -1, 1, 1)
    ramp = DetectorFilter.ramp(GEOMETRY)
    plain = Problem(
        random(rays), random(pixels, 0.3), None, None, steps[0], steps[1], steps[2], ramp, 1.8, coupling=coupling
    )
    across, down, deep, *_ = *map(lanes_last, differences(random(pixels, 4.0), coupling)), None
    edged = replace(plain, edge_across=across, edge_down=down, edge_deep=deep, sweeps=2)
    for problem in plain, replace(edged, anchor=random(pixels), ray_scales=random(rays), smooth_error=steps[3]):
        state = State(
            random(pixels), random(rays), random(pixels, 0), random(pixels, 0), random(pixels, 0), random(rays, 0)
        )
        state.deep = None if coupling is None else random(pixels, 0)
        state.unfiltered_dual = None if problem is plain else random(rays)
        expected, changes = iterate(portable, problem, iterate(portable, problem, state)[0], measure=True)
        if advance := candidate.fuse(problem, state):
            measured = advance(2, True)
            for name, values in vars(expected).items():
                if values is not None:
                    yield f"iteration ({name})", getattr(state, name), values
            for name in Changes._fields:
                sums = getattr(measured, name), getattr(changes, name)
                yield f"stopping check ({name})", *(each.sum() if candidate.depth else each for each in sums)  # type: ignore[misc]
