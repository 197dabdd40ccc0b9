"""Files that are numbered: which belong together, their order, and whether one is missing."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?)")
FEWEST = 3
"""Files that make a series."""


@dataclass(frozen=True)
class Series:
    files: list[Path]
    strays: list[Path]
    gap: str | None = None
    """Where the numbering skips, in words."""
    rival: Path | None = None
    """A file of a second series, which was taken too since nothing tells which is meant."""


def series_of(folder: Path, files: list[Path]) -> Series:
    """Files belong together if their names differ in numbers alone. `files` are in natural order."""
    parts = {path: NUMBER.split(path.relative_to(folder).as_posix().lower()) for path in files}
    groups: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path in files:
        groups[tuple(parts[path][::2])].append(path)
    if not (found := [group for group in groups.values() if len(group) >= FEWEST]):
        return Series(files, [])
    depths = [len(group[0].parts) for group in found]
    found = [group for group, depth in zip(found, depths, strict=True) if depth == min(depths)]
    kept = {path for group in found for path in group}
    strays = [path for path in files if path not in kept]
    if len(found) > 1:
        return Series([path for path in files if path in kept], strays, rival=found[1][0])

    texts, before = zip(*(parts[path][1::2] for path in found[0]), strict=True), parts[found[0][0]][::2]
    columns = [column for column in map(_values, texts, before) if np.ptp(column)]
    order = np.lexsort(columns[::-1]) if columns else np.arange(len(found[0]))
    ordered = [found[0][place] for place in order]
    # A number that starts again, as in each of several subfolders, is no count of all the files.
    rising = (column[order] for column in columns if (np.diff(column[order]) > 0).all())
    return Series(ordered, strays, next(filter(None, (_gap(column, ordered) for column in rising)), None))


def _values(texts: tuple[str, ...], before: str) -> np.ndarray:
    """The numbers at one place in the names. A dash or a point that all of them have may only part two words."""
    if before[-1:].isalnum() or not before.strip("/"):
        texts = tuple(text[1:] for text in texts) if all(text[0] == "-" for text in texts) else texts
    if len({text.partition(".")[0] for text in texts}) == 1:
        texts = tuple(text.partition(".")[2] or "0" for text in texts)
    return np.array(list(map(float, texts)))


def _gap(numbers: np.ndarray, files: list[Path]) -> str | None:
    """Only numbers that mostly rise by one step can show a gap. Times and uneven angles do not."""
    steps = np.diff(numbers)
    usual = np.median(steps)
    skips = np.flatnonzero(steps > 1.75 * usual)
    if not len(skips) or np.isclose(steps, usual, rtol=0.1).mean() < 0.75:
        return None
    more = f", and at {len(skips) - 1} more places" * (len(skips) > 1)
    return f"a file is missing between {files[skips[0]].name} and {files[skips[0] + 1].name}{more}"
