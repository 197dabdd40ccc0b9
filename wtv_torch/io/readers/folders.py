"""Folders with one frame a file."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import FileError, files_in
from wtv_torch.io.readers import pictures, tiff
from wtv_torch.io.readers.series import FEWEST, series_of
from wtv_torch.io.spool import decoded_once
from wtv_torch.io.stack import Notes, StoredArray

FIELD_NAMES = {
    "darks": re.compile("dark(s|fields?|current)?|drk|df|dc|di"),
    "flats": re.compile("(flat|white|bright)(s|fields?)?|openbeam|open|ob|ff|io|refs?|refhst|bak|bg|background"),
}
EARLY, LATE = re.compile("before|pre|start|begin|initial"), re.compile("after|post|end|final")


def open_folder(folder: Path) -> dict[str, StoredArray]:
    """A folder's files as one array; or as "projections", "flats" and "darks", if their names tell those apart."""
    files = files_in(folder)
    tiffs, others = ([file for file in files if file.suffix.lower() in kind.ENDINGS] for kind in (tiff, pictures))
    # Pictures beside TIFF files are mostly previews of them.
    files = others if len(tiffs) < min(len(others) / 2, 3) else tiffs
    if not files:
        raise InputError("the folder holds no TIFF, PNG, BMP or JPEG files; for other formats, name the file")
    kinds: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    results = set(filter(_is_result, series_of(folder, files).strays))
    words = {path: _words(folder, path) for path in files if path not in results}
    files = list(words)
    # What the names share, such as a sample called white_oak, tells nothing. A stray or two need not have it.
    counts = Counter(word for own in words.values() for word in own)
    shared = {word for word, count in counts.items() if count > max(len(files) - FEWEST, 0.9 * len(files))}
    for path in files:
        kinds[_kind(words[path] - shared) or "projections"].append(path)
    if len(kinds["projections"]) in (0, len(files)):
        return {"": _numbered(folder, files)}
    return {
        kind: _field(folder, paths) if kind in FIELD_NAMES else _numbered(folder, paths, may_be_stack=True)
        for kind, paths in kinds.items()
        if paths
    }


def flat_shares(folder: Path, flats: StoredArray, views: int) -> np.ndarray | None:
    """If the flats' names put them before and after the scan, each view takes from both by how near they are."""
    early, late = (
        np.array([any(map(names.fullmatch, _words(folder, path))) for path in flats.sources], float)
        for names in (EARLY, LATE)
    )
    if len(early) != flats.shape[0] or not (early.any() and late.any() and (early + late == 1).all()):
        return None
    progress = (np.arange(views)[:, None] + 0.5) / views
    return ((1 - progress) * early / early.sum() + progress * late / late.sum()).astype(np.float32)


def open_frames(folder: Path, files: list[Path]) -> StoredArray:
    """Files of one page each, as (files, height, width)."""
    first = _open_frame(files[0])

    @cache
    def opened(path: Path) -> StoredArray:
        array = _open_frame(path)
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


def _open_frame(path: Path) -> StoredArray:
    return tiff.open_tiff(path) if path.suffix.lower() in tiff.ENDINGS else pictures.open_picture(path)


def _is_result(path: Path) -> bool:
    return tiff.is_result(path) if path.suffix.lower() in tiff.ENDINGS else pictures.is_result(path)


def _words(folder: Path, path: Path) -> set[str]:
    return set(re.findall("[a-z]+", path.relative_to(folder).with_suffix("").as_posix().lower()))


def _kind(words: set[str]) -> str | None:
    return next((kind for kind, names in FIELD_NAMES.items() if any(map(names.fullmatch, words))), None)


def _numbered(folder: Path, files: list[Path], *, may_be_stack: bool = False) -> StoredArray:
    series, remarks = series_of(folder, files), []
    if series.strays:
        names = ", ".join(path.relative_to(folder).as_posix() for path in series.strays[:3])
        more = f" and {len(series.strays) - 3} more" * (len(series.strays) > 3)
        remarks.append(f"{len(series.files)} numbered files are read, and not {names}{more}, which are named otherwise")
    both = f"{series.files[0].name} and {series.rival and series.rival.name}"
    doubts = [f"{both} are named like two scans, and all are read as one; move what does not belong"] * bool(
        series.rival
    )
    array = _field(folder, series.files) if may_be_stack else open_frames(folder, series.files)
    notes = Notes(tuple(remarks), tuple(doubts), series.gap)
    return replace(array, sources=(*array.sources, *series.strays), notes=notes)


def _field(folder: Path, files: list[Path]) -> StoredArray:
    """One file may hold all the frames of its kind."""
    if len(files) == 1 and len((whole := _open_frame(files[0])).shape) == 3:
        return whole
    return open_frames(folder, files)
