"""TIFF stacks, and folders of TIFF files."""

from pathlib import Path

import numpy as np
import tifffile

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import opened_tiff, reading
from wtv_torch.core.provenance import TIFF_ENDINGS
from wtv_torch.io.decoded import decoded_once
from wtv_torch.io.readers.pictures import grey
from wtv_torch.io.stack import StoredArray

ENDINGS = TIFF_ENDINGS


def open_tiff(path: Path) -> StoredArray:
    """The pages of a file as (pages, height, width), or (height, width) for one. Colour becomes grey.

    A hyperstack keeps its four axes.
    """
    with reading(path, "TIFF file"), opened_tiff(path) as file:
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
            with opened_tiff(path) as file:
                values = np.stack([_plane(file.pages[index])[*within].copy() for index in range(count)[chosen]])
        return values if count > 1 else values[0]

    tile = None if is_one_block else (1, height)
    array = StoredArray(path, (count, height, width) if count > 1 else (height, width), dtype, fetch, tile=tile)
    array = decoded_once(array, tile) if tile else array
    is_hyperstack = series.ndim == 4 and series.shape[0] * series.shape[1] == count and page.samplesperpixel == 1
    return array.split(series.shape[0]) if is_hyperstack else array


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
