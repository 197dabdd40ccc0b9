"""OME-Zarr 0.5 with its pyramid, for volumes that are too large for one file."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wtv_torch.io.writers.images import Images

CHUNK = 16, 256, 256
UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}


def write_zarr(path: Path, images: Images) -> None:
    """Each level is the mean over 2 x 2 x 2 voxels of the one before, until a slice fits one chunk."""
    import zarr

    group, voxel = zarr.create_group(str(path)), images.voxel
    slices, shape, steps = iter(images), np.array(images.shape), np.array([voxel.depth, voxel.width, voxel.width])
    sizes, datasets = steps, []
    for level in range(1 + max(math.ceil(math.log2(shape[1:].max() / CHUNK[1])), 0)):
        if level:
            slices, sizes, shape = _halved(slices), sizes * np.minimum(shape, 2), -(-shape // 2)
        layout: dict[str, Any] = {"shape": shape.tolist(), "chunks": np.minimum(shape, CHUNK).tolist()}
        slices = _stored(group.create_array(str(level), dtype="f4", dimension_names=list("zyx"), **layout), slices)
        # An averaged voxel's centre lies between those of its parts.
        places = {"scale": sizes, "translation": (sizes - steps) / 2}
        moves = [{"type": kind, kind: values.tolist()} for kind, values in places.items()]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    for _ in slices:
        pass
    unit = {"unit": UNITS[voxel.unit]} if voxel.unit else {}
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    pyramid: Any = {
        "version": "0.5",
        "multiscales": [{"name": "wtv", "type": "mean", "axes": axes, "datasets": datasets}],
    }
    group.attrs.update({"ome": pyramid, "wtv": images.notes})


def _stored(array: Any, slices: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The same slices, each written on its way."""
    for first in range(0, array.shape[0], CHUNK[0]):
        block = np.stack(list(islice(slices, CHUNK[0])))
        array[first : first + len(block)] = block
        yield from block


def _halved(slices: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    rest = iter(slices)
    for first in rest:
        mean = torch.from_numpy((first + next(rest, first)) / 2)
        yield torch.nn.functional.avg_pool2d(mean[None], [min(side, 2) for side in mean.shape], ceil_mode=True)[
            0
        ].numpy()
