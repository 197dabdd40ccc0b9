"""PNG and other picture files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from wtv_torch.core import limits
from wtv_torch.core.files import reading
from wtv_torch.io.stack import StoredArray

ENDINGS = (".png", ".jpg", ".jpeg", ".bmp")


@dataclass(frozen=True)
class ImageSource:
    """One image that has been found, and not yet read."""

    path: Path
    shape: tuple[int, int]
    read: Callable[[], np.ndarray]
    patient: str | None = None
    """Equal for images of one patient, where the file tells."""


def picture_source(path: Path) -> ImageSource:
    with reading(path, "picture"), Image.open(path) as picture:
        limits.check_limit("the image's side", max(picture.size), limits.MAX_IMAGE_SIDE)
        return ImageSource(path, (picture.height, picture.width), lambda: _read_picture(path))


def open_picture(path: Path) -> StoredArray:
    """A frame of a scan, in the detector's own counts."""
    shape = picture_source(path).shape

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        values = _decoded(path)
        return (values if values.ndim == 2 else grey(values)).astype(np.float32)[region]

    return StoredArray(path, shape, np.dtype(np.float32), fetch, tile=(1, shape[0]))


def unit_range(values: np.ndarray) -> np.ndarray:
    """Unsigned 8- and 16-bit pixels as fractions of their full range, so that no pixel sets another's scale."""
    return values / np.iinfo(values.dtype).max if values.dtype.kind == "u" and values.itemsize <= 2 else values


def grey(values: np.ndarray) -> np.ndarray:
    """(..., samples) to grey: the mean of the colours, without the alpha channel."""
    return values[..., : 3 if values.shape[-1] >= 3 else 1].mean(-1)


def _read_picture(path: Path) -> np.ndarray:
    values = unit_range(_decoded(path))
    return values if values.ndim == 2 else grey(values)


def _decoded(path: Path) -> np.ndarray:
    with reading(path, "picture"), Image.open(path) as picture:
        if picture.format == "PNG":
            import imagecodecs  # Pillow cuts 16-bit colour to 8 bits.

            picture.verify()
            return imagecodecs.png_decode(path.read_bytes())
        return np.asarray(picture.convert("RGB"))
