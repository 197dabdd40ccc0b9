"""HDF5 files of any layout."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wtv_torch.io.files import reading
from wtv_torch.io.stack import StoredArray

ENDINGS = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx")


def open_hdf5(path: Path, *, reverse_axes: bool = False) -> dict[str, StoredArray]:
    """Every dataset by its name, such as "exchange/data". MATLAB stores its arrays with the axes reversed."""
    step = -1 if reverse_axes else 1
    arrays: dict[str, StoredArray] = {}

    def add(name: str, item: Any) -> None:
        def fetch(region: tuple[slice, ...]) -> np.ndarray:
            with h5py.File(path, "r") as file:
                values = np.asarray(file[name][region[::step]])
            return values.T if reverse_axes else values

        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            arrays[name] = StoredArray(path, item.shape[::step], item.dtype, fetch)

    with reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        # By link, not by object: NeXus files and beamlines keep their data behind soft and external links.
        file.visit_links(lambda name: add(name, file.get(name)))
    return arrays


def attributes(path: Path, name: str = "/") -> dict[str, Any]:
    with reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        return {key: value.decode() if isinstance(value, bytes) else value for key, value in file[name].attrs.items()}
