"""Each view's shift on the detector, from a list, an array or a text file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.tables import Column, read_table, without_index
from wtv_torch.io.text import read_text

LENGTH_UNIT = re.compile(
    r"(?<![a-z])([mcnuµμ]m|microns?|(milli|micro|nano)?met(re|er)s?|deg\w*)(?![a-z])", re.IGNORECASE
)
DIRECTIONS = (
    re.compile(r"(d|t|delta|shift)?[xu](shift)?|cells?|col(umn)?s?|horizontal"),
    re.compile(r"(d|t|delta|shift)?[yvz](shift)?|rows?|vertical"),
)
"""What heads the shifts along the cells, and along the rows."""
FORM = "one row a view, with its shift along the cells and, if there is one, along the rows"


def read_shifts(path: Path) -> np.ndarray:
    """The columns that are headed x and y, or the like; or else all but an index, in their order."""
    with reading(path, "file of shifts"):
        columns = read_table(path, re.compile("|".join(each.pattern for each in DIRECTIONS)))
        rows = [column for column in columns if column.is_named(DIRECTIONS[1])]
        # "dy (cells)" names a unit, and no second direction.
        cells = [each for each in columns if each.is_named(DIRECTIONS[0]) and not each.is_named(DIRECTIONS[1])]
        if len(rows) > 1 or len(cells) > 1:
            raise InputError("its header does not tell the two directions apart; head their columns `x` and `y`")
        chosen = (cells or [Column("", 0 * rows[0].values)]) + rows if cells or rows else without_index(columns)
        if bool(cells) != bool(rows) and len(without_index(columns)) > 1:
            raise InputError("its header names one direction for several columns; head two of them `x` and `y`")
        told = " ".join(column.title for column in chosen) if cells or rows else read_text(path)
        if unit := LENGTH_UNIT.search(re.sub(r"[#%].*(cell|pixel|px).*", "", told)):
            raise InputError(
                f"it names the unit '{unit[0]}', but shifts are counted in cells; divide them by the spacing"
            )
        return np.stack([column.values for column in chosen], 1)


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
