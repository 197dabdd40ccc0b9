"""Outputs whose name has a place for each slice's number."""

import re
from pathlib import Path

from wtv_torch.core.errors import InputError

SLICE = re.compile(r"\{slice(?::(0?\d)?d?)?\}")


def is_for_each_slice(output: Path) -> bool:
    if "{slice" in SLICE.sub("", output.name) + str(output.parent):
        raise InputError(f"{output}: write {{slice}} or {{slice:04}}, and only in the file's own name")
    return bool(SLICE.search(output.name))


def files_of(output: Path, numbers: range) -> list[Path]:
    """
    >>> [path.name for path in files_of(Path("a{slice:03}.tif"), range(9, 11))]
    ['a009.tif', 'a010.tif']
    """
    if not is_for_each_slice(output):
        return [output]

    def named(number: int) -> Path:
        return output.with_name(SLICE.sub(lambda place: format(number, place[1] or ""), output.name))

    return list(map(named, numbers))
