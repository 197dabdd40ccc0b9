"""The arrays in a file of any supported format, and the choice among them."""

import math
from pathlib import Path

import h5py

from wtv_torch.core.errors import InputError, UnsettledError, unknown_name
from wtv_torch.core.files import files_in, reading
from wtv_torch.io import hdf5, tiff
from wtv_torch.io.matlab import open_mat
from wtv_torch.io.numpy_files import open_npy, open_npz
from wtv_torch.io.stack import StoredArray, is_slices


def open_arrays(path: Path) -> dict[str, StoredArray]:
    """Arrays by name. Formats that hold one array give it the name ""."""
    with reading(path, "file of arrays"):
        ending = path.suffix.lower()
        if path.is_dir():
            if not (files := [file for file in files_in(path) if file.suffix.lower() in tiff.ENDINGS]):
                raise InputError("the folder holds no TIFF files; for other formats, name the file")
            return tiff.open_tiff_scan(path, files)
        if ending == ".npy":
            return {"": open_npy(path)}
        if ending in tiff.ENDINGS:
            return {"": tiff.open_tiff(path)}
        if ending == ".npz":
            return open_npz(path)
        if ending == ".mat":
            return open_mat(path)
        if ending in hdf5.ENDINGS or h5py.is_hdf5(path):
            return hdf5.open_hdf5(path)
        raise InputError("unknown format; wtv reads HDF5, .mat, .npy, .npz, TIFF, folders of TIFF, .xtekct and .log")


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
    if not candidates:
        raise InputError("it holds no numeric array of two or three axes")
    if len(candidates) > 1:
        listed = ", ".join(f"'{name}' {array.shape}" for name, array in list(candidates.items())[:8])
        largest = {"dataset": max(candidates, key=lambda name: math.prod(candidates[name].shape))}
        raise UnsettledError(
            f"it holds several arrays that could be meant: {listed}; choose one with --dataset", largest
        )
    return next(iter(candidates.values()))
