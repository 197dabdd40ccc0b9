"""NIfTI volumes."""

from pathlib import Path

import numpy as np

from wtv_torch.core.files import reading
from wtv_torch.io.stack import StoredArray

ENDINGS = (".nii", ".nii.gz")


def open_nifti(path: Path) -> StoredArray:
    """As (slices, rows, columns), in the order in which they are stored."""
    import nibabel

    with reading(path, "NIfTI file"):
        values = nibabel.load(path).dataobj  # type: ignore[attr-defined]
        return StoredArray(path, values.shape[::-1], np.dtype("f4"), lambda region: values[region[::-1]].T)
