"""The solver as callers meet it: arguments in any batch shape, checked."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.validation import (
    PerSlice,
    finite_number,
    matching_slices,
    per_slice,
    whole_number,
    without_waiting,
)
from wtv_torch.core.volumes import each_volume
from wtv_torch.operators.library import register
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.operators.projector import (
    Projector,
    checked_sinogram,
    empty_result,
    own_axes,
    projector_of,
    shaped_sinogram,
)
from wtv_torch.operators.samples import each_sample
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.run import Run
from wtv_torch.solver.scales import Scales, noise_rule, scales_for
from wtv_torch.solver.steps import STEP_RULES

DEFAULT_TOLERANCE = 5e-4
DEFAULT_MAX_ITERATIONS = 1000
OWN_AXES = {"lam": 0, "weights": 2, "anchor": 2, "edges": 3, "ray_weights": 2, "smooth_error": 0, "start": 2}
"""How many each of these arguments has for one slice."""


@dataclass(frozen=True)
class Solution:
    """The image, and how the solver fared on each slice or volume."""

    image: Tensor
    """(..., rows, columns). The others have one entry a slice, or one a volume."""
    iterations: Tensor
    """How many were run."""
    converged: Tensor
    """Whether the residual met the tolerance, or the default tolerance if that was 0."""
    residual: Tensor
    """The primal-dual residual, relative to the image. The distance to the minimiser is some tens of times this."""


@dataclass(frozen=True)
class Progress:
    """What a callback sees after each iteration. Slices that have stopped keep their last image."""

    iteration: int
    image: Tensor


def solve(
    projector: Projector,
    sinogram: Tensor,
    lam: PerSlice | None = None,
    weights: Tensor | Callable[[Tensor], Tensor] | None = None,
    *,
    anchor: Tensor | None = None,
    edges: Tensor | None = None,
    ray_weights: Tensor | None = None,
    smooth_error: PerSlice | None = None,
    start: Tensor | None = None,
    lower_bound: float = 0.0,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    tolerance: float = DEFAULT_TOLERANCE,
    steps: str | None = None,
    callback: Callable[[Progress], object] | None = None,
    couple_slices: bool = False,
    slice_spacing: float | None = None,
) -> Solution:
    """Minimise 1/2 sum ray_weights * (K x - y)^2 + lam * sum weights * |D (x - anchor)| over x >= lower_bound.

    Args:
        projector: K.
        sinogram: y, of shape (..., views, cells). Each slice is solved as if it were alone.
        lam: One number, or one a slice. Left out, it is the value that the data suggest for global TV.
        weights: A weight for each pixel; 1 if left out. A function from images to weights is applied anew to each
            iterate, which makes the problem non-convex.
        anchor: An image whose edges cost nothing; 0 if left out.
        edges: A field f from `edge_field`, of shape (..., 2, rows, columns). The part of a gradient that points along f
            costs 1 / sqrt(1 + |f|^2) of its size, and the rest costs all of it.
        ray_weights: How much to trust each ray; 0 ignores it.
        smooth_error: k, for data whose error is larger at low frequencies along the detector. With r the weighted
            residual, the data term becomes r^T C^-1 r / 2, where C = I + k (H^-1 - I) and H is a ramp that levels off
            at 1 where neighbouring views no longer overlap. With 0 the data term is the plain one.
        start: The first iterate; 0 if left out.
        lower_bound: The least value of a pixel; a finite number.
        max_iterations: Where to stop if the tolerance is not met.
        tolerance: The relative residual at which a slice stops. With 0 every iteration runs, with no host sync.
        steps: "nested", the default; "preconditioned", which takes about twice the iterations, has a proof of
            convergence, and is the default if the weights are a function; or "textbook" for
            tau = sigma = 1 / |[K; D]|, which is about 100 times slower.
        callback: Called with a `Progress` after each iteration.
        couple_slices: Take the slices on the third axis from the end as one volume, as a cone beam always does. D then
            has a third component, as `edges` may; and what is said above of a slice holds for a volume.
        slice_spacing: The distance between coupled slices; the pixel's size if left out.

    Gradients flow to every tensor argument and to a learned geometry, through the iterations that were run.
    """
    sinogram = shaped_sinogram(projector, sinogram)
    given: dict[str, Any] = dict(
        zip(OWN_AXES, (lam, weights, anchor, edges, ray_weights, smooth_error, start), strict=True)
    )
    options: dict[str, Any] = {
        "lower_bound": lower_bound,
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "steps": steps,
    }
    is_volume = bool(couple_slices or projector.depth)
    arguments = {name: (value, _axes(name, is_volume=is_volume)) for name, value in given.items()}
    if slice_spacing is not None and (projector.depth or not couple_slices):
        raise InputError("slice_spacing is that of a fan or parallel stack under couple_slices; leave it out")
    if projector.samples is not None:
        if callback:
            raise InputError("a callback needs a projector of one geometry")
        one = partial(solve, **options, couple_slices=couple_slices, slice_spacing=slice_spacing)
        return each_sample(one, projector.samples, sinogram, 2 + is_volume, **arguments)
    if projector.is_traced(sinogram, *given.values()):
        if callback or callable(weights):
            raise InputError("torch.compile and torch.func take no callback, and weights that are a tensor")
        tensors = [
            each if each is None or isinstance(each, Tensor) else sinogram.new_tensor(each) for each in given.values()
        ]
        scanner = projector.poses, projector.scanner
        return Solution(*_solve(sinogram, *scanner, *tensors, *options.values(), couple_slices, slice_spacing))
    if couple_slices:
        projector = as_volume(projector, sinogram, slice_spacing)

    def run(sinogram: Tensor, lam: PerSlice | None, weights: Any, anchor: Any, edges: Any, **rest: Any) -> Solution:
        return minimise(projector, sinogram, lam, Penalty(weights, anchor, edges), **rest, **options, callback=callback)

    with nullcontext() if tolerance else without_waiting():
        if is_volume:
            return each_volume(run, sinogram.shape[:-3], sinogram=(sinogram, 3), **arguments)
        return run(sinogram, **given)


def _axes(name: str, *, is_volume: bool) -> int:
    return OWN_AXES[name] and OWN_AXES[name] + is_volume


def _solved(sinogram: Tensor, poses: Tensor, scanner: str, *rest: Any) -> tuple[Tensor, ...]:
    names = *OWN_AXES, "lower_bound", "max_iterations", "tolerance", "steps", "couple_slices", "slice_spacing"
    return tuple(vars(solve(projector_of(poses, scanner), sinogram, **dict(zip(names, rest, strict=True)))).values())


def _empty_solution(sinogram: Tensor, poses: Tensor, scanner: str, *rest: Any) -> tuple[Tensor, ...]:
    solves = sinogram.shape[: -_own_axes(sinogram, poses, scanner, *rest)[0]]
    figures = (sinogram.new_empty(solves, dtype=dtype) for dtype in (torch.long, torch.bool, sinogram.dtype))
    return empty_result(sinogram, scanner, is_image=True), *figures


def _own_axes(sinogram: Tensor, poses: Tensor, scanner: str, *rest: Any) -> dict[int, int]:
    is_volume = rest[-2] or own_axes(scanner) == 3
    return {0: 2 + is_volume} | {place: _axes(name, is_volume=is_volume) for place, name in enumerate(OWN_AXES, 3)}


_solve = register(
    "solve",
    "".join(f"Tensor? {name}, " for name in OWN_AXES)
    + "float lower_bound, SymInt max_iterations, float tolerance, str? steps, bool couple_slices, float? slice_spacing"
    + " -> (Tensor, Tensor, Tensor, Tensor)",
    _solved,
    _empty_solution,
    _own_axes,
)


def as_volume(projector: Projector, sinogram: Tensor, slice_spacing: float | None) -> Projector:
    if checked_sinogram(projector, sinogram).ndim < 3:
        raise InputError(f"couple_slices needs (..., slices, views, cells), got shape {tuple(sinogram.shape)}")
    return projector.coupled(sinogram.shape[-3], slice_spacing)


def minimise(
    projector: Projector,
    sinogram: Tensor,
    lam: PerSlice | None,
    penalty: Penalty,
    *,
    ray_weights: Tensor | None = None,
    smooth_error: PerSlice | None = None,
    start: Tensor | None = None,
    lower_bound: float = 0.0,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    tolerance: float = DEFAULT_TOLERANCE,
    steps: str | None = None,
    callback: Callable[[Progress], object] | None = None,
    scales: Scales | None = None,
    head_start: int = 0,
    min_iterations: int = 0,
) -> Solution:
    """`solve` for slices or for one volume, with the penalty as one value. A slab is given its volume's `scales`.

    `head_start` iterations come first, through which no gradient flows. Those that follow near the minimiser give
    about the minimiser's own gradient.
    """
    y = checked_sinogram(projector, sinogram)
    max_iterations = whole_number("max_iterations", max_iterations)
    if finite_number("tolerance", tolerance) < 0:
        raise InputError(f"tolerance must not be negative, got {tolerance}")
    if steps is None:
        steps = "preconditioned" if penalty.follows_image else "nested"
    if steps not in STEP_RULES:
        raise unknown_name("steps", steps, STEP_RULES)
    depth, image_shape = projector.depth, projector.geometry.image_shape
    # Stand-ins with the batch axes of the images, and of what a solve has one of.
    like_images = y[:1].expand(depth.slices, -1, -1) if depth else y
    like_solves = y[:1] if depth else y
    batch_shape, solves = like_images.shape[:-2], like_solves.shape[:-2]

    slices = y.reshape(-1, *y.shape[-2:])
    if ray_weights is not None:
        ray_weights = matching_slices("ray_weights", ray_weights, y.shape[-2:], y, signed=False).reshape(slices.shape)
    if start is None:
        start = y.new_zeros(()).expand(batch_shape.numel(), *image_shape)
    else:
        start = matching_slices("start", start, image_shape, like_images).reshape(-1, *image_shape)
    if not len(slices):
        nothing = y.new_zeros(batch_shape)
        return Solution(start.reshape(*batch_shape, *image_shape), nothing.long(), nothing.bool(), nothing)
    if bound := finite_number("lower_bound", lower_bound):
        # The iteration keeps to 0 and above, and D takes no notice of a constant.
        slices, start = slices - projector(y.new_full(projector.shapes[0], bound)), start - bound
        if callable(reweigh := penalty.weights):
            penalty = replace(penalty, weights=lambda images: reweigh(images + bound))
    scales = scales or scales_for(projector, slices, ray_weights)
    lams = per_slice("lam", noise_rule(scales) if lam is None else lam, like_solves).reshape(-1, 1, 1)

    if smooth_error is not None and steps == "textbook":
        raise InputError("smooth_error needs the ramp filter, which the textbook steps lack; leave out steps")
    smooth = None if smooth_error is None else per_slice("smooth_error", smooth_error, like_solves).reshape(-1, 1, 1)

    def shown(images: Tensor) -> Tensor:
        return (images + bound if bound else images).reshape(*batch_shape, *image_shape)

    def watch(iteration: int, images: Tensor) -> None:
        assert callback is not None
        callback(Progress(iteration, shown(images)))

    with full_precision(y):
        penalty = penalty.flattened(image_shape, like_images, is_volume=bool(depth))
        run = Run(projector, slices, scales, lams, penalty, ray_weights, start, steps, smooth)
        if head_start:
            run.batch.skip(head_start)
        run.until(max_iterations, tolerance, None if callback is None else watch, min_iterations)
        return Solution(
            shown(run.images()),
            run.iterations.reshape(solves),
            (run.residual <= (tolerance or DEFAULT_TOLERANCE)).reshape(solves),
            run.residual.reshape(solves),
        )
