"""TIFF stacks, and folders of TIFF files."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.pictures import grey
from wtv_torch.io.stack import StoredArray

ENDINGS = (".tif", ".tiff")


def open_tiff(path: Path) -> StoredArray:
    """The pages of a file as (pages, height, width), or (height, width) for one. Colour becomes grey."""
    with reading(path, "TIFF file"), tifffile.TiffFile(path) as file:
        page, series, pages = file.pages.first, file.series[0], len(file.pages)
        limits.check_limit("the size of a page in bytes", page.nbytes, limits.MAX_LOADED_BYTES)
        if any(other.keyframe.shape != page.shape for other in file.series):
            raise InputError("its pages differ in size; save one stack a file")
        if series.dataoffset is not None and series.dataoffset + series.nbytes > file.filehandle.size:
            raise ValueError("it is cut short")
        dtype = np.dtype(page.dtype)
        if page.samplesperpixel > 1 and pages == 1:
            return StoredArray.in_memory(path, _samples_as_slices(page.asarray(), page.axes))
        count = max(pages, series.size // page.size)
        height, width = page.imagelength, page.imagewidth
        offset, stored = series.dataoffset, dtype.newbyteorder(file.byteorder)
        is_one_block = offset is not None and page.samplesperpixel == 1 and series.size == count * page.size

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        chosen, *within = region if count > 1 else (slice(None), *region)
        if is_one_block:
            values = np.array(np.memmap(path, stored, "r", offset or 0, (count, height, width))[chosen, *within])
        else:
            with tifffile.TiffFile(path) as file:
                values = np.stack([_plane(file.pages[index])[*within].copy() for index in range(count)[chosen]])
        return values if count > 1 else values[0]

    return StoredArray(path, (count, height, width) if count > 1 else (height, width), dtype, fetch)


def open_tiff_folder(folder: Path, files: list[Path]) -> StoredArray:
    """Files of one page each, as (files, height, width)."""
    arrays = [open_tiff(path) for path in files]
    for path, array in zip(files, arrays, strict=True):
        if array.shape != arrays[0].shape or len(array.shape) != 2:
            raise InputError(
                f"{path}: its shape is {array.shape}, but the folder's files must be single pages of one size, "
                f"and {files[0].name} is {arrays[0].shape}"
            )

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return np.stack([array[region[1:]] for array in arrays[region[0]]])

    return StoredArray(folder, (len(files), *arrays[0].shape), arrays[0].dtype, fetch)


def write_tiff(path: Path, slices: Iterable[np.ndarray], shape: tuple[int, int, int], notes: dict[str, Any]) -> None:
    is_big = 4 * math.prod(shape) > 2**32 - 2**25
    tifffile.imwrite(
        path, iter(slices), shape=shape, dtype=np.float32, photometric="minisblack", bigtiff=is_big, metadata=notes
    )


def _plane(page: tifffile.TiffPage | tifffile.TiffFrame) -> np.ndarray:
    values = page.asarray()
    if "S" not in page.axes:
        return values
    return grey(np.moveaxis(values, page.axes.index("S"), -1)).astype(values.dtype)


def _samples_as_slices(values: np.ndarray, axes: str) -> np.ndarray:
    """Writers store a stack of three or four slices as one colour page, with the same bytes as the stack."""
    if axes[0] == "S" and not (values[:3] == values[0]).all():
        return values
    return grey(np.moveaxis(values, axes.index("S"), -1)).astype(values.dtype)
