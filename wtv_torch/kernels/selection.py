"""Which backend serves a geometry on a device."""

import functools
import importlib
import warnings

import torch

from wtv_torch.core.errors import BackendError, BackendWarning
from wtv_torch.geometry import Geometry
from wtv_torch.kernels.base import Backend

# Imported on demand: Triton and torch-radon may be absent, and SciPy is slow to load.
BACKENDS = {
    "triton": ("triton.backend", "TritonBackend"),
    "native": ("native.backend", "NativeBackend"),
    "sparse": ("sparse", "SparseBackend"),
    "streaming": ("streaming", "StreamingBackend"),
    "torch-radon": ("radon", "RadonBackend"),
}


FASTEST = {"cuda": "triton", "cpu": "native"}


def create_backend(name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Backend:
    """The named backend, or for "auto" the fastest that works."""
    with torch.inference_mode(False), torch.no_grad():
        if name != "auto":
            return _create(name, geometry, device, dtype)
        if fastest := FASTEST.get(device.type):
            try:
                return _create(fastest, geometry, device, dtype)
            except BackendError as error:
                _say_once(f"{error}; using a backend that is several times slower")
        try:
            return _create("sparse", geometry, device, dtype)
        except BackendError:
            return _create("streaming", geometry, device, dtype)


def _create(name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Backend:
    module, class_name = BACKENDS[name]
    try:
        return getattr(importlib.import_module(f"wtv_torch.kernels.{module}"), class_name)(geometry, device, dtype)
    except (BackendError, ImportError) as error:
        raise BackendError(f"the {name} backend is unavailable: {error}") from error


@functools.cache
def _say_once(message: str) -> None:
    """A run makes many projectors, and each meets the same fault."""
    warnings.warn(message, BackendWarning, stacklevel=3)
