"""A volume on the GPU path, counted with no GPU: its launches, its memory, and the host's work in a whole job."""

import weakref
from collections import Counter
from dataclasses import replace
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.cone.scans import scanner
from tests.kernels.host import Operations
from wtv_torch import Projector, solve
from wtv_torch.kernels.triton.volume_backend import UncheckedTritonVolumeBackend
from wtv_torch.parameters.survey import Survey
from wtv_torch.reconstruction.reconstruct import resolve_method
from wtv_torch.reconstruction.volumes import Volume


class Memory(TorchDispatchMode):
    """The most bytes that tensors held at once."""

    def __init__(self) -> None:
        super().__init__()
        self.held: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **kwargs or {})
        for each in result if isinstance(result, tuple | list) else [result]:
            if torch.is_tensor(each) and id(storage := each.untyped_storage()) not in self.held:
                self.held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.held.pop, id(storage))
        self.peak = max(self.peak, sum(self.held.values()))
        return result


def as_on_a_gpu(launched: Counter[str]) -> Any:
    """A context in which volumes on the meta device take the Triton backend, whose launches are only counted."""

    def create(name: str, geometry: Any, device: torch.device, dtype: torch.dtype, depth: Any) -> Any:
        backend: Any = UncheckedTritonVolumeBackend(geometry, device, dtype, depth)
        backend.run = lambda kernel, *_: launched.update([kernel.fn.__name__])
        return backend

    return mock.patch("wtv_torch.operators.projector.create_backend", create)


def launches_an_iteration() -> int:
    """Triton's and torch's together, with ray weights."""

    def count(iterations: int) -> int:
        launched, projector = Counter[str](), Projector(scanner(8, 6))
        rays = torch.empty(projector.shapes[1], device="meta")
        with as_on_a_gpu(launched):
            solve(projector, rays, 1.0, ray_weights=rays, max_iterations=1)
            launched.clear()
            with Operations() as operations:
                solve(projector, rays, 1.0, ray_weights=rays, max_iterations=iterations, tolerance=0)
        return launched.total() + operations.count

    return count(3) - count(2)


def memory(method: str, size: int = 256, views: int = 45) -> dict[str, float]:
    """In bytes: the peak of a whole method, and the job's budget for it."""
    geometry, row = scanner(size, views), resolve_method(method, None)
    row = replace(row, guess=lambda measurement: measurement.corrected(measurement.pilot)) if row.is_guided else row
    volume = Volume(
        Projector(geometry), Survey(1, 1, 0.1, 1, geometry.image_shape), row, solver_options={"max_iterations": 2}
    )
    slab = volume.slab(range(size))
    with as_on_a_gpu(Counter()), Memory() as held:
        rays = [torch.empty(len(slab.rows), *geometry.sinogram_shape, device="meta") for _ in range(2)]
        volume.solve(slab, *rays)
    with mock.patch(
        "wtv_torch.reconstruction.volumes.solving_arrays", lambda *_: UncheckedTritonVolumeBackend.solving_arrays
    ):
        return {"peak": held.peak, "budget": volume.working_bytes(range(size))}
