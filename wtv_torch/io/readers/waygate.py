"""GE and Waygate's .pca."""

from pathlib import Path

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry.base import checked_length
from wtv_torch.io.contents import PROJECTIONS, Contents
from wtv_torch.io.readers.headers import Header, constant_field, projections

KIND = "GE header"


def open_waygate(path: Path) -> Contents:
    """The axis is left to the data. Several sections have a key of the same name, so each is read apart."""
    scanner, scan, image = (Header.read(path, [section], KIND) for section in ("Geometry", "CT", "Image"))
    if Header.read(path, ["Helixscan"], None).number("Active", 0) or scanner.number("Tilt", 0):
        raise InputError("its orbit is a helix or its axis leans, and wtv needs an upright circle")
    views = whole_number("NumberImages", scan.number("NumberImages"))
    limits.check_limit("the number of views", views, limits.MAX_VIEWS)
    rows, cells = (whole_number(key, image.number(key)) for key in ("DimY", "DimX"))
    source, panel = (checked_length(key, scanner.number(key)) for key in ("FOD", "FDD"))
    cell = scanner.number("VoxelSizeX") * panel / source
    values = {
        "beam": "cone",
        "unit": "mm",
        "source_distance": source,
        "source_detector_distance": panel,
        "detector_spacing": cell,
        "row_offset": ((rows - 1) / 2 - scanner.number("cy", (rows - 1) / 2)) * cell,
        "angles_deg": scan.number("RotationSector") / views * np.arange(views),
    }
    data = projections([path.parent], [path.stem], range(views, views + 1), (rows, cells))
    return Contents(data, PROJECTIONS, flat=constant_field(image.number("FreeRay")), kind="a GE scan", header=values)
