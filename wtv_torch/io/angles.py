"""Lists of angles: in text files, and in either unit."""

import math
import re
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.tables import INDEX_WORDS, read_table, without_index

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
ANGLE_WORDS = re.compile(r"\w*(angles?|theta|winkel)\w*|omega|phi|alpha|tilt\w*|rot(ation)?\w?")
ANGLE_UNITS = re.compile(r"deg(rees?)?|rad(ians?)?|grad")


def read_angles(path: Path) -> np.ndarray:
    """A list; or of a table the column that is headed as angles, or else the only one that is no index."""
    with reading(path, "file of angles"):
        columns = read_table(path, ANGLE_WORDS)
        if len(columns[0].values) == 1 and not columns[0].title:
            return np.concatenate([column.values for column in columns])
        varying = [column for column in columns if np.ptp(column.values)] or columns[-1:]
        named = [column for column in columns if column.is_named(ANGLE_WORDS)]
        named = [column for column in named if np.ptp(column.values)] or named
        chosen = named or [column for column in varying if column.is_named(ANGLE_UNITS)] or without_index(varying)
        if len(chosen) > 1:
            raise InputError("it has several columns that could be the angles; keep one, or head it `angle`")
        if not named and chosen[0].is_named(INDEX_WORDS) and chosen[0].counts_rows:
            raise InputError(f"its column '{chosen[0].title}' counts the views, and it has no angles; add them")
        return chosen[0].values


def without_repeated_ends(angles: np.ndarray) -> np.ndarray:
    """A list may go on while flats and darks are taken before and after, with the table standing still."""
    moves = np.flatnonzero(np.abs(np.diff(angles)) > 0.02 * np.ptp(angles) / len(angles))
    return angles[moves[0] : moves[-1] + 2] if len(moves) else angles


def looks_like_radians(degrees: np.ndarray) -> bool:
    return len(degrees) > 1 and 0 < np.abs(degrees).max() <= 2 * math.pi + 1e-3


def looks_like_degrees(radians: np.ndarray) -> bool:
    """Many turns are no mistake in themselves: golden-angle scans go round and round."""
    span, steps = np.ptp(radians), np.abs(np.diff(radians))
    if span <= 4 * math.pi + 1e-3:
        return False

    def are_usual(degrees: np.ndarray) -> bool:
        golden = 180 / (GOLDEN_RATIO + np.arange(12)), 360 / GOLDEN_RATIO ** np.arange(1, 3)
        is_golden = np.isclose(np.median(degrees), np.concatenate(golden), rtol=1e-4, atol=0).any()
        return bool(is_golden or np.allclose(degrees, degrees.round(1), rtol=0, atol=1e-4))

    return not are_usual(np.rad2deg(steps)) and (are_usual(steps) or 170 <= span + np.median(steps) <= 730)
