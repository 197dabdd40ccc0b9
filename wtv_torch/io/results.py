"""Reconstructions, read back."""

from pathlib import Path

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import PathLike, check_version, reading
from wtv_torch.core.provenance import RESULT_FORMAT, is_result
from wtv_torch.io.images import open_images
from wtv_torch.io.readers import hdf5, nifti, zarr
from wtv_torch.io.readers.table import choose_array, open_arrays
from wtv_torch.io.stack import Stack
from wtv_torch.io.writers.hdf5 import FORMAT_VERSION


def open_slices(path: PathLike, shape: tuple[int, int] | None = None) -> Stack:
    """The images of a result, the reference of a simulated scan, or whatever `open_images` reads.

    Args:
        path: A file or a folder. `[a:b]` of the result reads (slices, rows, columns) as float32.
        shape: The rows and columns to which other images are resized.
    """
    path = Path(path)
    if path.name.lower().endswith(nifti.ENDINGS):
        return nifti.open_nifti(path).stack()
    if path.is_dir() and is_result(path):
        return zarr.open_zarr(path).stack()
    if path.suffix.lower() not in (*hdf5.ENDINGS, ".mat", ".npz"):
        return open_images(path, shape)
    with reading(path, "file of images"):
        arrays = open_arrays(path)
        header = hdf5.attributes(path) if path.suffix.lower() in hdf5.ENDINGS else {}
        if header.get("format") == RESULT_FORMAT:
            check_version(int(header["version"]), FORMAT_VERSION)
            return arrays["image"].stack()
        if any(name.endswith("sinogram") for name in arrays) and "reference" not in arrays:
            raise InputError("this scan holds no reference images; name a file or folder of images")
        return (arrays.get("reference") or choose_array(arrays)).stack()
