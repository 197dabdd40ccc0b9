"""Lists of angles: in text files, and in either unit."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.text import read_text

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)
ANGLE_WORDS = re.compile("angle|theta|omega|phi|rot|deg|rad|winkel", re.IGNORECASE)
INDEX_WORDS = re.compile(r"index|idx|id|i|nr?\.?|no\.?|frame|proj", re.IGNORECASE)


def read_angles(path: Path) -> np.ndarray:
    """The numbers of a list, or of a table's column of angles. Titles, comments and a column of indices are skipped."""
    with reading(path, "file of angles"):
        lines = re.split(r"\r\n?|\n", read_text(path))
        lines = [
            re.sub(r"[#%].*|[\[\]\"'°º\ufffd]|(?<=[\d\s])(deg(rees)?|rad)\s*$", "", line).strip() for line in lines
        ]
        rows = dict(zip(range(1, len(lines) + 1), table_cells(lines), strict=True))
        rows = {number: row for number, row in rows.items() if row}
        data = _data_rows(rows)
        if not data:
            raise InputError("it holds no numbers; write one angle a line")
        width = len(data[min(data)])
        for number, row in rows.items():
            # A title or a footer may hold numbers too, but does not look like a row.
            is_like_a_row = NUMBER.match(row[0]) and (len(row) == width or number > min(data))
            if number not in data and (min(data) < number < max(data) or is_like_a_row):
                raise InputError(f"line {number}: '{lines[number - 1][:40]}' is not like the other lines; correct it")
        header = next((row for number, row in reversed(rows.items()) if number < min(data)), [])
        return _angle_column(list(data.values()), header)


def table_cells(lines: list[str]) -> list[list[str]]:
    """Each line's cells, with decimal commas turned into points."""
    numeric = [line.rstrip(",") for line in lines if NUMBER.match(line)]
    pairs = [re.fullmatch(r"([-+]?\d+)(?:,(\d+(?:e[-+]?\d+)?))?", line, re.IGNORECASE) for line in numeric]
    if numeric and all(pairs):
        # "3,5" is a number, unless the lines count up and so are an index and an angle.
        whole = np.array([float(pair[1]) for pair in pairs if pair])
        tails = {pair[2] for pair in pairs if pair}
        is_decimal = None in tails or len(tails) == 1 or not counts_up(whole)
    else:
        # Where something else parts the cells, a comma between digits parts none.
        is_decimal = any(re.search(r"\d\s*;|\d\s+[-+\d]", line) for line in lines if NUMBER.match(line) or ";" in line)
        is_decimal = is_decimal and not any(re.search(r"\d\.\d", line) for line in numeric)
    if is_decimal:
        lines = [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
    return [[cell for cell in re.split(r"[\s,;:=|]+", line) if cell] for line in lines]


def _data_rows(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """The rows of numbers; or those with words in the places where most rows have them, such as a file's name."""
    patterns = {number: tuple(bool(NUMBER.fullmatch(cell)) for cell in row) for number, row in rows.items()}
    # Of equally common patterns the last wins, since titles come first.
    counted = Counter(pattern for pattern in reversed(patterns.values()) if any(pattern))
    usual = max(counted, key=lambda pattern: (counted[pattern], all(pattern)), default=(True,))
    return {number: rows[number] for number, own in patterns.items() if (all(own) if all(usual) else own == usual)}


def _angle_column(rows: list[list[str]], header: list[str]) -> np.ndarray:
    numbers = [[float(cell.lower().replace("d", "e")) for cell in row if NUMBER.fullmatch(cell)] for row in rows]
    listed = np.concatenate(numbers)
    if len(header) > 1 and INDEX_WORDS.fullmatch(header[0]) and any(len(row) < 2 for row in rows):
        raise InputError("a row has an index and no angle; fill it in")
    if header and INDEX_WORDS.fullmatch(header[0]) and len(listed) == len(rows) and counts_up(listed):
        raise InputError(f"its only column, '{header[0]}', counts the views; add their angles")
    if len(rows) == 1 or len(listed) == len(rows):
        return listed
    if len(set(map(len, numbers))) == 1:
        places = [place for place, cell in enumerate(rows[0]) if NUMBER.fullmatch(cell)]
        columns = dict(zip(places, np.array(numbers).T, strict=True))
        named = [place for place in places if len(header) == len(rows[0]) and ANGLE_WORDS.search(header[place])]
        varying = [place for place in places if np.ptp(columns[place])]
        others = varying[1:] if len(varying) > 1 and counts_up(columns[varying[0]]) else varying
        for candidates in named, others:
            if len(candidates) == 1:
                return columns[candidates[0]]
    if (np.diff(listed) >= 0).all() or (np.diff(listed) <= 0).all():
        return listed
    raise InputError("it has several columns that could be the angles; keep one, or head it `angle`")


def counts_up(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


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
