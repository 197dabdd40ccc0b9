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

    With an edge field f, |g|^2 is g^T (I + f f^T)^-1 g. Every tensor has one entry a slice; the steps are 1 x 1 images.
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
    edge_across: Tensor | None = None
    edge_down: Tensor | None = None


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
    horizontal, vertical = _gradient_dual(problem, state, across, down)

    return State(
        torch.lerp(state.image, image, problem.relaxation),
        torch.lerp(state.data_dual, data_dual, problem.relaxation),
        torch.lerp(state.horizontal, horizontal, problem.relaxation),
        torch.lerp(state.vertical, vertical, problem.relaxation),
        extrapolated,
        misfit,
    )


def _gradient_dual(problem: Problem, state: State, across: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    """A step along the gradient, and back into the ball that bounds the dual.

    Edges make that ball an ellipse. Taking the step in the ellipse's own metric keeps the way back a mere scaling.
    """
    edge_across, edge_down = problem.edge_across, problem.edge_down
    if edge_across is not None and edge_down is not None:
        forgiven = (edge_across * across + edge_down * down) / (1 + edge_across**2 + edge_down**2)
        across, down = across - forgiven * edge_across, down - forgiven * edge_down
    horizontal = state.horizontal + problem.gradient_step * across
    vertical = state.vertical + problem.gradient_step * down
    squared = horizontal * horizontal + vertical * vertical + 1e-36
    if edge_across is not None and edge_down is not None:
        squared = squared + (edge_across * horizontal + edge_down * vertical) ** 2
    size = squared.sqrt()
    shrink = torch.minimum(problem.bounds, size) / size
    return horizontal * shrink, vertical * shrink
