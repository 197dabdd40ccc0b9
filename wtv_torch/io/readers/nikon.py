"""Nikon's .xtekct."""

import itertools
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.io.contents import PROJECTIONS, Contents
from wtv_torch.io.readers.headers import Header, constant_field, projections
from wtv_torch.io.text import read_text
from wtv_torch.io.voxel import MILLIMETRES

MOST_TILT_DEG = 0.5
SAME_DEG = 0.02


def open_nikon(path: Path) -> Contents:
    """The axis and its tilt on the panel are left to the data: readers differ on the signs of the header's."""
    header = Header.read(path, ["XTekCT"], "Nikon header")
    if abs(tilt := header.number("ObjectTilt", 0)) > MOST_TILT_DEG:
        raise InputError(f"its axis leans {tilt:g} degrees towards the source, and wtv needs one that is upright")
    views, rows, cells = (
        whole_number(key, header.number(key)) for key in ("Projections", "DetectorPixelsY", "DetectorPixelsX")
    )
    limits.check_limit("the number of views", views, limits.MAX_VIEWS)
    # The table turns clockwise, which is wtv's negative sense.
    degrees = header.number("InitialAngle", 0) + header.number("AngularStep") * np.arange(views)
    values = {
        "beam": "cone",
        "source_distance": header.number("SrcToObject"),
        "source_detector_distance": header.number("SrcToDetector"),
        "detector_spacing": header.number("DetectorPixelSizeX"),
        "row_spacing": header.number("DetectorPixelSizeY"),
        # It is counted upwards, and the rows run down.
        "row_offset": -header.number("DetectorOffsetY", 0),
        "angles_deg": -degrees,
    }
    remarks = []
    if (unit := header.text("Units", "mm").lower()) in MILLIMETRES:
        values["unit"] = unit
    else:
        remarks.append(f"the header's unit is '{unit}', which wtv does not know, so the result has none")
    folders = [path.parent / PureWindowsPath(header.text("InputFolderName")).name, path.parent]
    prefixes = [header.text("Name", path.stem) + header.text("InputSeparator"), path.stem]
    data, flat = (
        projections(folders, prefixes, range(views, views + 1), (rows, cells)),
        constant_field(header.number("WhiteLevel")),
    )
    listed = [each for each in (path.with_suffix(".ang"), path.parent / "_ctdata.txt") if each.is_file()]
    other = None
    for each in listed:
        angles = _listed_angles(each)[:views]
        if len(angles) < views:
            remarks.append(f"{each.name} lists {len(angles)} angles for {views} projections, and is not used")
        elif other is None and np.ptp(angles - degrees) > SAME_DEG:
            other = each.name, angles[0] - degrees[0] - angles
    own = {"header": values, "remarks": tuple(remarks), "files": tuple(listed), "other_angles": other}
    return Contents(data, PROJECTIONS, flat=flat, kind="a Nikon scan", **own)  # type: ignore[arg-type]


def _listed_angles(path: Path) -> np.ndarray:
    """Below their titles, both files have a line for each projection: its number, and then its angle."""
    lines = re.finditer(r"^[ \t]*(\d{1,9})[:\t ]+([-+]?\d{1,9}(?:[.,]\d+)?)", read_text(path), re.MULTILINE)
    angles = {int(line[1]): float(line[2].replace(",", ".")) for line in lines}
    numbers = itertools.takewhile(angles.__contains__, itertools.count(0 if 0 in angles else 1))
    return np.unwrap([angles[number] for number in numbers], period=360)
