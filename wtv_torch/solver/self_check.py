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
from wtv_torch.kernels.self_check import GEOMETRY, Random, Trial, check_against_portable
from wtv_torch.operators.gradient import differences
from wtv_torch.solver.iteration import iterate


def may_fuse(backend: Backend) -> bool:
    if backend.untested is None or not (fault := iteration_fault(backend.untested)):
        return True
    warnings.warn(f"{backend.name}: {fault}; using a slower iteration", BackendWarning, stacklevel=2)
    return False


@functools.cache
@torch.no_grad()
def iteration_fault(trial: Trial) -> str | None:
    return check_against_portable(trial, _iterations)


def _iterations(candidate: Backend, portable: Backend, random: Random) -> Iterator[tuple[str, Tensor, Tensor]]:
    pixels, rays = GEOMETRY.image_shape, GEOMETRY.sinogram_shape
    steps = random((1, 1), 0.1), random((1, 1)), random((1, 1))
    plain = Problem(random(rays), random(pixels, 0.3), None, None, *steps, DetectorFilter.ramp(GEOMETRY), 1.8)
    across, down = differences(random(pixels, 4.0))
    edged = replace(plain, edge_across=lanes_last(across), edge_down=lanes_last(down), sweeps=2)
    for problem in plain, replace(edged, anchor=random(pixels), ray_scales=random(rays), smooth_error=random((1, 1))):
        state = State(
            random(pixels), random(rays), random(pixels, 0), random(pixels, 0), random(pixels, 0), random(rays, 0)
        )
        state.unfiltered_dual = None if problem is plain else random(rays)
        expected, changes = iterate(portable, problem, iterate(portable, problem, state)[0], measure=True)
        if advance := candidate.fuse(problem, state):
            measured = advance(2, True)
            for name, values in vars(expected).items():
                if values is not None:
                    yield f"iteration ({name})", getattr(state, name), values
            for name in Changes._fields:
                yield f"stopping check ({name})", getattr(measured, name), getattr(changes, name)
