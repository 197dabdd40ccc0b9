"""Compare a backend's fused iteration with the formulas, before it is first trusted."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import fields, replace

import torch
from torch import Tensor

from wtv_torch.core.errors import BackendWarning
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.kernels.layout import lanes_last
from wtv_torch.kernels.records import Problem, State
from wtv_torch.kernels.self_check import GEOMETRY, Random, check_against_portable
from wtv_torch.operators.gradient import differences
from wtv_torch.solver.iteration import iterate


def may_fuse(backend: Backend) -> bool:
    if backend.is_tested_here or not (fault := iteration_fault(type(backend), backend.device, backend.dtype)):
        return True
    warnings.warn(f"{backend.name}: {fault}; using a slower iteration", BackendWarning, stacklevel=2)
    return False


@functools.cache
@torch.no_grad()
def iteration_fault(backend_class: type[Backend], device: torch.device, dtype: torch.dtype) -> str | None:
    return check_against_portable(backend_class, device, dtype, _iterations)


def _iterations(candidate: Backend, portable: Backend, random: Random) -> Iterator[tuple[str, Tensor, Tensor]]:
    pixels, rays = GEOMETRY.image_shape, GEOMETRY.sinogram_shape
    steps = random((1, 1), 0.1), random((1, 1)), random((1, 1))
    plain = Problem(random(rays), random(pixels, 0.3), None, None, *steps, DetectorFilter.ramp(GEOMETRY), 1.8)
    across, down = differences(random(pixels, 4.0))
    edged = replace(plain, edge_across=lanes_last(across), edge_down=lanes_last(down))
    for problem in plain, replace(edged, anchor=random(pixels), ray_scales=random(rays)):
        state = State(
            random(pixels), random(rays), random(pixels, 0), random(pixels, 0), random(pixels, 0), random(rays, 0)
        )
        expected = iterate(portable, problem, iterate(portable, problem, state))
        if advance := candidate.fuse(problem, state):
            advance(2)
            for field in fields(State):
                yield f"iteration ({field.name})", getattr(state, field.name), getattr(expected, field.name)
