"""TIFF stacks, and folders of TIFF files."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.readers.pictures import grey
from wtv_torch.io.spool import decoded_once
from wtv_torch.io.stack import StoredArray

ENDINGS = (".tif", ".tiff")


def open_tiff(path: Path) -> StoredArray:
    """The pages of a file as (pages, height, width), or (height, width) for one. Colour becomes grey."""
    with reading(path, "TIFF file"), _opened(path) as file:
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
            with _opened(path) as file:
                values = np.stack([_plane(file.pages[index])[*within].copy() for index in range(count)[chosen]])
        return values if count > 1 else values[0]

    tile = None if is_one_block else (1, height)
    array = StoredArray(path, (count, height, width) if count > 1 else (height, width), dtype, fetch, tile=tile)
    return decoded_once(array, tile) if tile else array


def is_result(path: Path) -> bool:
    """Whether wtv wrote it. Earlier releases left their notes, and not their name."""
    with contextlib.suppress(OSError, ValueError), _opened(path) as file:
        page = file.pages.first
        return page.software == "wtv" or (page.description.startswith('{"method": ') and page.is_imagej)
    return False


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Cameras write broken tags that harm no pixel, and tifffile logs each of each file."""

    def is_harmful(record: logging.LogRecord) -> bool:
        return "tag" not in record.getMessage().lower()

    logger = logging.getLogger("tifffile")
    logger.addFilter(is_harmful)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(is_harmful)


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
