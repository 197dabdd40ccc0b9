"""The formats that are read, and the choice among a file's arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py

from wtv_torch.core.errors import InputError, UnsettledError, unknown_name
from wtv_torch.core.files import reading
from wtv_torch.io.contents import Contents
from wtv_torch.io.readers import hdf5, mrc, tiff
from wtv_torch.io.readers.folders import open_folder
from wtv_torch.io.readers.matlab import open_mat
from wtv_torch.io.readers.nikon import open_nikon
from wtv_torch.io.readers.numpy_files import open_npy, open_npz
from wtv_torch.io.readers.skyscan import open_skyscan
from wtv_torch.io.readers.waygate import open_waygate
from wtv_torch.io.readers.zeiss import open_zeiss
from wtv_torch.io.stack import StoredArray, is_slices

Arrays = dict[str, StoredArray]
"""By name. A format that holds one array gives it the name ""."""


@dataclass(frozen=True)
class Reader:
    name: str
    endings: tuple[str, ...]
    open: Callable[[Path], Contents | Arrays | StoredArray]
    """A scanner's own format gives `Contents`. Any other gives what it holds, and `layouts.py` looks for a meaning."""


HDF5 = Reader("HDF5", hdf5.ENDINGS, hdf5.open_hdf5)
READERS = (
    HDF5,
    Reader(".mat", (".mat",), open_mat),
    Reader(".npy", (".npy",), open_npy),
    Reader(".npz", (".npz",), open_npz),
    Reader("TIFF", tiff.ENDINGS, tiff.open_tiff),
    Reader(".xtekct", (".xtekct",), open_nikon),
    Reader(".log", (".log",), open_skyscan),
    Reader(".pca", (".pca",), open_waygate),
    Reader(".txrm", (".txrm",), open_zeiss),
    Reader("MRC", mrc.ENDINGS, mrc.open_mrc),
)


def open_file(path: Path) -> Contents | Arrays:
    if path.is_dir():
        return open_folder(path)
    reader = next((reader for reader in READERS if path.suffix.lower() in reader.endings), None)
    if reader is None and not h5py.is_hdf5(path):
        names = ", ".join(reader.name for reader in READERS)
        raise InputError(f"unknown format; wtv reads {names} and folders of projections")
    found = (reader or HDF5).open(path)
    return {"": found} if isinstance(found, StoredArray) else found


def open_arrays(path: Path) -> Arrays:
    with reading(path, "file of arrays"):
        found = open_file(path)
        return {"": found.data} if isinstance(found, Contents) else found


def choose_array(arrays: dict[str, StoredArray], name: str | None = None) -> StoredArray:
    """The named array, or else the only one that could hold slices."""
    if name is not None:
        if "" in arrays:
            raise InputError("it holds one unnamed array; leave out --dataset")
        for spelling in name.strip("/"), name.replace(".", "/"):
            if spelling in arrays:
                return arrays[spelling]
        raise unknown_name("dataset", name, arrays)
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    candidates = {name: array for name, array in arrays.items() if is_slices(array.shape, array.dtype)}
    candidates = candidates or {name: array for name, array in arrays.items() if len(array.shape) == 4}
    if not candidates:
        raise InputError("it holds no numeric array of two to four axes")
    if len(candidates) > 1:
        listed = ", ".join(f"'{name}' {array.shape}" for name, array in list(candidates.items())[:8])
        largest = {"dataset": max(candidates, key=lambda name: math.prod(candidates[name].shape))}
        raise UnsettledError(
            f"it holds several arrays that could be meant: {listed}; choose one with --dataset", largest
        )
    return next(iter(candidates.values()))
