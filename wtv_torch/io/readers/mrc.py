"""MRC tilt series, with the angles in a file beside them."""

import warnings
from pathlib import Path

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.io.angles import read_angles
from wtv_torch.io.contents import PROJECTIONS, Contents
from wtv_torch.io.stack import StoredArray

ENDINGS = (".mrc", ".mrcs", ".st", ".ali")
ANGLE_ENDINGS = (".tlt", ".rawtlt")
"""The refined angles, and the nominal ones."""
MM_AN_ANGSTROM = 1e-7


def open_mrc(path: Path) -> Contents:
    """The tilt axis must run along the frames' columns, as it does in an aligned stack."""
    import mrcfile  # Slow to import.

    with warnings.catch_warnings():
        # Microscopes leave out the marks that the standard asks for.
        warnings.simplefilter("ignore", RuntimeWarning)
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise ValueError("it is cut short, or of an unknown mode")
            shape, dtype, offset = file.data.shape, file.data.dtype, file.data.offset
            angstroms = float(file.voxel_size.x)
    if len(shape) != 3:
        raise InputError(f"it has shape {shape}, but a tilt series has several frames")

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.memmap(path, dtype, "r", offset, shape)[region])

    angles = None
    if listed := next(filter(Path.is_file, map(path.with_suffix, ANGLE_ENDINGS)), None):
        angles = StoredArray.in_memory(listed, read_angles(listed))
    return Contents(
        StoredArray(path, shape, dtype, fetch),
        PROJECTIONS,
        angles=angles,
        angle_unit="deg",
        kind="an MRC tilt series",
        # A file that was never told its pixel's size says 1.
        cell_mm=angstroms * MM_AN_ANGSTROM if 0 < angstroms < np.inf and angstroms != 1 else None,
        is_parallel=True,
    )
