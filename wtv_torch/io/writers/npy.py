"""NumPy's .npy."""

from pathlib import Path

from numpy.lib import format as npy

from wtv_torch.io.writers.images import Images


def write_npy(path: Path, images: Images) -> None:
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": images.shape})
        for image in images:
            file.write(image.astype("<f4").tobytes())
