"""The slices that are still being solved, in their backend's layout."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import pack, unpack
from wtv_torch.kernels.records import Problem, State
from wtv_torch.solver.iteration import iterate
from wtv_torch.solver.self_check import may_fuse

Record = TypeVar("Record", Problem, State)


class Batch:
    """Runs iterations: fused and in place where the backend can, and checkpointed where gradients are wanted."""

    problem: Problem
    state: State
    _fused: Callable[[int], None] | None

    def __init__(self, backend: Backend, problem: Problem, state: State, *, differentiable: bool) -> None:
        self.backend = backend
        self.differentiable = differentiable
        self._load(problem, state)

    def advance(self, count: int) -> None:
        if self._fused:
            self._fused(count)
        elif count:
            # Not a method: the graph would hold this object, which holds the graph, and neither would be freed.
            run = partial(_iterate, self.backend, self.problem, count)
            tensors = vars(self.state).values()
            self.state = checkpoint(run, *tensors, use_reentrant=False) if self.differentiable else run(*tensors)

    def advance_and_measure(self) -> Tensor:
        """Run one iteration, and return each slice's fixed-point residual, in the units of the image.

        It joins the primal and both dual residuals, each weighted by its step, and is zero only at a minimiser.
        """
        names = "image", "data_dual", "horizontal", "vertical"
        before = [getattr(self.state, name).detach().clone() for name in names]
        self.advance(1)
        with torch.no_grad():
            image, data, across, down = (old.sub_(getattr(self.state, n)) for old, n in zip(before, names, strict=True))
            problem = self.problem
            duals = _total(across.mul_(across).addcmul_(down, down)) / problem.gradient_step
            duals += _total(data.mul_(self.state.misfit)).abs() * problem.relaxation
            squared = _total(image.mul_(image)) + problem.primal_step * duals
            return unpack(squared.sqrt() / problem.relaxation, self.count).flatten()

    def size(self) -> Tensor:
        """The norm of each image."""
        return unpack(_total(self.state.image.detach().square()).sqrt(), self.count).flatten()

    def images(self) -> Tensor:
        return unpack(self.state.estimate(self.problem.relaxation), self.count)

    def set_bounds(self, bounds: Tensor) -> None:
        if self._fused:
            self.problem.bounds.copy_(pack(bounds, self.lanes))
        else:
            self.problem = replace(self.problem, bounds=pack(bounds, self.lanes))

    def keep(self, slices: Tensor) -> None:
        """Go on with these slices alone."""

        def select(packed: Tensor) -> Tensor:
            return packed[slices // self.lanes, slices % self.lanes]

        self._load(_map(select, self.problem), _map(select, self.state))

    def _load(self, problem: Problem, state: State) -> None:
        self.count = len(state.image)
        self.lanes = self.backend.lanes(self.count)
        self.problem = _map(lambda slices: pack(slices, self.lanes, copy=True), problem)
        self.state = _map(lambda slices: pack(slices, self.lanes, copy=True), state)
        self._fused = None
        if not self.differentiable and may_fuse(self.backend):
            self._fused = self.backend.fuse(self.problem, self.state)


def _iterate(backend: Backend, problem: Problem, count: int, *tensors: Tensor) -> State:
    state = State(*tensors)
    for _ in range(count):
        state = iterate(backend, problem, state)
    return state


def _total(packed: Tensor) -> Tensor:
    # One axis at a time: torch sums whole rows of lanes much faster than it sums over both axes.
    return packed.permute(0, 2, 3, 1).sum(1).sum(1)[..., None, None]


def _map(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    tensors = {name: value for name, value in vars(record).items() if torch.is_tensor(value)}
    changes: dict[str, Any] = {name: function(tensor) for name, tensor in tensors.items()}
    return replace(record, **changes)
