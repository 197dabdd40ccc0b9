"""HDF5 files of any layout."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wtv_torch.core.files import reading
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.beams import settings_of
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

    def visit(group: h5py.Group, prefix: str, ancestors: list[h5py.Group]) -> None:
        # By link, not by object: NeXus files and beamlines keep their data behind soft and external links.
        for key in group:
            item = group.get(key)
            add(prefix + key, item)
            if isinstance(item, h5py.Group) and item not in ancestors:
                visit(item, f"{prefix}{key}/", [*ancestors, item])

    with reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        visit(file, "", [file["/"]])
    return arrays


def attributes(path: Path, name: str = "/") -> dict[str, Any]:
    with reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        return {key: value.decode() if isinstance(value, bytes) else value for key, value in file[name].attrs.items()}


def write_hdf5(
    path: Path, header: dict[str, Any], geometry: Geometry, batches: Iterable[dict[str, np.ndarray]]
) -> None:
    """The layout of wtv's own files: attributes, a geometry group, and datasets that grow batch by batch."""
    with _PatientFile(path, "w+") as handle:
        with h5py.File(handle, "w") as file:
            # Version 1 knows only flat fans, and its readers would take any other geometry for one.
            settings = settings_of(geometry)
            file.attrs.update(header | {"version": 2 if settings.keys() & {"beam", "detector"} else 1})
            file.update({f"geometry/{name}": value for name, value in settings.items()})
            for batch in batches:
                for name, values in batch.items():
                    _append(file, name, values)
                if handle.error:
                    break
        if handle.error:
            raise handle.error


def _append(file: h5py.File, name: str, values: np.ndarray) -> None:
    shape = values.shape[1:]
    if name not in file:
        chunks = (1, *shape) if shape else (64,)
        # The checksum turns a damaged file into an error, not into a wrong image.
        file.create_dataset(name, (0, *shape), values.dtype, maxshape=(None, *shape), chunks=chunks, fletcher32=True)
    dataset = file[name]
    dataset.resize(len(dataset) + len(values), axis=0)
    dataset[-len(values) :] = values


class _PatientFile(io.FileIO):
    """Keeps an error, or a Ctrl-C, until HDF5 has closed the file: that library crashes when a write fails."""

    error: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except (OSError, KeyboardInterrupt) as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0
