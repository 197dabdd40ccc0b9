"""Zeiss's .txrm: projections, flats and settings as the streams of one OLE container."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.io.contents import PROJECTIONS, Contents
from wtv_torch.io.decoded import decoded_once
from wtv_torch.io.stack import StoredArray

TYPES = {5: "<u2", 10: "<f4"}
IMAGES_A_FOLDER = 100


def open_zeiss(path: Path) -> Contents:
    """The axis is left to the data. A microscope with optics records no real distances, and its beam is parallel.

    The frames keep their stored order, bottom row first. With the angles negated, the volume has the hand of CIL's.
    """
    with olefile.OleFileIO(str(path)) as file:

        def numbers(name: str, kind: str = "<f4", count: int = 1) -> np.ndarray:
            if not file.exists(name) or file.get_size(name) < 4 * count:
                raise InputError(f"it lacks {name}, so it is no whole Zeiss scan")
            return np.frombuffer(file.openstream(name).read(), kind, count).astype(float)

        views, rows, cells = (
            whole_number(key, numbers(f"ImageInfo/{key}", "<i4")[0])
            for key in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        limits.check_limit("the number of views", views, limits.MAX_VIEWS)
        names = [f"ImageData{view // IMAGES_A_FOLDER + 1}/Image{view + 1}" for view in range(views)]

        def frames(names: list[str], folder: str) -> StoredArray:
            if (code := int(numbers(f"{folder}/DataType", "<i4")[0])) not in TYPES:
                raise InputError(f"its {folder}/DataType is {code}; wtv reads 16-bit counts and floats")
            for name in names:
                if not file.exists(name) or file.get_size(name) != rows * cells * np.dtype(TYPES[code]).itemsize:
                    raise InputError(f"its {name} is missing or cut short; was the scan aborted?")
            return _frames(path, names, (rows, cells), np.dtype(TYPES[code]))

        flat = None
        several = [
            "/".join(each) for each in file.listdir() if each[0] == "MultiReferenceData" and each[-1][5:].isdigit()
        ]
        for folder, own in ("MultiReferenceData", several), ("ReferenceData", ["ReferenceData/Image"]):
            if flat is None and own and file.exists(own[0]):
                flat = frames(
                    own,
                    next(
                        filter(lambda each: file.exists(f"{each}/DataType"), (folder, f"{folder}/ImageInfo")),
                        "ImageInfo",
                    ),
                )
        values = _beam(numbers, _distance_mm(file)) | {"angles_deg": -numbers("ImageInfo/Angles", count=views)}
        if file.exists("Alignment/X-Shifts") and file.exists("Alignment/Y-Shifts"):
            # The file says how far each picture is to be moved, and wtv how far it lies off.
            shifts = -np.stack([numbers(f"Alignment/{axis}-Shifts", count=views) for axis in "XY"], 1)
            values |= {"view_shifts": shifts} if shifts.any() else {}
        return Contents(frames(names, "ImageInfo"), PROJECTIONS, flat=flat, kind="a Zeiss scan", header=values)


def _beam(numbers: Callable[[str], np.ndarray], distance_mm: float) -> dict[str, Any]:
    source, behind, pixel = (
        abs(float(numbers(f"ImageInfo/{key}")[0])) for key in ("StoRADistance", "DtoRADistance", "PixelSize")
    )
    if source == 0 or source == behind == 1:
        return {"beam": "parallel", "detector_spacing": pixel, "unit": "um"}
    distances = {"source_distance": source * distance_mm, "detector_distance": behind * distance_mm}
    return {"beam": "cone", "detector_spacing": pixel / 1000 * (1 + behind / source), "unit": "mm"} | distances


def _distance_mm(file: olefile.OleFileIO) -> float:
    """The unit of the source's own axis."""
    streams = [f"PositionInfo/Axis{each}" for each in ("Names", "Units")]
    if not all(map(file.exists, streams)):
        return 1.0
    names, units = ([word for word in file.openstream(each).read().split(b"\0") if word] for each in streams)
    return 1e-3 if dict(zip(names, units, strict=False)).get(b"Source Z") in (b"\xb5m", b"um") else 1.0


def _frames(path: Path, names: list[str], shape: tuple[int, int], dtype: np.dtype) -> StoredArray:
    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        with olefile.OleFileIO(str(path)) as file:
            frames = (np.frombuffer(file.openstream(name).read(), dtype).reshape(shape) for name in names[region[0]])
            return np.stack([frame[region[1:]].copy() for frame in frames])

    # A stream can only be read whole.
    return decoded_once(StoredArray(path, (len(names), *shape), dtype, fetch), (1, shape[0]))
