"""Folders with one frame a file: which files are the scan, which are its fields, and which fit nowhere."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import files_in
from wtv_torch.core.provenance import is_result
from wtv_torch.io.readers import pictures, tiff
from wtv_torch.io.readers.frames import open_frame, open_frames
from wtv_torch.io.readers.series import in_order, pattern_of
from wtv_torch.io.stack import Notes, StoredArray

FIELD_WORDS = {
    "darks": re.compile("dark(s|fields?|current)?|drk|df|dc|di"),
    "flats": re.compile("(flat|white|bright)(s|fields?)?|openbeam|open|ob|ff|io|refhst"),
    "either": re.compile("refs?|bak|bg|background"),
}
EARLY, LATE = re.compile("before|pre|start|begin|initial"), re.compile("after|post|end|final")
KNOWN_WORDS = *FIELD_WORDS.values(), EARLY, LATE, re.compile("fields?|beam|current|frames?|im(g|ages?)")
FEWEST_VIEWS = 8
"""A series of so many files is the scan, whatever lies in the folders below it."""


def open_folder(folder: Path) -> dict[str, StoredArray]:
    """A folder's scan as one array; or as "projections", "flats" and "darks", if it has fields."""
    series = _series_in(folder)
    scan = _scan_among(series)
    files, gap = in_order(series[scan]) if "#" in scan else (list(series[scan].values()), None)
    others = {pattern: list(own.values()) for pattern, own in series.items() if pattern != scan}
    # One file may hold all the frames of its kind.
    views = open_frame(files[0]) if others and len(files) == 1 else open_frames(folder, files)
    fields, doubts = _fields(scan, views, others) if len(views.shape) == 3 else ({}, [])
    used = {path for own in fields.values() for path in own}
    strays = [path for own in others.values() for path in own if path not in used]
    names = ", ".join(path.relative_to(folder).as_posix() for path in strays[:3])
    more = f" and {len(strays) - 3} more" * (len(strays) > 3)
    remarks = [f"{len(files)} files are read as the scan, and not {names}{more}, which fit nowhere"] * bool(strays)
    views = replace(views, sources=(*views.sources, *strays), notes=Notes(tuple(remarks), tuple(doubts), gap))
    arrays = {kind: _field(folder, own) for kind, own in fields.items()}
    return {"projections": views} | arrays if arrays else {"": views}


def flat_shares(folder: Path, flats: StoredArray, views: int) -> np.ndarray | None:
    """If the flats' names put them before and after the scan, each view takes from both by how near they are."""
    words = [_words(path.relative_to(folder).as_posix()) for path in flats.sources]
    early, late = (np.array([any(map(names.fullmatch, own)) for own in words], float) for names in (EARLY, LATE))
    if len(early) != flats.shape[0] or not (early.any() and late.any() and (early + late == 1).all()):
        return None
    progress = (np.arange(views)[:, None] + 0.5) / views
    return ((1 - progress) * early / early.sum() + progress * late / late.sum()).astype(np.float32)


def _series_in(folder: Path) -> dict[str, dict[str, Path]]:
    """For each pattern, its files by name. wtv's own results are none of them."""
    series: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in files_in(folder):
        if path.suffix.lower() in (*tiff.ENDINGS, *pictures.ENDINGS):
            series[pattern_of(name := path.relative_to(folder).as_posix())][name] = path
    series = {pattern: own for pattern, own in series.items() if not is_result(next(iter(own.values())))}
    if not series:
        raise InputError("the folder holds no TIFF, PNG, BMP or JPEG files; for other formats, name the file")
    if all(len(own) == 1 for own in series.values()) and not any(_kind(_words(pattern)) for pattern in series):
        return {"": {name: path for own in series.values() for name, path in own.items()}}
    return series


def _scan_among(series: dict[str, dict[str, Path]]) -> str:
    """The largest that is not named like a field. What all series share, such as a sample's name, tells nothing."""
    long = [_words(pattern) for pattern, own in series.items() if len(own) > 2]
    shared = reduce(Counter.__and__, long) if len(long) > 1 else Counter[str]()

    def rank(pattern: str) -> tuple[int, ...]:
        count, is_field = len(series[pattern]), _kind(_words(pattern) - shared) is not None
        is_long = count >= FEWEST_VIEWS
        # Pictures beside TIFF files are mostly previews of them.
        return not is_field, is_long, -pattern.count("/") * is_long, pattern.endswith(tiff.ENDINGS) * is_long, count

    scan = max(series, key=rank)
    # If the sample is named like a field and nothing else is, a stray file must not pass for the scan.
    is_stray = long and len(series[scan]) < 3 and len(open_frame(next(iter(series[scan].values()))).shape) < 3
    if is_stray or not rank(scan)[0]:
        return max(series, key=lambda pattern: len(series[pattern]))
    if rival := next((other for other in series if other != scan and rank(other) == rank(scan)), None):
        first, second = (next(iter(series[pattern])) for pattern in (scan, rival))
        raise InputError(f"{first} and {second} are named like two scans of one size; give each its own folder")
    return scan


def _fields(scan: str, views: StoredArray, others: dict[str, list[Path]]) -> tuple[dict[str, list[Path]], list[str]]:
    """The files of the flats and of the darks; and a line for each series that is named so and does not look it."""
    own_words, doubts = _words(scan), []
    ranked: dict[str, dict[tuple[Any, ...], list[Path]]] = defaultdict(lambda: defaultdict(list))
    for pattern, files in others.items():
        whole = _words(pattern)
        # dark.tif beside dark_choc_1.tif has no word of its own, and still says what it is.
        words = whole if len(whole) == 1 and whole != own_words else whole - own_words
        if not (named := _kind(words)):
            continue
        if kind := _by_looks(named, open_frame(files[len(files) // 2]), views):
            is_plain = all(any(each.fullmatch(word) for each in KNOWN_WORDS) for word in words)
            # Plainly named series are joined, as those before and after a scan are. Any other stands alone.
            ranked[kind][named == kind, is_plain, *(() if is_plain else (len(files), pattern))] += files
        elif named != "either":
            doubts.append(f"{files[0].name} is named like the {named}, but does not look like them, and is not used")
    return {kind: choices[max(choices)] for kind, choices in ranked.items()}, doubts


def _by_looks(named: str, field: StoredArray, views: StoredArray) -> str | None:
    """Darks are darker than the views, and flats about as bright at least. A vague name needs a clear case."""
    if field.shape[-2:] != views.shape[1:]:
        return None
    own, count = _brightness(field, 0), views.shape[0]
    seen = [_brightness(views, index) for index in {0, count // 3, 2 * count // 3, count - 1}]
    if named == "either":
        return "flats" if own > 1.01 * max(seen) + np.ptp(seen) else "darks" if own < 0.5 * min(seen) else None
    return named if (own > 0.6 * np.median(seen) if named == "flats" else own < 0.95 * np.median(seen)) else None


def _brightness(frames: StoredArray, index: int) -> float:
    region = (slice(index, index + 1), slice(None), slice(None))[-len(frames.shape) :]
    return float(np.nan_to_num(frames[region].astype(float), posinf=0, neginf=0).mean())


def _words(name: str) -> Counter[str]:
    return Counter(re.findall("[a-z]+", name.lower().rpartition(".")[0]))


def _kind(words: Counter[str]) -> str | None:
    return next((kind for kind, names in FIELD_WORDS.items() if any(map(names.fullmatch, words))), None)


def _field(folder: Path, files: list[Path]) -> StoredArray:
    if len(files) == 1 and len((whole := open_frame(files[0])).shape) == 3:
        return whole
    return open_frames(folder, files)
