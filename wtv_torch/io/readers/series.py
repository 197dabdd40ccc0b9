"""The files of one name pattern: their order, and whether one is missing."""

import re
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError

NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?)")


def pattern_of(name: str) -> str:
    """Files belong together if their names differ in numbers alone."""
    return NUMBER.sub("#", name.lower())


def in_order(files: dict[str, Path]) -> tuple[list[Path], str | None]:
    """Files of one pattern, by name, in the order of the number that counts them; and where it skips, in words."""
    names = list(files)
    parts = [NUMBER.split(name) for name in names]
    columns = map(_values, zip(*(each[1::2] for each in parts), strict=True), parts[0][::2])
    varying = [column for column in columns if np.ptp(column)]
    distinct = [column for column in varying if len(np.unique(column)) == len(names)]
    counters = [column for column in distinct if not (column % 1).any() and np.median(np.diff(np.sort(column))) == 1]
    keys = [column for column in counters if column.min() in (0, 1)] or counters or distinct
    # With none of those, a count that starts again in each part, or a time of day, has its largest unit first.
    orders = [np.argsort(key) for key in keys] or [np.lexsort([np.arange(len(names)), *varying[::-1]])]
    is_clear = keys or not any((column % 1).any() for column in varying[:-1])
    if not is_clear or any((order != orders[0]).any() for order in orders):
        raise InputError(
            f"no one number counts the frames in names like {names[0]} and {names[-1]}; rename them with a count"
        )
    ordered = [files[names[place]] for place in orders[0]]
    return ordered, _gap(np.sort(keys[0]), ordered) if keys else None


def _values(texts: tuple[str, ...], before: str) -> np.ndarray:
    """The numbers at one place in the names. A dash or a point that all of them have may only part two words."""
    if all(text[0] == "-" for text in texts):
        sizes = [float(text[1:]) for text in texts]
        is_padded = any(re.match(r"-0\d", text) for text in texts)
        are_angles = before[-1:] in ("_", " ") and not is_padded and min(sizes) > 1 and max(sizes) <= 360
        texts = texts if are_angles else tuple(text[1:] for text in texts)
    if all("." in text for text in texts) and len({text.partition(".")[0] for text in texts}) == 1:
        texts = tuple(text.partition(".")[2] for text in texts)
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
