"""The solver's loop, and its stopping rule."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.errors import BackendWarning, InputError, unknown_name
from wtv_torch.core.validation import (
    PerSlice,
    check_field,
    finite_number,
    holds,
    matching_slices,
    per_slice,
    whole_number,
)
from wtv_torch.kernels.records import Problem, State
from wtv_torch.operators.projector import Projector, checked_sinogram, full_precision
from wtv_torch.solver.batch import Batch
from wtv_torch.solver.scales import Scales, noise_rule
from wtv_torch.solver.steps import STEP_RULES

DEFAULT_TOLERANCE = 5e-4
DEFAULT_MAX_ITERATIONS = 1000
CHECK_EVERY = 10


@dataclass(frozen=True)
class Solution:
    """The image, and how the solver fared on each slice."""

    image: Tensor
    iterations: Tensor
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
    start: Tensor | None = None,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    tolerance: float = DEFAULT_TOLERANCE,
    steps: str = "preconditioned",
    callback: Callable[[Progress], object] | None = None,
) -> Solution:
    """Minimise 1/2 sum ray_weights * (K x - y)^2 + lam * sum weights * |D (x - anchor)| over x >= 0.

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
        start: The first iterate; 0 if left out.
        max_iterations: Where to stop if the tolerance is not met.
        tolerance: The relative residual at which a slice stops. With 0 every iteration runs, with no host sync.
        steps: "preconditioned", or "textbook" for tau = sigma = 1 / |[K; D]|, which is about 100 times slower.
        callback: Called with a `Progress` after each iteration.

    Gradients flow to every tensor argument, through the iterations that were run.
    """
    y = checked_sinogram(projector, sinogram)
    max_iterations = whole_number("max_iterations", max_iterations)
    if finite_number("tolerance", tolerance) < 0:
        raise InputError(f"tolerance must not be negative, got {tolerance}")
    if steps not in STEP_RULES:
        raise unknown_name("steps", steps, STEP_RULES)
    batch_shape, image_shape = y.shape[:-2], projector.geometry.image_shape

    def stack(name: str, tensor: Tensor | None, shape: tuple[int, int], *, signed: bool = True) -> Tensor | None:
        return None if tensor is None else matching_slices(name, tensor, shape, y, signed=signed).reshape(-1, *shape)

    ray_weights = stack("ray_weights", ray_weights, projector.geometry.sinogram_shape, signed=False)
    slices = y.reshape(-1, *y.shape[-2:])
    start = stack("start", start, image_shape)
    if start is None:
        start = y.new_zeros(()).expand(len(slices), *image_shape)
    if not len(slices):
        nothing = y.new_zeros(batch_shape)
        return Solution(start.reshape(*batch_shape, *image_shape), nothing.long(), nothing.bool(), nothing)
    scales = Scales.of(projector.geometry, slices, ray_weights)
    lams = per_slice("lam", noise_rule(scales) if lam is None else lam, y).reshape(-1, 1, 1)

    def bounds_for(images: Tensor) -> Tensor:
        current = weights(images.reshape(*batch_shape, *image_shape)) if callable(weights) else weights
        if current is None:
            return lams.expand_as(images)
        return lams * matching_slices("weights", current, image_shape, y, signed=False).reshape(images.shape)

    with full_precision(y):
        anchor = stack("anchor", anchor, image_shape)
        field = None if edges is None else _checked_edges(edges, image_shape, y)
        run = _Run(projector, slices, scales, bounds_for(start), anchor, field, ray_weights, start, steps)

        def after_iteration(iteration: int) -> None:
            images = run.images()
            if callback is not None:
                callback(Progress(iteration, images.reshape(*batch_shape, *image_shape)))
            if callable(weights):
                run.batch.set_bounds(bounds_for(images)[run.held])

        run.until(max_iterations, tolerance, after_iteration if callback is not None or callable(weights) else None)
        return Solution(
            run.images().reshape(*batch_shape, *image_shape),
            run.iterations.reshape(batch_shape),
            (run.residual <= (tolerance or DEFAULT_TOLERANCE)).reshape(batch_shape),
            run.residual.reshape(batch_shape),
        )


def _checked_edges(edges: Tensor, shape: tuple[int, int], sinogram: Tensor) -> tuple[Tensor, Tensor]:
    """The field's two parts as flat stacks, each zero across its far border, as D is."""
    check_field("edges", edges)
    across, down = (matching_slices("edges", part, shape, sinogram).reshape(-1, *shape) for part in edges.unbind(-3))
    return pad(across[..., :-1], (0, 1)), pad(down[..., :-1, :], (0, 0, 0, 1))


