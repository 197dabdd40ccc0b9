"""The solver's loop, and its stopping rule."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.listening import announce
from wtv_torch.kernels.records import Changes, Problem, State
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.operators.projector import Projector
from wtv_torch.solver.batch import Batch
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.scales import Scales, scales_for
from wtv_torch.solver.steps import STEP_RULES, Steps

CHECK_EVERY = 10


class Run:
    """One solve of a flat stack of slices. Each slice's result is set aside when it stops; a volume's stop together."""

    def __init__(
        self,
        projector: Projector,
        sinogram: Tensor,
        scales: Scales,
        lam: Tensor,
        penalty: Penalty,
        ray_weights: Tensor | None,
        start: Tensor,
        step_rule: str | Steps,
        smooth_error: Tensor | None = None,
    ) -> None:
        backend = projector.backend_for(sinogram)
        # The root has no derivative at 0, so ignored rays go round it.
        roots = None if ray_weights is None else ray_weights.clamp(min=1e-30).sqrt() * (ray_weights > 0)
        self._lam, self._penalty = lam, penalty
        bounds, anchor = lam * penalty.weights_at(start), penalty.anchor
        # Edges shrink the dual's ball on one axis; this is the radius of a disc with the area that is left.
        radii = bounds * penalty.across_edges(0.5)
        across, down, deep, *_ = *(() if penalty.edges is None else penalty.edges.unbind(1)), None, None, None
        # Slices that share their ray weights share the norm, which costs as much as sixteen iterations.
        is_shared = ray_weights is not None and ray_weights.stride(0) == 0 and not projector.depth
        shared = roots[:1] if is_shared and roots is not None else roots
        steps = step_rule if isinstance(step_rule, Steps) else STEP_RULES[step_rule](backend, scales, radii, shared)
        self.steps = steps = steps if penalty.edges is None else steps.for_edges()
        target = sinogram if roots is None else sinogram * roots
        gain = steps.data / (1 + steps.data * (1 if smooth_error is None else smooth_error.clamp(min=1)))
        primal, dual = (step.expand(len(start), 1, 1) for step in (steps.primal, steps.dual))
        sizes = primal, gain.expand(len(sinogram), 1, 1), dual, steps.filter, steps.relaxation
        smooth_error = None if smooth_error is None else smooth_error.expand(len(sinogram), 1, 1)
        problem = Problem(
            target, bounds, anchor, roots, *sizes, across, down, steps.sweeps, smooth_error, edge_deep=deep
        )
        no_image, no_sinogram = start.new_zeros(()).expand_as(start), start.new_zeros(()).expand_as(sinogram)
        state = State(start, no_sinogram, no_image, no_image, no_image, no_sinogram)
        state.unfiltered_dual = None if smooth_error is None else no_sinogram
        if projector.depth:
            problem.coupling = pad(start.new_full((len(start) - 1, 1, 1), projector.depth.coupling), (0, 0, 0, 0, 0, 1))
            state.deep = no_image
        inputs = target, radii, anchor, start, smooth_error
        differentiable = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in inputs)
        del radii, inputs
        self.batch = Batch(backend, problem, state, differentiable=differentiable, learned=projector.learned)

        self.held = torch.arange(len(scales.level), device=sinogram.device)
        """The slices in the batch, some of which may have stopped."""
        self.running = torch.ones_like(self.held, dtype=torch.bool)
        self.iterations = torch.zeros_like(self.held)
        self.residual = sinogram.new_full(self.held.shape, math.inf)
        self._stopped: Tensor | None = None
        # An image that is all but zero is measured against the size that the data suggest.
        # So is a slab of air, against the volume that it is part of.
        least_size = scales.level * (0.05 * start.numel() ** 0.5 if projector.depth else 1e-3 * start[0].numel() ** 0.5)
        constants = steps.primal, steps.dual, steps.slowness, least_size
        self._constants = torch.stack([each.detach().flatten() for each in constants])
        self._data_share = steps.data_share

    def until(
        self, max_iterations: int, tolerance: float, watch: Callable[[int, Tensor], object] | None, fewest: int = 0
    ) -> None:
        done, needs_each = 0, watch is not None or self._penalty.follows_image
        while done < max_iterations:
            count = 1 if needs_each else min(CHECK_EVERY, max_iterations - done)
            announce(_doing(self.batch.backend.geometry.image_shape, done))
            done += count
            is_check = done == max_iterations or (tolerance > 0 and done >= fewest and done % CHECK_EVERY == 0)
            if changes := self.batch.advance(count, measure=is_check):
                self._record(done, changes)
            if needs_each:
                self._after_iteration(done, watch)
            if is_check and done < max_iterations and not self.held.is_meta and self._stop(tolerance):
                return

    def images(self) -> Tensor:
        if self._stopped is None:
            return self.batch.images()
        latest = self._stopped.index_copy(0, self.held, self.batch.images())
        return torch.where(self.running[:, None, None], latest, self._stopped)

    def _after_iteration(self, iteration: int, watch: Callable[[int, Tensor], object] | None) -> None:
        images = self.images()
        if watch is not None:
            watch(iteration, images)
        if self._penalty.follows_image:
            bounds = self._lam * self._penalty.weights_at(images)
            self.batch.set_bounds(bounds if self.batch.backend.depth else bounds[self.held])

    def _record(self, iteration: int, changes: Changes) -> None:
        """The fixed-point residual joins the primal and both dual changes, each weighted by its step.

        It is relative to the image, and is zero only at a minimiser.
        """
        primal_step, dual_step, slowness, least_size = self._constants[:, self.held]
        duals = changes.gradient_dual / dual_step + self._data_share * changes.data_dual.abs()
        relative = (changes.image + primal_step * duals).sqrt() * slowness / changes.size.sqrt().maximum(least_size)
        self.residual = torch.where(self.running, self.residual.index_copy(0, self.held, relative), self.residual)
        self.iterations = self.iterations.masked_fill(self.running, iteration)

    def _stop(self, tolerance: float) -> bool:
        """Set aside the slices that have converged, and tell whether all have. The loop's only host sync is here."""
        still_running = self.running & ~(self.residual <= tolerance)
        before, now = torch.stack([self.running, still_running]).sum(1).tolist()
        if now in (0, before):
            return now == 0
        self._stopped, self.running = self.images(), still_running
        if 2 * now <= len(self.held):
            kept = still_running[self.held].argsort(descending=True, stable=True)[:now]
            self.batch.keep(kept)
            self.held = self.held[kept]
        return False


def early_stopped(
    projector: Projector,
    sinogram: Tensor,
    lam: Tensor,
    iterations: int,
    start: Tensor,
    ray_weights: Tensor | None = None,
    edges: Tensor | None = None,
    scales: Scales | None = None,
) -> Tensor:
    """The images after so many iterations, for tensors that have been checked. The host never waits for the device.

    Stored models and the fitted rules depend on these very iterates, so the steps must stay as they are.
    """
    scales = scales or scales_for(projector, sinogram, ray_weights)
    lam, penalty = lam.reshape(-1, 1, 1).expand(len(scales.level), 1, 1), Penalty(edges=edges)
    with full_precision(sinogram):
        run = Run(projector, sinogram, scales, lam, penalty, ray_weights, start, "preconditioned")
        for done in range(0, iterations, CHECK_EVERY):
            announce(_doing(projector.geometry.image_shape, done))
            run.batch.advance(min(CHECK_EVERY, iterations - done), measure=False)
        return run.images()


def _doing(shape: tuple[int, int], done: int) -> str:
    return f"solving on {shape[0]} x {shape[1]} pixels, iteration {done + 1}"
