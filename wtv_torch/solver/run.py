"""The solver's loop, and its stopping rule."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from wtv_torch.core.errors import BackendWarning
from wtv_torch.core.validation import holds
from wtv_torch.kernels.records import Problem, State
from wtv_torch.operators.projector import Projector
from wtv_torch.solver.batch import Batch
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.scales import Scales
from wtv_torch.solver.steps import STEP_RULES

CHECK_EVERY = 10


class Run:
    """One solve of a flat stack of slices. Each slice's result is set aside when it stops."""

    def __init__(
        self,
        projector: Projector,
        sinogram: Tensor,
        scales: Scales,
        lam: Tensor,
        penalty: Penalty,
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
        self._lam, self._penalty = lam, penalty
        bounds, anchor = lam * penalty.weights_at(start), penalty.anchor
        # Edges shrink the dual's ball on one axis; this is the radius of a disc with the area that is left.
        radii = bounds * penalty.across_edges(0.5)
        edges = () if penalty.edges is None else penalty.edges.unbind(1)
        # Slices that share their ray weights share the norm, which costs as much as sixteen iterations.
        is_shared = ray_weights is not None and ray_weights.stride(0) == 0
        steps = STEP_RULES[step_rule](backend, scales, radii, roots[:1] if is_shared and roots is not None else roots)
        target = sinogram if roots is None else sinogram * roots
        gain = steps.data / (1 + steps.data)
        problem = Problem(
            target, bounds, anchor, roots, steps.primal, gain, steps.dual, steps.filter, steps.relaxation, *edges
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

    def until(self, max_iterations: int, tolerance: float, watch: Callable[[int, Tensor], object] | None) -> None:
        done, needs_each = 0, watch is not None or self._penalty.follows_image
        while done < max_iterations:
            count = 1 if needs_each else min(CHECK_EVERY, max_iterations - done)
            done += count
            is_check = done == max_iterations or (tolerance > 0 and done % CHECK_EVERY == 0)
            self.batch.advance(count - is_check)
            if is_check:
                self._measure(done)
            if needs_each:
                self._after_iteration(done, watch)
            if is_check and done < max_iterations and not self.held.is_meta and self._stop(tolerance):
                return

    def images(self) -> Tensor:
        if self._stopped is None:
            return self.batch.images()
        running = self.running[self.held].nonzero().flatten()
        return self._stopped.index_copy(0, self.held[running], self.batch.images()[running])

    def _after_iteration(self, iteration: int, watch: Callable[[int, Tensor], object] | None) -> None:
        images = self.images()
        if watch is not None:
            watch(iteration, images)
        if self._penalty.follows_image:
            self.batch.set_bounds((self._lam * self._penalty.weights_at(images))[self.held])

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