class _Run:
    """One solve of a flat stack of slices. Each slice's result is set aside when it stops."""

    def __init__(
        self,
        projector: Projector,
        sinogram: Tensor,
        scales: Scales,
        bounds: Tensor,
        anchor: Tensor | None,
        edges: tuple[Tensor, Tensor] | None,
        ray_weights: Tensor | None,
        start: Tensor,
        step_rule: str,
    ) -> None:
        backend = projector.backend_for(sinogram)
        if not backend.has_exact_adjoint:
            message = f"{backend.name} has an inexact adjoint, so the solver ends near the minimiser and not on it"
            warnings.warn(message, BackendWarning, stacklevel=3)
        # The root has no derivative at 0, so ignored rays go round it.
        roots = None if ray_weights is None else ray_weights.clamp(min=1e-30).sqrt() * (ray_weights > 0)
        # Edges shrink the dual's ball on one axis; this is the radius of a disc with the area that is left.
        radii = bounds if edges is None else bounds * (1 + edges[0] ** 2 + edges[1] ** 2) ** -0.25
        # Slices that share their ray weights share the norm, which costs as much as sixteen iterations.
        is_shared = ray_weights is not None and ray_weights.stride(0) == 0
        steps = STEP_RULES[step_rule](backend, scales, radii, roots[:1] if is_shared and roots is not None else roots)
        target = sinogram if roots is None else sinogram * roots
        gain = steps.data / (1 + steps.data)
        problem = Problem(
            target, bounds, anchor, roots, steps.primal, gain, steps.dual, steps.filter, steps.relaxation, *edges or ()
        )
        no_image, no_sinogram = start.new_zeros(()).expand_as(start), start.new_zeros(()).expand_as(sinogram)
        state = State(start, no_sinogram, no_image, no_image, no_image, no_sinogram)
        inputs = target, radii, anchor, start
        differentiable = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in inputs)
        self.batch = Batch(backend, problem, state, differentiable=differentiable)

        self.held = torch.arange(len(sinogram), device=sinogram.device)
        """The slices in the batch, some of which may have stopped."""
        self.running = torch.ones_like(self.held, dtype=torch.bool)
        self.iterations = torch.zeros_like(self.held)
        self.residual = sinogram.new_full(self.held.shape, math.inf)
        self._stopped: Tensor | None = None
        self._slowness = steps.slowness.detach().flatten()
        # An image that is all but zero is measured against the size that the data suggest.
        self._least_size = 1e-3 * scales.level.detach() * math.sqrt(start[0].numel())

    def until(self, max_iterations: int, tolerance: float, after_iteration: Callable[[int], None] | None) -> None:
        done = 0
        while done < max_iterations:
            count = 1 if after_iteration else min(CHECK_EVERY, max_iterations - done)
            done += count
            is_check = done == max_iterations or (tolerance > 0 and done % CHECK_EVERY == 0)
            self.batch.advance(count - is_check)
            if is_check:
                self._measure(done)
            if after_iteration:
                after_iteration(done)
            if is_check and done < max_iterations and not self.held.is_meta and self._stop(tolerance):
                return

    def images(self) -> Tensor:
        if self._stopped is None:
            return self.batch.images()
        running = self.running[self.held].nonzero().flatten()
        return self._stopped.index_copy(0, self.held[running], self.batch.images()[running])

    def _measure(self, iteration: int) -> None:
        residual = self.batch.advance_and_measure() * self._slowness[self.held]
        relative = residual / torch.maximum(self.batch.size(), self._least_size[self.held])
        self.residual = torch.where(self.running, self.residual.index_copy(0, self.held, relative), self.residual)
        self.iterations = self.iterations.masked_fill(self.running, iteration)

    def _stop(self, tolerance: float) -> bool:
        """Set aside the slices that have converged, and tell whether all have. The loop's only host sync is here."""
        still_running = self.running & ~(self.residual <= tolerance)
        if holds(still_running == self.running):
            return False
        if not still_running.any():
            return True
        self._stopped, self.running = self.images(), still_running
        kept = still_running[self.held].nonzero().flatten()
        if 2 * len(kept) <= len(self.held):
            self.batch.keep(kept)
            self.held = self.held[kept]
        return False
