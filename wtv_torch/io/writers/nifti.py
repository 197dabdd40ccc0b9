"""NIfTI, for 3D Slicer and its like."""

import gzip
from pathlib import Path

import numpy as np

from wtv_torch.io.voxel import MILLIMETRES
from wtv_torch.io.writers.images import Images


def write_nifti(path: Path, images: Images) -> None:
    """nibabel makes the header, and the slices follow it one by one. An axial view shows them as wtv does.

    The first slice, which a projection's top row sees, is the highest, and the handedness is that of wtv's frame.
    """
    import nibabel  # Slow to import.

    shape, voxel = images.shape, images.voxel
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(np.float32)
    steps = MILLIMETRES[voxel.unit or "mm"] * np.array([-voxel.width, -voxel.width, -voxel.depth])
    affine = nibabel.affines.from_matvec(np.diag(steps), steps * [*images.corner[::-1], (1 - shape[0]) / 2])
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm" if voxel.unit else "unknown")
    with gzip.open(path, "wb", compresslevel=1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for image in images:
            file.write(image.astype(header.get_data_dtype()).tobytes())
