"""One iteration of Chambolle-Pock, as the formulas read. Backends may offer a fused form of the same step."""

import torch
from torch import Tensor

from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.records import Changes, Problem, State
from wtv_torch.operators.gradient import differences, differences_adjoint
from wtv_torch.operators.projector import apply_packed

Dual = tuple[Tensor, Tensor]


def iterate(backend: Backend, problem: Problem, state: State, *, measure: bool = False) -> tuple[State, Changes | None]:
    """The next state, on packed stacks."""
    scales = 1 if problem.ray_scales is None else problem.ray_scales
    force = apply_packed(state.data_dual * scales, backend, adjoint=True)

    def moved(dual: Dual) -> Tensor:
        return (state.image - problem.primal_step * (force + differences_adjoint(*dual))).clamp(min=0)

    before = dual = state.horizontal, state.vertical
    for _ in range(problem.sweeps):
        before, dual = dual, _gradient_dual(problem, dual, moved(dual))
    image = moved(dual)
    extrapolated = 2 * image - state.image
    if not problem.sweeps:
        dual = _gradient_dual(problem, dual, extrapolated)

    misfit = apply_packed(extrapolated, backend, adjoint=False) * scales - problem.sinogram - state.data_dual
    unfiltered = state.unfiltered_dual
    if unfiltered is not None and problem.smooth_error is not None:
        misfit = misfit - problem.smooth_error * (unfiltered - state.data_dual)
        unfiltered = unfiltered + problem.relaxation * problem.data_gain * misfit
    data_change = problem.data_gain * problem.filter(misfit)

    relaxation = problem.relaxation
    horizontal, vertical = (
        new if problem.sweeps else torch.lerp(old, new, relaxation) for old, new in zip(before, dual, strict=True)
    )
    relaxed = torch.lerp(state.image, image, relaxation)
    data_dual = state.data_dual + relaxation * data_change
    after = State(relaxed, data_dual, horizontal, vertical, extrapolated, misfit, unfiltered)
    if not measure:
        return after, None
    with torch.no_grad():
        dual_change = (dual[0] - before[0]).square() + (dual[1] - before[1]).square()
        parts = (image - state.image).square(), relaxed.square(), dual_change, data_change * misfit
        return after, Changes(*(part.sum((-2, -1)) for part in parts))


def _gradient_dual(problem: Problem, dual: Dual, image: Tensor) -> Dual:
    """A step along the image's gradient, and back into the ball that bounds the dual.

    Edges make that ball an ellipse. Taking the step in the ellipse's own metric keeps the way back a mere scaling.
    """
    across, down = differences(image if problem.anchor is None else image - problem.anchor)
    edge_across, edge_down = problem.edge_across, problem.edge_down
    if edge_across is not None and edge_down is not None:
        forgiven = (edge_across * across + edge_down * down) / (1 + edge_across**2 + edge_down**2)
        across, down = across - forgiven * edge_across, down - forgiven * edge_down
    horizontal = dual[0] + problem.gradient_step * across
    vertical = dual[1] + problem.gradient_step * down
    squared = horizontal * horizontal + vertical * vertical + 1e-36
    if edge_across is not None and edge_down is not None:
        squared = squared + (edge_across * horizontal + edge_down * vertical) ** 2
    size = squared.sqrt()
    shrink = torch.minimum(problem.bounds, size) / size
    return horizontal * shrink, vertical * shrink
