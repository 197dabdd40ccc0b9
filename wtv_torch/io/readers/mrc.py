"""MRC tilt series, with the angles in a file beside them."""

import re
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
IMOD_STAMP, STAMP_PLACE = 1146047817, 152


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
            angstroms, highest = float(file.voxel_size.x), float(file.header.dmax)
            stamp, flags = np.frombuffer(file.header.tobytes(), file.header.mode.dtype, 2, STAMP_PLACE)
    # The standard's bytes are signed. IMOD's are only if its first flag says so, and older programs' never were.
    if dtype == np.int8 and (not flags & 1 if stamp == IMOD_STAMP else highest > 127):
        dtype = np.dtype(np.uint8)
    if len(shape) != 3:
        raise InputError(f"it has shape {shape}, but a tilt series has several frames")

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.memmap(path, dtype, "r", offset, shape)[region])

    # IMOD names the stages of x.mrc x_preali.mrc and x_ali.mrc.
    stems = dict.fromkeys([path.stem, re.sub("_(pre)?ali$", "", path.stem, flags=re.IGNORECASE)])
    wanted, beside = [stem + ending for stem in stems for ending in ANGLE_ENDINGS], sorted(path.parent.iterdir())
    angles = None
    if listed := next((file for name in wanted for file in beside if file.name.lower() == name.lower()), None):
        # IMOD's angles turn the specimen about the rows' direction, and wtv's turn the beam.
        angles = StoredArray.in_memory(listed, -read_angles(listed))
    return Contents(
        StoredArray(path, shape, dtype, fetch),
        PROJECTIONS,
        angles=angles,
        angle_unit="deg",
        kind="an MRC tilt series",
        # A file that was never told its pixel's size says 1.
        cell_mm=angstroms * MM_AN_ANGSTROM if 0 < angstroms < np.inf and angstroms != 1 else None,
        is_parallel=True,
        angles_sought=" or ".join(wanted),
    )
