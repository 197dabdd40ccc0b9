"""MATLAB's .mat files, of both the classic and the HDF5 kind."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.files import reading
from wtv_torch.io.readers.hdf5 import open_hdf5
from wtv_torch.io.stack import StoredArray


def open_mat(path: Path) -> dict[str, StoredArray]:
    """Every array, in the shape that MATLAB shows. A struct's fields have names such as "scan/sinogram"."""
    import scipy.io  # Slow to import, and seldom needed.

    with reading(path, ".mat file"):
        if h5py.is_hdf5(path):
            return open_hdf5(path, reverse_axes=True)
        limits.check_limit("its size in bytes", path.stat().st_size, limits.MAX_LOADED_BYTES)
        for name, shape, _ in scipy.io.whosmat(path):
            limits.check_limit(f"the size of '{name}' in bytes", 8 * math.prod(shape), limits.MAX_LOADED_BYTES)
        variables = scipy.io.loadmat(path, simplify_cells=True)
        return {name: StoredArray.in_memory(path, array) for name, array in _flatten(variables)}


def _flatten(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray | int | float):
            yield prefix + name, np.asarray(value)
