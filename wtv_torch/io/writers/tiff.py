"""TIFF stacks."""

import json
import math
from pathlib import Path

import numpy as np
import tifffile

from wtv_torch.io.voxel import MILLIMETRES
from wtv_torch.io.writers.images import Images

CLASSIC_BYTES = 2**32 - 2**25
"""No directory of a TIFF can lie further in. ImageJ opens no BigTIFF, and gives such a file one for all its pages."""


def write_tiff(path: Path, images: Images) -> None:
    """One description, ImageJ's, since Bio-Formats reads only the first. The notes are JSON in ImageJ's "Info"."""
    shape, voxel = images.shape, images.voxel
    # Bio-Formats takes the distance between slices as microns, whatever the unit says.
    unit, scale = ("micron", 1000 * MILLIMETRES[voxel.unit]) if voxel.unit else ("unit", 1)
    info = json.dumps(images.notes | {"shape": shape})
    tifffile.imwrite(
        path,
        iter(images),
        shape=shape,
        dtype=np.float32,
        byteorder="<",
        photometric="minisblack",
        truncate=4 * math.prod(shape) > CLASSIC_BYTES - 1024 * shape[0],
        resolution=(1 / (scale * voxel.width),) * 2,
        resolutionunit="NONE",
        software="wtv",
        imagej=True,
        metadata={"axes": "ZYX", "spacing": scale * voxel.depth, "unit": unit, "Info": info},
    )
