"""Bruker SkyScan's .log."""

from pathlib import Path

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry.base import checked_length
from wtv_torch.io.contents import PROJECTIONS, Contents
from wtv_torch.io.readers.headers import Header, constant_field, projections


def open_skyscan(path: Path) -> Contents:
    header = Header.read(path, ["Acquisition"], "SkyScan log")
    if (orbit := header.text("Scanning Trajectory", "ROUND").upper()) != "ROUND":
        raise InputError(f"its trajectory is {orbit}, and wtv needs a circle")
    views, rows, cells = (
        whole_number(key, header.number(key)) for key in (f"Number Of {each}" for each in ("Files", "Rows", "Columns"))
    )
    limits.check_limit("the number of views", views, limits.MAX_VIEWS)
    source = checked_length("Object to Source (mm)", header.number("Object to Source (mm)"))
    # Any place for the panel will do, since its pixel's size is given at the axis.
    panel = header.number("Camera to Source (mm)", source)
    cell = header.number("Image Pixel Size (um)") / 1000 * panel / source
    turn = -1 if header.text("Rotation Direction").upper() == "CW" else 1
    prefix = header.text("Filename Prefix", path.stem)
    # Some logs count a file that is no projection.
    data = projections([path.parent], [prefix, path.stem], range(views - 1, views + 1), (rows, cells))
    values = {
        "beam": "cone",
        "unit": "mm",
        "source_distance": source,
        "source_detector_distance": panel,
        "detector_spacing": cell,
        # Its lines are counted from the bottom.
        "row_offset": (header.number("Optical Axis (line)", (rows - 1) / 2) - (rows - 1) / 2) * cell,
        "angles_deg": turn * header.number("Rotation Step (deg)") * np.arange(data.shape[0]),
    }
    flat = constant_field(header.number("Reference Intensity", 2 ** min(header.number("Depth (bits)", 16), 32) - 1))
    parts = header.number("Number of connected scans", 1)
    remarks = (f"the log is of {parts:g} connected scans, and only {prefix} is read; each has a log of its own",)
    return Contents(data, PROJECTIONS, flat=flat, kind="a SkyScan scan", header=values, remarks=remarks * (parts > 1))
