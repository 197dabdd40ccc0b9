"""What the host does around the kernels: its eager operations, and the times that it would wait for a GPU."""

import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from wtv_torch import FanBeamGeometry, Projector, add_noise, random_phantoms, reconstruct
from wtv_torch.core import validation

aten = torch.ops.aten
WAITS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten._linalg_eigh, aten._unique2}


def _origin() -> str:
    frames = [frame for frame in traceback.extract_stack() if "wtv_torch" in frame.filename]
    return " < ".join(frame.name for frame in reversed(frames[-2:]))


def _asks_a_cpu_alone(origin: str) -> bool:
    is_check = origin.startswith(("check_finite", "per_slice", "matching_slices"))
    return origin.startswith(("is_nothing", "_once_a_slice")) or (is_check and not validation._waits.get())


class Operations(TorchDispatchMode):
    """Counts operations, reads of values, and copies from the host to another device."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0
        self.reads: Counter[str] = Counter()
        self.uploads: Counter[str] = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **kwargs or {})
        self.count += not operation.is_view
        indices = args[1] if operation.overloadpacket in (aten.index, aten.index_put_) else []
        given = [each for each in (*args, *indices) if isinstance(each, Tensor)]
        is_masked = any(index is not None and index.dtype == torch.bool for index in indices)
        if (operation.overloadpacket in WAITS or is_masked) and not _asks_a_cpu_alone(origin := _origin()):
            self.reads[origin] += 1
        if isinstance(result, Tensor) and not result.is_cpu and any(each.is_cpu and each.ndim for each in given):
            self.uploads[_origin()] += 1
        return result


class Conversions(TorchFunctionMode):
    """Counts what the dispatcher does not see: a tensor made from a list or an array, or turned into one."""

    def __init__(self, operations: Operations) -> None:
        super().__init__()
        self.operations = operations

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if function in (Tensor.tolist, Tensor.numpy) and not _asks_a_cpu_alone(origin := _origin()):
            self.operations.reads[origin] += 1
        if function in (torch.tensor, torch.as_tensor, Tensor.new_tensor) and not result.is_cpu:
            self.operations.uploads[_origin()] += not isinstance(args[-1], Tensor)
        return result


def _counted(run: Callable[[], object]) -> Operations:
    run()  # Tables are built and uploaded once.
    with Operations() as operations, Conversions(operations):
        run()
    return operations


def host_work(size: int = 256, **options: Any) -> dict[str, Any]:
    """Of `reconstruct` on four slices. Reads are counted on the CPU, and uploads on the meta device."""
    projector = Projector(FanBeamGeometry.standard(size))
    sinogram = add_noise(projector(random_phantoms(4, size)), 0.01, torch.Generator().manual_seed(0))
    real = _counted(lambda: reconstruct(projector, sinogram, **options))
    waits = real.reads + uploads_of(**options)
    return {"operations": real.count, "syncs": waits.total(), "where": dict(waits)}


def uploads_of(**options: Any) -> Counter[str]:
    small = Projector(FanBeamGeometry.standard(16, 12))
    empty = torch.empty(4, *small.geometry.sinogram_shape, device="meta")
    return +_counted(lambda: reconstruct(small, empty, **options, max_iterations=1)).uploads
