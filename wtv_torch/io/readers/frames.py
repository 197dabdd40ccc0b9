"""Files of one frame each, as one array."""

from functools import cache
from pathlib import Path

import numpy as np

from wtv_torch.core.files import FileError
from wtv_torch.io.decoded import decoded_once
from wtv_torch.io.readers import pictures, tiff
from wtv_torch.io.stack import StoredArray


def open_frames(folder: Path, files: list[Path]) -> StoredArray:
    """Files of one page each, as (files, height, width)."""
    first = open_frame(files[0])

    @cache
    def opened(path: Path) -> StoredArray:
        array = open_frame(path)
        if array.shape != first.shape or len(array.shape) != 2:
            raise FileError(
                f"{path}: its shape is {array.shape}, but the folder's files must be single pages of one size, "
                f"and {files[0].name} is {first.shape}"
            )
        # Values of another type have another range, and would be cut to the first file's.
        if not np.can_cast(array.dtype, first.dtype, "equiv") and first.tile:
            raise FileError(f"{path}: it holds {array.dtype} values, but {files[0].name} holds {first.dtype}")
        return array

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return np.stack([opened(path)[region[1:]] for path in files[region[0]]])

    opened(files[-1])
    array = StoredArray(folder, (len(files), *first.shape), first.dtype, fetch, tuple(files))
    return decoded_once(array, first.tile) if first.tile else array


def open_frame(path: Path) -> StoredArray:
    return tiff.open_tiff(path) if path.suffix.lower() in tiff.ENDINGS else pictures.open_picture(path)
