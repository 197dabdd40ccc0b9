"""What the files of laboratory scanners share: a header of `key=value` lines, and numbered projections beside it."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import Label
from wtv_torch.io.readers import tiff
from wtv_torch.io.readers.frames import open_frames
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.text import read_text


@dataclass(frozen=True)
class Header:
    """Keys are told apart by their letters and digits alone, since their case and spaces vary between versions."""

    values: dict[str, str]

    @classmethod
    def read(cls, path: Path, sections: list[str], kind: str | None) -> "Header":
        """With no `kind`, the sections may be missing."""
        values, section = {}, ""
        for line in map(str.strip, read_text(path).splitlines()):
            key, is_entry, value = line.partition("=")
            if line.startswith("[") and line.endswith("]"):
                section = _plain(line)
            elif is_entry and not line.startswith((";", "#")) and section in map(_plain, sections):
                values[_plain(key)] = value.strip()
        if kind and not values:
            raise InputError(f"it has no [{sections[0]}] section, so it is no {kind}")
        return cls(values)

    def text(self, key: str, default: str = "") -> str:
        return self.values.get(_plain(key)) or default

    def number(self, key: str, default: float | None = None) -> float:
        if not (text := self.text(key)):
            if default is None:
                raise InputError(f"it lacks '{key}'")
            return default
        try:
            # Windows writes a decimal comma in much of the world.
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"its '{key}' is '{text}', which is no number")
        return number


def projections(folders: list[Path], prefixes: list[str], counts: range, shape: tuple[int, int]) -> StoredArray:
    """One of these `counts` of TIFF files, named by a prefix and a number. A further one may repeat the first."""
    for folder in filter(Path.is_dir, folders):
        files = [path for path in folder.iterdir() if path.suffix.lower() in tiff.ENDINGS]
        for prefix in prefixes:
            pattern = re.compile(rf"{re.escape(prefix)}_?(\d+)", re.IGNORECASE)
            if found := {int(match[1]): path for path in files if (match := pattern.fullmatch(path.stem))}:
                return _checked(folder, found, counts, shape)
    raise InputError(f"its projections are missing: {folders[0]} has no TIFF file named {prefixes[0]} and a number")


def constant_field(counts: float) -> StoredArray:
    if not 0 < counts <= 2**32:
        raise InputError(f"its white level is {counts:g}, which no detector counts; correct it")
    return StoredArray.in_memory(Label("the header's white level"), np.full((1, 1), counts))


def _checked(folder: Path, found: dict[int, Path], counts: range, shape: tuple[int, int]) -> StoredArray:
    numbers = range(min(found), max(found) + 1)
    if gap := next((number for number in numbers if number not in found), None):
        raise InputError(f"projection {gap} is missing from {folder}")
    if not counts[0] <= len(found) <= counts[-1] + 1:
        raise InputError(f"it names {counts[-1]} projections, but {folder} holds {len(found)}")
    array = open_frames(folder, [found[number] for number in numbers[: counts[-1]]])
    if array.shape[1:] != shape:
        raise InputError(
            f"it names projections of {shape[0]} rows and {shape[1]} columns, but they are {array.shape[1:]}; "
            "if they were cropped or binned, give their folder with a geometry file"
        )
    return replace(array, sources=tuple(found.values()))


def _plain(key: str) -> str:
    return re.sub("[^a-z0-9]", "", key.lower())
