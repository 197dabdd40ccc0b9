"""Folders with one frame a file."""

import re
from functools import cache
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import FileError, files_in
from wtv_torch.io.readers.tiff import ENDINGS, open_tiff
from wtv_torch.io.spool import decoded_once
from wtv_torch.io.stack import StoredArray

FIELD_NAMES = {
    "darks": re.compile("dark(s|fields?|current)?|df|dc|di"),
    "flats": re.compile("(flat|white|bright)(s|fields?)?|openbeam|open|ob|ff|io|refs?|refhst"),
}


def open_frames(folder: Path, files: list[Path]) -> StoredArray:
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
    array = StoredArray(folder, (len(files), *first.shape), first.dtype, fetch, tuple(files))
    return decoded_once(array, first.tile) if first.tile else array


def open_folder(folder: Path) -> dict[str, StoredArray]:
    """A folder's files as one array; or as "projections", "flats" and "darks", if their names tell those apart."""
    if not (files := [file for file in files_in(folder) if file.suffix.lower() in ENDINGS]):
        raise InputError("the folder holds no TIFF files; for other formats, name the file")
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
        return {"": open_frames(folder, files)}
    return {kind: _frames(folder, paths) for kind, paths in kinds.items() if paths}


def _frames(folder: Path, files: list[Path]) -> StoredArray:
    """One file may hold all the frames of its kind."""
    if len(files) == 1 and len((whole := open_tiff(files[0])).shape) == 3:
        return whole
    return open_frames(folder, files)
