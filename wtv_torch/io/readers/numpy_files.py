"""NumPy's .npy and .npz. Nothing is unpickled."""

import math
import zipfile
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.stack import StoredArray


def open_npy(path: Path) -> StoredArray:
    with reading(path, ".npy file"), path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which are never loaded; save a numeric array")
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise ValueError("it is cut short")
    # Mapped anew for each read, so that the pages which were read do not stay resident.
    return StoredArray(path, shape, dtype, lambda region: np.array(np.load(path, mmap_mode="r")[region]))


def open_npz(path: Path) -> dict[str, StoredArray]:
    def member(name: str, shape: tuple[int, ...], dtype: np.dtype) -> StoredArray:
        @cache
        def load() -> np.ndarray:
            with np.load(path, allow_pickle=False) as file:
                return file[name]

        limits.check_limit(f"the size of '{name}' in bytes", math.prod(shape) * dtype.itemsize, limits.MAX_LOADED_BYTES)
        return StoredArray(path, shape, dtype, lambda region: load()[region])

    arrays = {}
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            if entry.endswith(".npy"):
                with archive.open(entry) as file:
                    arrays[entry[:-4]] = member(entry[:-4], *_header(file))
    return arrays


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
