"""The size of a result's voxels."""

from dataclasses import dataclass

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}


@dataclass(frozen=True)
class Voxel:
    width: float
    depth: float
    unit: str | None = None
    """A key of `MILLIMETRES`, if it is known."""
