"""Whether a file is one of wtv's results, or may be a scan. The libraries are imported only when a file is there."""

import contextlib
import json
import os
from pathlib import Path

import numpy as np

from wtv_torch.core.files import opened_tiff

RESULT_FORMAT = "wtv-result"
TIFF_ENDINGS = (".tif", ".tiff")
SCAN_ENDINGS = (".mat", ".npz", ".mrc", ".mrcs", ".st", ".ali", ".txrm", ".xtekct", ".pca")
"""Of formats that wtv reads, and never writes."""


def is_result(path: Path) -> bool:
    """Whether wtv wrote this OME-Zarr, HDF5, TIFF, DICOM or PNG as an image."""
    import h5py
    from PIL import Image

    with contextlib.suppress(Exception):  # Parsers raise nearly anything on a damaged file.
        if path.is_dir():
            return "wtv" in json.loads((path / "zarr.json").read_text("utf-8"))["attributes"]
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return file.attrs.get("format") == RESULT_FORMAT
        if path.suffix.lower() == ".dcm":
            import pydicom

            return pydicom.dcmread(path, stop_before_pixels=True).Manufacturer == "wtv"
        if path.suffix.lower() in TIFF_ENDINGS:
            with opened_tiff(path) as file:
                page = file.pages.first
                # The first releases left their notes, and not their name.
                return page.software == "wtv" or (page.description.startswith('{"method": ') and page.is_imagej)
        with Image.open(path) as picture:
            return picture.info.get("Software") == "wtv"
    return False


def may_hold_scan(path: Path, image_shape: tuple[int, int] | None = None) -> bool:
    """Any HDF5, TIFF, DICOM or grey PNG that is no result; an .npy that is no stack of square or of these images."""
    import h5py
    from PIL import Image

    if path.suffix.lower() in SCAN_ENDINGS or not os.access(path, os.R_OK):
        return True
    with contextlib.suppress(OSError, ValueError, EOFError), path.open("rb") as file:
        start = file.read(6)
        if path.suffix.lower() == ".dcm":
            return not is_result(path)
        if start == np.lib.format.MAGIC_PREFIX:
            array = np.load(path, mmap_mode="r")
            is_images = array.shape[1:] in (image_shape, array.shape[-1:] * 2) and array.dtype.kind == "f"
            return array.ndim > 1 and not is_images
        if start.startswith(b"\x89PNG"):
            with Image.open(path) as picture:
                return picture.mode not in ("RGB", "RGBA") and not is_result(path)
        is_tiff = start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
        return (is_tiff or h5py.is_hdf5(path)) and not is_result(path)
    return False
