"""Files that say what their arrays mean: wtv's own, Data Exchange, NeXus, HTC 2022 and folders of projections."""

from pathlib import Path

import h5py
import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import check_version
from wtv_torch.core.provenance import RESULT_FORMAT
from wtv_torch.geometry import FanBeamGeometry
from wtv_torch.geometry.beams import geometry_from
from wtv_torch.io import scan
from wtv_torch.io.contents import PROJECTIONS, Contents, angle_unit_of, length_mm
from wtv_torch.io.readers import cil
from wtv_torch.io.readers.folders import flat_shares
from wtv_torch.io.readers.hdf5 import attributes
from wtv_torch.io.readers.nexus import nexus_scan
from wtv_torch.io.readers.table import choose_array
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.writers.hdf5 import FORMAT_VERSION

HTC_IMAGE_SHAPE = (512, 512)


def recognise(path: Path, arrays: dict[str, StoredArray], dataset: str | None) -> Contents:
    named = None if dataset is None else choose_array(arrays, dataset)
    header = attributes(path) if path.is_file() and h5py.is_hdf5(path) else {}
    if header.get("format") == RESULT_FORMAT:
        raise InputError("it holds reconstructed images, not a scan")
    if header.get("format") == scan.FORMAT:
        check_version(int(header["version"]), FORMAT_VERSION)
        stored = {
            name.removeprefix("geometry/"): array.whole().tolist()
            for name, array in arrays.items()
            if name.startswith("geometry/")
        }
        settings = {name: value.decode() if isinstance(value, bytes) else value for name, value in stored.items()}
        return Contents(
            named or arrays["sinogram"],
            geometry=geometry_from(**settings),
            reference=arrays.get("reference"),
            ray_weights=arrays.get("ray_weights"),
            is_line_integrals=True,
            is_own_file=True,
            kind="a wtv scan",
        )
    if (data := arrays.get("exchange/data")) and named in (None, data):
        return _data_exchange(path, arrays)
    if path.is_dir() and "projections" in arrays and named in (None, arrays["projections"]):
        flat, dark = arrays.get("flats"), arrays.get("darks")
        data, kind = arrays["projections"], "a folder of projections"
        shares = flat_shares(path, flat, data.shape[0]) if flat else None
        return Contents(data, PROJECTIONS, flat=flat, dark=dark, kind=kind, flat_shares=shares)
    if f"{cil.CONFIG}/angles" in arrays and named in (None, arrays.get(cil.DATA)):
        return cil.cil_scan(path, arrays)
    if contents := nexus_scan(path, arrays, named):
        return contents
    structs = [name.removesuffix("sinogram") for name in arrays if name.endswith("/sinogram")]
    structs = [name for name in structs if f"{name}parameters/distanceSourceOrigin" in arrays]
    structs = [name for name in structs if named in (None, arrays[f"{name}sinogram"])]
    if len(structs) == 1:
        return _htc(arrays, structs[0])
    return Contents(named or choose_array(arrays))


def _data_exchange(path: Path, arrays: dict[str, StoredArray]) -> Contents:
    data, angles = arrays["exchange/data"], arrays.get("exchange/theta")
    detector = "measurement/instrument/detector"

    def order(name: str) -> str:
        return str(attributes(path, name).get("axes", "")).replace(" ", "")

    def field(name: str, kind: str) -> StoredArray | None:
        """With its axes turned into the data's order. With none taken, the APS stores zeros and a number."""
        array, value = arrays.get(name), arrays.get(f"process/acquisition/{kind}_fields/{kind}_field_value")
        if value and (array is None or (array.shape[:-2] in ((), (1,)) and not array.whole().any())):
            return StoredArray.in_memory(path, value.whole().astype(float).ravel()[:1])
        is_turned = array and len(array.shape) == 3 and order(name).startswith("y:") != rows_first
        return array.swapped(0, 1) if array and is_turned else array

    rows_first = order("exchange/data").startswith("y:")
    return Contents(
        data,
        ("slices,views,cells" if rows_first else PROJECTIONS) if len(data.shape) == 3 else None,
        angles=angles,
        angle_unit=angle_unit_of(path, "exchange/theta") if angles else None,
        kind="Data Exchange",
        cell_mm=length_mm(path, arrays, f"{detector}/actual_pixel_size_x"),
        is_parallel=True,
        flat=field("exchange/data_white", "flat"),
        dark=field("exchange/data_dark", "dark"),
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
    return Contents(arrays[f"{struct}sinogram"], geometry=geometry, is_line_integrals=True, kind="HTC 2022", unit="mm")
