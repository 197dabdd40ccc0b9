"""Text files with one row of numbers a view."""

import re
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.geometry.poses import FORM
from wtv_torch.io.angles import NUMBER, counts_up, table_cells
from wtv_torch.io.text import read_text

NOT_FINITE = re.compile(r"[+-]?(nan|inf)", re.IGNORECASE)


def table_in(text: str, form: str) -> np.ndarray:
    """Titles and comments are skipped. `form` tells the user what to write."""
    lines = re.split(r"\r\n?|\n", text)
    cells = table_cells([re.sub(r"[#%].*|[\[\]\"']", "", line).strip() for line in lines])
    rows: list[list[float]] = []
    for number, row in enumerate(cells, 1):
        is_numbers = all(NUMBER.fullmatch(cell) or NOT_FINITE.fullmatch(cell) for cell in row)
        if row and is_numbers and (not rows or len(row) == len(rows[0])):
            rows.append([float(cell.lower().replace("d", "e")) for cell in row])
        elif row and (rows or NUMBER.match(row[0])):
            raise InputError(f"line {number}: '{lines[number - 1][:40]}' is not like the other lines; write {form}")
    return np.array(rows).reshape(len(rows), -1 if rows else 0)


def read_vectors(path: Path) -> np.ndarray:
    """A column of indices is skipped."""
    with reading(path, "file of vectors"):
        table = table_in(read_text(path), FORM)
        return table[:, 1:] if table.shape[1] in (7, 13) and counts_up(table[:, 0]) else table
