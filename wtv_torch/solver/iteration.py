"""One iteration of Chambolle-Pock, as the formulas read. Backends may offer a fused form of the same step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wtv_torch.backends.base import Backend
from wtv_torch.gradient import differences, differences_adjoint
from wtv_torch.projector import apply_packed
from wtv_torch.solver.preconditioner import DetectorFilter


@dataclass
class Problem:
    """min over x >= 0 of 1/2 |ray_scales * K x - sinogram|^2 + sum bounds * |D (x - anchor)|, with its steps.

    Every tensor has one entry a slice; the steps are 1 x 1 images.
    """

    sinogram: Tensor
    bounds: Tensor
    anchor: Tensor | None
    ray_scales: Tensor | None
    primal_step: Tensor
    data_gain: Tensor
    gradient_step: Tensor
    filter: DetectorFilter
    relaxation: float


@dataclass
class State:
    """The primal variable, the three duals, and the two by-products of the last iteration."""

    image: Tensor
    data_dual: Tensor
    horizontal: Tensor
    vertical: Tensor
    extrapolated: Tensor
    misfit: Tensor

    def estimate(self, relaxation: float) -> Tensor:
        """The last iterate before relaxation. It is non-negative, which `image` need not be."""
        return torch.lerp(self.extrapolated, self.image, 1 / (2 - relaxation)).clamp(min=0)


def iterate(backend: Backend, problem: Problem, state: State) -> State:
    """The next state, on packed stacks."""
    scales = 1 if problem.ray_scales is None else problem.ray_scales
    force = apply_packed(state.data_dual * scales, backend, adjoint=True)
    force = force + differences_adjoint(state.horizontal, state.vertical)
    image = (state.image - problem.primal_step * force).clamp(min=0)
    extrapolated = 2 * image - state.image

    misfit = apply_packed(extrapolated, backend, adjoint=False) * scales - problem.sinogram - state.data_dual
    data_dual = state.data_dual + problem.data_gain * problem.filter(misfit)

    across, down = differences(extrapolated if problem.anchor is None else extrapolated - problem.anchor)
    horizontal = state.horizontal + problem.gradient_step * across
    vertical = state.vertical + problem.gradient_step * down
    size = (horizontal * horizontal + vertical * vertical + 1e-36).sqrt()
    shrink = torch.minimum(problem.bounds, size) / size

    return State(
        torch.lerp(state.image, image, problem.relaxation),
        torch.lerp(state.data_dual, data_dual, problem.relaxation),
        torch.lerp(state.horizontal, horizontal * shrink, problem.relaxation),
        torch.lerp(state.vertical, vertical * shrink, problem.relaxation),
        extrapolated,
        misfit,
    )
