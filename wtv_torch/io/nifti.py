"""NIfTI, for 3D Slicer and its like."""

import gzip
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from wtv_torch.core.files import reading
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.voxel import MILLIMETRES, Voxel

ENDINGS = (".nii", ".nii.gz")


def write_nifti(path: Path, slices: Iterable[np.ndarray], shape: tuple[int, int, int], voxel: Voxel) -> None:
    """nibabel makes the header, and the slices follow it one by one. An axial view shows them as wtv does."""
    import nibabel  # Slow to import.

    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(np.float32)
    steps = MILLIMETRES[voxel.unit or "mm"] * np.array([-voxel.width, -voxel.width, voxel.depth])
    affine = nibabel.affines.from_matvec(np.diag(steps), -steps * (np.array(shape[::-1]) - 1) / 2)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm" if voxel.unit else "unknown")
    with gzip.open(path, "wb", compresslevel=1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for image in slices:
            file.write(image.astype(header.get_data_dtype()).tobytes())


def open_nifti(path: Path) -> StoredArray:
    """As (slices, rows, columns), in the order in which they are stored."""
    import nibabel

    with reading(path, "NIfTI file"):
        values = nibabel.load(path).dataobj  # type: ignore[attr-defined]
        return StoredArray(path, values.shape[::-1], np.dtype("f4"), lambda region: values[region[::-1]].T)
