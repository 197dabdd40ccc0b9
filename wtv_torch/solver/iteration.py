"""One iteration of Chambolle-Pock, as the formulas read. Backends may offer a fused form of the same step."""

import torch
from torch import Tensor

from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.records import Problem, State
from wtv_torch.operators.gradient import differences, differences_adjoint
from wtv_torch.operators.projector import apply_packed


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
