"""wtv and its peers, timed in turns."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks.speed import peers
from benchmarks.speed.convergence import LAM, Race
from benchmarks.speed.timing import race, repeated
from wtv_torch import BackendError, Projector


def projections(problem: Race, device: str) -> dict[str, float]:
    """Seconds a slice for one projection and one adjoint."""
    geometry, images = problem.geometry, problem.truth
    forward, back = peers.astra_pair(geometry, device)
    plain = images[0].cpu().numpy()
    entries: dict[str, tuple[Callable[[], object], int]] = {"ASTRA/1": (lambda: back(forward(plain)), 1)}

    def both(project: Callable[[Any], Any], adjoint: Callable[[Any], Any], batch: torch.Tensor) -> Any:
        return adjoint(project(batch))

    for backend, count in itertools.product(("auto", "sparse", "torch-radon"), (1, 16)):
        projector = Projector(geometry, backend)
        try:
            projector.backend_for(images)
        except BackendError as error:
            print(error)
            continue
        entries[f"{backend}/{count}"] = (
            repeated(partial(both, projector, projector.adjoint, images[:count]), 5),
            5 * count,
        )
    tomo = peers.torchtomo_projector(geometry, device)
    entries["torchtomo/1"] = partial(both, tomo, tomo.adjoint, images[:1, None]), 1
    seconds = race({name: call for name, (call, _) in entries.items()}, 9)
    return {name: seconds[name] / slices for name, (_, slices) in entries.items()}


def solvers(problem: Race, device: str, needed: int) -> dict[str, float]:
    """wtv's seconds a slice for its whole solve, and the others' for one iteration."""
    geometry, pair = problem.geometry, peers.astra_pair(problem.geometry, device)
    entries: dict[str, tuple[Callable[[], object], int]] = {
        "wtv": (lambda: problem.solve(needed), 16),
        "astra": (lambda: list(itertools.islice(problem.numpy_loop(pair, 0, 1.0), 5)), 5),
    }
    odl = peers.odl_pdhg(geometry, problem.sinogram[0].cpu().numpy(), LAM, problem.norm, device)
    entries |= {"odl": (lambda: odl(5), 5), "textbook": (lambda: problem.solve(50, steps="textbook"), 50 * 16)}
    seconds = race({name: call for name, (call, _) in entries.items()}, 7)
    return {name: seconds[name] / share for name, (_, share) in entries.items()}
