"""The finest level of an OME-Zarr that wtv wrote."""

from pathlib import Path

from wtv_torch.core.errors import optional
from wtv_torch.core.files import reading
from wtv_torch.io.stack import StoredArray


def open_zarr(path: Path) -> StoredArray:
    with reading(path, "OME-Zarr"):
        array = optional("zarr", "OME-Zarr").open_array(str(path / "0"), mode="r")
        return StoredArray(path, array.shape, array.dtype, array.__getitem__)
