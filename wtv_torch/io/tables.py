"""Text files with one row a view: titles, a header, rows of numbers, and a footer."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.geometry.poses import FORM
from wtv_torch.io.text import read_text

DIGITS = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?"
NUMBER = re.compile(rf"([-+]?(?:{DIGITS}|nan|inf)) ?(?:[°º\ufffd:]|deg\w*|rad)?", re.I)
DECIMAL_COMMA = re.compile(r"([-+]?\d+)(?:,(\d+)(e[-+]?\d+)?)?[°º\ufffd]?,?", re.I)
INDEX_WORDS = re.compile(r"index|idx|id|i|nr?|no|frame|proj(ection)?|view|image")
NOTHING = re.compile("")


@dataclass(frozen=True)
class Column:
    title: str
    """What the header and a row of units say of it; empty if there is no header."""
    values: np.ndarray

    def is_named(self, words: re.Pattern[str]) -> bool:
        return _names(self.title, words)

    @property
    def counts_rows(self) -> bool:
        return _counts_up(self.values)


def read_table(path: Path, wanted: re.Pattern[str] = NOTHING) -> list[Column]:
    """The columns of numbers. One that is headed by a `wanted` word must be among them."""
    text = read_text(path)
    if re.fullmatch(r"\s*\[[^\[\]]*\]\s*", text):  # A printed list, wrapped at any width.
        text = " ".join(text.split())
    lines = [line.strip(" []") for line in text.splitlines()]
    plain = [re.split("#|//|^%| %", line)[0].strip(" ") for line in lines]
    if not (numeric := [line for line in plain if re.search(r"\d", line)]):
        raise InputError("it holds no numbers")
    separator = _separator(numeric, [line for line in plain if _names(line, wanted) or _names(line, INDEX_WORDS)])
    rows = {place: cells for place, line in enumerate(plain) if (cells := _cells(line, separator))}
    data, columns = _data_rows(rows, lines), []
    first = rows[data[0]]
    above = [_cells(line.lstrip("#% "), separator) for line in lines[: data[0]] if line][-2:]
    above = [cells for cells in above if len(cells) == len(first) or (separator != " " and cells[len(first) :])]
    # Above a row of units is the header. Above the header may be a title that happens to have as many words.
    above = above if above and all(re.fullmatch(r"\W*\w{0,7}\W*", cell) for cell in above[-1]) else above[-1:]
    for place, cell in enumerate(first):
        title = " ".join(cells[place] for cells in above)
        if NUMBER.fullmatch(cell):
            columns.append(Column(title, np.array([_number(rows[row][place]) for row in data])))
        elif separator != " " and _names(title, wanted):
            raise InputError(f"its column '{title}' holds '{cell[:20]}'; write plain numbers")
    return columns


def without_index(columns: list[Column]) -> list[Column]:
    return columns[1:] if len(columns) > 1 and (columns[0].counts_rows or columns[0].is_named(INDEX_WORDS)) else columns


def read_vectors(path: Path) -> np.ndarray:
    with reading(path, "file of vectors"):
        columns = read_table(path)
        if len(columns := without_index(columns) if len(columns) in (7, 13) else columns) not in (6, 12):
            raise InputError(f"it has {len(columns)} columns of numbers; write {FORM}")
        return np.stack([column.values for column in columns], 1)


def _names(text: str, words: re.Pattern[str]) -> bool:
    return any(map(words.fullmatch, re.findall(r"[^\W\d_]+", text.lower())))


def _separator(lines: list[str], headers: list[str]) -> str:
    """Of the lines with digits. A space stands for any run of them, and so also for a table of one column."""
    sample = lines[len(lines) // 2]
    if found := next((each for each in ";\t|" if each in sample.strip()), None):
        return found
    if "," in sample and DECIMAL_COMMA.fullmatch(sample):
        return " " if _are_decimals([each for each in map(DECIMAL_COMMA.fullmatch, lines) if each], headers) else ","
    return max(" ,", key=lambda each: sum(bool(NUMBER.fullmatch(cell)) for cell in _cells(sample, each)))


def _are_decimals(lines: list[re.Match[str]], headers: list[str]) -> bool:
    """Whether lines such as 12,5 are one number each, and not two."""
    tails = [line[2] for line in lines]
    if not any(tails):
        return False
    if any(line[3] or line[2] is None or re.match(r"0\d", line[2]) for line in lines):
        return True
    if headers and ("," in headers[-1] or " " not in headers[-1]):
        return len(_cells(headers[-1], ",")) == 1
    if _counts_up(np.array([int(line[1]) for line in lines])) and len(set(tails)) > 1:
        if (steps := np.diff(list(map(int, tails)))).min() >= 0 or steps.max() <= 0:
            return False
    elif len(set(map(len, tails))) == 1 or np.ptp(np.diff([_number(line[0]) for line in lines])) < 0.02:
        return True
    raise InputError(f"'{lines[-1][0]}' may be one number or two; add a header, or write decimal points")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+", " ", line).replace(" (", "(").replace(" [", "[").strip(" ,")
    cells = [cell.strip(" '\t") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    while cells and not cells[-1].strip("[]"):
        cells.pop()
    return [cell.strip("[]") for cell in cells]


def _data_rows(rows: dict[int, list[str]], lines: list[str]) -> list[int]:
    """Those that have numbers where most do. Any other row among them, or beside them and like them, is a slip."""
    forms = {place: tuple(bool(NUMBER.fullmatch(cell)) for cell in cells) for place, cells in rows.items()}
    # Of equally common forms the last wins, since titles come first.
    if not (counted := Counter(form for form in reversed(forms.values()) if any(form))):
        raise InputError("it holds no numbers")
    usual = max(counted, key=lambda form: (counted[form], all(form)))
    data = [place for place, form in forms.items() if form == usual]
    header = next((place for place, form in forms.items() if form == (False,) * len(usual)), data[0])
    for place, form in forms.items():
        is_alike = re.match(r"[-+.]?\d", rows[place][0]) and (len(form) == len(usual) or place > data[0] or all(form))
        is_first_row = header < place < data[0] and len(form) == len(usual) and any(form) and rows[place][0]
        if form != usual and (data[0] < place < data[-1] or is_alike or is_first_row):
            raise InputError(f"line {place + 1}: '{lines[place][:40]}' is not like the other lines; correct it")
    return data


def _number(cell: str) -> float:
    match = NUMBER.match(cell)
    assert match is not None
    return float(match[1].lower().replace(",", ".").replace("d", "e"))


def _counts_up(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
