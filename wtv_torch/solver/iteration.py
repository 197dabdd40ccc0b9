"""One iteration of Chambolle-Pock, as the formulas read. Backends may offer a fused form of the same step."""

import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.records import Changes, Problem, State
from wtv_torch.operators.gradient import differences, differences_adjoint, dot
from wtv_torch.operators.linear_maps import apply_packed

Dual = list[Tensor]


def iterate(
    backend: Backend, problem: Problem, state: State, *, measure: bool = False, learned: Geometry | None = None
) -> tuple[State, Changes | None]:
    """The next state, on packed stacks."""
    scales = 1 if problem.ray_scales is None else problem.ray_scales
    force = apply_packed(state.data_dual * scales, backend, adjoint=True, learned=learned)

    def moved(dual: Dual) -> Tensor:
        return (state.image - problem.primal_step * (force + differences_adjoint(dual, problem.coupling))).clamp(min=0)

    before = dual = state.gradient_dual
    for _ in range(problem.sweeps):
        before, dual = dual, _gradient_dual(problem, dual, moved(dual))
    image = moved(dual)
    extrapolated = 2 * image - state.image
    if not problem.sweeps:
        dual = _gradient_dual(problem, dual, extrapolated)

    misfit = (
        apply_packed(extrapolated, backend, adjoint=False, learned=learned) * scales
        - problem.sinogram
        - state.data_dual
    )
    unfiltered = state.unfiltered_dual
    if unfiltered is not None and problem.smooth_error is not None:
        misfit = misfit - problem.smooth_error * (unfiltered - state.data_dual)
        unfiltered = unfiltered + problem.relaxation * problem.data_gain * misfit
    data_change = problem.data_gain * problem.filter(misfit)

    relaxation = problem.relaxation
    horizontal, vertical, *deep = (
        new if problem.sweeps else torch.lerp(old, new, relaxation) for old, new in zip(before, dual, strict=True)
    )
    relaxed = torch.lerp(state.image, image, relaxation)
    data_dual = state.data_dual + relaxation * data_change
    after = State(relaxed, data_dual, horizontal, vertical, extrapolated, misfit, unfiltered, *deep)
    if not measure:
        return after, None
    with torch.no_grad():
        moves = [new - old for old, new in zip(before, dual, strict=True)]
        parts = (image - state.image).square(), relaxed.square(), dot(moves, moves), data_change * misfit
        return after, Changes(*(part.sum((-2, -1)) for part in parts))


def _gradient_dual(problem: Problem, dual: Dual, image: Tensor) -> Dual:
    """A step along the image's gradient, and back into the ball that bounds the dual.

    Edges make that ball an ellipse. Taking the step in the ellipse's own metric keeps the way back a mere scaling.
    """
    slopes, edges = (
        differences(image if problem.anchor is None else image - problem.anchor, problem.coupling),
        problem.edges,
    )
    if edges:
        forgiven = dot(edges, slopes) / (1 + dot(edges, edges))
        slopes = [slope - forgiven * edge for slope, edge in zip(slopes, edges, strict=True)]
    dual = [part + problem.gradient_step * slope for part, slope in zip(dual, slopes, strict=True)]
    size = (dot(dual, dual) + 1e-36 + (dot(edges, dual) ** 2 if edges else 0)).sqrt()
    shrink = torch.minimum(problem.bounds, size) / size
    return [part * shrink for part in dual]
