"""Which backend serves a geometry on a device."""

import functools
import importlib
import warnings

import torch

from wtv_torch.core.errors import BackendError, BackendWarning
from wtv_torch.geometry import Geometry, Panel, ParallelBeamGeometry, VectorGeometry
from wtv_torch.geometry.volume import Depth
from wtv_torch.kernels.base import Backend

# Imported on demand: Triton and torch-radon may be absent, and SciPy is slow to load.
BACKENDS = {
    "triton": ("triton.backend", "TritonBackend"),
    "native": ("native.backend", "NativeBackend"),
    "sparse": ("sparse", "SparseBackend"),
    "streaming": ("streaming", "StreamingBackend"),
    "torch-radon": ("radon", "RadonBackend"),
}
VOLUME_BACKENDS = {
    "triton": ("triton.volume_backend", "TritonVolumeBackend"),
    "native": ("native.volume", "NativeVolumeBackend"),
    "streaming": ("volume", "StreamingVolumeBackend"),
}
ORBIT_BACKENDS = {
    "triton": ("triton.volume_backend", "TritonOrbitBackend"),
    "native": ("native.volume", "NativeOrbitBackend"),
    "streaming": ("orbit", "StreamingOrbitBackend"),
}
FASTEST = {"cuda": "triton", "cpu": "native"}


def create_backend(
    name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth | None = None
) -> Backend:
    """The named backend, or for "auto" the fastest that works."""
    if isinstance(geometry, VectorGeometry):
        geometry = geometry.circle or geometry
    is_orbit = isinstance(geometry, VectorGeometry) and isinstance(geometry, Panel)
    known = ORBIT_BACKENDS if is_orbit else VOLUME_BACKENDS if depth else BACKENDS

    def create(name: str) -> Backend:
        if name not in known:
            raise BackendError(
                f"the {name} backend serves single slices only; for a volume use {', '.join(known)} or auto"
            )
        module, class_name = known[name]
        try:
            kind = getattr(importlib.import_module(f"wtv_torch.kernels.{module}"), class_name)
            return kind(geometry, device, dtype, depth) if depth else kind(geometry, device, dtype)
        except (BackendError, ImportError) as error:
            raise BackendError(f"the {name} backend is unavailable: {error}") from error

    with torch.inference_mode(False), torch.no_grad():
        if name != "auto":
            return create(name)
        if fastest := FASTEST.get(device.type):
            try:
                return create(fastest)
            except BackendError as error:
                _say_once(f"{error}; using a backend that is {'many' if depth else 'several'} times slower")
        try:
            return create("sparse")
        except BackendError:
            return create("streaming")


@functools.cache
def solving_arrays(name: str, device: torch.device) -> tuple[int, int]:
    """That of the backend which would serve a volume there."""
    speck = ParallelBeamGeometry((1, 1), [0.0], 1)
    return create_backend(name, speck, device, torch.float32, Depth(1, 1)).solving_arrays  # type: ignore[attr-defined]


@functools.cache
def _say_once(message: str) -> None:
    """A run makes many projectors, and each meets the same fault."""
    warnings.warn(message, BackendWarning, stacklevel=3)
