"""The formats that results are written in. The ending of the name picks one."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from wtv_torch.core.errors import InputError, optional
from wtv_torch.io.writers.dicom import write_dicom
from wtv_torch.io.writers.hdf5 import write_hdf5_result
from wtv_torch.io.writers.images import Images
from wtv_torch.io.writers.nifti import write_nifti
from wtv_torch.io.writers.npy import write_npy
from wtv_torch.io.writers.preview import write_preview
from wtv_torch.io.writers.tiff import write_tiff
from wtv_torch.io.writers.zarr import write_zarr


@dataclass(frozen=True)
class Writer:
    endings: tuple[str, ...]
    write: Callable[[Path, Images], None]
    keeps_everything: bool = False
    """Whether the format has room for the guess and the weights."""
    package: str | None = None
    """One that it needs, and that wtv does not install."""
    holds_one_slice: bool = False


WRITERS = (
    Writer((".npy",), write_npy),
    Writer((".png",), write_preview),
    Writer((".tif", ".tiff"), write_tiff),
    Writer((".nii", ".nii.gz"), write_nifti),
    Writer((".h5", ".hdf5"), write_hdf5_result, keeps_everything=True),
    Writer((".zarr",), write_zarr, package="zarr"),
    Writer((".dcm",), write_dicom, holds_one_slice=True),
)


def writer_for(path: Path) -> Writer:
    for writer in WRITERS:
        if path.name.lower().endswith(writer.endings):
            if writer.package:
                optional(writer.package, str(path))
            return writer
    endings = ", ".join(ending for writer in WRITERS for ending in writer.endings)
    raise InputError(f"{path}: the ending picks the format, and must be one of {endings}")
