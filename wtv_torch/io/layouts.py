"""Files that say what their arrays mean: wtv's own, Data Exchange and HTC 2022."""

from dataclasses import dataclass, fields
from pathlib import Path

import h5py
import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import check_version
from wtv_torch.geometry import FanBeamGeometry, Geometry
from wtv_torch.io import scan
from wtv_torch.io.arrays import choose_array
from wtv_torch.io.geometry_file import looks_like_radians
from wtv_torch.io.hdf5 import attributes
from wtv_torch.io.stack import StoredArray

HTC_IMAGE_SHAPE = (512, 512)


@dataclass(frozen=True)
class Contents:
    """What a file tells of a scan."""

    data: StoredArray
    axes: str | None = None
    geometry: Geometry | None = None
    angles: StoredArray | None = None
    angle_unit: str | None = None
    flat: StoredArray | None = None
    dark: StoredArray | None = None
    reference: StoredArray | None = None
    ray_weights: StoredArray | None = None
    is_line_integrals: bool = False
    is_own_file: bool = False

    def angles_deg(self, unit: str | None) -> np.ndarray | None:
        if self.angles is None:
            return None if self.geometry is None else np.rad2deg(self.geometry.angles)
        angles, unit = self.angles.whole().astype(float).ravel(), unit or self.angle_unit
        if unit is None and looks_like_radians(angles):
            raise InputError("its angles should be degrees, but look like radians; settle it with --angle-unit")
        return np.rad2deg(angles) if unit == "rad" else angles


def recognise(path: Path, arrays: dict[str, StoredArray], dataset: str | None) -> Contents:
    named = None if dataset is None else choose_array(arrays, dataset)
    header = attributes(path) if path.is_file() and h5py.is_hdf5(path) else {}
    if header.get("format") == "wtv-result":
        raise InputError("it holds reconstructed images, not a scan")
    if header.get("format") == scan.FORMAT:
        check_version(int(header["version"]), scan.FORMAT_VERSION)
        settings = {field.name: arrays[f"geometry/{field.name}"].whole().tolist() for field in fields(Geometry)}
        return Contents(
            named or arrays["sinogram"],
            geometry=FanBeamGeometry(**settings),
            reference=arrays.get("reference"),
            ray_weights=arrays.get("ray_weights"),
            is_line_integrals=True,
            is_own_file=True,
        )
    if (data := arrays.get("exchange/data")) and named in (None, data):
        return _data_exchange(path, arrays)
    structs = [name.removesuffix("sinogram") for name in arrays if name.endswith("/sinogram")]
    structs = [name for name in structs if f"{name}parameters/distanceSourceOrigin" in arrays]
    structs = [name for name in structs if named in (None, arrays[f"{name}sinogram"])]
    if len(structs) == 1:
        return _htc(arrays, structs[0])
    return Contents(named or choose_array(arrays))


def _data_exchange(path: Path, arrays: dict[str, StoredArray]) -> Contents:
    data, angles = arrays["exchange/data"], arrays.get("exchange/theta")
    unit = str(attributes(path, "exchange/theta").get("units", "")).lower()[:3] if angles else ""

    def order(name: str) -> str:
        return str(attributes(path, name).get("axes", "")).replace(" ", "")

    def field(name: str) -> StoredArray | None:
        """With its axes turned into the data's order."""
        array = arrays.get(name)
        is_turned = array and len(array.shape) == 3 and order(name).startswith("y:") != rows_first
        return array.swapped(0, 1) if array and is_turned else array

    rows_first = order("exchange/data").startswith("y:")
    return Contents(
        data,
        ("slices,views,cells" if rows_first else "views,slices,cells") if len(data.shape) == 3 else None,
        angles=angles,
        angle_unit=unit if unit in ("deg", "rad") else None,
        flat=field("exchange/data_white"),
        dark=field("exchange/data_dark"),
    )


def _htc(arrays: dict[str, StoredArray], struct: str) -> Contents:
    def number(name: str) -> float:
        return float(arrays[f"{struct}parameters/{name}"].whole().item())

    geometry = FanBeamGeometry(
        HTC_IMAGE_SHAPE,
        np.deg2rad(arrays[f"{struct}parameters/angles"].whole().astype(float).ravel()),
        round(number("numDetectorsPost"))
        if f"{struct}parameters/numDetectorsPost" in arrays
        else arrays[f"{struct}sinogram"].shape[-1],
        number("pixelSizePost"),
        number("distanceSourceOrigin"),
        number("distanceSourceDetector") - number("distanceSourceOrigin"),
        number("effectivePixelSizePost"),
    )
    return Contents(arrays[f"{struct}sinogram"], geometry=geometry, is_line_integrals=True)
