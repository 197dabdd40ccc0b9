"""TIFF stacks, and folders of TIFF files."""

import json
import math
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import FileError, reading
from wtv_torch.io.pictures import grey
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.voxel import Voxel

ENDINGS = (".tif", ".tiff")
CLASSIC_BYTES = 2**32 - 2**25
"""Past this a file is a BigTIFF."""
FIELD_NAMES = {
    "darks": re.compile("dark(s|fields?|current)?|df|dc|di"),
    "flats": re.compile("(flat|white|bright)(s|fields?)?|openbeam|open|ob|ff|io|refs?|refhst"),
}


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
    first = open_tiff(files[0])

    @cache
    def opened(path: Path) -> StoredArray:
        array = open_tiff(path)
        if array.shape != first.shape or len(array.shape) != 2:
            raise FileError(
                f"{path}: its shape is {array.shape}, but the folder's files must be single pages of one size, "
                f"and {files[0].name} is {first.shape}"
            )
        return array

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return np.stack([opened(path)[region[1:]] for path in files[region[0]]])

    opened(files[-1])
    return StoredArray(folder, (len(files), *first.shape), first.dtype, fetch)


def open_tiff_scan(folder: Path, files: list[Path]) -> dict[str, StoredArray]:
    """A folder's files as one array; or as "projections", "flats" and "darks", if their names tell those apart."""
    kinds: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    # What all names share, such as a sample called white_oak, tells nothing.
    words = [set(re.findall("[a-z]+", path.relative_to(folder).with_suffix("").as_posix().lower())) for path in files]
    shared = set.intersection(*words)
    for path, own in zip(files, words, strict=True):
        kind = next(
            (kind for kind, names in FIELD_NAMES.items() if any(map(names.fullmatch, own - shared))), "projections"
        )
        kinds[kind].append(path)
    if len(kinds["projections"]) in (0, len(files)):
        return {"": open_tiff_folder(folder, files)}
    return {kind: _frames(folder, paths) for kind, paths in kinds.items() if paths}


def _frames(folder: Path, files: list[Path]) -> StoredArray:
    """One file may hold all the frames of its kind."""
    if len(files) == 1 and len((whole := open_tiff(files[0])).shape) == 3:
        return whole
    return open_tiff_folder(folder, files)


def write_tiff(
    path: Path, slices: Iterable[np.ndarray], shape: tuple[int, int, int], voxel: Voxel, notes: dict[str, Any]
) -> None:
    """Two descriptions: tifffile reads the notes from the first, and ImageJ the voxel size from the last."""
    unit = {"um": "micron", None: "unit"}.get(voxel.unit, voxel.unit)
    for_imagej = tifffile.imagej_description(shape, "ZYX", spacing=voxel.depth, unit=unit)
    tifffile.imwrite(
        path,
        iter(slices),
        shape=shape,
        dtype=np.float32,
        photometric="minisblack",
        bigtiff=4 * math.prod(shape) > CLASSIC_BYTES - 1024 * shape[0],
        resolution=(1 / voxel.width,) * 2,
        resolutionunit="NONE",
        description=json.dumps(notes | {"shape": shape}),
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        [tag for tag in file.pages.first.tags if tag.name == "ImageDescription"][-1].overwrite(for_imagej)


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
