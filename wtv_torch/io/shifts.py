"""Each view's shift on the detector, from a list, an array or a text file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.angles import counts_up
from wtv_torch.io.tables import table_in
from wtv_torch.io.text import read_text

LENGTH_UNIT = re.compile(
    r"(?<![a-z])([mcnuµμ]m|microns?|(milli|micro|nano)?met(re|er)s?|deg\w*)(?![a-z])", re.IGNORECASE
)
FORM = "one row a view, with its shift along the cells and, if there is one, along the rows"


def read_shifts(path: Path) -> np.ndarray:
    """Titles, comments and a column of indices are skipped."""
    with reading(path, "file of shifts"):
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        text = read_text(path)
        if unit := LENGTH_UNIT.search(re.sub(r"[#%].*(cell|pixel|px).*", "", text)):
            raise InputError(
                f"it names the unit '{unit[0]}', but shifts are counted in cells; divide them by the spacing"
            )
        table = table_in(text, FORM)
        return table[:, 1:] if table.shape[1] > 1 and len(table) > 2 and counts_up(table[:, 0]) else table


def checked_shifts(values: Any, views: int, rows: int, cells: int) -> np.ndarray:
    """(views, 2)"""
    try:
        shifts = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"view_shifts must be numbers: {FORM}") from None
    shifts = shifts[:, None] if shifts.ndim == 1 else shifts.T if shifts.shape == (1, views) else shifts
    if shifts.ndim != 2 or len(shifts) != views or shifts.shape[1] not in (1, 2):
        raise InputError(f"view_shifts has shape {np.shape(values)}, but the scan has {views} views; give {FORM}")
    if not np.isfinite(shifts).all():
        raise InputError(f"view_shifts is not finite in view {np.argwhere(~np.isfinite(shifts))[0, 0]}")
    shifts = np.pad(shifts, [(0, 0), (0, 2 - shifts.shape[1])])
    for furthest, count, name in zip(np.abs(shifts).max(0), (cells, rows), ("cells", "rows"), strict=True):
        if furthest > count / 2:
            raise InputError(
                f"view_shifts reaches {furthest:.4g} along the {name}, of which there are {count}; shifts are counted "
                "in cells and not in a length, and those along the cells come first"
            )
    return shifts
