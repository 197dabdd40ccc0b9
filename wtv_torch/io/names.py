"""Outputs whose name has a place for the number of a slice or of a time."""

import re
from pathlib import Path

from wtv_torch.core.errors import InputError

SLICE = re.compile(r"\{slice(?::(0?\d)?d?)?\}")
TIME = re.compile(SLICE.pattern.replace("slice", "time"))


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


def file_for_time(output: Path | None, time: int) -> Path | None:
    """
    >>> file_for_time(Path("t{time:02}.tif"), 3).name, file_for_time(Path("a.nii.gz"), 3).name
    ('t03.tif', 'a_t003.nii.gz')
    """
    if output is None:
        return None
    name = str(output)
    if not TIME.search(name):
        name = re.sub(r"(?i)(\.nii)?\.\w+$|$", r"_t{time:03}\g<0>", name, count=1)
    return Path(TIME.sub(lambda place: format(time, place[1] or ""), name))
