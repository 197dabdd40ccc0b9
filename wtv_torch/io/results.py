"""Reconstructions on disk. The ending of the name picks the format."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import PathLike, atomic_write, check_version, reading
from wtv_torch.geometry import Geometry
from wtv_torch.io import hdf5, nifti, tiff
from wtv_torch.io.arrays import choose_array, open_arrays
from wtv_torch.io.images import open_images
from wtv_torch.io.numpy_files import write_npy
from wtv_torch.io.stack import Stack
from wtv_torch.io.voxel import Voxel

FORMAT = "wtv-result"
FORMAT_VERSION = 2
ENDINGS = (".npy", ".png", *tiff.ENDINGS, *nifti.ENDINGS, ".h5", ".hdf5")
PREVIEW_SLICES = 16


def check_ending(path: Path) -> None:
    if not path.name.lower().endswith(ENDINGS):
        raise InputError(f"{path}: the ending picks the format, and must be one of {', '.join(ENDINGS)}")


def keeps_everything(path: Path) -> bool:
    """Whether the format has room for the guess and the weights."""
    return path.suffix.lower() in hdf5.ENDINGS


def write_result(
    path: Path,
    batches: Iterable[dict[str, np.ndarray]],
    count: int,
    geometry: Geometry,
    voxel: Voxel,
    notes: dict[str, Any],
    scratch: Path | None = None,
) -> None:
    """Stream `count` slices to a file, whole or not at all. A batch holds a `Reconstruction`'s arrays by name."""
    check_ending(path)
    shape = (count, *geometry.image_shape)
    images = (image for batch in batches for image in batch["image"])
    with atomic_write(path, scratch) as temporary:
        if keeps_everything(path):
            header = {name: note for name, note in notes.items() if not isinstance(note, list)}
            header |= {"slice_spacing": voxel.depth, "unit": voxel.unit or ""}
            hdf5.write_hdf5(temporary, header | {"format": FORMAT}, geometry, batches)
        elif path.name.lower().endswith(nifti.ENDINGS):
            nifti.write_nifti(temporary, images, shape, voxel)
        elif path.suffix.lower() == ".npy":
            write_npy(temporary, images, shape)
        elif path.suffix.lower() == ".png":
            _write_preview(temporary, images, count)
        else:
            tiff.write_tiff(temporary, images, shape, voxel, notes)


def open_slices(path: PathLike, shape: tuple[int, int] | None = None) -> Stack:
    """The images of a result, the reference of a simulated scan, or whatever `open_images` reads."""
    path = Path(path)
    if path.name.lower().endswith(nifti.ENDINGS):
        return nifti.open_nifti(path).stack()
    if path.suffix.lower() not in (*hdf5.ENDINGS, ".mat", ".npz"):
        return open_images(path, shape)
    with reading(path, "file of images"):
        arrays = open_arrays(path)
        header = hdf5.attributes(path) if path.suffix.lower() in hdf5.ENDINGS else {}
        if header.get("format") == FORMAT:
            check_version(int(header["version"]), FORMAT_VERSION)
            return arrays["image"].stack()
        if any(name.endswith("sinogram") for name in arrays) and "reference" not in arrays:
            raise InputError("this scan holds no reference images; name a file or folder of images")
        return (arrays.get("reference") or choose_array(arrays)).stack()


def _write_preview(path: Path, images: Iterator[np.ndarray], count: int) -> None:
    """Up to 16 slices, evenly spread, on one grey scale that a few bright pixels do not set."""
    chosen = set(np.linspace(0, count - 1, min(count, PREVIEW_SLICES)).round().astype(int).tolist())
    shown = np.stack([image for index, image in enumerate(images) if index in chosen])
    white = np.percentile(shown, 99.9)
    shown = np.clip(shown / (white if white > 0 else 1), 0, 1)
    columns = math.ceil(math.sqrt(len(shown)))
    shown = np.pad(shown, [(0, -len(shown) % columns), (0, 0), (0, 0)])
    sheet = np.vstack([np.hstack(list(row)) for row in shown.reshape(-1, columns, *shown.shape[1:])])
    Image.fromarray((255 * sheet).round().astype(np.uint8)).save(path, "PNG")
