"""The weighted problem that the solvers race on, and how many iterations each needs."""

import contextlib
import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed.peers import Operator, numpy_chambolle_pock
from wtv_torch import (
    FanBeamGeometry,
    Progress,
    Projector,
    Solution,
    add_noise,
    fbp,
    random_phantoms,
    reconstruct,
    relative_error,
    solve,
)
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.solver.norm import squared_norm

LAM, ETA, NOISE, GOAL = 6.0, 0.02, 0.01, 0.01
BALANCES = (0.03, 0.1, 0.3, 1.0, 3.0)


class Race:
    """Sixteen phantoms, weighted by early-stopped TV. Every solver starts from the same FBP image."""

    def __init__(self, device: str) -> None:
        self.geometry = FanBeamGeometry.standard()
        self.projector = Projector(self.geometry)
        self.truth = random_phantoms(16, seed=3).to(device)
        self.sinogram = add_noise(self.projector(self.truth), NOISE, torch.Generator().manual_seed(0))
        self.weights = reconstruct(self.projector, self.sinogram, lam=LAM, eta=ETA, error=0.0, max_iterations=1).weights
        self.start = fbp(self.projector, self.sinogram, "hann").clamp(min=0)
        self.norm = float(squared_norm(self.projector.backend_for(self.truth), DetectorFilter.identity())) ** 0.5

    def solve(self, iterations: int, count: int = 16, **options: Any) -> Solution:
        assert self.weights is not None
        start = fbp(self.projector, self.sinogram[:count], "hann").clamp(min=0)
        return solve(
            self.projector,
            self.sinogram[:count],
            LAM,
            self.weights[:count],
            start=start,
            max_iterations=iterations,
            tolerance=0,
            **options,
        )

    def numpy_loop(self, pair: tuple[Operator, Operator], slices: slice | int, balance: float) -> Iterator[np.ndarray]:
        assert self.weights is not None
        arrays = (tensor[slices].cpu().numpy() for tensor in (self.sinogram, LAM * self.weights, self.start))
        sinogram, bounds, start = arrays
        return numpy_chambolle_pock(*pair, sinogram, bounds, start, self.norm, balance)

    @cached_property
    def minimiser(self) -> Tensor:
        return self.solve(400).image

    def history(self, count: int, limit: int, **options: Any) -> dict[str, Any]:
        """wtv's iterations until within 1%, and the mean distance to the minimiser along the way."""
        distances: list[Tensor] = []
        minimiser = self.minimiser[:count]

        def watch(progress: Progress) -> None:
            distances.append(relative_error(progress.image, minimiser))
            if distances[-1].max() < GOAL / (3 if count > 1 else 1):
                raise StopIteration

        with contextlib.suppress(StopIteration):
            self.solve(limit, count, callback=watch, **options)
        return _summary(torch.stack(distances))

    def other_histories(self) -> dict[str, Any]:
        """The same for the other solvers. Their loop is counted on wtv's projector, so all approach one minimiser."""
        minimiser, device = self.minimiser, self.minimiser.device
        pair = (
            lambda image: self.projector(torch.from_numpy(image).to(device)).cpu().numpy(),
            lambda sinogram: self.projector.adjoint(torch.from_numpy(sinogram).to(device)).cpu().numpy(),
        )

        def scaled(balance: float, count: int, limit: int) -> Tensor:
            distances: list[Tensor] = []
            for image in itertools.islice(self.numpy_loop(pair, slice(count), balance), limit):
                distances.append(relative_error(torch.from_numpy(image).to(device), minimiser[:count]))
                if distances[-1].max() < GOAL:
                    break
            return torch.stack(distances)

        best = min(BALANCES, key=lambda balance: (len(tried := scaled(balance, 1, 300)), float(tried[-1])))
        found = {"scaled": _summary(scaled(1.0, 16, 1500)), "tuned": _summary(scaled(best, 16, 1500))}
        return found | {"textbook": self.history(1, 10_000, steps="textbook"), "balance": best}


def _summary(distances: Tensor) -> dict[str, Any]:
    shown = np.unique(np.geomspace(1, len(distances), 40).round().astype(int))
    needed = (distances > GOAL).sum(0) + 1
    return {
        "reached": bool(distances[-1].max() < GOAL),
        "mean": float(needed.float().mean()),
        "worst": min(int(needed.max()), len(distances)),
        "iterations": shown.tolist(),
        "distances": distances.mean(1)[shown - 1].tolist(),
    }
