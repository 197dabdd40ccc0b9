"""What a file tells of a scan, whatever its layout."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wtv_torch.core.errors import UnsettledError
from wtv_torch.geometry import Geometry
from wtv_torch.io.angles import looks_like_radians
from wtv_torch.io.readers.hdf5 import attributes
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.voxel import MILLIMETRES

PROJECTIONS = "views,slices,cells"


@dataclass(frozen=True)
class Contents:
    data: StoredArray
    axes: str | None = None
    geometry: Geometry | None = None
    angles: StoredArray | None = None
    angle_unit: str | None = None
    flat: StoredArray | None = None
    dark: StoredArray | None = None
    reference: StoredArray | None = None
    ray_weights: StoredArray | None = None
    is_line_integrals: bool = False
    is_own_file: bool = False
    kind: str = "an array"
    flat_shares: np.ndarray | None = None
    """(views, flat frames): how much of each frame a view takes, where the beam changes between them."""
    cell_mm: float | None = None
    is_parallel: bool = False
    """Whether the layout is that of a beamline, and nothing in the file speaks of a near source."""
    unit: str | None = None
    header: dict[str, Any] | None = None
    """What a scanner's own file says, under the keys of a geometry file."""
    remarks: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    """Those that belong to the scan, and hold none of its arrays."""
    other_angles: tuple[str, np.ndarray] | None = None
    """The name of a file whose degrees differ from the header's, and those."""
    angles_sought: str | None = None
    """The files that would have held its angles."""

    def angles_deg(self, unit: str | None) -> np.ndarray | None:
        if self.angles is None:
            return None if self.geometry is None else np.rad2deg(self.geometry.angles)
        angles, unit = self.angles.whole().astype(float).ravel(), unit or self.angle_unit
        if unit is None and looks_like_radians(angles):
            message = "its angles should be degrees, but look like radians; settle it with --angle-unit"
            raise UnsettledError(message, {"angle_unit": "rad"})
        return np.rad2deg(angles) if unit == "rad" else angles


def unit_of(path: Path, name: str) -> str:
    """An HDF5 dataset's unit, in lower case; empty if it has none."""
    found = attributes(path, name)
    unit = np.ravel(found.get("units", found.get("unit", "")))[0]
    return (unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)).strip().lower()


def angle_unit_of(path: Path, name: str) -> str | None:
    unit = unit_of(path, name)[:3]
    return unit if unit in ("deg", "rad") else None


def length_mm(path: Path, arrays: dict[str, StoredArray], name: str) -> float | None:
    """A stored length, if it is there with a unit that is known."""
    if name not in arrays or arrays[name].dtype.kind not in "fiu" or 0 in arrays[name].shape:
        return None
    length = abs(float(arrays[name].whole().ravel()[0])) * unit_mm(path, name)
    return length if 0 < length < np.inf else None


def unit_mm(path: Path, name: str) -> float:
    """The size of a dataset's unit of length; 0 if it is not known."""
    unit = re.sub("(?<=.)s$", "", unit_of(path, name))
    for word, short in ("micron", "um"), ("metre", "m"), ("meter", "m"), ("milli", "m"), ("centi", "c"), ("nano", "n"):
        unit = unit.replace(word, short)
    return MILLIMETRES.get(re.sub("micro|µ|μ", "u", unit), 0)
