"""The NeXus files of CIL, which keep the scanner under `config` and in the attributes of the data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.io.contents import Contents
from wtv_torch.io.readers.hdf5 import attributes
from wtv_torch.io.stack import StoredArray

DATA, CONFIG = "entry1/tomo_entry/data/data", "entry1/tomo_entry/config"
AXES = {"angle": "views", "vertical": "slices", "horizontal": "cells"}
UPRIGHT = np.cos(np.deg2rad(2))


def cil_scan(path: Path, arrays: dict[str, StoredArray]) -> Contents:
    """The beam runs along y and the object turns about z. The axis and its roll are left to the data."""
    data, told, turning = arrays[DATA], attributes(path, DATA), attributes(path, f"{CONFIG}/angles")
    axes = [AXES.get(told[f"dim{axis}"], "") for axis in range(len(data.shape))]
    if not all(axes):
        raise InputError("it has several channels; save the one that is to be reconstructed")

    def vector(name: str, *default: float) -> np.ndarray:
        values = arrays[name].whole().astype(float) if (name := f"{CONFIG}/{name}") in arrays else np.array(default)
        return np.pad(values, (0, 3 - len(values)))

    across, up = vector("detector/direction_x")[0], vector("detector/direction_y", 0, 0, 1)[2]
    axis, origin = vector("rotation_axis/direction", 0, 0, 1), str(told.get("panel_origin", ""))
    if min(abs(across), abs(up), abs(axis[2]) / np.linalg.norm(axis), vector("ray/direction", 0, 1)[1]) < UPRIGHT:
        raise InputError("its axis or its panel leans; give the rays as `vectors`, with the array saved as .npy")
    across = np.sign(across) * (-1 if "right" in origin else 1)
    up = np.sign(up) * (-1 if "top" in origin and "slices" in axes else 1)
    degrees = arrays[f"{CONFIG}/angles"].whole().astype(float) + turning.get("initial_angle", 0)
    degrees = np.rad2deg(degrees) if str(turning.get("angle_unit")).startswith("rad") else degrees
    header: dict[str, Any] = {"beam": "parallel", "detector_spacing": float(told["pixel_size_h"])}
    header["angles_deg"] = -up * np.sign(axis[2]) * degrees
    height = float(told.get("pixel_size_v", told["pixel_size_h"]))
    if f"{CONFIG}/source/position" in arrays:
        source, middle, panel = (vector(f"{name}/position") for name in ("source", "rotation_axis", "detector"))
        header |= {"beam": "fan", "source_distance": (middle - source)[1], "detector_distance": (panel - middle)[1]}
        if "slices" in axes:
            header |= {"beam": "cone", "row_spacing": height, "row_offset": up * (panel - source)[2]}
    else:
        header["slice_spacing"] = height
    if scale := told.get("scale"):  # Packed into integers.
        packed, offset = data.fetch, np.float64(told["offset"])
        data = replace(data, dtype=np.dtype(float), fetch=lambda region: (packed(region) - offset) / scale)
    # Cells that run against the rows would mirror the volume.
    data = data if across == up else data.flipped(axes.index("cells"))
    return Contents(data, ",".join(axes), kind="a CIL scan", header=header)
