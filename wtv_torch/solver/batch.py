"""The slices that are still being solved, in their backend's layout."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from wtv_torch.geometry import Geometry
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import unpack
from wtv_torch.kernels.records import Changes, Fused, Problem, State
from wtv_torch.solver.iteration import iterate
from wtv_torch.solver.self_check import may_fuse

Record = TypeVar("Record", Problem, State)


class Batch:
    """Runs iterations: fused and in place where the backend can, and checkpointed where gradients are wanted."""

    problem: Problem
    state: State
    _fused: Fused | None

    def __init__(
        self, backend: Backend, problem: Problem, state: State, *, differentiable: bool, learned: Geometry | None = None
    ) -> None:
        self.backend, self.learned = backend, learned
        self.differentiable = differentiable or learned is not None
        self._load(problem, state)

    def advance(self, count: int, *, measure: bool) -> Changes | None:
        """Run iterations, and if asked tell what the last did to each slice, or to the volume."""
        if self._fused:
            changes = self._fused(count, measure)
        else:
            # Not a method: the graph would hold this object, which holds the graph, and neither would be freed.
            run = partial(_iterate, self.backend, self.learned, self.problem, count, measure)
            tensors = vars(self.state).values()
            self.state, changes = (
                checkpoint(run, *tensors, use_reentrant=False) if self.differentiable else run(*tensors)
            )
        if changes is None:
            return None
        return Changes(*(sums.sum()[None] if self.backend.depth else sums.flatten()[: self.count] for sums in changes))

    @torch.no_grad()
    def skip(self, count: int) -> None:
        """Run iterations through which no gradient flows, at the speed of a batch that wants none."""
        if not self.differentiable:
            self.advance(count, measure=False)
            return
        problem, self.state = _map(Tensor.detach, self.problem), _map(Tensor.detach, self.state)
        if fused := self._fuse(problem):
            fused(count, False)
        else:
            self.state = _iterate(self.backend, self.learned, problem, count, False, *vars(self.state).values())[0]

    def images(self) -> Tensor:
        return unpack(self.state.estimate(self.problem.relaxation), self.count)

    def set_bounds(self, bounds: Tensor) -> None:
        if self._fused:
            self.problem.bounds.copy_(self.backend.pack(bounds))
        else:
            self.problem = replace(self.problem, bounds=self.backend.pack(bounds))

    def keep(self, slices: Tensor) -> None:
        """Go on with these slices alone."""

        def select(packed: Tensor) -> Tensor:
            return packed[slices // self.lanes, slices % self.lanes]

        self._load(_map(select, self.problem), _map(select, self.state))

    def _load(self, problem: Problem, state: State) -> None:
        self.count = len(state.image)
        self.lanes = self.backend.lanes(self.count)
        self.problem = _map(partial(self.backend.pack, copy=True), problem)
        self.state = _map(partial(self.backend.pack, copy=True), state)
        self._fused = None if self.differentiable else self._fuse(self.problem)

    def _fuse(self, problem: Problem) -> Fused | None:
        return self.backend.fuse(problem, self.state) if may_fuse(self.backend) else None


def _iterate(
    backend: Backend, learned: Geometry | None, problem: Problem, count: int, measure: bool, *tensors: Tensor
) -> tuple[State, Changes | None]:
    state = State(*tensors)
    for left in reversed(range(count)):
        state, changes = iterate(backend, problem, state, measure=measure and not left, learned=learned)
    return state, changes


def _map(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    tensors = {name: value for name, value in vars(record).items() if torch.is_tensor(value)}
    changes: dict[str, Any] = {name: function(tensor) for name, tensor in tensors.items()}
    return replace(record, **changes)
