"""wtv's own HDF5 files: results, and the layout that they share with scans."""

import io
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wtv_torch.core.provenance import RESULT_FORMAT
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.beams import settings_of
from wtv_torch.io.writers.images import Images

FORMAT_VERSION = 3
"""Of scans and of results."""


def write_hdf5_result(path: Path, images: Images) -> None:
    header = {name: note for name, note in images.notes.items() if not isinstance(note, list)}
    header |= {"slice_spacing": images.voxel.depth, "unit": images.voxel.unit or "", "format": RESULT_FORMAT}
    shifts = [] if images.view_shifts is None else [{"view_shifts": images.view_shifts}]
    write_hdf5(path, header, images.geometry, itertools.chain(images.batches, shifts))


def write_hdf5(
    path: Path, header: dict[str, Any], geometry: Geometry, batches: Iterable[dict[str, np.ndarray]]
) -> None:
    """The layout of wtv's own files: attributes, a geometry group, and datasets that grow batch by batch."""
    with _PatientFile(path, "w+") as handle:
        with h5py.File(handle, "w") as file:
            settings = settings_of(geometry)
            # A file's name may hold bytes that are no text.
            texts = {name: note.encode(errors="replace").decode() for name, note in header.items() if type(note) is str}
            file.attrs.update(header | texts | {"version": FORMAT_VERSION})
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
