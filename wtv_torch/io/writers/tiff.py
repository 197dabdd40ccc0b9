"""TIFF stacks."""

import json
import math
from pathlib import Path

import numpy as np
import tifffile

from wtv_torch.io.writers.images import Images

CLASSIC_BYTES = 2**32 - 2**25
"""Past this a file is a BigTIFF."""


def write_tiff(path: Path, images: Images) -> None:
    """Two descriptions: tifffile reads the notes from the first, and ImageJ the voxel size from the last."""
    shape, voxel, notes = images.shape, images.voxel, images.notes
    unit = {"um": "micron", None: "unit"}.get(voxel.unit, voxel.unit)
    for_imagej = tifffile.imagej_description(shape, "ZYX", spacing=voxel.depth, unit=unit)
    tifffile.imwrite(
        path,
        iter(images),
        shape=shape,
        dtype=np.float32,
        photometric="minisblack",
        bigtiff=4 * math.prod(shape) > CLASSIC_BYTES - 1024 * shape[0],
        resolution=(1 / voxel.width,) * 2,
        resolutionunit="NONE",
        software="wtv",
        description=json.dumps(notes | {"shape": shape}),
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        [tag for tag in file.pages.first.tags if tag.name == "ImageDescription"][-1].overwrite(for_imagej)
